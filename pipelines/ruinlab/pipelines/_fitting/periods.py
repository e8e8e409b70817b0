"""When claims happened, as exactly as their dates say: to the day, week, month, quarter, half or year."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._reading.spellings import read_date, read_period
from ruinlab._reading.tables import Table, fold

DAYS_A_YEAR = 365.25
_EPOCH = np.datetime64("1970-01-01")
_NAMES = {12: "year", 6: "half-year", 3: "quarter", 1: "month"}
_PARTS = {
    "year": ("year", "yr", "jahr"),
    "month": ("month", "mon", "monat"),
    "quarter": ("quarter", "qtr"),
    "day": ("day", "tag"),
}


def has_word(name: str, words: tuple[str, ...]) -> bool:
    return any(word.strip("().") in words for word in fold(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)).split("_"))


@dataclass(frozen=True)
class Calendar:
    """Periods of so many `months`; or without those, of so many `days` from the `anchor`."""

    months: int = 0
    days: int = 1
    anchor: np.datetime64 = _EPOCH
    # Whether the years are counted from 1, as in the output of a catastrophe model.
    numbered: bool = False

    @property
    def years(self) -> float:
        return self.months / 12 or self.days / DAYS_A_YEAR

    @property
    def name(self) -> str:
        return _NAMES.get(self.months) or ("day" if self.days == 1 else "week")

    def index(self, days: Any) -> Array:
        if self.months:
            return np.asarray(np.asarray(days, dtype="datetime64[M]").astype(int) // self.months)
        return np.asarray((np.asarray(days, dtype="datetime64[D]") - self.anchor).astype(int) // self.days)

    def start(self, index: Any) -> Array:
        index = np.asarray(index)
        if self.months:
            return np.asarray(index * self.months).astype("datetime64[M]").astype("datetime64[D]")
        return np.asarray(self.anchor + (index * self.days).astype("timedelta64[D]"))

    @classmethod
    def behind(cls, days: Array) -> Calendar:
        """The longest period on one fixed day of which all the dates lie."""
        distinct = np.unique(days)
        if len(distinct) < 2 or (len(days) < 8 and len(distinct) == len(days)):
            return cls()
        for months in _NAMES:
            calendar = cls(months)
            index = calendar.index(distinct)
            offsets = ((distinct - calendar.start(index + shift)).astype(int) for shift in (0, 1))
            if (np.diff(index) > 0).all() and min(map(np.ptp, offsets)) <= 3:
                return calendar
        return cls(days=7, anchor=distinct[0]) if not (np.diff(distinct).astype(int) % 7).any() else cls()


def date_columns(table: Table, wanted: str | None) -> list[str]:
    """The columns that could hold the dates. Those of a date that is split come as one name, joined by commas."""
    if wanted:
        return [
            table.find(wanted)
            if "," not in wanted or wanted in table.columns
            else ",".join(map(table.find, wanted.split(",")))
        ]
    parts = {part: [name for name in table.columns if has_word(name, words)] for part, words in _PARTS.items()}
    named = [
        name for name in table.columns if has_word(name, ("date", "day", "datum", "dato", "period", "month", "quarter"))
    ]
    dated = [
        name
        for name in table.columns
        if (name in named or not (table.is_numeric(name) or has_word(name, ("id",))))
        and (table.holds_dates(name) or read_period(next(filter(None, table.columns[name]), "")))
    ]
    if not dated and len(parts["year"]) == 1:
        finer = parts["month"][:1] + parts["day"][:1] if parts["month"] else parts["quarter"][:1]
        return [",".join(parts["year"] + finer)]
    return [name for name in dated if table.holds_dates(name)] or dated or parts["year"] or named


def _full_year(cell: str) -> str:
    if not re.fullmatch(r"\d\d?", cell, re.ASCII):
        return cell
    return str(int(cell) + (2000 if 2000 + int(cell) <= dt.date.today().year + 1 else 1900))


def _numbered_years(cells: Sequence[str]) -> Array | None:
    """Whole numbers that are no calendar years: they begin below 1000, and are not two digits of an unbroken run."""
    distinct = set(cells)
    if not all(re.fullmatch(r"\d{1,6}", cell, re.ASCII) for cell in distinct):
        return None
    plain, full = ([int(read(cell)) for cell in distinct] for read in (str, _full_year))
    if min(plain) >= 1000 or (max(plain) < 100 and np.ptp(full) <= np.ptp(plain) and "1" not in distinct):
        return None
    return None if max(plain) < 100 and np.ptp(full) < np.ptp(plain) else np.array(list(map(int, cells)))


def _split_years(cells: Sequence[str], named_year: bool) -> Array | None:
    """The first years, if each cell spans two, as 2003-04 and 2003/2004 do."""
    found = {cell: re.fullmatch(r"(\d{4}) ?[-/] ?(\d\d|\d{4})", cell, re.ASCII) for cell in set(cells)}
    years = {cell: int(each[1]) for cell, each in found.items() if each and str(int(each[1]) + 1).endswith(each[2])}
    return (
        np.array([years[cell] for cell in cells])
        if len(years) == len(found) and (named_year or len(years) > 1)
        else None
    )


def read_periods(table: Table, column: str, order: str | None) -> tuple[Array, Calendar]:
    """A day in the period of each row, and the periods."""
    names = [column] if column in table.columns else column.split(",")
    if len(names) == 1:
        named_year = has_word(column, _PARTS["year"])
        numbered = _numbered_years(table.columns[column]) if named_year else None
        if (years := _split_years(table.columns[column], named_year) if numbered is None else numbered) is not None:
            return (years - 1970).astype("datetime64[Y]").astype("datetime64[D]"), Calendar(
                12, numbered=numbered is not None
            )
    if len(names) > 1 or has_word(column, _PARTS["year"]):
        first, *rest = (table.columns[name] for name in names)
        if len(names) == 2 and has_word(names[1], _PARTS["quarter"]):
            rest = [["Q" + cell.lstrip("Qq") for cell in rest[0]]]
        table = replace(
            table, columns={column: ["-".join(row) for row in zip(map(_full_year, first), *rest, strict=True)]}
        )
    cells = table.columns[column]
    periods = {cell: None if read_date(cell, "dmy") else read_period(cell) for cell in set(cells[:60])}
    if 2 * sum(periods[cell] is not None for cell in cells[:60]) <= len(cells[:60]):
        days = table.dates(column, order)
        return days, Calendar.behind(days)
    periods = {cell: read_period(cell) for cell in set(cells)}
    first_months, lengths = np.array([periods[cell] or (0, 0) for cell in cells]).T
    usual = int(np.bincount(lengths).argmax())
    table.reject(column, (lengths != usual) | (lengths == 0), f"is not a {_NAMES.get(usual, 'date')} like the others")
    days = first_months.astype("datetime64[M]").astype("datetime64[D]")
    return days, Calendar(max(usual, Calendar.behind(days).months))
