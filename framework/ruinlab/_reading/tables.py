"""The one reader of users' tables: claims, empirical laws and scenario lists."""

from __future__ import annotations

import csv
import datetime as dt
import itertools
import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._base import limits
from ruinlab._base.errors import InputError, unknown
from ruinlab._interfaces.description import Description
from ruinlab._reading import spellings
from ruinlab._reading.columns import BATCH, batches, column_of, joined, packed
from ruinlab._reading.text import Text, decode, lines_of, read_bytes
from ruinlab._reading.workbooks import sheet_cells

_Rows = list[tuple[int, list[str]]]
_HEAD = 60
_MEND = "correct or remove them"
_UNCALCULATED = "formula with no saved value"
_MISSING = frozenset({_UNCALCULATED, "na", "n/a", "#n/a", "nan", "null", "none", "missing", "unknown", "-", "?"})
_BLANK = _MISSING - {_UNCALCULATED}
_TOTAL = re.compile(r"(?:grand )?(?:sub)?total:?|summe?:?|gesamt:?", re.I)


class TableOptions(Description):
    """What settles a file that can be read in more than one way.

    >>> TableOptions(decimal=",", encoding="cp1252").sheet is None
    True
    """

    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None


def fold(name: str) -> str:
    """A column name without the differences that people do not notice."""
    return re.sub(r"[\s_\-]+", "_", name.strip().casefold())


@dataclass(frozen=True)
class Table:
    """Columns of text, with the number of each row in its source."""

    source: str
    columns: dict[str, Sequence[str]]
    rows: Sequence[int] | Array
    decimal: str | None = None
    delimiter: str = ","
    text: Text = field(default=Text("", False), repr=False)
    # How many days later a bare day number lies than in the usual count, from 1900.
    later_epoch: int = 0

    def take(self, kept: Array) -> Table:
        columns = {name: column_of(itertools.compress(cells, kept)) for name, cells in self.columns.items()}
        rows = np.asarray(self.rows)[kept]
        return replace(self, columns=columns, rows=rows if len(rows) > BATCH else rows.tolist())

    def is_blank(self, name: str) -> Array:
        return np.fromiter((not cell or cell.lower() in _BLANK for cell in self.columns[name]), bool)

    def find(self, name: str) -> str:
        matches = [name] if name in self.columns else [each for each in self.columns if fold(each) == fold(name)]
        if len(matches) != 1:
            raise InputError(self.source, unknown("column", name, self.columns))
        return matches[0]

    def is_numeric(self, name: str) -> bool:
        cells = list(islice(filter(None, self.columns[name]), _HEAD))
        return 2 * sum(cell == _UNCALCULATED or spellings.is_number(cell) for cell in cells) > len(cells)

    def holds_dates(self, name: str) -> bool:
        cells = list(islice(filter(None, self.columns[name]), _HEAD))
        dated = sum(any(spellings.read_date(cell, order) for order in spellings.DATE_ORDERS) for cell in cells)
        return 2 * dated > len(cells)

    def labels(self, name: str) -> list[str]:
        self.text.warn_if_guess_matters(self.source, "".join(self.columns[name]), "If that is wrong, set `encoding`.")
        return list(self.columns[name])

    def numbers(self, name: str, advice: str = _MEND) -> Array:
        point = self.decimal or self._decimal_mark(name)
        values = np.concatenate(
            [np.zeros(0), *(spellings.read_numbers(each, point) for each in batches(self.columns[name]))]
        )
        self.reject(name, ~np.isfinite(values), f"is missing or not a number (with the decimal mark {point!r})", advice)
        return values

    def amounts(self, name: str, zeros: bool = False, advice: str = _MEND) -> Array:
        values = self.numbers(name, advice)
        self.reject(
            name, values < 0 if zeros else values <= 0, "is negative" if zeros else "is zero or negative", advice
        )
        return values

    def _decimal_mark(self, name: str) -> str:
        cells = self.columns[name]
        marks, doubtful = spellings.decimal_marks(cells)
        if len(marks) > 1:
            others = (
                cell
                for other in self.columns
                if other != name and self.is_numeric(other)
                for cell in self.columns[other]
            )
            elsewhere, proof = spellings.decimal_marks(others)
            marks = elsewhere if proof and len(elsewhere) == 1 else marks
        if len(marks) == 1:
            return marks[0]
        # 1.234 is a plain decimal unless the file hints otherwise: semicolons, or 987 beside 12.000.
        padded = any(cell.isdigit() for cell in cells) and any(re.search(r"\.\d\d0\b", cell) for cell in cells)
        if self.delimiter != ";" and not padded and not any("," in cell for cell in cells):
            return "."
        raise InputError(
            self.source,
            f"row {self.rows[cells.index(doubtful)]}: {doubtful!r} is ambiguous, since the mark may be a decimal mark "
            'or a thousands separator. Say which is the decimal mark: decimal="." or decimal="," (--decimal)',
        )

    def dates(self, name: str, order: str | None = None) -> Array:
        cells = self.columns[name]
        readings = [spellings.read_dates(cells, each) for each in ([order] if order else spellings.DATE_ORDERS)]
        best = min(readings, key=lambda days: int(np.isnat(days).sum()))
        self.reject(name, np.isnat(best), "is missing or not a date")
        for other in readings:
            if not np.isnat(other).any() and (other != best).any():
                at = int(np.argmax(other != best))
                raise InputError(
                    self.source,
                    f"row {self.rows[at]}: the date {cells[at]!r} is ambiguous ({best[at]} or {other[at]}). Give the "
                    'order of day, month and year: date_order="dmy", "mdy" or "ymd" (--date-order)',
                )
        bare = [bool(self.later_epoch and spellings.DAY_NUMBER.fullmatch(cell)) for cell in cells]
        return np.asarray(best + np.array(bare) * np.timedelta64(self.later_epoch, "D"))

    def reject(self, name: str, wrong: Array, problem: str, advice: str = _MEND) -> None:
        if (count := int(wrong.sum())) > 0:
            shown = [f"{self.rows[at]} ({self.columns[name][at][:40]!r})" for at in np.flatnonzero(wrong)[:10]]
            more = f" and {count - 10} more" if count > 10 else ""
            where = f"row{'s' * (count > 1)} {', '.join(shown)}{more}"
            uncalculated = any(self.columns[name][at] == _UNCALCULATED for at in np.flatnonzero(wrong)[:10])
            advice = "open the workbook in a spreadsheet and save it" if uncalculated else advice
            raise InputError(self.source, f"column {name!r} {problem} in {where}; {advice}")


