"""Rows of a claims file that are not one usable claim each: payments, recoveries, gaps and strays."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._base.errors import InputError, RuinlabWarning
from ruinlab._reading.spellings import is_number
from ruinlab._reading.tables import Table
from ruinlab.pipelines._fitting.periods import has_word, read_periods

SKIP = "leave such rows out with skip_unusable=True (--skip-unusable)"
# A year without claims is taken as missing if every other year has this many.
_BUSY_YEAR = 15
# At most this share of the claims are strays, and they lie this many times the others' longest gap away.
_FEW, _FAR = 0.01, 8


def left_out(table: Table, unwanted: Array, why: str) -> Table:
    if unwanted.any():
        rows = np.asarray(table.rows)[unwanted]
        shown = ", ".join(map(str, rows[:10])) + " and more" * (len(rows) > 10)
        warnings.warn(
            f"{len(rows):,} of the {len(unwanted):,} rows {why}, and are left out: {shown}", RuinlabWarning, 5
        )
    if unwanted.all():
        raise InputError(table.source, f"all its rows {why}")
    return table.take(~unwanted) if unwanted.any() else table


def readable(table: Table, amount: str, dates: str) -> Table:
    for name in filter(table.columns.__contains__, {dates, *dates.split(",")}):
        table = left_out(table, table.is_blank(name), "have no date")
    return left_out(table, ~np.fromiter(map(is_number, table.columns[amount]), bool), "have no number as their amount")


def positive(table: Table, amount: str) -> Table:
    amounts = table.numbers(amount)
    return left_out(table, amounts <= 0, f"have amounts of 0 or less, {amounts[amounts <= 0].sum():,.6g} in all")


def summed(table: Table, key: str, amount: str, dates: str, order: str | None) -> tuple[Table, str]:
    """One row for each value of `key`: the earliest, with the sum of the amounts. Also a note of what was done."""
    table.reject(key, table.is_blank(key), "is missing")
    amounts, which = table.numbers(amount), np.unique(np.array(list(table.columns[key])), return_inverse=True)[1]
    ranked = np.lexsort((read_periods(table, dates, order)[0], which)) if dates else np.argsort(which, kind="stable")
    first = np.zeros(len(which), bool)
    first[ranked[np.diff(which[ranked], prepend=-1) > 0]] = True
    kept, totals = table.take(first), np.bincount(which, amounts)[which[first]]
    cells = [np.format_float_positional(each, precision=12, fractional=False, trim="0") for each in totals]
    netted = f", net of {(amounts < 0).sum():,} recoveries of {-amounts[amounts < 0].sum():,.6g}" * bool(
        np.any(amounts < 0)
    )
    note = f"{len(which):,} rows are summed by {key!r} into {len(totals):,} claims{netted}, each on its first date"
    mark = table.decimal or table._decimal_mark(amount)
    return replace(
        kept, columns=kept.columns | {amount: [each.replace(".", mark) for each in cells]}, decimal=mark
    ), note


def warn_of_repeats(table: Table, used: set[str | None]) -> None:
    for name in (each for each in table.columns if each not in used and not has_word(each, ("policy", "line"))):
        if has_word(name, ("id", "claimid")) or (
            has_word(name, ("claim",)) and has_word(name, ("no", "nr", "number", "ref"))
        ):
            cells = list(filter(None, table.columns[name]))
            if repeats := len(cells) - len(set(cells)):
                message = (
                    f"{repeats:,} rows repeat an earlier {name!r}, and each counts as a claim. If they are "
                    f"payments on one claim, add them up with sum_by= (--sum-by {name})"
                )
                warnings.warn(message, RuinlabWarning, stacklevel=4)


def strays(days: Array, before: bool, after: bool) -> Array:
    """The few claims that lie years `before` or `after` all the others."""
    ranked, few = np.sort(days).astype(int), int(_FEW * len(days)) + 1
    gaps, found = np.diff(ranked), np.zeros(len(days), bool)
    if len(gaps) > max(30, 4 * few):
        wide = np.flatnonzero(gaps > max(2 * 366, _FAR * gaps[few:-few].max()))
        for at in wide:
            found |= (days.astype(int) <= ranked[at]) & before if at < few else (days.astype(int) > ranked[at]) & after
    return found


def missing_years(starts: Array, counts: Array) -> Array:
    """The periods of the years in which a busy book has no claim at all. It warns."""
    years, which = np.unique(starts.astype("datetime64[Y]"), return_inverse=True)
    totals = np.bincount(which, counts)
    others = totals[1:-1][totals[1:-1] > 0]
    empty = (totals == 0) & (len(others) > 1 and others.min() >= _BUSY_YEAR)
    if empty.any():
        message = (
            f"there is no claim in {', '.join(map(str, years[empty][:10]))}, though other years have at least "
            f"{others.min():.0f}. That time is taken as missing from the file, and does not lower the rate"
        )
        warnings.warn(message, RuinlabWarning, stacklevel=4)
    return np.asarray(empty[which])
