"""A formula in transforms, summed over the discounts of a contour, with the errors of both its sums."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ruinlab.plugins._kernels.tiles import are_many, is_long
from ruinlab.plugins._kernels.tuning import ROUNDING_MARGIN
from ruinlab.plugins._transform.contours import ROWS, Contour
from ruinlab.plugins._transform.query import ALIASED, BEST, CUT, CUT_TOO, KINKED, ROUNDED, Query
from ruinlab.toolkit import EPSILON, Array, ErrorBudget, pulse

# query -> [variant, cell, node]
Formula = Callable[[Query], Array]

# Fewer would fit the cache better, but then threads spend their time handing over the GIL.
_ENTRIES_AT_ONCE, _NODES_AT_ONCE = 1_200_000, 64
# The kernel holds nothing for each discount. Its arrays weigh as much as so many discounts do in NumPy.
_ARRAYS_FOR_THE_KERNEL, _MOST_STATES_IN_LANES = 3, 3
# What NumPy takes for each entry of K.
_SECONDS_AN_ENTRY = 3e-8
# Under a barrier, the rounding of a nearly singular system can add up over the nodes. This margin is fitted to the
# worst of about 500 disguised books.
_MARGIN_UNDER_A_BARRIER = 7.0


class Sums(NamedTuple):
    """`change` is the rate at which the values change with time. `cuts` has two signed pairs, whose moduli are the
    errors of ending the series in money and in time. `crossing` has the two rows that a `Solution` gives a search.
    """

    values: Array
    errors: ErrorBudget
    change: Array
    cuts: Array = np.zeros(0)
    crossing: Array | float = np.nan


def _portions(query: Query, terms: int) -> tuple[list[Array], list[slice]]:
    """The cells, with those of a model together, and the nodes, in portions that fit in memory."""
    entries, order = 2 * query.resolution.terms * query.book.size**2, np.argsort(query["model"], kind="stable")
    if query.resolution.compiled:
        nodes, cells = _NODES_AT_ONCE, _ENTRIES_AT_ONCE // (_ARRAYS_FOR_THE_KERNEL * entries)
    else:
        nodes = min(2 ** int(math.log2(max(1, _ENTRIES_AT_ONCE // entries))), _NODES_AT_ONCE)
        cells = _ENTRIES_AT_ONCE // (entries * min(terms, nodes))
    ends = range(max(1, cells), len(order), max(1, cells))
    return np.split(order, ends), [slice(at, at + nodes) for at in range(0, terms, nodes)]


def is_one_table(query: Query, linear: bool) -> bool:
    """A `linear` formula may sum over the nodes before it inverts. That leaves a table that a search can keep."""
    return linear and query.resolution.timed and "barrier" not in query.cells and bool(query["u"].all())


def suits_the_kernel(query: Query) -> bool:
    return query.book.size <= _MOST_STATES_IN_LANES and not query.book.falling.any()


def summed(formula: Formula, query: Query, contour: Contour, terms: int, linear: bool) -> Sums:
    if linear := is_one_table(query, linear):
        book, entries = query.book, 2 * query.resolution.terms * terms * query.book.size**2
        many = are_many(laws=max(each.count for each in book.claims), models=len(book.premium))
        compiled = suits_the_kernel(query) and (many or is_long(_SECONDS_AN_ENTRY * entries))
        query = replace(query, resolution=replace(query.resolution, summed=terms, compiled=compiled))
    # [variant of the sum in money, row of the contour's weights, cell]
    sums, noise = np.zeros((ROUNDED + 1, ROWS, len(query))), np.zeros(len(query))
    cells, nodes = _portions(query, terms)
    for rows in cells:
        part = query.take(rows)
        delta, weights = contour.nodes(part, terms)
        for some in nodes:
            pulse()
            found = formula(part.given(delta=delta[:, some], weights=weights[..., some]))
            left = np.eye(ROWS)[None] if linear else weights[..., some]
            sums[..., rows] += (left @ np.moveaxis(found, 0, -1)).real.T
            rounded = np.abs(found[ROUNDED] - found[BEST]) + EPSILON * np.abs(found[BEST])
            noise[rows] = np.hypot(noise[rows], np.hypot.reduce(np.abs(left[:, 0]) * rounded, axis=1))
    (values, cut, cut_too, change), moved = sums[BEST], sums[:, 0] - sums[BEST, 0]
    margin = _MARGIN_UNDER_A_BARRIER if "barrier" in query.cells else ROUNDING_MARGIN
    errors = ErrorBudget(
        money=np.hypot(moved[CUT], moved[CUT_TOO]) + np.abs(moved[KINKED]),
        time=np.hypot(cut, cut_too),
        rounding=margin * noise + np.abs(moved[ALIASED]),
    )
    return Sums(values, errors, np.abs(change), np.array([moved[CUT], moved[CUT_TOO], cut, cut_too]))
