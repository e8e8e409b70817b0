"""Write the generated parts of the manual: the tables of fields, support and the papers, and the pictures."""

from pathlib import Path

import numpy as np

import ruinlab as rl
from ruinlab._discovery.registry import registry
from ruinlab._interfaces.presentation import meanings
from ruinlab.pipelines._cli.support import support_markdown
from ruinlab.pipelines._papers.tables import tables
from ruinlab.plugins.models._base import AdditiveModel

DOCS = Path(__file__).parent
DATA = DOCS.parent / "data"
MARK = "<!-- The rest of this page is written by `make docs`. -->\n\n"


def printed_tables() -> str:
    return "\n".join(table.as_markdown() for table in tables())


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
