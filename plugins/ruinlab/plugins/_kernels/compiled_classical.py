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
from ruinlab.plugins._kernels.compiled_taylor import Profiles, Space, expand, level_for, split_at
from ruinlab.plugins._kernels.jit import helper, kernel
from ruinlab.plugins._kernels.lanes import (
    DOUBLES,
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

LANES, LONGEST_EULER, _HIGHEST_ORDER = DOUBLES // 2, 80, 24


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
    """The `terms` to try in turn. `windows`[rung] has the window of a long series, and its doubt."""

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


class Nodes(NamedTuple):
    """Work space: the nodes `s`, the claims' transform there, a short series' `window`, and one `tile` of sums."""

    s: Array
    split: Array
    window: Array
    tile: Array


@helper
def _tiles(terms: int) -> int:
    return (terms + LANES - 1) // LANES


@helper
def _make_room(tables: Tables, slot: int, terms: int) -> None:
    """Moves a table to the free place, with room for so many terms. When that runs out, all are forgotten."""
    old, free = tables.place[slot], tables.place[-1]
    if free + _tiles(terms) > len(tables.sums):
        tables.terms[:], free = 0, 0
    for tile in range(tables.terms[slot] // LANES):
        for row in range(4):
            store(tables.sums, free + tile, row, 0, load(tables.sums, old + tile, row, 0))
        tables.squares[free + tile] = tables.squares[old + tile]
    tables.place[slot], tables.place[-1] = free, free + _tiles(terms)


@helper
def _sum_over_discounts(
    books: Books, book: int, mean: float, discounts: Discounts, horizon: int, nodes: Nodes, at: int, sums: Array
) -> float:
    """Fills one tile of `sums`, and gives its squared size. Conjugate discounts stand for the conjugate nodes."""
    s, base, rest = load(nodes.s, 0, 0, at), load(nodes.split, 0, 0, at), load(nodes.split, 0, 1, at)
    net = where_below(size(base), TINY, constant(sums, books.premium[book]), constant(sums, books.net[book]))
    claims, right = scaled(rest, -books.rate[book]), scaled(base + constant(sums, -mean) + rest, -books.rate[book])
    exponent, rounded, right_size = s * (net + claims), modulus(s) * (modulus(net) + modulus(claims)), modulus(right)
    best = cut = cut_too = change = constant(sums, 0.0)
    squares = modulus(best)
    for d in range(discounts.delta.shape[1]):
        delta, at_root, weight = discounts.delta[horizon, d], discounts.at_roots[book, d], discounts.weights[horizon]
        inverse = reciprocal(exponent + everywhere(-delta))
        value = (right + everywhere(at_root)) * inverse
        best, cut = (
            add_product(best, everywhere(weight[0, d]), value),
            add_product(cut, everywhere(weight[1, d]), value),
        )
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
def _euler_window(terms: int, position: float, out: Array) -> None:
    """As `windows.within`."""
    order, dropped, turn = min(_HIGHEST_ORDER, terms // 2 + 1), max(2, terms // 10), _wave(position, 1.0)
    later, share, window = complex(0.5, turn.imag / (2 - 2 * turn.real)), 1 + 0j, 0j
    for k in range(terms, LONGEST_EULER):
        out[0, 0, k] = out[0, 1, k] = 0
    for _ in range(order):
        share *= later
    for j in range(terms):
        window = window + share if j < order else 1
        share *= -turn * ((order - j) / (j + 1))
        out[0, 0, terms - 1 - j] = window
        out[0, 1, terms - 1 - j] = (
            terms / dropped * (window - (out[0, 0, terms - 1 - j + dropped] if j >= dropped else 0))
        )


@helper
def _wave(position: float, k: float) -> complex:
    """exp(i pi k position). The turns of the coarse part are exact, so the rounding does not grow with k."""
    coarse = math.floor(position * 2.0**30) / 2.0**30
    turns = coarse * k - 2 * math.floor(coarse * k / 2) + (position - coarse) * k
    return complex(math.cos(math.pi * turns), math.sin(math.pi * turns))


@helper
def _invert(sums: Array, terms: int, position: float, window: Array, tile: Array) -> None:
    """Leaves in tile[0, :, 0] the table's four sums through the window, and the first through its doubt."""
    for lane in range(LANES):
        tile[0, 0, lane] = _wave(position, lane + 0.5)
    slow = load(tile, 0, 0, 0)
    for row in range(5):
        store(tile, 0, row, 0, constant(tile, 0.0))
    for at in range(_tiles(terms)):
        waves = slow * everywhere(_wave(position, float(at * LANES)))
        for row in range(5):
            weights = waves * load(window, 0, row // 4, at * LANES)
            store(tile, 0, row, 0, add_product(load(tile, 0, row, 0), weights, load(sums, at, row % 4, 0)))
    for row in range(5):
        for lane in range(1, LANES):
            tile[0, row, 0] += tile[0, row, lane]


@kernel
def ruin_within(
    profiles: Profiles,
    books: Books,
    cells: Cells,
    discounts: Discounts,
    lengths: Lengths,
    tables: Tables,
    out: Array,
    nodes: Nodes,
    space: Space,
) -> None:
    """out[:, cell] is the value, its errors in money, in time and of rounding, and its rate of change in time."""
    for cell in range(len(cells.u)):
        book, slot, period = cells.book[cell], cells.slot[cell], cells.period[cell]
        law, position = books.law[book], cells.u[cell] / period
        mean = profiles.beyond[law, 0] if math.isfinite(profiles.beyond[law, 0]) else 0.0
        growth = math.exp(lengths.damping / 2 * position) / (2 * period)
        for rung, terms in enumerate(lengths.terms):
            if tables.terms[slot] < terms:
                _make_room(tables, slot, terms)
                for k in range(_tiles(terms) * LANES):
                    nodes.s[0, 0, k] = complex(lengths.damping / 2, math.pi * (min(k, terms - 1) + 0.5)) * (1 / period)
                    nodes.split[0, 1, k] = 0
                level = level_for(abs(nodes.s[0, 0, terms - 1]))
                used = expand(profiles, law, level, int(math.ldexp(4 * period, -level)), space)
                for tile in range(tables.terms[slot] // LANES, _tiles(terms)):
                    split_at(profiles, law, level, used, nodes.s, tile * LANES, nodes.split, space)
                    place = tables.place[slot] + tile
                    tables.squares[place] = _sum_over_discounts(
                        books, book, mean, discounts, cells.horizon[cell], nodes, tile * LANES, tables.sums[place:]
                    )
                tables.terms[slot] = terms
            if terms <= LONGEST_EULER:
                _euler_window(terms, position, nodes.window)
            window, squares = nodes.window if terms <= LONGEST_EULER else lengths.windows[rung:], 0.0
            _invert(tables.sums[tables.place[slot] :], terms, position, window, nodes.tile)
            for tile in range(_tiles(terms)):
                squares += tables.squares[tables.place[slot] + tile]
            sums = nodes.tile[0]
            value, money = growth * sums[0, 0].real, growth * abs(sums[4, 0])
            time = growth * math.hypot(sums[1, 0].real, sums[2, 0].real)
            rounding = ROUNDING_MARGIN * EPSILON * growth * (math.sqrt(squares) + abs(sums[0, 0]))
            rounding += abs(value) * math.exp(-lengths.damping) * lengths.alias
            out[0, cell], out[1, cell], out[2, cell], out[3, cell] = value, money, time, rounding
            out[4, cell] = growth * abs(sums[3, 0].real)
            allowed = max(lengths.tolerance * abs(value), cells.floor[cell])
            if not math.isnan(cells.target[cell]):
                allowed = max(allowed, abs(value - cells.target[cell]) / TELLS_APART)
            spare = allowed - cells.lasting[cell]
            if not money > max(spare - time - rounding, spare / 4, rounding, time / 2):
                break
