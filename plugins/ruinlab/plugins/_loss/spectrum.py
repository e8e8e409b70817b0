"""The law of the loss from its transform along a line, by a Fourier `Series`.

With f the transform of L less its floor, the density, P(L <= x) and E[max(x - L, 0)] invert f, f / s and f / s^2.
A `position` is the distance above the floor, in periods.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from ruinlab.plugins._loss.book import Logarithm, Points
from ruinlab.plugins._loss.discretisation import DAMPING, Discretisation
from ruinlab.toolkit import TINY, Array, Series

FURTHEST = 1.25
ALIAS = math.exp(-DAMPING)
# The sums of a series: P(L <= x), the density, E[max(x - L, 0)], and what a shorter series changes in each.
BELOW, DENSITY, SHORTFALL, BELOW_CUT, SHORTFALL_CUT, DENSITY_CUT = range(6)
_NEARBY = np.array([-0.017, -0.006, 0.0, 0.004, 0.011])
_MARKS = np.linspace(0, FURTHEST, 41)
# The rounding of a term for each unit of the size of its logarithm; and that size for the other operations.
_ROUNDING, _LEAST_SIZE = 6e-16, 8
# An unresolved step is at most 4 resolutions long. Its wave integrates to its length over pi^2, times its shift.
_LONGEST_STEP = 4 / math.pi**2
# Newton's method ends at a step of this share of the shortest wave, or in a bracket this narrow.
_LAST_STEP, _CLOSED = 1e-4, 1e-12


class _Weights:
    """What a series is multiplied by."""

    def __init__(self, terms: int) -> None:
        series = Series(terms, DAMPING, 0.5)
        self.nodes = nodes = series.line
        # A long series has the same window everywhere, and its waves are 1 at the position 0.
        window, cut, _ = series.weights_at(np.zeros(1))[0].real
        # The alias of a distribution function is nearly constant.
        below = window / nodes * (1 + ALIAS)
        self.sums = np.column_stack([below, window, window / nodes**2, cut / nodes, cut / nodes**2, cut])
        # The real part of a product, for values as pairs of floats.
        self.at_marks = (below * np.exp(nodes * _MARKS[:, None])).conj().view(float).T
        self.squares = np.abs(nodes)[:, None] ** np.array([-2.0, -4.0])


_weights = cache(_Weights)


@dataclass(frozen=True)
class Spectrum:
    """For some `rows` of the losses: f at the nodes. It serves up to FURTHEST periods.

    `rounding` is that of the sums for f / s and f / s^2, and `found` is the logarithm of the book.
    """

    scheme: Discretisation
    rows: Array
    period: Array
    weights: _Weights
    values: Array
    rounding: Array
    found: Logarithm

    @classmethod
    def of(cls, scheme: Discretisation, rows: Array, period: Array, terms: int, nudge: float = 0.0) -> Spectrum:
        weights = _weights(terms)
        points = Points(weights.nodes, period, partial(scheme.on_line, terms, nudge > 0), nudge=nudge)
        found, moved = scheme.book.logarithm(rows, points), points.s * scheme.floor[0][rows, None]
        values = np.exp(found.value + moved)
        rounding = _ROUNDING * np.sqrt(
            (np.abs(values) * (_LEAST_SIZE + found.size + np.abs(moved))) ** 2 @ weights.squares
        )
        return cls(scheme, rows, period, weights, values, rounding, found)

    @property
    def terms(self) -> int:
        return int(self.values.shape[1])

    @property
    def floor(self) -> Array:
        return np.asarray(self.scheme.floor[0][self.rows])

    def sums(self, position: Array, factor: Any = None) -> Array:
        """[column of the weights, row], for f or for f times a `factor`."""
        terms = self.values * np.exp(self.weights.nodes * position[:, None])
        return np.asarray((terms if factor is None else terms * factor) @ self.weights.sums).T

    def doubts(self, position: Array, column: int = BELOW) -> dict[Any, Array]:
        """What each rule of the book may add to a sum: the most near the position, lest it vanish there by luck."""
        if not self.found.doubts:
            return {}
        nodes = self.weights.nodes
        terms = self.values * np.exp(nodes * position[:, None]) * self.weights.sums[:, column]
        nearby = np.exp(nodes[:, None] * _NEARBY * (128 / len(nodes)) ** 0.5)
        return {key: np.abs(((terms * each) @ nearby).real).max(axis=1) for key, each in self.found.doubts.items()}

    def _errors(self, position: Array, cut: Array, rounding: Array) -> tuple[Array, Array]:
        """That of the series, and of rounding. The modulus of a one-sided sum does not vanish within a step."""
        return 2 * np.abs(cut) + self.found.noise, np.exp(DAMPING / 2 * position) * rounding

    def survival(self, position: Array) -> tuple[Array, Array, Array, Array]:
        """P(L > x), its error, the density, and where a longer period would do more good than more terms."""
        sums = self.sums(position)
        value, density = 1 - sums[BELOW].real, sums[DENSITY].real / self.period
        cut, rounding = self._errors(position, sums[BELOW_CUT], self.rounding[:, 0])
        error = cut + rounding + ALIAS * np.abs(value) + np.abs(density) * self.found.shift
        error = sum(self.doubts(position).values(), error)
        return value, error, density, rounding > 0.7 * error

    def _newton(self, position: Array, probability: Array) -> tuple[Array, Array]:
        """P(L > x), and the step that would bring its logarithm to that of `probability`."""
        sums = self.sums(position).real
        value = 1 - sums[BELOW]
        return value, np.log(value / probability) * value / sums[DENSITY]

    def quantile(self, probability: Array) -> Array:
        """The position, by Newton's method on the logarithm between two marks; inf if out of reach."""
        gaps = np.log(np.maximum(1 - self.values.view(float) @ self.weights.at_marks, TINY) / probability[:, None])
        at, rows = (gaps[:, 1:] <= 0).argmax(axis=1), np.arange(len(gaps))
        low, before, after = _MARKS[at], gaps[rows, at], gaps[rows, at + 1]
        high, position = low + _MARKS[1], low + _MARKS[1] * np.fmax(before / (before - after), 0.01)
        position = np.fmin(np.fmax(position + self._newton(position, probability)[1], low), high)
        for _ in range(60):
            value, step = self._newton(position, probability)
            fine = np.abs(step) < _LAST_STEP / self.terms
            if np.count_nonzero(fine) == len(fine):
                position = position + step
                break
            short = value > probability
            low, high, moved = np.where(short, position, low), np.where(short, high, position), position + step
            position = np.where((moved >= low) & (moved <= high), moved, np.where(fine, position, (low + high) / 2))
            if not np.count_nonzero(~fine & (high - low > _CLOSED) & (after <= 0)):
                break
        return np.where(after > 0, np.inf, position)

    def without_atom(self, position: Array) -> tuple[Spectrum, Array, Array, Array]:
        """The series less the atom nearest to `position`; its place, its mass, and the doubt in that mass.

        The high frequencies of an atom are in phase at its place. They are looked at in two halves, for the doubt.
        """
        nodes, band = self.weights.nodes, self.weights.sums[:, DENSITY_CUT].real
        pace = band @ nodes.imag / band.sum()
        for _ in range(4):
            position = position - np.angle(self.sums(position)[DENSITY_CUT]) / pace
        mass = self.sums(position)[DENSITY_CUT].real / band.sum()
        rest = replace(self, values=self.values - mass[:, None] * np.exp(-nodes * position[:, None]))
        tilt = band * (nodes.imag - pace)
        doubt = np.abs(rest.values * np.exp(nodes * position[:, None]) @ tilt) / (tilt @ nodes.imag) * pace
        return rest, position, mass, doubt

    def excess(self, position: Array) -> tuple[Array, Array]:
        """E[max(L - x, 0)] = E[L] - x + E[max(x - L, 0)], and its error."""
        sums, (mean, doubt) = self.sums(position), self.scheme.mean[:, self.rows]
        doubt = doubt + sum(self.doubts(position, SHORTFALL).values()) * self.period
        gap = mean - self.floor - position * self.period
        value = gap + sums[SHORTFALL].real * self.period + ALIAS * (2 * self.period - gap)
        error = np.add(*self._errors(position, sums[SHORTFALL_CUT], self.rounding[:, 1])) * self.period + doubt
        error = error if self.scheme.own_means else error + self.found.shift
        return value, error + ALIAS * np.abs(value) + np.abs(sums[DENSITY].real) / self.period * self.ripple

    @property
    def ripple(self) -> Array:
        """What the steps that the series smooths away may add to the integral of the law, for a density of 1."""
        return np.asarray(self.found.shift * np.maximum(self.found.shift, _LONGEST_STEP * self.period / self.terms))
