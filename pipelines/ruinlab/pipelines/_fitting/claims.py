"""From a user's table of claims to amounts and daily counts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._base.errors import InputError
from ruinlab._interfaces.fields import NonNegative, Positive
from ruinlab._interfaces.fitter import ArrivalData, SizeData
from ruinlab._reading.tables import Table, TableOptions, fold, read_table

DAYS_A_YEAR = 365.25
_LONGEST_YEARS = 300
_AMOUNT_WORDS = ("amount", "loss", "size", "severity", "paid", "incurred", "cost", "value")
_NOT_AMOUNTS = ("id", "no", "nr", "number", "index", "year", "policy", "column")


class ClaimOptions(TableOptions):
    amount: str | None = None
    date: str | None = None
    weight: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    threshold: NonNegative = 0.0
    rate: Positive | None = None
    start: Any = None
    end: Any = None


@dataclass(frozen=True)
class Claims:
    """`arrivals` is None when the user gave a rate in place of dates."""

    sizes: SizeData
    arrivals: ArrivalData | None
    first_day: np.datetime64 | None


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


def _has_word(name: str, words: tuple[str, ...]) -> bool:
    return any(word.strip("().") in words for word in fold(name).split("_"))


def _date_column(table: Table, options: ClaimOptions) -> str:
    if options.date:
        return table.find(options.date)
    named = [name for name in table.columns if _has_word(name, ("date", "day", "datum", "dato"))]
    dated = [
        name for name in table.columns if table.holds_dates(name) and (name in named or not table.is_numeric(name))
    ]
    return _one_of(table, dated or named, [], "date", ", or give the claims a year with rate= (--rate)")


def _day(value: Any, field: str, default: np.datetime64) -> np.datetime64:
    try:
        return default if value is None else np.datetime64(str(value)[:10], "D")
    except ValueError:
        raise InputError(field, f"must be a date such as 2020-01-31, got {value!r}") from None


def _daily_counts(table: Table, column: str, options: ClaimOptions) -> tuple[Array, np.datetime64]:
    days = table.dates(column, options.date_order)
    first, last = _day(options.start, "start", days.min()), _day(options.end, "end", days.max())
    table.reject(column, (days < first) | (days > last), f"is outside the period from {first} to {last}")
    length = int((last - first).astype(int)) + 1
    if not 1 < length <= _LONGEST_YEARS * DAYS_A_YEAR:
        raise InputError(
            table.source,
            f"the claims run from {first} to {last}; the period must be from two days "
            f"to {_LONGEST_YEARS} years. Check the dates, or give start and end",
        )
    return np.bincount((days - first).astype(int), minlength=length), first


def read_claims(source: Any, options: ClaimOptions) -> Claims:
    table = read_table(source, options)
    dates = None if options.rate else _date_column(table, options)
    weight = options.weight and table.find(options.weight)
    numeric = [
        name
        for name in table.columns
        if name not in (dates, weight) and table.is_numeric(name) and not _has_word(name, _NOT_AMOUNTS)
    ]
    named = [name for name in table.columns if name not in (dates, weight) and _has_word(name, _AMOUNT_WORDS)]
    column = (
        table.find(options.amount)
        if options.amount
        else _one_of(table, numeric or named, [each for each in named if each in numeric], "amount")
    )
    amounts = table.amounts(column)
    table.reject(column, amounts < options.threshold, f"is below the reporting threshold {options.threshold:g}")
    if amounts.min() == amounts.max():
        raise InputError(table.source, "needs at least two different amounts to fit a law")
    weights = table.amounts(weight) if weight else np.ones(len(amounts))
    # Sorted, so that the order of the rows changes no digit.
    order = np.lexsort((weights, amounts))
    sizes = SizeData(amounts[order], weights[order], options.threshold)
    if dates is None:
        return Claims(sizes, None, None)
    counts, first = _daily_counts(table, dates, options)
    return Claims(sizes, ArrivalData(counts, 1 / DAYS_A_YEAR), first)
