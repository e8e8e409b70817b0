"""From a user's table of claims to amounts and counts by period."""

from __future__ import annotations

import warnings
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from ruinlab._arrays.layout import Array
from ruinlab._base.errors import InputError, RuinlabWarning
from ruinlab._interfaces.fields import NonNegative, Positive
from ruinlab._interfaces.fitter import ArrivalData, SizeData
from ruinlab._reading.spellings import is_number, read_number
from ruinlab._reading.tables import Table, TableOptions, read_table
from ruinlab.pipelines._fitting.periods import DAYS_A_YEAR, Calendar, date_columns, has_word, read_periods

_LONGEST_YEARS = 300
_AMOUNT_WORDS = ("amount", "loss", "size", "severity", "paid", "incurred", "cost", "value")
_NOT_AMOUNTS = ("id", "no", "nr", "number", "index", "year", "policy", "column", "limit", "censored")
_YES, _NO = ("1", "true", "yes", "y", "t", "x"), ("0", "false", "no", "n", "f", "")
_ADVICE = "correct or remove them"
_NIL_ADVICE = "correct them, or leave out zero and missing amounts with skip_nil=True (--skip-nil)"


class ClaimOptions(TableOptions):
    amount: str | None = None
    date: str | None = None
    weight: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    threshold: NonNegative = 0.0
    rate: Positive | None = None
    start: Any = None
    end: Any = None
    censored: str | None = None
    limit: float | str | None = None
    skip_nil: bool = False
    inflation: Annotated[float, Field(gt=-1, lt=1)] | None = None
    exposure: Any = None


@dataclass(frozen=True)
class Claims:
    """`arrivals` is None when the user gave a rate in place of dates. `periods` says in which each claim came.

    `exposure` is the size of the book in each period, as a share of that in the last.
    """

    sizes: SizeData
    arrivals: ArrivalData | None = None
    period_starts: Array | None = None
    periods: Array | None = None
    exposure: Array | None = None
    notes: tuple[str, ...] = ()


def _one_of(table: Table, candidates: list[str], preferred: list[str], what: str, advice: str = "") -> str:
    if len(chosen := preferred or candidates) != 1:
        problem = (
            f"several columns could hold the {what}s ({', '.join(chosen)})"
            if chosen
            else f"no column seems to hold the {what}s"
        )
        raise InputError(
            table.source, f"{problem}; name one of {', '.join(table.columns)} with {what}= (--{what}){advice}"
        )
    return chosen[0]


def _amount_column(table: Table, options: ClaimOptions, taken: Collection[Any]) -> str:
    if options.amount:
        return table.find(options.amount)
    free = [name for name in table.columns if name not in taken]
    numeric = [name for name in free if table.is_numeric(name) and not has_word(name, _NOT_AMOUNTS)]
    named = [name for name in free if has_word(name, _AMOUNT_WORDS)]
    return _one_of(table, numeric or named, [each for each in named if each in numeric], "amount")


def _without_nil(table: Table, column: str) -> Table:
    nil = table.is_blank(column)
    nil[~nil] = table.take(~nil).numbers(column) == 0
    if nil.any():
        warnings.warn(
            f"{nil.sum():,} of the {len(nil):,} rows have a zero or missing amount, and are left out", RuinlabWarning, 4
        )
    if nil.all():
        raise InputError(table.source, f"column {column!r} has no amount above 0")
    return table.take(~nil)


def _limit_column(table: Table, limit: float | str | None) -> str | None:
    return table.find(limit) if isinstance(limit, str) and (limit in table.columns or not is_number(limit)) else None


def _censored(table: Table, options: ClaimOptions, amounts: Array) -> Array | None:
    if options.censored is None and options.limit is None:
        return None
    censored = np.zeros(len(amounts), dtype=bool)
    if options.censored is not None:
        column = table.find(options.censored)
        words = [cell.lower() for cell in table.columns[column]]
        table.reject(column, ~np.isin(words, _YES + _NO), "is neither yes (1, true) nor no (0, false)")
        censored |= np.isin(words, _YES)
    if column := _limit_column(table, options.limit) or "":
        limits, given = np.zeros(len(amounts)), ~table.is_blank(column)
        limits[given] = table.take(given).numbers(column)
        censored |= (limits > 0) & (amounts >= limits * (1 - 1e-12))  # files write "no limit" as 0 or -99
    elif options.limit is not None:
        if (
            not 0
            < (limit := read_number(options.limit, ".") if isinstance(options.limit, str) else options.limit)
            < np.inf
        ):
            raise InputError("limit", f"must be a column or a positive number, got {options.limit!r}")
        censored |= amounts >= limit * (1 - 1e-12)
    return censored


def _period(value: Any, field: str, calendar: Calendar, default: int) -> int:
    try:
        if value is None:
            return default
        given = np.datetime64(str(value)[:10])
        day = given if field == "start" else (given + 1).astype("datetime64[D]") - np.timedelta64(1, "D")
        return int(calendar.index(day))
    except ValueError:
        raise InputError(field, f"must be a date such as 2020-01-31, got {value!r}") from None


