"""Claim amounts made ready for fitting: free of the unit of money, and grouped when there are many."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ruinlab import Estimate, SizeData, load_law
from ruinlab.toolkit import Array, cached_property


def _rounded(values: Any) -> Array:
    """To nine digits, so that the same claims in another unit give the very same iterations."""
    mantissa, exponent = np.frexp(values)
    return np.asarray(np.ldexp(np.round(mantissa * 2**32) / 2**32, exponent))


@dataclass(frozen=True)
class Sample:
    """Amounts in units of their mean, with weights that sum to 1."""

    amounts: Array
    weights: Array
    threshold: float
    unit: float

    @classmethod
    def of(cls, data: SizeData, groups: int) -> Sample:
        """Beyond `groups` amounts, those within a small ratio of each other are replaced by their mean."""
        used = data.weights > 0
        weights = data.weights[used] / data.weights.sum()
        unit = float(weights @ data.amounts[used])
        amounts = data.amounts[used] / unit
        if len(amounts) > groups:
            logs = np.log(_rounded(amounts))
            group = ((logs - logs.min()) / max(np.ptp(logs), 1e-300) * (groups - 0.5)).astype(int)
            totals, sums = np.bincount(group, weights), np.bincount(group, weights * amounts)
            amounts, weights = sums[totals > 0] / totals[totals > 0], totals[totals > 0]
        order = np.argsort(amounts, kind="stable")
        return cls(_rounded(amounts[order]), _rounded(weights[order]), float(_rounded(data.threshold / unit)), unit)

    def quantile(self, probability: Any) -> Array:
        return np.asarray(
            self.amounts[np.minimum(np.searchsorted(np.cumsum(self.weights), probability), len(self.amounts) - 1)]
        )

    @cached_property
    def points(self) -> tuple[Array, Array]:
        """The amounts and then quadrature nodes below the threshold, and the weights of those nodes."""
        if self.threshold == 0:
            return self.amounts, np.zeros(0)
        nodes, weights = np.polynomial.legendre.leggauss(8)
        edges = self.threshold * np.array([0, *2.0 ** np.arange(-10, -1), 0.5, 0.75, 1])[:, None]
        widths = np.diff(edges, axis=0) / 2
        return np.append(self.amounts, edges[:-1] + widths * (nodes + 1)), (widths * weights).ravel()

    def completed(self, log_densities: Array, reported: float) -> tuple[Array, float]:
        """Weights at `points`, with the unreported claims filled in; and the log-likelihood per claim."""
        seen, unseen = np.split(log_densities, [len(self.amounts)])
        weights = np.append(self.weights, self.points[1] * np.exp(unseen) / reported)
        return weights, float(self.weights @ seen - np.log(reported))


def estimate(description: dict[str, Any], data: SizeData, parameters: int, converged: bool) -> Estimate:
    """With the log-likelihood of the claims themselves, not of their groups."""
    law, total = load_law(description), 0.0
    for at in range(0, len(data.amounts), 20_000):
        total += data.weights[at : at + 20_000] @ np.log(
            np.maximum(law.density(data.amounts[at : at + 20_000]), 1e-320)
        )
    return Estimate(
        description,
        float(total - data.weights.sum() * np.log(law.survival(np.asarray(data.threshold)))),
        parameters,
        converged,
    )
