"""Ruin within a horizon for books of one regime, compiled from the claims' profile to the value and its errors.

With S the transform of the claims' survival function and rho the root for the discount delta, ruin has the transform

    rate (S(rho) - S(s)) / (s (premium - rate S(s)) - delta).

A table holds its sums over the discounts, at the nodes s of a series in money. Each cell lengthens that series until
it is good enough. `_transform.query` and `_transform.sums` do the same for any model, one length at a time.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ruinlab.plugins._kernels.compiled_roots import Books
from ruinlab.plugins._kernels.compiled_series import LANES, Window, crossing, invert, tiles
from ruinlab.plugins._kernels.compiled_taylor import Profiles, Space, expand, level_for, split_at
from ruinlab.plugins._kernels.jit import helper, kernel
from ruinlab.plugins._kernels.lanes import (
    add_product,
    constant,
    everywhere,
    load,
    modulus,
    reciprocal,
    scaled,
    size,
    store,
    total,
    where_below,
)
from ruinlab.plugins._kernels.tuning import ROUNDING_MARGIN
from ruinlab.toolkit import EPSILON, TELLS_APART, TINY, Array


class Cells(NamedTuple):
    """Each has a row of the `book`s, a row of discounts for its `horizon`, and a `slot` where its table may be kept.

    Its error may be `floor`, or a share of its distance from the `target`; of that, `lasting` is already spent.
    """

    book: Array
    horizon: Array
    slot: Array
    u: Array
    period: Array
    floor: Array
    lasting: Array
    target: Array


class Discounts(NamedTuple):
    """delta[horizon, d] with weights[horizon, sum, d] as a `Contour` has them, and rate (S(rho) - S(0)) by book."""

    delta: Array
    weights: Array
    at_roots: Array


class Lengths(NamedTuple):
    """The `terms` to try in turn. `windows`[rung] has the weights of each one's `Window`."""

    terms: Array
    windows: Array
    damping: float
    alias: float
    tolerance: float


class Tables(NamedTuple):
    """A slot's table has so many `terms`, in the tiles of `sums` from its `place` on. The last place is the free one.

    `squares` has the squared size of what was rounded in each tile.
    """

    terms: Array
    place: Array
    sums: Array
    squares: Array


class Work(NamedTuple):
    """The `tables`, and work space: the nodes `s`, the claims' transform there, and that of a `Window` and a law."""

    tables: Tables
    s: Array
    split: Array
    tile: Array
    space: Space


