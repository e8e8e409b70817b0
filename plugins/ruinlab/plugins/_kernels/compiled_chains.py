"""What the compiled kernels for phase-type models are built from: small matrices of chances, a tile at a time.

Arrays are (row, column, model). A scratch array holds one tile, and the number of models is a whole number of tiles.
"""

from __future__ import annotations

import math

from ruinlab.plugins._kernels.jit import helper, inlined
from ruinlab.plugins._kernels.lanes import (
    HAS_WIDE_REGISTERS,
    add_product,
    constant,
    larger,
    largest,
    load,
    reciprocal,
    scaled,
    size,
    store,
    where_below,
)
from ruinlab.plugins._kernels.tuning import SMALL_STEP, TAYLOR_TERMS, TRUSTED_ROW_MASS
from ruinlab.toolkit import Array


@inlined
def copy(source: Array, source_at: int, target: Array, target_at: int, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            store(target, i, j, target_at, load(source, i, j, source_at))


@inlined
def norm(generator: Array, n: int) -> float:
    widest = constant(generator, 0.0)
    for i in range(n):
        total = constant(generator, 0.0)
        for j in range(n + 1):
            total += size(load(generator, i, j, 0))
        widest = larger(total, widest)
    return largest(widest)  # type: ignore[no-any-return]


@helper
def halvings(extent: float) -> int:
    return math.frexp(min(extent, 1e300) / SMALL_STEP)[1] if extent > SMALL_STEP else 0


@inlined
def follow(rows: Array, first: int, last: int, kept: int, laws: Array, out: Array, width: int) -> None:
    """The `rows`, with each column k from `first` up to `last` led on by `laws[k]`.

    The first `kept` columns, and those from `last` on, also keep what they had.
    """
    # Three sums at a time share a factor, and do not wait for each other. The bits are the same either way.
    zero, in_threes = constant(rows, 0.0), width - width % 3 if HAS_WIDE_REGISTERS else 0
    for i in range(len(rows)):
        for j in range(0, in_threes, 3):
            one = zero if kept <= j < last else load(rows, i, j, 0)
            two = zero if kept <= j + 1 < last else load(rows, i, j + 1, 0)
            three = zero if kept <= j + 2 < last else load(rows, i, j + 2, 0)
            for k in range(first, last):
                chance = load(rows, i, k, 0)
                one = add_product(one, chance, load(laws, k, j, 0))
                two = add_product(two, chance, load(laws, k, j + 1, 0))
                three = add_product(three, chance, load(laws, k, j + 2, 0))
            store(out, i, j, 0, one)
            store(out, i, j + 1, 0, two)
            store(out, i, j + 2, 0, three)
        for j in range(in_threes, width):
            one = zero if kept <= j < last else load(rows, i, j, 0)
            for k in range(first, last):
                one = add_product(one, load(rows, i, k, 0), load(laws, k, j, 0))
            store(out, i, j, 0, one)


@inlined
def absorb(moves: Array, exits: Array, n: int, counted: int, width: int) -> None:
    """Subtraction-free elimination of n states, in place: the `exits` become the law of leaving.

    Their columns after the first `counted` are rewards.
    """
    for pivot in range(n):
        total = constant(moves, 0.0)
        for j in range(pivot + 1, n):
            total += load(moves, pivot, j, 0)
        for j in range(counted):
            total += load(exits, pivot, j, 0)
        factor = where_below(size(total), 1e-307, constant(moves, 0.0), reciprocal(total))
        for j in range(pivot + 1, n):
            store(moves, pivot, j, 0, factor * load(moves, pivot, j, 0))
        for j in range(width):
            store(exits, pivot, j, 0, factor * load(exits, pivot, j, 0))
        for i in range(pivot + 1, n):
            chance = load(moves, i, pivot, 0)
            for j in range(pivot + 1, n):
                store(moves, i, j, 0, add_product(load(moves, i, j, 0), chance, load(moves, pivot, j, 0)))
            for j in range(width):
                store(exits, i, j, 0, add_product(load(exits, i, j, 0), chance, load(exits, pivot, j, 0)))
    for pivot in range(n - 1, 0, -1):
        for i in range(pivot):
            chance = load(moves, i, pivot, 0)
            for j in range(width):
                store(exits, i, j, 0, add_product(load(exits, i, j, 0), chance, load(exits, pivot, j, 0)))


@inlined
def renormalise(matrix: Array, first: int, n: int, width: int) -> None:
    for i in range(first, n):
        total, mass = constant(matrix, 0.0), constant(matrix, 0.0)
        for j in range(n + 1):
            total += load(matrix, i, j, 0)
            mass += size(load(matrix, i, j, 0))
        factor = where_below(mass, TRUSTED_ROW_MASS, reciprocal(total), constant(matrix, 1.0))
        for j in range(width):
            store(matrix, i, j, 0, factor * load(matrix, i, j, 0))


@inlined
def taylor(generator: Array, step: float, out: Array, square: Array, spare: Array, n: int, width: int) -> None:
    """exp(generator * step) by Horner's rule in the square, for an odd number of terms."""
    zero, one = constant(out, 0.0), constant(out, 1.0)
    for i in range(n):
        for j in range(width):
            entry = scaled(load(generator, i, j, 0), step)
            store(out, i, j, 0, entry)
            store(spare, i, j, 0, entry if j < n else zero)
    follow(spare[:n], 0, n, 0, out, square, width)
    for order in range(TAYLOR_TERMS, 0, -2):
        if order < TAYLOR_TERMS:
            follow(square[:n], 0, n, 0, out, spare, width)
        for i in range(n):
            for j in range(width):
                later = scaled(load(spare, i, j, 0), 1 / (order * (order + 1))) if order < TAYLOR_TERMS else zero
                entry = later + scaled(load(generator, i, j, 0), step / order)
                store(out, i, j, 0, entry + one if i == j else entry)
