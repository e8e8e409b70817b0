"""The compiled inner loops of the Galerkin method. Their NumPy forms are in `_bands`, in `jumps` and `linear`."""

from __future__ import annotations

from ruinlab.plugins._kernels.jit import helper, kernel
from ruinlab.plugins._kernels.lanes import (
    DOUBLES,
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
from ruinlab.toolkit import Array


@kernel
def legendre_moments(coefficients: Array, points: Array, targets: Array, moments: Array, work: Array) -> None:
    """Adds to moments[targets[row], k] the sum over the nodes of a row of weight * f(x) * P_k(z).

    The lanes hold the nodes: `points` has x, z and the weights. f has the Legendre `coefficients`[row].
    """
    for row in range(len(targets)):
        x, before, now = load(points, 0, row, 0), constant(points, 0.0), constant(points, 1.0)
        function = constant(points, 0.0)
        for k in range(coefficients.shape[1]):
            function += scaled(now, coefficients[row, k])
            before, now = now, scaled(x * now, (2 * k + 1) / (k + 1)) + scaled(before, -k / (k + 1))
        z, before, now = load(points, 1, row, 0), constant(points, 0.0), function * load(points, 2, row, 0)
        is_first = row == 0 or targets[row - 1] != targets[row]
        for k in range(moments.shape[1]):
            store(work, 0, k, 0, now if is_first else load(work, 0, k, 0) + now)
            before, now = now, scaled(z * now, (2 * k + 1) / (k + 1)) + scaled(before, -k / (k + 1))
        if row + 1 == len(targets) or targets[row + 1] != targets[row]:
            for node in range(DOUBLES):
                for k in range(moments.shape[1]):
                    moments[targets[row], k] += work[0, k, node]


@helper
def _eliminate(system: Array, n: int, end: int) -> None:
    """Turns the right sides of [matrix | right sides] into the solutions. Each lane balances and pivots by itself."""
    for i in range(n):
        widest = constant(system, 0.0)
        for j in range(n):
            widest = larger(size(load(system, i, j, 0)), widest)
        for j in range(end):
            store(system, i, j, 0, load(system, i, j, 0) * reciprocal(widest))
    for pivot in range(n):
        for i in range(pivot + 1, n):
            lead = size(load(system, pivot, pivot, 0)) + scaled(size(load(system, i, pivot, 0)), -1.0)
            for j in range(pivot, end if largest(scaled(lead, -1.0)) > 0 else 0):
                upper, lower = load(system, pivot, j, 0), load(system, i, j, 0)
                store(system, pivot, j, 0, where_below(lead, 0.0, lower, upper))
                store(system, i, j, 0, where_below(lead, 0.0, upper, lower))
        factor = reciprocal(load(system, pivot, pivot, 0))
        for j in range(pivot + 1, end):
            store(system, pivot, j, 0, load(system, pivot, j, 0) * factor)
        for i in range(pivot + 1, n):
            _subtract_row(system, i, pivot, pivot + 1, end)
    for pivot in range(n - 1, 0, -1):
        for i in range(pivot):
            _subtract_row(system, i, pivot, n, end)


@helper
def _subtract_row(system: Array, i: int, pivot: int, first: int, end: int) -> None:
    factor = scaled(load(system, i, pivot, 0), -1.0)
    for j in range(first, end):
        store(system, i, j, 0, load(system, i, j, 0) + factor * load(system, pivot, j, 0))


@kernel
def sweep(generator: Array, mass: Array, z: Array, delta: Array, values: Array, system: Array) -> None:
    """Solves (generator - delta mass) f + load = 0 block by block from below, with the discounts in the lanes.

    `values`[unknown, column, discount] begins as the loads, with a column of zeros for each of the places `z` of a
    block that the block below leads to. Below the current block it holds f = g + W z. `system` is work space.
    """
    n, (unknowns, columns, discounts) = len(system) - 1, values.shape
    loads = columns - len(z)
    for at in range(0, discounts, DOUBLES // 2):
        for first in range(0, unknowns, n):
            for i in range(n):
                row = generator[first + i]
                for j in range(n):
                    store(system, i, j, 0, constant(system, -row[first + j]))
                store(system, i, i, 0, load(system, i, i, 0) + scaled(load(delta, 0, 0, at), mass[first + i]))
                for column in range(columns):
                    falls = load(values, first + i, column, at)
                    for j in range(first):
                        falls += scaled(load(values, j, column, at), row[j])
                    if column >= loads:
                        place = z[column - loads]
                        store(system, i, place, 0, load(system, i, place, 0) + scaled(falls, -1.0))
                        falls = constant(system, row[first + n + place] if first + n < unknowns else 0.0)
                    store(system, i, n + column, 0, falls)
            _eliminate(system, n, n + columns)
            for i in range(n):
                for column in range(columns):
                    store(values, first + i, column, at, load(system, i, n + column, 0))
            for j in range(first):
                # The spare row keeps the old W while the new one takes its place.
                for k in range(len(z)):
                    store(system, n, k, 0, load(values, j, loads + k, at))
                for column in range(columns):
                    total = load(values, j, column, at) if column < loads else constant(system, 0.0)
                    for k in range(len(z)):
                        total += load(system, n, k, 0) * load(system, z[k], n + column, 0)
                    store(values, j, column, at, total)
