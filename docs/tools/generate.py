"""Write the generated parts of the manual: the reference, the table of support, and the papers' tables."""

from pathlib import Path

from reference import reference
from support import support_table

from ruinlab.pipelines._papers.tables import tables

DOCS = Path(__file__).parents[1]
MARK = "<!-- The rest of this page is written by `make docs`. -->\n\n"


def printed_tables() -> str:
    return "\n".join(table.as_markdown() for table in tables())


GENERATED = {"reference.md": reference, "support.md": support_table, "papers.md": printed_tables}

if __name__ == "__main__":
    for name, generate in GENERATED.items():
        page = DOCS / name
        page.write_text(page.read_text("utf-8").partition(MARK)[0] + MARK + generate(), "utf-8")
