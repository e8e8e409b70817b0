"""Exponentials of many small complex matrices, compiled. The NumPy form is `scaled_exponential` in `_loss.exponent`."""

from __future__ import annotations

import math

from ruinlab.plugins._kernels.jit import helper, kernel
from ruinlab.plugins._kernels.lanes import DOUBLES, constant, larger, load, reciprocal, scaled, size, store, where_below
from ruinlab.toolkit import Array

_LANES = DOUBLES // 2
# The square of a size above this does not underflow.
_LEAST = 1e-150


@helper
def _multiply(left: Array, right: Array, at: int, out: Array) -> None:
    for i in range(len(left)):
        for j in range(len(left)):
            entry = constant(out, 0.0)
            for k in range(len(left)):
                entry += load(left, i, k, at) * load(right, k, j, at)
            store(out, i, j, 0, entry)


@kernel
def squared_series(step: Array, terms: int, squarings: Array, result: Array, growth: Array, work: Array) -> None:
    """exp(growth) * result becomes the Taylor polynomial of exp(step), squared as often as each matrix's `squarings`.

    The matrices are [row, column, matrix], and `growth` begins at 0. `work` has one row more than a matrix.
    """
    n, zero, one = len(step), constant(work, 0.0), constant(work, 1.0)
    for at in range(0, step.shape[2], _LANES):
        for order in range(terms + 1, 0, -1):
            if order <= terms:
                _multiply(step, result, at, work)
            for i in range(n):
                for j in range(n):
                    entry = scaled(load(work, i, j, 0), 1 / order) if order <= terms else zero
                    store(result, i, j, at, entry + one if i == j else entry)
        most = 0.0
        for lane in range(_LANES):
            most = max(most, squarings[0, 0, at + lane].real)
        for done in range(int(most)):
            _multiply(result, result, at, work)
            largest, needed = constant(work, _LEAST), load(squarings, 0, 0, at)
            for i in range(n):
                for j in range(n):
                    largest = larger(size(load(work, i, j, 0)), largest)
            store(work, n, 0, 0, largest)
            for i in range(n):
                for j in range(n):
                    square = load(work, i, j, 0) * reciprocal(largest)
                    store(result, i, j, at, where_below(needed, done + 0.5, load(result, i, j, at), square))
            for lane in range(_LANES):
                if squarings[0, 0, at + lane].real > done:
                    growth[at + lane] = 2 * growth[at + lane] + math.log(work[n, 0, lane].real)