def read_table(source: Any, options: TableOptions, names: Collection[str] = ()) -> Table:
    """A table from a CSV, TSV or xlsx file, or from a pandas DataFrame. A row with one of `names` is the header.

    >>> _ = Path("claims.csv").write_text("year;amount\\n2020;1,5\\n2021;2,25\\n")
    >>> read_table("claims.csv", TableOptions(decimal=",")).numbers("amount").tolist()
    [1.5, 2.25]
    """
    if not isinstance(source, str | os.PathLike):
        return _from_frame(source, options)
    path = Path(source)
    content = read_bytes(path, limits.TABLE_BYTES)
    details: dict[str, Any] = {"decimal": options.decimal}
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(str(path), "is an old or encrypted Excel file; save it as .xlsx or CSV")
    if content.startswith(b"PK\x03\x04"):
        cells, details["later_epoch"] = sheet_cells(content, path, options.sheet, _UNCALCULATED, _holds_table)
        rows = _filled((at, [_spell(value, options) for value in row]) for at, row in enumerate(cells, 1))
    else:
        text = decode(content, str(path), options.encoding)
        delimiter = _delimiter(text.content)
        rows = _filled(_split(text.content, delimiter))
        details |= {"delimiter": delimiter, "text": Text("", text.guessed)}
    del content
    try:
        # Only the head is ever held as rows of Python strings, which take ten times the room of the file.
        return _from_rows(str(path), _without_units(list(islice(rows, 2 * _HEAD)), names), rows, details)
    except csv.Error as error:
        raise InputError(str(path), f"cannot be split into cells: {error}") from None


def _spell(value: Any, options: TableOptions) -> str:
    """A typed cell as text that reads back in one way only."""
    if isinstance(value, dt.date):
        return value.isoformat()[:10]
    if isinstance(value, float):
        exact = "" if np.isnan(value) else str(int(value)) if value.is_integer() else f"{value:.17e}"
        return exact.replace(".", options.decimal or ".")
    return "" if value is None else str(value)


def _from_frame(frame: Any, options: TableOptions) -> Table:
    if not hasattr(frame, "reset_index"):
        raise InputError("claims", f"expected a file name or a pandas DataFrame, got {type(frame).__name__}")
    frame = frame.reset_index(drop=frame.index.dtype.kind in "iu")
    frame = frame.to_frame() if frame.ndim == 1 else frame
    cells = frame.astype(object).where(frame.notna(), None)
    columns = {
        str(name): column_of(_spell(value, options).strip() for value in values) for name, values in cells.items()
    }
    if not len(frame):
        raise InputError("the DataFrame", "has no rows")
    return Table("the DataFrame", columns, list(range(len(frame))), options.decimal)