def _periods(table: Table, column: str, options: ClaimOptions) -> tuple[Array, Array, Calendar]:
    """The period of each claim, the first day of each period observed, and the calendar."""
    days, calendar = read_periods(table, column, options.date_order)
    index = calendar.index(days)
    first, last = (
        _period(options.start, "start", calendar, index.min()),
        _period(options.end, "end", calendar, index.max()),
    )
    span = f"from {calendar.start(first)} to {calendar.start(last + 1) - np.timedelta64(1, 'D')}"
    table.reject(
        column if column in table.columns else column.split(",")[0],
        (index < first) | (index > last),
        f"is outside the period {span}",
    )
    if not 1.5 / DAYS_A_YEAR < (last - first + 1) * calendar.years <= _LONGEST_YEARS:
        raise InputError(
            table.source,
            f"the claims run {span}; the period must be from two days to {_LONGEST_YEARS} years. "
            "Check the dates, or give start and end",
        )
    return index - first, calendar.start(np.arange(first, last + 1)), calendar


def _exposure(source: Any, starts: Array, options: ClaimOptions) -> Array:
    """Each row holds for its own period; or, where dates are exact, until the next row."""
    table = read_table(source, TableOptions(decimal=options.decimal, encoding=options.encoding))
    dates = date_columns(table, None) or list(table.columns)[:1]
    values = [name for name in table.columns if name not in dates[0].split(",") and table.is_numeric(name)]
    if len(dates) != 1 or len(values) != 1:
        raise InputError(table.source, "needs one column of periods, such as year, and one with the size of the book")
    (days, calendar), sizes = read_periods(table, dates[0], options.date_order), table.amounts(values[0])
    index, wanted = calendar.index(days), calendar.index(starts)
    if len(np.unique(index)) < len(index):
        raise InputError(table.source, f"has two rows for one {calendar.name}; add them up")
    if (missing := ~np.isin(wanted, index) if calendar.months else wanted < index.min()).any():
        raise InputError(
            table.source, f"gives no exposure for {starts[missing][0]}; cover the whole period of the claims"
        )
    # A period of the claims may span several rows.
    ends = np.append(starts[1:], starts[-1] + (np.diff(starts)[-1] if len(starts) > 1 else np.timedelta64(365, "D")))
    every = np.arange(starts[0], ends[-1])
    daily = sizes[np.argsort(index)][np.searchsorted(np.sort(index), calendar.index(every), side="right") - 1]
    exposure = np.add.reduceat(daily, (starts - starts[0]).astype(int)) / (ends - starts).astype(int)
    return np.asarray(exposure / exposure[-1])


def read_claims(source: Any, options: ClaimOptions) -> Claims:
    table, notes, dates = read_table(source, options), list[str](), ""
    if options.rate and options.exposure is not None:
        raise InputError("exposure", "needs the dates of the claims; leave out rate")
    if not options.rate or options.inflation is not None:
        dates = _one_of(
            table, date_columns(table, options.date), [], "date", ", or give the claims a year with rate= (--rate)"
        )
    weight, flag = (each and table.find(each) for each in (options.weight, options.censored))
    column = _amount_column(
        table, options, {dates, *dates.split(","), weight, flag, _limit_column(table, options.limit)}
    )
    table = _without_nil(table, column) if options.skip_nil else table
    amounts = table.amounts(column, advice=_ADVICE if options.skip_nil else _NIL_ADVICE)
    table.reject(column, amounts < options.threshold, f"is below the reporting threshold {options.threshold:g}")
    weights = table.amounts(weight) if weight else np.ones(len(amounts))
    sizes = SizeData(amounts, weights, options.threshold, _censored(table, options, amounts))
    if len(np.unique(amounts[sizes.exact])) < 2:
        raise InputError(table.source, "needs at least two different amounts to fit a law")
    periods, starts, calendar = (
        _periods(table, dates, options) if dates else (np.zeros(len(amounts), int), None, Calendar())
    )
    if calendar != Calendar():
        notes.append(f"the dates are known to the {calendar.name}, so arrivals are counted by {calendar.name}")
    if options.inflation is not None:
        growth = (1 + options.inflation) ** ((periods.max() - periods) * calendar.years)
        sizes = replace(sizes, amounts=amounts * growth, threshold=options.threshold * float(growth.max()))
        if not (kept := sizes.amounts >= sizes.threshold).all():
            message = (
                f"inflation raises the threshold to {sizes.threshold:g}, for the oldest claims; "
                f"{(~kept).sum():,} later ones lie below that, and count as unreported"
            )
            warnings.warn(message, RuinlabWarning, stacklevel=3)
            sizes, periods = sizes.take(kept), periods[kept]
    # Sorted, so that the order of the rows changes no digit.
    order = np.lexsort((periods, sizes.exact, sizes.weights, sizes.amounts))
    if starts is None or options.rate:
        return Claims(sizes.take(order))
    arrivals = ArrivalData(np.bincount(periods, minlength=len(starts)), calendar.years)
    exposure = None if options.exposure is None else _exposure(options.exposure, starts, options)
    return Claims(sizes.take(order), arrivals, starts, periods[order], exposure, tuple(notes))
