"""Ruin within a horizon for many books of one regime, by the kernel that lengthens each series by itself."""

from __future__ import annotations

from functools import cache

import numpy as np

from ruinlab.plugins._kernels import compiled_classical as kernel
from ruinlab.plugins._kernels.compiled_series import LANES, LONGEST_EULER
from ruinlab.plugins._kernels.tiles import COMPLEX_TILE
from ruinlab.plugins._laplace.in_lanes import space_for
from ruinlab.plugins._laplace.rows import numbered
from ruinlab.plugins._transform.contours import ROWS, Contour
from ruinlab.plugins._transform.line import with_conjugates
from ruinlab.plugins._transform.one_state import MOST_CELLS, books_of
from ruinlab.plugins._transform.query import Query
from ruinlab.plugins._transform.roots import known_roots
from ruinlab.plugins._transform.sums import Sums
from ruinlab.toolkit import Array, ErrorBudget, Series, pulse

# The tiles of 16 terms that are kept for each model, and for all together: 1 kB each.
_TILES_A_MODEL, _FEWEST_TILES, _MOST_TILES = 32, 1024, 30_000
# So many discounts of all cells together keep the kernel for less than a second, unless their series are long.
_DISCOUNTS_AT_ONCE = 50_000
_ROWS_FOUND = 7


class _Shelf:
    """The tables that the probes of a search share."""

    def __init__(self, models: int) -> None:
        tiles = min(max(_TILES_A_MODEL * models, _FEWEST_TILES), _MOST_TILES)
        self.numbers: dict[bytes, int] = {}
        self.tables = kernel.Tables(
            np.zeros(0, int), np.zeros(1, int), COMPLEX_TILE.scratch(tiles, ROWS), np.empty(tiles)
        )

    def slots(self, *keys: Array) -> Array:
        slots, (terms, place, *_) = numbered(self.numbers, keys), self.tables
        more = np.zeros(len(self.numbers) - len(terms), int)
        self.tables = self.tables._replace(
            terms=np.append(terms, more), place=np.concatenate([place[:-1], more, place[-1:]])
        )
        return slots


@cache
def _windows(lengths: tuple[int, ...]) -> Array:
    windows = np.zeros((len(lengths), 2, lengths[-1] + LANES), complex)
    for rung, terms in enumerate(lengths):
        if terms > LONGEST_EULER:
            windows[rung, :, :terms] = Series(terms, 0.0).weights_at(np.zeros(1))[0, :2]
    return windows


def summed(query: Query, contour: Contour, terms: int, lengths: tuple[int, ...], tolerance: float) -> Sums:
    """For so many `terms` in time, and the first of the `lengths` in money that serves each cell.

    The query has a `floor`, `lasting` and `target` as the kernel's `Cells` do.
    """
    order, found = np.lexsort((query["u"], query["t"], query["model"])), np.empty((_ROWS_FOUND, len(query)))
    for rows in np.array_split(order, min(len(query), 1 + len(query) * terms // _DISCOUNTS_AT_ONCE)):
        pulse()
        found[:, rows] = _portion(query.take(rows), contour, terms, lengths, tolerance)
    values, money, time, rounding, change, *crossing = found
    return Sums(values, ErrorBudget(money, time, rounding=rounding), change, crossing=np.array(crossing))


def _portion(query: Query, contour: Contour, terms: int, lengths: tuple[int, ...], tolerance: float) -> Array:
    book, resolution, (u, period) = query.book, query.resolution, query.with_half_period(query["u"])
    _, first, horizon = np.unique(query["t"], return_index=True, return_inverse=True)
    delta, weights = contour.nodes(query.take(first), terms)
    _, first, which = np.unique(query["model"] * len(delta) + horizon, return_index=True, return_inverse=True)
    roots, books = known_roots(book, model := query["model"][first], delta[horizon[first]]), books_of(book, model)
    ((base, rest, _),), laplace = roots.claims_without_slopes, book.claims[0].laplace
    mean = np.nan_to_num(laplace.total(books.law), posinf=0.0)[:, None]
    at_roots = books.rate[:, None] * (base[..., 0] - mean + rest[..., 0])
    discounts = kernel.Discounts(
        with_conjugates(delta), with_conjugates(weights.mT).mT.copy(), with_conjugates(at_roots)
    )

    if (shelf := query.memo.kept.get(_Shelf)) is None:
        shelf = query.memo.kept[_Shelf] = _Shelf(len(book.premium))
    slots = shelf.slots(query["model"], query["t"], period, np.full(len(u), terms + 1j * resolution.damping))
    cells = kernel.Cells(which, horizon, slots, u, period, query["floor"], query["lasting"], query["target"])
    longest = lengths[-1] + LANES
    # The kernel writes the windows of short series.
    ladder = kernel.Lengths(
        np.array(lengths), _windows(lengths).copy(), resolution.damping, resolution.alias, tolerance
    )
    s, split, tile = (np.empty((1, rows, width), complex) for rows, width in ((1, longest), (2, longest), (5, LANES)))
    work, out = kernel.Work(shelf.tables, s, split, tile, space_for(MOST_CELLS)), np.empty((_ROWS_FOUND, len(u)))
    kernel.ruin_within(laplace.profiles, books, cells, discounts, ladder, work, out)
    return out
