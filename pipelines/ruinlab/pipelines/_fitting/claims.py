"""From a user's table of claims to amounts and counts by period."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterator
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
from ruinlab.pipelines._fitting import rows
from ruinlab.pipelines._fitting.periods import DAYS_A_YEAR, Calendar, date_columns, has_word, read_periods

_LONGEST_YEARS, _MOST_LINES = 300, 50
_AMOUNT_WORDS = ("amount", "loss", "size", "severity", "paid", "incurred", "cost", "value")
_NOT_AMOUNTS = ("id", "no", "nr", "number", "index", "year", "policy", "column", "limit", "censored")
_YES, _NO = ("1", "true", "yes", "y", "t", "x"), ("0", "false", "no", "n", "f", "")
_ADVICE = f"correct them, or {rows.SKIP}"
_NIL_ADVICE = "correct them, or leave out zero and missing amounts with skip_nil=True (--skip-nil)"
_RECOVERY_ADVICE = f"net recoveries against their claims with sum_by= (--sum-by COLUMN), or {rows.SKIP}"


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
    skip_unusable: bool = False
    sum_by: str | None = None
    line: str | None = None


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
    nil[~nil] = table.take(~nil).numbers(column, _ADVICE) == 0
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


def _dated(table: Table, column: str, options: ClaimOptions) -> tuple[Table, Array, Array, Calendar]:
    """The rows within the time observed, the period of each, the first day of each period, and the calendar."""
    named = column if column in table.columns else column.split(",")[0]
    table.reject(named, table.is_blank(named), "is missing or not a date", _ADVICE)
    days, calendar = read_periods(table, column, options.date_order)
    index = calendar.index(days)
    stray = rows.strays(days, options.start is None, options.end is None) & (not calendar.numbered)
    if not options.skip_unusable:
        advice = f"correct it, {rows.SKIP}, or keep it by giving start and end"
        table.reject(named, stray, "lies years from all the other claims", advice)
    first, last = index[~stray].min(), index[~stray].max()
    if calendar.numbered:
        first, last = min(first, 1 - 1970), _last_numbered(index + 1970) - 1970
    first, last = _period(options.start, "start", calendar, first), _period(options.end, "end", calendar, last)
    span = f"from {calendar.start(first)} to {calendar.start(last + 1) - np.timedelta64(1, 'D')}"
    outside = (index < first) | (index > last)
    if not options.skip_unusable:
        table.reject(named, outside, f"is outside the period {span}", _ADVICE)
    if (
        not 1.5 / DAYS_A_YEAR
        < (last - first + 1) * calendar.years
        <= _LONGEST_YEARS * (10**4 if calendar.numbered else 1)
    ):
        raise InputError(
            table.source,
            f"the claims run {span}; the period must be from two days to {_LONGEST_YEARS} years. "
            "Check the dates, or give start and end",
        )
    table = rows.left_out(table, outside, f"lie outside the period {span}")
    return table, index[~outside] - first, calendar.start(np.arange(first, last + 1)), calendar


def _last_numbered(years: Array) -> int:
    """The roundest number of years that the empty ones at the end can well account for."""
    last = int(years.max())
    rounded = (-(-last // step) * step for step in (10**5, 10**4, 1000, 100, 10))
    return next((each for each in rounded if (each - last) * len(np.unique(years)) / last < 4 and each > 20), last)


def _how_dated(column: str, cell: str, starts: Array, calendar: Calendar) -> Iterator[str]:
    if calendar.numbered:
        first, last = (starts[[0, -1]].astype("datetime64[Y]").astype(int) + 1970).tolist()
        yield f"{column!r} numbers the years, from {first} to {last:,}; if there were more, say so with end= (--end)"
        return
    last = calendar.start(calendar.index(starts[-1]) + 1) - np.timedelta64(1, "D")
    yield f"dates are from {column!r}, such as {cell!r}, and run from {starts[0]} to {last}"
    if calendar != Calendar():
        yield f"the dates are known to the {calendar.name}, so arrivals are counted by {calendar.name}"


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


def read_lines(source: Any, options: ClaimOptions) -> dict[str, Claims]:
    """The claims of each line, over the same periods. Without a `line` column there is one, named ""."""
    table, dates = read_table(source, options), ""
    if options.rate and options.exposure is not None:
        raise InputError("exposure", "needs the dates of the claims; leave out rate")
    if not options.rate or options.inflation is not None:
        dates = _one_of(
            table, date_columns(table, options.date), [], "date", ", or give the claims a year with rate= (--rate)"
        )
    weight, flag, key, line = (
        each and table.find(each) for each in (options.weight, options.censored, options.sum_by, options.line)
    )
    used = {dates, *dates.split(","), weight, flag, key, line, _limit_column(table, options.limit)}
    column = _amount_column(table, options, used)
    notes = [f"amounts are from {column!r}"]
    table = rows.readable(table, column, dates) if options.skip_unusable else table
    if key:
        table, note = rows.summed(table, key, column, dates, options.date_order)
        notes.append(note)
    else:
        rows.warn_of_repeats(table, used)
    table = _without_nil(table, column) if options.skip_nil else table
    table = rows.positive(table, column) if options.skip_unusable else table
    periods, starts, calendar = np.zeros(len(table.rows), int), None, Calendar()
    if dates:
        table, periods, starts, calendar = _dated(table, dates, options)
        notes += _how_dated(
            dates,
            "-".join(table.columns[each][0] for each in ([dates] if dates in table.columns else dates.split(","))),
            starts,
            calendar,
        )
    if not line:
        return {"": _claims(table, column, options, periods, starts, calendar, notes)}
    table.reject(line, table.is_blank(line), "is missing")
    names, which = np.unique(table.labels(line), return_inverse=True)
    if len(names) > _MOST_LINES:
        raise InputError("line", f"column {line!r} has {len(names):,} values, and the limit is {_MOST_LINES} lines")
    own = {
        str(name): replace(table.take(which == at), source=f"{table.source}, line {name}")
        for at, name in enumerate(names)
    }
    return {
        name: _claims(each, column, options, periods[which == at], starts, calendar, notes)
        for at, (name, each) in enumerate(own.items())
    }


def read_claims(source: Any, options: ClaimOptions) -> Claims:
    return read_lines(source, options)[""]


def _claims(
    table: Table,
    column: str,
    options: ClaimOptions,
    periods: Array,
    starts: Array | None,
    calendar: Calendar,
    notes: list[str],
) -> Claims:
    blank, weight = table.is_blank(column), options.weight and table.find(options.weight)
    amounts = table.numbers(column, _NIL_ADVICE if blank.any() else _ADVICE)
    advice = _RECOVERY_ADVICE if np.any(amounts < 0) else _NIL_ADVICE
    table.reject(column, amounts <= 0, "is zero or negative", advice)
    table.reject(column, amounts < options.threshold, f"is below the reporting threshold {options.threshold:g}")
    weights = table.amounts(weight) if weight else np.ones(len(amounts))
    sizes = SizeData(amounts, weights, options.threshold, _censored(table, options, amounts))
    if len(np.unique(amounts[sizes.exact])) < 2:
        raise InputError(table.source, "needs at least two different amounts to fit a law")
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
        return Claims(sizes.take(order), notes=tuple(notes))
    counts = np.bincount(periods, minlength=len(starts))
    seen = np.ones(len(starts), bool) if options.line or calendar.numbered else ~rows.missing_years(starts, counts)
    exposure = None if options.exposure is None else _exposure(options.exposure, starts, options)[seen]
    periods = (np.cumsum(seen) - 1)[periods[order]]
    return Claims(
        sizes.take(order), ArrivalData(counts[seen], calendar.years), starts[seen], periods, exposure, tuple(notes)
    )
