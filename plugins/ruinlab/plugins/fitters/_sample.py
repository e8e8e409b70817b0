"""Claim amounts made ready for fitting: free of the unit of money, and grouped when there are many."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ruinlab import Estimate, SizeData, load_law
from ruinlab.toolkit import TINY, Array, cached_property, log_likelihood


def _rounded(values: Any) -> Array:
    """To nine digits, so that the same claims in another unit give the very same iterations."""
    mantissa, exponent = np.frexp(values)
    return np.asarray(np.ldexp(np.round(mantissa * 2**32) / 2**32, exponent))


def _grouped(amounts: Array, weights: Array, groups: int) -> tuple[Array, Array]:
    """Beyond `groups` amounts, those within a small ratio of each other are replaced by their mean."""
    if len(amounts) > groups:
        logs = np.log(_rounded(amounts))
        group = ((logs - logs.min()) / max(np.ptp(logs), TINY) * (groups - 0.5)).astype(int)
        totals, sums = np.bincount(group, weights), np.bincount(group, weights * amounts)
        amounts, weights = sums[totals > 0] / totals[totals > 0], totals[totals > 0]
    order = np.argsort(amounts, kind="stable")
    return _rounded(amounts[order]), _rounded(weights[order])


def _gauss(edges: Array) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(8)
    widths = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + widths * (nodes + 1)).ravel(), (widths * weights).ravel()


@dataclass(frozen=True)
class Sample:
    """Amounts in units of their mean, and the `limits` at which others were censored. All weights sum to 1."""

    amounts: Array
    weights: Array
    threshold: float
    unit: float
    limits: Array
    censored: Array

    @classmethod
    def of(cls, data: SizeData, groups: int) -> Sample:
        data = data.take(data.weights > 0)
        weights = data.weights / data.weights.sum()
        unit = float(weights @ data.amounts)
        exact, limits = (
            _grouped(data.amounts[rows] / unit, weights[rows], most)
            for rows, most in ((data.exact, groups), (~data.exact, groups // 10))
        )
        return cls(*exact, float(_rounded(data.threshold / unit)), unit, *limits)

    def quantile(self, probability: Any) -> Array:
        return np.asarray(
            self.amounts[np.minimum(np.searchsorted(np.cumsum(self.weights), probability), len(self.amounts) - 1)]
        )

    @cached_property
    def _unseen(self) -> tuple[Array, Array, Array]:
        """Quadrature nodes below the threshold and above the limits, their weights, and which lie above each limit."""
        below = (
            self.threshold * np.array([0, *2.0 ** np.arange(-10, -1), 0.5, 0.75, 1]) if self.threshold else np.zeros(1)
        )
        above = np.zeros(1)
        if len(self.limits):
            steps = np.arange(0, np.log2(300 * max(self.limits[-1], self.amounts[-1]) / self.limits[0]), 0.5)
            above = np.union1d(self.limits, self.limits[0] * 2**steps)
        nodes, weights = map(np.concatenate, zip(_gauss(below), _gauss(above), strict=True))
        return nodes, weights, nodes > self.limits[:, None]

    @cached_property
    def points(self) -> Array:
        """The amounts, and then the sizes that unseen claims may have had."""
        return np.append(self.amounts, self._unseen[0])

    def completed(self, log_densities: Array, reported: float) -> tuple[Array, float]:
        """Weights at `points`, with unreported and censored claims filled in; and the log-likelihood per claim."""
        (seen, unseen), (nodes, widths, beyond) = np.split(log_densities, [len(self.amounts)]), self._unseen
        masses = widths * np.exp(unseen)
        survival = np.maximum(beyond @ masses, TINY)
        filled = masses * ((nodes < self.threshold) / reported + self.censored / survival @ beyond)
        return np.append(self.weights, filled), float(
            self.weights @ seen + self.censored @ np.log(survival) - np.log(reported)
        )


def estimate(description: dict[str, Any], data: SizeData, parameters: int, converged: bool) -> Estimate:
    """With the log-likelihood of the claims themselves, not of their groups."""
    return Estimate(description, log_likelihood(data, load_law(description)), parameters, converged)
