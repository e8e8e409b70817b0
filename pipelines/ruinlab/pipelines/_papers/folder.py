"""A folder with a picture for each figure, a CSV file for each table, and a page that shows them all."""

from __future__ import annotations

import re
from pathlib import Path

from ruinlab._base.errors import InputError
from ruinlab.pipelines._papers.figures import figures
from ruinlab.pipelines._papers.tables import tables
from ruinlab.pipelines._queries.export import replacing, write_rows
from ruinlab.pipelines._queries.plotting import save

PAGE = "papers.md"
_OPENING = """# The papers' tables and figures

ruinlab computed everything here. Breuer (2009) and Zhang, Yang and Yang (2011) print no table or figure of results,
and figures 1 to 6 of Ng and Yang are sketches of paths.

## Tables

Each cell is printed / computed. The computed value is bold where the two differ by more than a unit of the last digit.
"""


def _stem(title: str) -> str:
    return re.sub("[^a-z0-9]+", "_", title.lower().replace(" and ", " ").replace("+", " plus"))


def write_papers(folder: Path) -> list[Path]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(str(folder), f"cannot be made a folder: {error.strerror}") from None
    parts, written = [_OPENING], []
    for table in tables():
        written.append(folder / f"{_stem(table.title)}.csv")
        with replacing(written[-1]) as temporary, temporary.open("w", encoding="utf-8", newline="") as stream:
            write_rows([table.as_columns()], "csv", stream)
        parts.append(table.as_markdown())
    parts.append("## Figures\n")
    for title, figure in figures():
        written.append(folder / f"{_stem(title)}.png")
        save(figure, written[-1])
        parts.append(f"![{title}]({written[-1].name})\n")
    with replacing(folder / PAGE) as temporary:
        temporary.write_text("\n".join(parts), "utf-8")
    return written
