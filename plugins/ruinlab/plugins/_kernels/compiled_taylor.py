"""The compiled form of the sums in `taylor`. The lanes hold the points of one row, in whole tiles."""

from __future__ import annotations

from ruinlab.plugins._kernels.jit import kernel
from ruinlab.plugins._kernels.lanes import DOUBLES, constant, load, scaled, store
from ruinlab.toolkit import Array


@kernel
def cell_sums(coefficients: Array, points: Array, sums: Array, powers: Array) -> None:
    """`sums` gets the sum of coefficients[row, j, n] z ** n w ** j and its derivative, as if w were exp(z).

    `points` holds z and w, and `powers` is work space.
    """
    rows, count, terms = coefficients.shape
    for row in range(rows):
        for at in range(0, points.shape[2], DOUBLES // 2):
            z, power = load(points, 0, row, at), constant(points, 1.0)
            for n in range(terms):
                store(powers, 0, n, 0, power)
                power *= z
            store(sums, 0, row, at, constant(points, 0.0))
            store(sums, 1, row, at, constant(points, 0.0))
            for j in range(count - 1, -1, -1):
                # The value and the derivative take a loop each, so that a sum stays in the registers.
                value = constant(points, 0.0)
                for n in range(terms - 1, -1, -1):
                    value += scaled(load(powers, 0, n, 0), coefficients[row, j, n])
                store(sums, 0, row, at, load(sums, 0, row, at) * load(points, 1, row, at) + value)
                slope = scaled(value, j)
                for n in range(terms - 1, 0, -1):
                    slope += scaled(load(powers, 0, n - 1, 0), n * coefficients[row, j, n])
                store(sums, 1, row, at, load(sums, 1, row, at) * load(points, 1, row, at) + slope)
