"""The compiled inner loops of the Galerkin method. Their NumPy forms are in `_bands`, in `jumps` and `linear`."""

from __future__ import annotations

from ruinlab.plugins._kernels.jit import helper, kernel
from ruinlab.plugins._kernels.lanes import DOUBLES, constant, load, reciprocal, scaled, store, total
from ruinlab.toolkit import Array


@kernel
def legendre_moments(
    edges: Array, coefficients: Array, rule: Array, intervals: Array, moments: Array, work: Array
) -> None:
    """Adds to moments[row, k] the integral of a function times the Legendre polynomial P_k of an interval.

    The function has Legendre `coefficients` on each panel from edges[0] to edges[1]. `intervals` has their lower ends,
    their widths, and the first and the end of the panels that each meets. The lanes hold the nodes of a Gauss `rule`.
    """
    for row in range(len(moments)):
        low, width, first, end = intervals[0, row], intervals[1, row], int(intervals[2, row]), int(intervals[3, row])
        for k in range(moments.shape[1]):
            store(work, 0, k, 0, constant(rule, 0.0))
        for panel in range(first, end):
            begin, span = max(edges[0, panel] - low, 0.0), edges[1, panel] - edges[0, panel]
            length = min(edges[1, panel] - low, width) - begin
            offset = constant(rule, begin) + scaled(load(rule, 0, 0, 0), length)
            x = scaled(offset + constant(rule, low - edges[0, panel]), 2 / span) + constant(rule, -1.0)
            function, before, now = constant(rule, 0.0), constant(rule, 0.0), scaled(load(rule, 0, 1, 0), length)
            for k in range(coefficients.shape[1]):
                function += scaled(now, coefficients[panel, k])
                before, now = now, scaled(x * now, (2 * k + 1) / (k + 1)) + scaled(before, -k / (k + 1))
            z, before, now = scaled(offset, 2 / width) + constant(rule, -1.0), constant(rule, 0.0), function
            for k in range(moments.shape[1]):
                store(work, 0, k, 0, load(work, 0, k, 0) + now)
                before, now = now, scaled(z * now, (2 * k + 1) / (k + 1)) + scaled(before, -k / (k + 1))
        for k in range(moments.shape[1]):
            moments[row, k] += total(load(work, 0, k, 0))


@helper
def _eliminate(system: Array, n: int, end: int) -> None:
    """Turns the right sides of [matrix | right sides] into the solutions.

    It needs no pivoting: each leading block is the Galerkin system of a lower degree, which is as well posed.
    """
    for i in range(n):
        for pivot in range(i):
            _subtract_row(system, i, pivot, pivot + 1, end)
        factor = reciprocal(load(system, i, i, 0))
        for j in range(i + 1, end):
            store(system, i, j, 0, load(system, i, j, 0) * factor)
    for pivot in range(n - 1, 0, -1):
        for i in range(pivot):
            _subtract_row(system, i, pivot, n, end)


@helper
def _subtract_row(system: Array, i: int, pivot: int, first: int, end: int) -> None:
    factor = scaled(load(system, i, pivot, 0), -1.0)
    for j in range(first, end):
        store(system, i, j, 0, load(system, i, j, 0) + factor * load(system, pivot, j, 0))


@helper
def _substitute(values: Array, first: int, end: int, source: Array, z: Array, at: int, spare: Array) -> None:
    loads = values.shape[1] - len(z)
    for i in range(first, end):
        for k in range(len(z)):
            store(spare, 0, k, 0, load(values, i, loads + k, at))
        for column in range(values.shape[1]):
            value = load(values, i, column, at) if column < loads else constant(values, 0.0)
            for k in range(len(z)):
                value += load(spare, 0, k, 0) * load(source, z[k], column, at)
            store(values, i, column, at, value)


@kernel
def substitute(values: Array, source: Array, z: Array, spare: Array) -> None:
    """`values` becomes g + W z, where z is in these rows of the `source`."""
    for i in range(len(values)):
        for at in range(0, values.shape[2], DOUBLES // 2):
            _substitute(values, i, i + 1, source, z, at, spare)


@kernel
def sweep(generator: Array, mass: Array, z: Array, width: int, delta: Array, values: Array, system: Array) -> None:
    """Solves (generator - delta mass) f + load = 0 on a run of blocks, from below, with the discounts in the lanes.

    `values`[unknown, column, discount] begins as the loads, in terms of the places `z` of the first block. Below the
    current block it holds f = g + W z. `system` is work space, with a row for each unknown in use of a block's `width`.
    """
    n, (unknowns, columns, discounts) = len(system), values.shape
    loads = columns - len(z)
    for at in range(0, discounts, DOUBLES // 2):
        for first in range(0, unknowns, width):
            if first:
                _substitute(values, first, first + n, values, z, at, system)
            for i in range(n):
                row = generator[first + i]
                for j in range(n):
                    store(system, i, j, 0, constant(system, -row[first + j]))
                store(system, i, i, 0, load(system, i, i, 0) + scaled(load(delta, 0, 0, at), mass[first + i]))
                for column in range(columns):
                    falls = load(values, first + i, column, at)
                    for j in range(first):
                        if row[j]:
                            falls += scaled(load(values, j, column, at), row[j])
                    if column >= loads:
                        place = z[column - loads]
                        store(system, i, place, 0, load(system, i, place, 0) + scaled(falls, -1.0))
                        falls = constant(system, row[first + width + place] if first + width < len(row) else 0.0)
                    store(system, i, n + column, 0, falls)
            _eliminate(system, n, n + columns)
            for i in range(width):
                for column in range(columns):
                    found = load(system, i, n + column, 0) if i < n else constant(system, 0.0)
                    store(values, first + i, column, at, found)
            _substitute(values, 0, first, values[first:], z, at, system)
