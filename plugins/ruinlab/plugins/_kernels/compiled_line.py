"""The inner loop of a double inversion, compiled. Its NumPy form is `SummedLine.solve` in `_transform.line`.

The lanes hold nodes of the series in money. Sizes are real lanes, which hold each number twice.
"""

from __future__ import annotations

from typing import NamedTuple

from ruinlab.plugins._kernels.jit import inlined, kernel
from ruinlab.plugins._kernels.lanes import (
    DOUBLES,
    constant,
    everywhere,
    load,
    modulus,
    reciprocal,
    scaled,
    sized,
    store,
)
from ruinlab.toolkit import Array

# The work space has the rows of the matrix, then those of its inverse, and then the solution.
_INVERSE, _SOLUTION, ROWS_OF_WORK = 3, 6, 7


class Terms(NamedTuple):
    """A matrix, flattened, and a right side, each with the size of what was rounded in it."""

    matrix: Array
    matrix_size: Array
    right: Array
    right_size: Array


@inlined
def _invert(work: Array, n: int) -> None:
    """By the adjugate, for two or three states."""
    determinant = constant(work, 0.0)
    for i in range(n):
        for j in range(n):
            top, bottom, left, right = (j + 1) % n, (j + 2) % n, (i + 1) % n, (i + 2) % n
            if n == 2:
                entry = scaled(load(work, top, left, 0), 1.0 if i == j else -1.0)
            else:
                entry = scaled(load(work, top, right, 0) * load(work, bottom, left, 0), -1.0)
                entry += load(work, top, left, 0) * load(work, bottom, right, 0)
            store(work, _INVERSE + i, j, 0, entry)
        determinant += load(work, 0, i, 0) * load(work, _INVERSE + i, 0, 0)
    factor = reciprocal(determinant)
    for i in range(_INVERSE, _INVERSE + n):
        for j in range(n):
            store(work, i, j, 0, load(work, i, j, 0) * factor)


@kernel
def summed_solutions(
    by_node: Terms,
    by_discount: Terms,
    weights: Array,
    sums: Array,
    squares: Array,
    work: Array,
    sizes: Array,
    states: tuple[int, ...],
) -> None:
    """Solves the system whose terms are those of a node plus those of a discount, for every pair of the two.

    They are [row, entry, node] and [row, discount, entry]. The solutions, with the first state added to the others, go
    into sums[row, sum and state, node] by their weights[row, sum, discount]. squares[row, state] gets the squared size
    of what was rounded in the first sum. `states` has an entry for each, so that the compiler knows their number.
    """
    n = len(states)
    work, sizes = sized(work, (ROWS_OF_WORK, n, DOUBLES // 2)), sized(sizes, (2, n, DOUBLES))
    for row in range(len(weights)):
        for at in range(0, sums.shape[2], DOUBLES // 2):
            for d in range(weights.shape[2]):
                for i in range(n):
                    for j in range(n):
                        entry = everywhere(by_discount.matrix[row, d, i * n + j])
                        store(work, i, j, 0, load(by_node.matrix, row, i * n + j, at) + entry)
                if n == 1:
                    store(work, _INVERSE, 0, 0, reciprocal(load(work, 0, 0, 0)))
                else:
                    _invert(work, n)
                for i in range(n):
                    value = constant(work, 0.0)
                    for j in range(n):
                        right = load(by_node.right, row, j, at) + everywhere(by_discount.right[row, d, j])
                        value += load(work, _INVERSE + i, j, 0) * right
                    store(work, _SOLUTION, i, 0, value)
                # What was rounded in each equation, and then its share in each state of the solution.
                for i in range(n):
                    size = load(by_node.right_size, row, i, 2 * at) + constant(sizes, by_discount.right_size[row, d, i])
                    for j in range(n):
                        entry_size = constant(sizes, by_discount.matrix_size[row, d, i * n + j])
                        entry_size += load(by_node.matrix_size, row, i * n + j, 2 * at)
                        size += entry_size * modulus(load(work, _SOLUTION, j, 0))
                    store(sizes, 0, i, 0, size)
                weight = weights[row, 0, d].real ** 2 + weights[row, 0, d].imag ** 2
                for i in range(n):
                    size = load(sizes, 1, 0, 0) if i else constant(sizes, 0.0)
                    for j in range(n):
                        size += modulus(load(work, _INVERSE + i, j, 0)) * load(sizes, 0, j, 0)
                    store(sizes, 1, i, 0, size)
                    store(squares, row, i, 0, load(squares, row, i, 0) + scaled(size * size, weight))
                for i in range(n):
                    value = load(work, _SOLUTION, i, 0)
                    value = value + load(work, _SOLUTION, 0, 0) if i else value
                    for w in range(weights.shape[1]):
                        term = everywhere(weights[row, w, d]) * value
                        store(sums, row, w * n + i, at, load(sums, row, w * n + i, at) + term)
