"""Laplace inversion in time: the Fourier series along a vertical line, summed through a smooth window.

Short series use Euler's binomial window. Long ones use an erfc window, which also converges exponentially when the
function has a kink or a steep rise elsewhere.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ruinlab._arrays.layout import Array, lift

_LONGEST_EULER = 40
# The discounts, times the horizon, among which a saddle point is sought. Beyond the last, exp(z) phi underflows.
SADDLE_DISCOUNTS = 2.0 ** (np.arange(-4, 28) / 3)
_UNDERFLOW = 1e-290
# A sum has its first digit once it is this many times its error. A choice.
_SETTLED = 4


def damping_for(noise: float) -> float:
    """The damping at which the alias, exp(-damping), equals a transform's relative `noise` times exp(damping / 2).

    >>> damping_for(1e-15)
    23.0
    """
    return float(round(-2 / 3 * math.log(noise)))


def _euler(terms: int, drop: int) -> Array:
    order = (terms - 1) // 2
    tail = np.cumsum([math.comb(order, k) for k in range(order, 0, -1)])[::-1] / 2**order
    return np.concatenate([np.ones(terms - order - drop), tail, np.zeros(drop)])


@cache
def erfc_window(terms: int, length: float) -> Array:
    """Weights that fall smoothly from 1 to below rounding within `length` terms (Boyd 1996).

    >>> erfc_window(terms=4, length=4).round(2).tolist()
    [1.0, 1.0, 0.86, 0.0]
    """
    return np.array([math.erfc((k / length - 0.56) * 12.5) / 2 for k in range(terms)])


@cache
def _windows(n: int) -> Array:
    if n <= _LONGEST_EULER:
        return np.array([_euler(n, drop) for drop in (0, 1, 3)])
    full, most, less, half, quarter, eighth = (erfc_window(n, n * share) for share in (1, 0.85, 0.7, 0.5, 0.25, 0.125))
    # At a kink the error has odd powers of 1 / n only.
    limits = [(16 * a - 10 * b + c) / 7 for a, b, c in ((full, half, quarter), (half, quarter, eighth))]
    return np.array([full, most, less, *limits])


@dataclass(frozen=True)
class Series:
    """`terms` nodes on the line Re(delta) = damping / 2t. Aliasing adds exp(-damping) times the value at 3t.

    With the transform F, f(t) is about exp(damping / 2) / t times the sum over k of (-1)^k Re F(delta_k), where
    delta_k = (damping + 2 pi i k) / 2t and the first term counts half (Abate and Whitt 1995). For `nodes` and `sums`
    the damping may be an array like t.

    >>> series = Series(terms=40, damping=21.0)
    >>> delta = series.nodes(np.array([2.0]))
    >>> round(float(series.sums(1 / (1 + delta), cumulative=True)[0]), 7)  # 1 - exp(-2)
    0.8646647
    """

    terms: int
    damping: Any

    def nodes(self, t: Array, part: slice = slice(None)) -> Array:
        """The discounts, along the first axis of `t`, which has length 1."""
        return np.asarray((self.damping + lift(2j * np.pi * np.arange(self.terms)[part], 1, t.ndim - 1)) / (2 * t))

    def _factors(self, cumulative: bool, ndim: int) -> Array:
        k = lift(np.arange(self.terms), 1, ndim - 1)
        factors = np.exp(self.damping / 2) * (-1.0) ** k * np.where(k == 0, 0.5, 1.0)
        return np.asarray(factors / self.nodes(np.ones((1,) * ndim)) if cumulative else factors + 0j)

    def weights(self, cumulative: bool) -> Array:
        """Rows of weights for the transform: the sum, two shorter sums, and two for extrapolating at a kink.

        For a density, the sums are still to be divided by t.
        """
        return np.asarray(_windows(self.terms) * self._factors(cumulative, 1))

    def sums(self, values: Array, cumulative: bool) -> Array:
        """The sum for each row of `weights`, from the transform with the nodes along its first axis."""
        return np.tensordot(_windows(self.terms), (values * self._factors(cumulative, values.ndim)).real, 1)

    def noise(self, errors: Array, cumulative: bool) -> Array:
        """What independent errors of the transform, laid out as for `sums`, add to the sum."""
        window = lift(_windows(self.terms)[0], 1, errors.ndim - 1)
        return np.asarray(np.hypot.reduce(window * np.abs(self._factors(cumulative, errors.ndim)) * errors, axis=0))


def saddle_damping(transforms: Array, damping: float) -> tuple[Array, Array]:
    """A damping that keeps the digits of a tiny F(t), and Chernoff's bound B on that: F(t) <= exp(z) phi(z / t).

    F is a distribution in time, and `transforms` has phi(z / t) = E[exp(-z T / t)] for z in SADDLE_DISCOUNTS along its
    first axis. The line of the series is moved right, to the saddle point of exp(z) phi at least, and until the alias
    is below exp(-`damping`) B by the same bound at 3t.

    >>> damping, bound = saddle_damping((1 + SADDLE_DISCOUNTS) ** -50.0, 20)  # T is Erlang(50), and t = 1
    >>> bool(damping > 20), bool(1e-65 < bound < 1e-62)
    (True, True)
    """
    z, logs = lift(SADDLE_DISCOUNTS, 1, transforms.ndim - 1), np.log(np.fmax(np.abs(transforms), _UNDERFLOW))
    now, later = (z + logs).min(axis=0), (3 * z + logs).min(axis=0)
    return np.maximum(damping + later - now, 2 * SADDLE_DISCOUNTS[(z + logs).argmin(axis=0)]), np.exp(now)


def settle(sums: Array, at_kink: Array | bool = False) -> tuple[Array, Array]:
    """The value and its truncation error, from the sums for each row of `Series.weights`.

    Sums that have not settled on a first digit may be nothing but the ringing of a later event. Their error is then
    at least their value.

    >>> value, error = settle(np.array([0.5, 0.5001, 0.4998]))
    >>> float(value), round(float(error), 6)
    (0.5, 0.0002)
    """
    value, error = sums[0], np.maximum(np.abs(sums[0] - sums[1]), np.abs(sums[0] - sums[2]))
    if len(sums) > 3 and np.any(at_kink):
        better = at_kink & (np.abs(sums[3] - sums[4]) < error)
        value, error = np.where(better, sums[3], value), np.where(better, np.abs(sums[3] - sums[4]), error)
    return value, np.where(_SETTLED * error > np.abs(value), np.maximum(error, np.abs(value)), error)
