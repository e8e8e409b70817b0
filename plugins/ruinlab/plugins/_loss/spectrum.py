"""The law of the loss from its transform along a line, by the windowed Fourier series of `_laplace.series`.

With f the transform of L less its floor, the density, P(L <= x) and E[max(x - L, 0)] invert f, f / s and f / s^2.
A `position` is the distance above the floor, in periods.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from ruinlab.plugins._laplace import series
from ruinlab.plugins._loss.reading import DAMPING, Reading
from ruinlab.toolkit import Array

FURTHEST = 1.25
_ALIAS = math.exp(-DAMPING)
_MARKS = np.linspace(0, FURTHEST, 41)


class _Weights:
    """The columns of `sums` give P(L <= x), the density, E[max(x - L, 0)], and the cuts of the first and the last."""

    def __init__(self, terms: int) -> None:
        self.nodes = nodes = series.nodes(terms, DAMPING)
        window, cut = series.long_windows(terms)
        # The alias of a distribution function is nearly constant.
        below = window / nodes * (1 + _ALIAS)
        self.sums = np.column_stack([below, window, window / nodes**2, cut / nodes, cut / nodes**2])
        # The real part of a product, for values as pairs of floats.
        self.at_marks = (below * np.exp(nodes * _MARKS[:, None])).conj().view(float).T
        self.squares = np.abs(nodes)[:, None] ** np.array([-2.0, -4.0])


_weights = cache(_Weights)


@dataclass(frozen=True)
class Spectrum:
    """For some `rows` of the losses: f at the nodes. It serves up to FURTHEST periods.

    `rounding` is that of the sums for f / s and f / s^2, and `shift` and `noise` are those of all the `Line`s.
    """

    reading: Reading
    rows: Array
    period: Array
    weights: _Weights
    values: Array
    rounding: Array
    shift: Array | float
    noise: Array | float

    @classmethod
    def of(cls, reading: Reading, rows: Array, period: Array, terms: int) -> Spectrum:
        losses, weights = reading.losses, _weights(terms)
        s = weights.nodes / period[:, None]
        lines = [reading.on_line(*each, rows, period, terms) for each in zip(losses.claims, losses.counts, strict=True)]
        logarithm, size = losses.log_transform(rows, s, [each.transform for each in lines])
        moved = s * reading.floor[0][rows, None]
        values = np.exp(logarithm + moved)
        rounding = 6e-16 * np.sqrt((np.abs(values) * (8 + size + np.abs(moved))) ** 2 @ weights.squares)
        shift, noise = sum(each.shift for each in lines), sum(each.noise for each in lines)
        return cls(reading, rows, period, weights, values, rounding, shift, noise)

    def _sums(self, position: Array) -> Array:
        return np.asarray((self.values * np.exp(self.weights.nodes * position[:, None])) @ self.weights.sums).T

    def _errors(self, position: Array, cut: Array, rounding: Array) -> tuple[Array, Array]:
        """That of the series, and of rounding. The modulus of a one-sided sum does not vanish within a step."""
        return 2 * np.abs(cut) + self.noise, np.exp(DAMPING / 2 * position) * rounding

    def survival(self, position: Array) -> tuple[Array, Array, Array, Array]:
        """P(L > x), its error, the density, and where a longer period would do more good than more terms."""
        sums = self._sums(position)
        value, density = 1 - sums[0].real, sums[1].real / self.period
        cut, rounding = self._errors(position, sums[3], self.rounding[:, 0])
        error = cut + rounding + _ALIAS * np.abs(value) + np.abs(density) * self.shift
        return value, error, density, rounding > 0.7 * error

    def _newton(self, position: Array, probability: Array) -> tuple[Array, Array]:
        """P(L > x), and the step that would bring its logarithm to that of `probability`."""
        sums = self._sums(position).real
        value = 1 - sums[0]
        return value, np.log(value / probability) * value / sums[1]

    def quantile(self, probability: Array) -> Array:
        """The position, by Newton's method on the logarithm between two marks; inf if out of reach."""
        gaps = np.log(np.maximum(1 - self.values.view(float) @ self.weights.at_marks, 1e-300) / probability[:, None])
        at, rows = (gaps[:, 1:] <= 0).argmax(axis=1), np.arange(len(gaps))
        low, before, after = _MARKS[at], gaps[rows, at], gaps[rows, at + 1]
        high, position = low + _MARKS[1], low + _MARKS[1] * np.fmax(before / (before - after), 0.01)
        position = np.fmin(np.fmax(position + self._newton(position, probability)[1], low), high)
        for _ in range(60):
            value, step = self._newton(position, probability)
            fine = np.abs(step) < 1e-4 / self.values.shape[1]
            if np.count_nonzero(fine) == len(fine):
                position = position + step
                break
            short = value > probability
            low, high, moved = np.where(short, position, low), np.where(short, high, position), position + step
            position = np.where((moved >= low) & (moved <= high), moved, np.where(fine, position, (low + high) / 2))
            if not np.count_nonzero(~fine & (high - low > 1e-12) & (after <= 0)):
                break
        return np.where(after > 0, np.inf, position)

    def excess(self, position: Array) -> tuple[Array, Array]:
        """E[max(L - x, 0)] = E[L] - x + E[max(x - L, 0)], and its error."""
        sums, (outgo, doubt) = self._sums(position), self.reading.outgo[:, self.rows]
        mean = outgo - self.reading.losses.income[self.rows]
        gap = mean - self.reading.floor[0][self.rows] - position * self.period
        value = gap + sums[2].real * self.period + _ALIAS * (2 * self.period - gap)
        error = np.add(*self._errors(position, sums[4], self.rounding[:, 1])) * self.period + doubt
        error = error if self.reading.own_means else error + self.shift
        return value, error + _ALIAS * np.abs(value) + 1e-15 * (np.abs(mean) + outgo)
