"""Write the generated parts of the manual: the support table, the papers' tables, and the README's picture."""

import tempfile
import tomllib
from pathlib import Path

import numpy as np

import ruinlab as rl
from ruinlab.pipelines._cli.support import support_markdown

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


GENERATED = {"support.md": support_markdown, "papers.md": printed_tables}


def main() -> None:
    for name, generate in GENERATED.items():
        (DOCS / name).write_text((DOCS / name).read_text().partition(MARK)[0] + MARK + generate())
    with tempfile.TemporaryDirectory() as folder:
        cube = run("contagion", folder)
        psi = cube.psi_horizon.ruinlab.sel(c_contagion=5, t=np.array([10, 100]))
        psi.ruinlab.plot(DOCS / "contagion.png", title=cube.attrs["title"])


if __name__ == "__main__":
    main()
