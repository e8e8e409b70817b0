"""Write the generated parts of the manual: the tables of fields, support and the papers, and the pictures."""

import tempfile
import tomllib
from pathlib import Path

import numpy as np

import ruinlab as rl
from ruinlab._discovery.registry import registry
from ruinlab._interfaces.presentation import meanings
from ruinlab.pipelines._cli.support import support_markdown
from ruinlab.plugins.models._base import AdditiveModel

DOCS = Path(__file__).parent
DATA = DOCS.parent / "data"
MARK = "<!-- The rest of this page is written by `make docs`. -->\n\n"


def run(name: str, folder: str):
    return rl.run(DATA / "studies" / f"{name}.toml", Path(folder, name)).load()


def printed_tables() -> str:
    """Each printed value beside ruinlab's, which is bold where they differ by more than a unit of the last digit."""
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        for table in tomllib.loads((DATA / "printed_values.toml").read_text())["tables"]:
            cube = run(table["study"], folder)
            lines += [f"### {table['title']}", "", f"Study: `{table['study']}`. {table['note']}", ""]
            lines.append("| | " + " | ".join(column["title"] for column in table["columns"]) + " |")
            lines.append("| --- " * (len(table["columns"]) + 1) + "|")
            for row in table["rows"]:
                cells = []
                for column, printed in zip(table["columns"], row["printed"].split(), strict=True):
                    wanted = table | row | column
                    part = cube.ruinlab.sel(**table.get("at", {}) | row["at"] | column.get("at", {}))
                    value = float(part[wanted["output"]] - (part[wanted["less"]] if "less" in wanted else 0))
                    digits = len(printed.partition(".")[2]) or 6
                    differs = abs(value - float(printed)) > 1.05 * 10.0**-digits
                    cells.append(f"{printed} / " + (f"**{value:.{digits}f}**" if differs else f"{value:.{digits}f}"))
                lines.append(f"| {row['title']} | {' | '.join(cells)} |")
            lines.append("")
    return "\n".join(lines)


def field_tables() -> str:
    """The fields of each kind and law, in the words of their classes. Those that base models share stand once."""

    def table(heading, fields):
        rows = (f"| `{name}` | {meaning} |" for name, meaning in fields.items())
        return [heading, "", "| Field | Meaning |", "| --- | --- |", *rows, ""]

    shared = meanings(AdditiveModel)
    lines = table("## Every base model", shared)
    for category, title in (("model", "Kinds"), ("law", "Laws")):
        lines += [f"## {title}", ""]
        for name, entry in registry().entries(category).items():
            own = {field: text for field, text in meanings(entry.component).items() if shared.get(field) != text}
            summary = " ".join(entry.component.__doc__.split("\n\n")[0].split())
            lines += table(f"### `{name}`\n\n{summary}", own) if entry.plugin == "builtin" else []
    return "\n".join(lines)


GENERATED = {"fields.md": field_tables, "support.md": support_markdown, "papers.md": printed_tables}


def main() -> None:
    for name, generate in GENERATED.items():
        (DOCS / name).write_text((DOCS / name).read_text().partition(MARK)[0] + MARK + generate())
    book = rl.fit(DATA / "simulated_claims.csv", phases=2, regimes=2, retention=100_000, reinsurer_loading=0.3).model
    psi = rl.evaluate(book, "ruin_probability", u=np.linspace(0, 3e6, 61), t=[1, 5, np.inf])
    psi.ruinlab.plot(DOCS / "book.png")


if __name__ == "__main__":
    main()