@helper
def _make_room(tables: Tables, slot: int, terms: int) -> None:
    """Moves a table to the free place, with room for so many terms. When that runs out, all are forgotten."""
    old, free = tables.place[slot], tables.place[-1]
    if free + tiles(terms) > len(tables.sums):
        tables.terms[:], free = 0, 0
    for tile in range(tables.terms[slot] // LANES):
        for row in range(4):
            store(tables.sums, free + tile, row, 0, load(tables.sums, old + tile, row, 0))
        tables.squares[free + tile] = tables.squares[old + tile]
    tables.place[slot], tables.place[-1] = free, free + tiles(terms)


@helper
def _sum_over_discounts(
    books: Books, book: int, mean: float, discounts: Discounts, horizon: int, work: Work, at: int, sums: Array
) -> float:
    """Fills one tile of `sums`, and gives its squared size. Conjugate discounts stand for the conjugate nodes."""
    s, base, rest = load(work.s, 0, 0, at), load(work.split, 0, 0, at), load(work.split, 0, 1, at)
    net = where_below(size(base), TINY, constant(sums, books.premium[book]), constant(sums, books.net[book]))
    claims, right = scaled(rest, -books.rate[book]), scaled(base + constant(sums, -mean) + rest, -books.rate[book])
    exponent, rounded, right_size = s * (net + claims), modulus(s) * (modulus(net) + modulus(claims)), modulus(right)
    best = cut = cut_too = change = constant(sums, 0.0)
    squares = modulus(best)
    for d in range(discounts.delta.shape[1]):
        delta, at_root, weight = discounts.delta[horizon, d], discounts.at_roots[book, d], discounts.weights[horizon]
        inverse = reciprocal(exponent + everywhere(-delta))
        value = (right + everywhere(at_root)) * inverse
        best = add_product(best, everywhere(weight[0, d]), value)
        cut = add_product(cut, everywhere(weight[1, d]), value)
        cut_too = add_product(cut_too, everywhere(weight[2, d]), value)
        change = add_product(change, everywhere(weight[3, d]), value)
        sizes = (rounded + modulus(everywhere(delta))) * modulus(value) + right_size + modulus(everywhere(at_root))
        sizes *= modulus(inverse)
        squares += scaled(sizes * sizes, weight[0, d].real ** 2 + weight[0, d].imag ** 2)
    store(sums, 0, 0, 0, best)
    store(sums, 0, 1, 0, cut)
    store(sums, 0, 2, 0, cut_too)
    store(sums, 0, 3, 0, change)
    return total(squares) / 2  # type: ignore[no-any-return]


@helper
def _lengthen(
    profiles: Profiles, books: Books, cells: Cells, cell: int, discounts: Discounts, window: Window, work: Work
) -> None:
    """Gives a cell's table the terms of this window."""
    tables, s, split, _, space = work
    book, slot, period, terms = cells.book[cell], cells.slot[cell], cells.period[cell], window.terms
    _make_room(tables, slot, terms)
    for k in range(tiles(terms) * LANES):
        s[0, 0, k], split[0, 1, k] = complex(window.damping / 2, math.pi * (min(k, terms - 1) + 0.5)) * (1 / period), 0
    law, level = books.law[book], level_for(abs(s[0, 0, terms - 1]))
    used = expand(profiles, law, level, int(math.ldexp(4 * period, -level)), space)
    mean = profiles.beyond[law, 0] if math.isfinite(profiles.beyond[law, 0]) else 0.0
    for tile in range(tables.terms[slot] // LANES, tiles(terms)):
        split_at(profiles, law, level, used, s, tile * LANES, split, space)
        place = tables.place[slot] + tile
        tables.squares[place] = _sum_over_discounts(
            books, book, mean, discounts, cells.horizon[cell], work, tile * LANES, tables.sums[place:]
        )
    tables.terms[slot] = terms


@kernel
def ruin_within(
    profiles: Profiles, books: Books, cells: Cells, discounts: Discounts, lengths: Lengths, work: Work, out: Array
) -> None:
    """out[:, cell] is the value, its errors in money, in time and of rounding, and its rate of change in time.

    For a cell with a target, the u at which the value would meet that follows, and the slope of its logarithm.
    """
    tables, sums = work.tables, work.tile[0]
    for cell in range(len(cells.u)):
        slot, period, target = cells.slot[cell], cells.period[cell], cells.target[cell]
        position, unit = cells.u[cell] / period, 1 / (2 * period)
        for rung, terms in enumerate(lengths.terms):
            window = Window(terms, lengths.damping, lengths.windows[rung:], work.tile)
            if tables.terms[slot] < terms:
                _lengthen(profiles, books, cells, cell, discounts, window, work)
            table, squares = tables.sums[tables.place[slot] :], 0.0
            invert(table, position, window)
            for tile in range(tiles(terms)):
                squares += tables.squares[tables.place[slot] + tile]
            value, money = unit * sums[0, 0].real, unit * abs(sums[4, 0])
            time = unit * math.hypot(sums[1, 0].real, sums[2, 0].real)
            rounded = unit * (math.exp(lengths.damping / 2 * position) * math.sqrt(squares) + abs(sums[0, 0]))
            rounding = ROUNDING_MARGIN * EPSILON * rounded + abs(value) * math.exp(-lengths.damping) * lengths.alias
            allowed = max(lengths.tolerance * abs(value), cells.floor[cell])
            if not math.isnan(target):
                allowed = max(allowed, abs(value - target) / TELLS_APART)
            spare = allowed - cells.lasting[cell]
            if not money > max(spare - time - rounding, spare / 4, rounding, time / 2):
                break
        out[0, cell], out[1, cell], out[2, cell], out[3, cell] = value, money, time, rounding
        out[4, cell], out[5, cell], out[6, cell] = unit * abs(sums[3, 0].real), math.nan, math.nan
        if not math.isnan(target):
            root, slope = crossing(table, position, window, target / unit)
            out[5, cell], out[6, cell] = root * period, slope / period