def _split(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines_of(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    return ((reader.line_num, row) for row in reader)


def _filled(rows: Iterable[tuple[int, list[str]]]) -> Iterator[tuple[int, list[str]]]:
    stripped = ((at, [cell.strip().strip("\u200b") for cell in row]) for at, row in rows)
    return ((at, row) for at, row in stripped if any(row))


def _width(row: list[str]) -> int:
    return max(at for at, cell in enumerate(row, 1) if cell)


def _has_data(row: list[str]) -> bool:
    return any(
        cell.lower() in _MISSING or spellings.is_number(cell) or spellings.read_date(cell, "dmy") for cell in row
    )


def _header(rows: _Rows) -> int | None:
    """The position of the first row of text that is as wide as the data right below it."""
    head = [row for _, row in rows[:_HEAD]]
    widths = Counter(_width(row) for row in head if _has_data(row))
    usual = widths.most_common(1)[0][0] if widths else 0
    text = (at for at in range(len(head) - 1) if not _has_data(head[at]) and _width(head[at]) >= usual)
    return next((at for at in text if _has_data(head[at + 1]) and _width(head[at + 1]) <= _width(head[at])), None)


def _delimiter(text: str) -> str:
    if stated := re.match(r'"?sep=(.)"?\n', text):
        return stated[1]
    for delimiter in ";\t|,":
        try:
            rows = list(_filled(islice(_split(text[:200_000], delimiter), 4 * _HEAD)))
        except csv.Error:
            continue
        if (at := _header(rows)) is not None and len(rows[at][1]) > 1 and len(rows[at + 1][1]) > 1:
            return delimiter
    return "\x1f"  # one column, whose commas belong to its numbers


def _holds_table(cells: list[Sequence[Any]]) -> bool:
    spelt = ([_spell(value, TableOptions()) for value in row] for row in cells[: 2 * _HEAD])
    rows = list(_filled(enumerate(spelt)))
    return _header(rows) is not None or any(all(map(spellings.is_number, row)) for _, row in rows)


def _without_units(rows: _Rows, names: Collection[str]) -> _Rows:
    """Rows without numbers, between the names and the data, give units."""
    at = next((at for at, (_, row) in enumerate(rows[:_HEAD]) if any(fold(cell) in names for cell in row)), None)
    if at is None or at + 2 >= len(rows):
        return rows
    row = rows[at + 1][1]
    is_units = not any(map(spellings.is_number, row)) and any(
        cell and cell.lower() not in _MISSING for cell in row[1:] or row
    )
    return rows[: at + 1] + rows[at + 1 + is_units :]


def _from_rows(source: str, rows: _Rows, later: Iterator[tuple[int, list[str]]], details: dict[str, Any]) -> Table:
    at = _header(rows)
    if at is None and rows and all(len(row) == 1 and re.fullmatch(r"[-+.\deE]+", row[0]) for _, row in rows):
        at, rows = 0, [(0, ["amount"]), *rows]
    if at is None:
        raise InputError(
            source, "has no row of column names with rows of numbers below it; add one, such as date,amount"
        )
    names = [name or f"column {position}" for position, name in enumerate(rows[at][1][: _width(rows[at][1])], 1)]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(source, f"row {rows[at][0]}: the column {twice[0]!r} stands twice; rename one")
    packs: list[list[Array]] = [[] for _ in names]
    numbers, body = [], itertools.chain(rows[at + 1 :], later)
    while batch := list(islice(body, BATCH)):
        for number, row in batch:
            if len(row) > len(names) and any(row[len(names) :]):
                problem = f"row {number} has {_width(row)} cells, but there are {len(names)} column names"
                raise InputError(source, f"{problem}; put numbers that hold the delimiter in quotes")
        for index, pack in enumerate(packs):
            pack.append(packed([row[index] if index < len(row) else "" for _, row in batch]))
        numbers.append(np.array([number for number, _ in batch], dtype=np.int32))
        last = batch[-1]
    every = np.concatenate(numbers)
    if len(every) > 1 and any(_TOTAL.fullmatch(cell) for cell in last[1]):
        raise InputError(source, f"row {last[0]} looks like a total, not like data; remove it")
    columns = dict(zip(names, map(joined, packs), strict=True))
    return Table(source, columns, every if len(every) > BATCH else every.tolist(), **details)
