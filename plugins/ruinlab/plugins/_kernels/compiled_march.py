"""The compiled form of a row times a matrix exponential, at many points. Its NumPy form is in `exponential`.

Point p lies the first p + 1 `steps` from 0, and steps of `unit` cost least. `scratch` holds the generator, the row, the
weights, and then the powers from a small step up to the longest.
"""

from __future__ import annotations

from ruinlab.plugins._kernels.compiled_chains import copy, follow, halvings, norm, renormalise, taylor
from ruinlab.plugins._kernels.jit import helper, inlined, kernel
from ruinlab.plugins._kernels.lanes import add_product, constant, load, prefetch, scaled, store, store_across
from ruinlab.plugins._kernels.tuning import TAYLOR_TERMS
from ruinlab.toolkit import Array

GENERATOR, ROW, WEIGHTS, _POWERS = range(4)


@inlined
def _powers(generator: Array, unit: float, longest: float, powers: Array) -> tuple[int, int]:
    """Fills `powers` with transition matrices over steps that double, and gives the places of the unit and the last."""
    n = len(generator)
    doublings = halvings(norm(generator, n) * unit)
    top, base = 0, unit * 0.5**doublings
    taylor(generator, base, powers[0], powers[1], powers[2], n, n + 1)
    while 2 * base <= longest and top + 1 < len(powers):
        follow(powers[top, :n], 0, n, 0, powers[top], powers[top + 1], n + 1)
        renormalise(powers[top + 1], 0, n, n + 1)
        top, base = top + 1, 2 * base
    return doublings, top


@helper
def _longest(steps: Array, longest: float) -> float:
    for step in steps:
        longest = max(longest, step)
    return longest


@inlined
def _move(vectors: Array, now: int, generator: Array, powers: Array, top: int, widest: float, left: float) -> int:
    """Move row `now` (0 or 1) on by `left`: binary digits by the powers, the rest by Taylor. Returns the new row."""
    n, zero = len(generator), constant(vectors, 0.0)
    while top >= 0 and left > 0:
        if left < widest:
            top, widest = top - 1, widest / 2
            continue
        power = powers[top]
        for j in range(n):
            total = zero
            for k in range(n):
                total = add_product(total, load(vectors, now, k, 0), load(power, k, j, 0))
            store(vectors, 1 - now, j, 0, total)
        now, left = 1 - now, left - widest
    if left <= 0:
        return now
    source = now
    for order in range(TAYLOR_TERMS, 0, -1):
        target = 2 + order % 2 if order > 1 else 1 - now
        for j in range(n):
            total = zero
            for k in range(n):
                total = add_product(total, load(vectors, source, k, 0), load(generator, k, j, 0))
            store(vectors, target, j, 0, load(vectors, now, j, 0) + scaled(total, left / order))
        source = target
    return 1 - now


@inlined
def weighted_rows(n: int, unit: float, steps: Array, values: Array, scratch: Array) -> None:
    """`values[0, p]` is the row times exp(generator * point p) times the weights, for one tile."""
    generator, vectors, columns, powers = scratch[GENERATOR, :n], scratch[ROW], scratch[WEIGHTS], scratch[_POWERS:]
    count, zero = len(steps), constant(values, 0.0)
    doublings, top = _powers(generator, unit, _longest(steps, 4 * unit if count > 4 else 0.0), powers)
    widest, power = unit * 2.0 ** (top - doublings), powers[min(doublings, top)]
    # The weights moved back by 1, 2 and 3 units give four points of an even grid from one row.
    for ahead in range(1, 4 if count > 4 else 0):
        for i in range(n):
            total = zero
            for k in range(n):
                total = add_product(total, load(power, i, k, 0), load(columns, ahead - 1, k, 0))
            store(columns, ahead, i, 0, total)
    now, p, owed = 0, 0, 0.0
    while p < count:
        now = _move(vectors, now, generator, powers, top, widest, steps[p] + owed)
        even = 4 < count >= p + 4 and steps[p + 1] == steps[p + 2] == steps[p + 3] == unit
        for ahead in range(4 if even else 1):
            total = zero
            for j in range(n):
                total = add_product(total, load(vectors, now, j, 0), load(columns, ahead, j, 0))
            store(values, 0, p + ahead, 0, total)
        p, owed = (p + 4, 3 * unit) if even else (p + 1, 0.0)


@kernel
def march(rows: Array, generator: Array, unit: float, steps: Array, out: Array, scratch: Array) -> None:
    """`out[:, p]` is the row times exp(generator * point p)."""
    n = len(generator)
    local, vectors, powers = scratch[GENERATOR, :n], scratch[ROW], scratch[_POWERS:]
    for at in range(0, generator.shape[2], scratch.shape[3]):
        copy(generator, at, local, 0, n, n + 1)
        copy(rows, at, vectors, 0, 1, n)
        doublings, top = _powers(local, unit, _longest(steps, 0.0), powers)
        now, widest = 0, unit * 2.0 ** (top - doublings)
        for p in range(len(steps)):
            now = _move(vectors, now, local, powers, top, widest, steps[p])
            for j in range(n):
                store(out, j, p, at, load(vectors, now, j, 0))


@kernel
def march_and_sum(
    rows: Array, generator: Array, weights: Array, unit: float, steps: Array, out: Array, values: Array, scratch: Array
) -> None:
    """`out[0, :, p]` is that times the `weights`: a row for each model, so that memory is written in order."""
    n, count, lanes = len(generator), len(steps), scratch.shape[3]
    for at in range(0, generator.shape[2], lanes):
        copy(generator, at, scratch[GENERATOR], 0, n, n + 1)
        copy(rows, at, scratch[ROW], 0, 1, n)
        copy(weights, at, scratch[WEIGHTS], 0, 1, n)
        weighted_rows(n, unit, steps, values, scratch)
        for p in range(0, count - 3, 4):
            first, second = load(values, 0, p, 0), load(values, 0, p + 1, 0)
            store_across(out, 0, at, p, (first, second, load(values, 0, p + 2, 0), load(values, 0, p + 3, 0)))
            # The processor cannot follow a whole tile of rows at once, so the next tile is fetched in order.
            prefetch(out, 0, at + lanes, p * lanes)
        for p in range(count - count % 4, count):
            store_across(out, 0, at, p, (load(values, 0, p, 0),))
