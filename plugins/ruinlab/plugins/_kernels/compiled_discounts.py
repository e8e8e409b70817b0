"""The transform of the ruin time at many discounts, and its weighted sums, with nothing stored in between."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ruinlab.plugins._kernels.compiled import doubled
from ruinlab.plugins._kernels.compiled_chains import copy
from ruinlab.plugins._kernels.compiled_march import GENERATOR, ROW, WEIGHTS, weighted_rows
from ruinlab.plugins._kernels.jit import inlined, kernel
from ruinlab.plugins._kernels.lanes import (
    DOUBLES,
    add_product,
    constant,
    everywhere,
    load,
    real_parts,
    scaled,
    sized,
    store,
)
from ruinlab.toolkit import Array

_LANES, MATRICES = DOUBLES // 2, 5


class Fluids(NamedTuple):
    """The `generator` has no discount. The others are single rows, and `ending` covers the falling phases alone."""

    generator: Array
    slowness: Array
    start: Array
    ending: Array


class Space(NamedTuple):
    """Work space for one tile: `values` for an even number of points, and real `totals` for half as many."""

    matrices: Array
    to_march: Array
    values: Array
    totals: Array


@inlined
def _discount(fluids: Fluids, delta: Array, node: int, at: int, out: Array) -> None:
    n = len(out)
    copy(fluids.generator, at, out, 0, n, n + 1)
    for i in range(n):
        killing = load(fluids.slowness, 0, i, at) * load(delta, 0, node, at)
        store(out, i, n, 0, load(out, i, n, 0) + killing)
        store(out, i, i, 0, load(out, i, i, 0) + scaled(killing, -1.0))


@inlined
def _at_new_lows(rates: Array, row: int, at: int, returns: Array, columns: int, out: Array) -> None:
    """A row of rates or chances over all phases, as one over the phases at the next low."""
    r = len(returns)
    for j in range(columns):
        total = load(rates, row, r + j, at)
        for k in range(r):
            total = add_product(total, load(rates, row, k, at), load(returns, k, j, 0))
        store(out, 0, j, 0, total)


@inlined
def _set_diagonal(generator: Array, n: int) -> None:
    for i in range(n):
        total = constant(generator, 0.0)
        for j in range(n + 1):
            if j != i:
                total += load(generator, i, j, 0)
        store(generator, i, i, 0, scaled(total, -1.0))


@inlined
def _add_real_parts(values: Array, factor: complex, totals: Array, w: int) -> None:
    """Two points share the real lanes of `totals`, which halves the memory that each node passes through."""
    times = everywhere(factor)
    for pair in range(totals.shape[1]):
        both = real_parts(times * load(values, 0, 2 * pair, 0), times * load(values, 0, 2 * pair + 1, 0))
        store(totals, w, pair, 0, load(totals, w, pair, 0) + both)


@kernel
def discounted_sums(
    fluids: Fluids,
    delta: Array,
    factors: Array,
    unit: float,
    steps: Array,
    out: Array,
    space: Space,
    rises: tuple[int, ...],
    falls: tuple[int, ...],
) -> None:
    """out[w, p] = Re of the sum over k of factors[w, k] a [A; I] exp(U u_p) e, at the discount delta[0, k].

    The symbols are those of `_fluid.free`, and the points those of `compiled_march`. `rises` and `falls` have an entry
    for each phase, so that the kernel is compiled for these sizes, which makes it half as fast again.
    """
    r, falling, n = len(rises), len(falls), len(rises) + len(falls)
    work = sized(space.matrices, (MATRICES, n, n + 1, _LANES))
    scratch = sized(space.to_march, (len(space.to_march), max(falling, 4), falling + 1, _LANES))
    generator, returns, totals = work[3], work[4, :r], space.totals
    for at in range(0, out.shape[2], _LANES):
        for w in range(len(factors)):
            for pair in range(totals.shape[1]):
                store(totals, w, pair, 0, constant(totals, 0.0))
        for node in range(factors.shape[1]):
            _discount(fluids, delta, node, at, generator)
            doubled(generator, r, n, returns, 0, work)
            for i in range(falling):
                _at_new_lows(generator, r + i, 0, returns, falling + 1, scratch[GENERATOR, i:])
            _set_diagonal(scratch[GENERATOR], falling)
            _at_new_lows(fluids.start, 0, at, returns, falling, scratch[ROW])
            copy(fluids.ending, at, scratch[WEIGHTS], 0, 1, falling)
            weighted_rows(falling, unit, steps, space.values, scratch)
            for w in range(len(factors)):
                if factors[w, node]:
                    _add_real_parts(space.values, factors[w, node], totals, w)
        for w in range(len(factors)):
            for p in range(len(steps)):
                for lane in range(_LANES):
                    out[w, p, np.uint64(at + lane)] = totals[w, p // 2, np.uint64(p % 2 * _LANES + lane)]
