"""Laplace inversion in time: the Fourier series along a vertical line, summed through a smooth window.

Short series use Euler's binomial window. Long ones use an erfc window, which also converges exponentially when the
function has a kink or a steep rise elsewhere.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ruinlab._arrays.layout import Array, lift

_LONGEST_EULER = 40


def _euler(terms: int, drop: int) -> Array:
    order = (terms - 1) // 2
    tail = np.cumsum([math.comb(order, k) for k in range(order, 0, -1)])[::-1] / 2**order
    return np.concatenate([np.ones(terms - order - drop), tail, np.zeros(drop)])


def _erfc(terms: int, length: float) -> Array:
    return np.array([math.erfc((k / length - 0.56) * 12.5) / 2 for k in range(terms)])


@dataclass(frozen=True)
class Series:
    """`terms` nodes on the line Re(delta) = damping / 2t. Aliasing adds exp(-damping) times the value at 3t."""

    terms: int
    damping: float

    def nodes(self, t: Array, part: slice = slice(None)) -> Array:
        """The discounts, along the first axis of `t`, which has length 1."""
        return np.asarray(lift(self.damping + 2j * np.pi * np.arange(self.terms)[part], 1, t.ndim - 1) / (2 * t))

    def weights(self, cumulative: bool) -> Array:
        """Rows of weights for the transform: the sum, two shorter sums, and two for extrapolating at a kink.

        For a density, the sums are still to be divided by t.
        """
        n = self.terms
        if n <= _LONGEST_EULER:
            windows = np.array([_euler(n, drop) for drop in (0, 1, 3)])
        else:
            full, most, less, half, quarter, eighth = (
                _erfc(n, n * share) for share in (1, 0.85, 0.7, 0.5, 0.25, 0.125)
            )
            # At a kink the error has odd powers of 1 / n only.
            limits = [(16 * a - 10 * b + c) / 7 for a, b, c in ((full, half, quarter), (half, quarter, eighth))]
            windows = np.array([full, most, less, *limits])
        factors = math.exp(self.damping / 2) * (-1.0) ** np.arange(n) * np.where(np.arange(n) == 0, 0.5, 1.0)
        return np.asarray(windows * (factors / self.nodes(np.ones(1)) if cumulative else factors + 0j))


def settle(sums: Array, at_kink: Array | bool = False) -> tuple[Array, Array]:
    """The value and its truncation error, from the sums for each row of `Series.weights`."""
    value, error = sums[0], np.maximum(np.abs(sums[0] - sums[1]), np.abs(sums[0] - sums[2]))
    if len(sums) > 3 and np.any(at_kink):
        better = at_kink & (np.abs(sums[3] - sums[4]) < error)
        return np.where(better, sums[3], value), np.where(better, np.abs(sums[3] - sums[4]), error)
    return value, error
