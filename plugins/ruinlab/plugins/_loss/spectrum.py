"""The law of the loss from its transform along a line, by the windowed Fourier series of `_transform.series`.

With f the transform of L less its floor, the density, P(L <= x) and E[max(x - L, 0)] invert f, f / s and f / s^2.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ruinlab.plugins._loss.exponent import Losses
from ruinlab.plugins._loss.steps import unresolved_steps
from ruinlab.plugins._transform import series
from ruinlab.toolkit import Array

_DAMPING = 20.0
FURTHEST = 1.25
# The profiles of the laws are good to this share of the expected claims.
_FIT = 3e-12


@dataclass(frozen=True)
class Spectrum:
    """For some `rows` of the `losses`: f at the nodes `s`, and its rounding. It serves up to FURTHEST periods."""

    losses: Losses
    rows: Array
    period: Array
    s: Array
    values: Array
    rounding: Array

    @classmethod
    def of(cls, losses: Losses, rows: Array, period: Array, terms: int) -> Spectrum:
        s, floor = series.nodes(terms, _DAMPING) / period[:, None], losses.floor[0][rows, None]
        claims = [each.laplace.on_line(each.owner[rows], s) for each in losses.claims]
        logarithm, size = losses.log_transform(rows, s, claims)
        values = np.exp(logarithm + s * floor)
        return cls(losses, rows, period, s, values, 2e-16 * np.abs(values) * (8 + size + np.abs(s * floor)))

    def _terms(self, above: Array) -> Array:
        return np.asarray(self.values * np.exp(self.s * above[:, None]) / self.period[:, None])

    def _roughly(self, above: Array) -> tuple[Array, Array]:
        """P(L > floor + above), and the density there. The alias of a distribution function is nearly constant."""
        terms = self._terms(above) * series.long_windows(self.s.shape[1])[0]
        return 1 - (terms / self.s).real.sum(axis=1) * (1 + np.exp(-_DAMPING)), terms.real.sum(axis=1)

    def _error(self, above: Array, power: int) -> Array:
        """Of the inverse of f / s ** power. The modulus of a one-sided sum does not vanish in the middle of a step."""
        cut = np.abs((self._terms(above) / self.s**power) @ series.long_windows(self.s.shape[1])[1])
        growth = np.exp(self.s[:, 0].real * above) / self.period
        return np.asarray(2 * cut + 3 * growth * np.hypot.reduce(self.rounding / np.abs(self.s) ** power, axis=1))

    def survival(self, above: Array) -> tuple[Array, Array, Array]:
        """P(L > floor + above), its error, and the density."""
        value, density = self._roughly(above)
        outgo = self.losses.outgo[self.rows]
        shift = _FIT * np.fmin(outgo, 1e3 * self.period) + unresolved_steps(
            self.losses, self.rows, self.period / self.s.shape[1]
        )
        return value, self._error(above, 1) + np.abs(density) * shift + np.exp(-_DAMPING) * np.abs(value), density

    def quantile(self, probability: Array) -> Array:
        """The distance above the floor, by Newton's method on the logarithm within a bracket; inf if out of reach."""
        low, high = np.zeros(len(self.rows)), FURTHEST * self.period
        beyond = self._roughly(high)[0] > probability
        above = high / 2
        for _ in range(60):
            value, density = self._roughly(above)
            low, high = np.where(value > probability, above, low), np.where(value > probability, high, above)
            step = np.log(value / probability) * value / density
            settled = beyond | (np.abs(step) < 1e-9 * self.period) | (high - low < 1e-12 * self.period)
            inside = (above + step >= low) & (above + step <= high)
            above = np.where(inside, above + step, np.where(settled, above, (low + high) / 2))
            if settled.all():
                break
        return np.where(beyond, np.inf, above)

    def excess(self, above: Array) -> tuple[Array, Array]:
        """E[max(L - x, 0)] = E[L] - x + E[max(x - L, 0)] at x = floor + above, and its error."""
        terms = self._terms(above) / self.s**2 @ series.long_windows(self.s.shape[1])[0]
        mean, alias = self.losses.mean[self.rows], np.exp(-_DAMPING)
        gap = mean - self.losses.floor[0][self.rows] - above
        value = gap + terms.real + alias * (2 * self.period - gap)
        turnover = np.abs(mean) + self.losses.outgo[self.rows]
        return value, self._error(above, 2) + alias * np.abs(value) + 1e-15 * turnover
