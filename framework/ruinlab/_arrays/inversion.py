"""Laplace inversion, in time or in money: the Fourier series along a vertical line, summed through a window.

For a function f with the transform F, a half period U and a damping A,

    f(x) = 1 / 2U * the sum over all whole k of F(s_k) exp(s_k x),    s_k = (A / 2 + i pi (k + offset)) / U,

up to the alias exp(-A) f(x + 2U), which has the opposite sign for an offset of 1/2 (Abate and Whitt 1995). Only the
nodes with k >= 0 are listed, since the others are their conjugates.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ruinlab._arrays import windows
from ruinlab._arrays.layout import Array, lift
from ruinlab._arrays.refinement import ErrorBudget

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


@dataclass(frozen=True)
class Series:
    """So many `terms` with this `damping`, which may be an array like t.

    A horizon t is the end of its own half period, and has no `offset`: see `weights`, `sums` and `inverted`. Amounts of
    money share a half period, and have the offset 1/2: see `weights_at`.

    >>> series = Series(terms=40, damping=21.0)
    >>> delta = series.nodes(np.array([2.0]))
    >>> round(float(series.sums(1 / (1 + delta), cumulative=True)[0]), 7)  # 1 - exp(-2)
    0.8646647
    """

    terms: int
    damping: Any
    offset: float = 0.0

    @property
    def line(self) -> Array:
        """U s_k, with k along the last axis."""
        return np.asarray(self.damping / 2 + 1j * np.pi * (np.arange(self.terms) + self.offset))

    def nodes(self, t: Array, part: slice = slice(None)) -> Array:
        """The discounts, along the first axis of `t`, which has length 1."""
        k = np.arange(self.terms)[part] + self.offset
        return np.asarray((self.damping + lift(2j * np.pi * k, 1, t.ndim - 1)) / (2 * t))

    def _factors(self, cumulative: bool, ndim: int) -> Array:
        k = lift(np.arange(self.terms), 1, ndim - 1)
        factors = np.exp(self.damping / 2) * (-1.0) ** k * np.where(k == 0, 0.5, 1.0)
        return np.asarray(factors / self.nodes(np.ones((1,) * ndim)) if cumulative else factors + 0j)

    def weights(self, cumulative: bool) -> Array:
        """Rows of weights for the transform: the sum, two shorter sums, and two for extrapolating at a kink.

        For a density, the sums are still to be divided by t.
        """
        return np.asarray(windows.at_the_end(self.terms) * self._factors(cumulative, 1))

    def sums(self, values: Array, cumulative: bool) -> Array:
        """The sum for each row of `weights`, from the transform with the nodes along its first axis."""
        return np.tensordot(windows.at_the_end(self.terms), (values * self._factors(cumulative, values.ndim)).real, 1)

    def noise(self, errors: Array, cumulative: bool) -> Array:
        """What independent errors of the transform, laid out as for `sums`, add to the sum."""
        window = lift(windows.at_the_end(self.terms)[0], 1, errors.ndim - 1)
        return np.asarray(np.hypot.reduce(window * np.abs(self._factors(cumulative, errors.ndim)) * errors, axis=0))

    def inverted(self, values: Array, errors: Array, cumulative: bool) -> tuple[Array, ErrorBudget]:
        """The sum, with the error of ending the series and that of the transform. The arguments are as for `noise`."""
        terms = values * self._factors(cumulative, values.ndim)
        sums = np.tensordot(windows.at_the_end(self.terms), terms, 1)
        # The modulus of a difference does not vanish by luck, as its real part may.
        value, cut = settle(sums[0].real + np.abs(sums - sums[0]))
        return value, ErrorBudget(time=cut, rounding=self.noise(errors, cumulative))

    def weights_at(self, position: Array) -> Array:
        """[point, row, k]: the window times exp(i pi (k + offset) x / U) at `position` x / U, and two error rows.

        The two are in quadrature, so that they cannot both vanish by luck.
        """
        coarse, stride = np.round(position * 2.0**30) / 2.0**30, math.isqrt(self.terms) + 1

        def waves_at(k: Array) -> Array:
            # The turns of the coarse part are exact, so the rounding of a phase does not grow with k.
            return np.asarray(np.exp(1j * np.pi * (np.fmod(np.outer(coarse, k), 2) + np.outer(position - coarse, k))))

        slow, fast = waves_at(np.arange(stride) + self.offset), waves_at(np.arange(0, self.terms, stride))
        waves = (fast[..., None] * slow[:, None]).reshape(len(position), -1)[:, : self.terms]
        (window, doubt), rows = windows.within(self.terms, position), np.empty((len(position), 3, self.terms), complex)
        np.multiply(window, waves, out=rows[:, 0])
        np.multiply(doubt, waves, out=rows[:, 1])
        np.multiply(1j, rows[:, 1], out=rows[:, 2])
        return rows


def saddle_damping(transforms: Array, damping: float, slack: float = 0.0) -> tuple[Array, Array]:
    """A damping that keeps the digits of a tiny F(t), and Chernoff's bound B on that: F(t) <= exp(z) phi(z / t).

    F is a distribution in time, and `transforms` has phi(z / t) = E[exp(-z T / t)] for z in SADDLE_DISCOUNTS along its
    first axis. The line of the series is moved right, to the saddle point of exp(z) phi at least, and until the alias
    is below exp(-`damping`) B by the same bound at 3t. It may stop short of the saddle at exp(`slack`) B.

    >>> damping, bound = saddle_damping((1 + SADDLE_DISCOUNTS) ** -50.0, 20)  # T is Erlang(50), and t = 1
    >>> bool(damping > 20), bool(1e-65 < bound < 1e-62)
    (True, True)
    """
    z, logs = lift(SADDLE_DISCOUNTS, 1, transforms.ndim - 1), np.log(np.fmax(np.abs(transforms), _UNDERFLOW))
    now, later = (z + logs).min(axis=0), (3 * z + logs).min(axis=0)
    near = SADDLE_DISCOUNTS[(z + logs <= now + slack).argmax(axis=0)]
    return np.maximum(damping + later - now, 2 * near), np.exp(now)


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
