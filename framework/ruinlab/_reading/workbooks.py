"""The cells of one sheet of an xlsx workbook."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ruinlab._base import limits
from ruinlab._base.errors import InputError, unknown

_NOTES = re.compile(r"read.?me|notes?|info(rmation)?|about|description|documentation|legend", re.I)
_Cells = list[Sequence[Any]]


def _sheets(content: bytes, uncalculated: str) -> dict[str, list[Sequence[Any]]]:
    """A formula that was saved without its value stands as `uncalculated`, so that its row is not taken for empty."""
    import openpyxl

    def cells(data_only: bool) -> dict[str, list[Any]]:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
        for each in book.worksheets:
            each.reset_dimensions()  # some writers state too small a range, which would drop rows
        return {each.title: list(each.iter_rows()) for each in book.worksheets}

    def value(cell: Any, written: Any) -> Any:
        return uncalculated if cell.value is None and cell.data_type == "n" and written.data_type == "f" else cell.value

    archive, values = zipfile.ZipFile(io.BytesIO(content)), cells(True)
    sheets = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
    written = cells(False) if any(re.search(rb"<(?:\w+:)?f[ >/]", each) for each in sheets) else values
    return {
        title: [list(map(value, *pair)) for pair in zip(rows, written[title], strict=True)]
        for title, rows in values.items()
    }


def sheet_cells(
    content: bytes, path: Path, wanted: str | None, uncalculated: str, holds_table: Callable[[_Cells], bool]
) -> tuple[_Cells, int]:
    """The sheet `wanted`, or the only one with data; and by how many days the workbook's day numbers start late."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(each.file_size for each in archive.infolist()) > limits.TABLE_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {limits.TABLE_BYTES // 2**20} MiB")
        sheets = _sheets(content, uncalculated)
        books = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
        from_1904 = any(re.search(rb'date1904="(1|true)"', each) for each in books)
    except Exception as error:
        raise InputError(str(path), f"is not a readable xlsx workbook: {error}") from None
    if wanted is not None and wanted not in sheets:
        raise InputError("sheet", unknown("sheet", wanted, sheets))
    used = [name for name, rows in sheets.items() if sum(any(value is not None for value in row) for row in rows) > 1]
    used = [name for name in used if holds_table(sheets[name]) and not _NOTES.fullmatch(name.strip())] or used
    if wanted is None and len(used) > 1:
        raise InputError(str(path), f"has several sheets with data ({', '.join(used)}); name one with sheet= (--sheet)")
    return sheets[wanted or (used or list(sheets))[0]], 1462 * from_1904
