"""Numbers and dates as people write them. A column is read by one convention, and a doubtful one is refused."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from ruinlab._arrays.layout import Array

_SIGNS = "$\u20ac\u00a3\u00a5\u20b9"
_CURRENCY = re.compile(rf"[{_SIGNS}]|^(?:[A-Z]{{3}}|kr\.?)\s*(?=[-+\d])|(?<=\d)\s*(?:[A-Z]{{3}}|kr\.?)$")
_SPACERS = "[ \u00a0\u202f\u2009'\u2019]"


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{group}|{_SPACERS})\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:\d+|{grouped})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBERS = {".": _number_pattern(r"\.", ","), ",": _number_pattern(",", r"\.")}
_PLAIN = re.compile(r"[\d.]*", re.ASCII)
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: at for at, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, len(name))}
_TIME = re.compile(r"(?:[T ]|, )\s*\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[AP]M)?\s*(?:Z|UTC|[-+]\d\d:?\d\d)?$", re.I)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.I)
DAY_NUMBER = re.compile(r"[1-7]\d{4}(?:[.,]\d+)?")  # as spreadsheets count days
_YEAR = r"(?:1[89]|2[01])\d\d"
DATE_ORDERS = ("dmy", "mdy", "ymd")


def read_number(cell: str, point: str) -> float:
    """The cell's value when `point` is the decimal mark; NaN if it is no number then."""
    if not _NUMBERS[point].fullmatch(cell):
        cell = _CURRENCY.sub("", cell.replace("\u2212", "-")).strip()
        if cell.endswith("%"):
            return read_number(cell[:-1].strip(), point) / 100
        if cell.startswith("(") and cell.endswith(")"):
            return -read_number(cell[1:-1].strip(), point)
        if not _NUMBERS[point].fullmatch(cell):
            return np.nan
    try:
        return float(cell if point == "." else cell.replace(".", "").replace(",", "."))
    except ValueError:
        return float(re.sub(rf"[^-+\deE{point}]", "", cell).replace(",", "."))


def read_numbers(cells: list[str], point: str) -> Array:
    """As `read_number`. Plain decimals, which most files hold, are read in one step."""
    if point == "." and _PLAIN.fullmatch("".join(cells)):
        with suppress(ValueError):
            return np.array(cells, dtype=float)
    return np.array([read_number(cell, point) for cell in cells])


def is_number(cell: str) -> bool:
    return not all(np.isnan(read_number(cell, point)) for point in _NUMBERS)


def decimal_marks(cells: Iterable[str]) -> tuple[list[str], str]:
    """The decimal marks that the numeric cells allow, and a cell that reads differently by each."""
    doubtful = ""
    for cell in cells:
        if "." in cell or "," in cell:
            possible = [point for point in _NUMBERS if not np.isnan(read_number(cell, point))]
            if len(possible) == 1:
                return possible, cell
            doubtful = doubtful or (cell if possible else "")
    return (list(_NUMBERS) if doubtful else ["."]), doubtful


def read_date(cell: str, order: str) -> dt.date | None:
    """The cell's date. `order` decides only what the spelling leaves open."""
    cell = _WEEKDAY.sub("", _TIME.sub("", cell))
    if DAY_NUMBER.fullmatch(cell):
        return dt.date(1899, 12, 30) + dt.timedelta(days=int(cell[:5]))
    if re.fullmatch(r"(?:18|19|20|21)\d{6}", cell):
        cell = f"{cell[:4]}-{cell[4:6]}-{cell[6:]}"
    parts = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b|[\u5e74\u6708\u65e5]", " ", cell.lower()))
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts[0] in _MONTHS:
        order = "mdy"
    elif parts[1] in _MONTHS:
        order = "dmy"
    named = dict(zip(order, parts, strict=True))
    try:
        year = int(named["y"])
        if len(named["y"]) not in (2, 4) or len(named["d"]) > 2:
            return None
        if len(named["y"]) == 2:
            year += 2000 if 2000 + year <= dt.date.today().year + 1 else 1900
        return dt.date(year, _MONTHS.get(named["m"]) or int(named["m"]), int(named["d"]))
    except ValueError:
        return None


def read_dates(cells: Sequence[str], order: str) -> Array:
    """Days; NaT where a cell is no date."""
    known = {cell: np.datetime64(read_date(cell, order) or "NaT", "D") for cell in set(cells)}
    return np.fromiter(map(known.__getitem__, cells), dtype="datetime64[D]", count=len(cells))


def read_period(cell: str) -> tuple[int, int] | None:
    """A year, a half, a quarter or a month, as its first month since 1970 and its length in months."""
    text = cell.lower().replace("quarter", "q")
    if not (year := re.search(rf"(?<!\d){_YEAR}(?=\D|$|(?:0[1-9]|1[0-2])$)", text)):
        return None
    first, rest = (int(year[0]) - 1970) * 12, (text[: year.start()] + text[year.end() :]).strip(" -/.,_'")
    if not rest:
        return first, 12
    if part := re.fullmatch(r"([qhs])\W?([1-4])|([1-4])([qhs])", rest):
        months, at = 3 if "q" in rest else 6, int(part[2] or part[3]) - 1
        return (first + months * at, months) if months * at < 12 else None
    month = _MONTHS.get(rest) or (int(rest.lstrip("m")) if re.fullmatch(r"m?\d\d?", rest, re.ASCII) else 0)
    return (first + month - 1, 1) if 1 <= month <= 12 else None
