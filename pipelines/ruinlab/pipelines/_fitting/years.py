"""How claims vary from year to year, beyond what chance, the size of the book and a trend explain.

With n claims in a year that expects m, a gamma factor on the rate makes the variance m + (cv m)^2. The level of the
sizes is judged on their logarithms, with the ends clipped, so that one large claim does not count as a bad year too.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._base.caching import cached_property
from ruinlab.pipelines._fitting.claims import Claims

# A factor is fitted if chance alone would give so much variation less often than this.
_RARE_COUNTS, _RARE_SIZES = 0.05, 0.01
_FEWEST_YEARS, _CLIPPED, _LEAST_SIZE_CV = 3, 0.05, 0.02


@dataclass(frozen=True)
class Years:
    """The whole years that end with the claims' last period. With `trend`, the rate changes by a fixed share a year."""

    claims: Claims
    trend: bool

    @cached_property
    def of_period(self) -> Array:
        """Each period's year, from 0; -1 for a remainder at the start. A span a few weeks short counts as whole."""
        assert self.claims.arrivals is not None
        count, period = len(self.claims.arrivals.counts), self.claims.arrivals.period
        years = math.floor(count * period + 0.15)
        length = min(count, round(years / period))
        return np.append(np.full(count - length, -1), np.arange(length) * years // max(length, 1)).astype(int)

    def __len__(self) -> int:
        return 0 if self.claims.arrivals is None else int(self.of_period.max() + 1)

    def sums(self, by_period: Array) -> Array:
        return np.bincount(self.of_period + 1, by_period, len(self) + 1)[1:]

    @cached_property
    def counts(self) -> Array:
        assert self.claims.arrivals is not None
        return self.sums(self.claims.arrivals.counts)

    @cached_property
    def totals(self) -> Array:
        assert self.claims.periods is not None
        return self.sums(np.bincount(self.claims.periods, self.claims.sizes.amounts, len(self.of_period)))

    @cached_property
    def exposure(self) -> Array:
        """In years of the book at its last size."""
        assert self.claims.arrivals is not None
        sizes = np.ones(len(self.of_period)) if self.claims.exposure is None else self.claims.exposure
        return self.sums(sizes * self.claims.arrivals.period)

    @cached_property
    def growth(self) -> float:
        """The change of the logarithm of the rate in a year, by Poisson regression."""
        from scipy.optimize import brentq

        if not self.trend or len(self) < _FEWEST_YEARS:
            return 0.0
        time = np.linspace(-1, 1, len(self))

        def score(slope: float) -> float:
            return float(
                np.average(time, weights=self.exposure * np.exp(slope * time)) - np.average(time, weights=self.counts)
            )

        return float(brentq(score, -20, 20) * (time[1] - time[0])) if score(-20) < 0 < score(20) else 0.0

    @cached_property
    def expected(self) -> Array:
        shape = self.exposure * np.exp(self.growth * (np.arange(len(self)) - len(self)))
        return np.asarray(shape * self.counts.sum() / shape.sum())

    @property
    def next_year(self) -> float:
        """Next year's rate over the mean one."""
        if not self.growth:
            return 1.0
        return float(
            self.expected[-1] / self.exposure[-1] * math.exp(self.growth) * self.exposure.sum() / self.counts.sum()
        )

    def rate_cv(self, explained: float = 0.0) -> float:
        """Beyond the squared cv of a year's rate that regimes have `explained`; 0 if the counts do not show any."""
        from scipy.special import chdtrc

        if len(self) < _FEWEST_YEARS + self.trend:
            return 0.0
        mean, free = self.expected, len(self) - 1 - bool(self.growth)
        squares, variance = (self.counts - mean) ** 2, mean + explained * mean**2
        if chdtrc(free, (squares / variance).sum()) > _RARE_COUNTS:
            return 0.0
        return math.sqrt(max(0.0, ((squares * len(self) / free - variance) / mean).sum() / mean.sum()))

    def size_cv(self) -> float:
        """By an analysis of variance, after a straight trend."""
        from scipy.special import fdtrc

        if len(self) < _FEWEST_YEARS + 1:
            return 0.0
        assert self.claims.periods is not None
        year, logs = self.of_period[self.claims.periods], np.log(self.claims.sizes.amounts)
        logs = np.clip(logs, *np.quantile(logs, [_CLIPPED, 1 - _CLIPPED]))[year >= 0] / (1 - 2 * _CLIPPED)
        _, year, counts = np.unique(year[year >= 0], return_inverse=True, return_counts=True)
        if (free := len(counts) - 2) < 2 or len(logs) < 2 * len(counts):
            return 0.0
        logs = logs - np.polyval(np.polyfit(year, logs, 1), year)
        means = np.bincount(year, logs) / counts
        between, within = counts @ means**2 / free, np.sum((logs - means[year]) ** 2) / (len(logs) - len(counts))
        if not fdtrc(free, len(logs) - len(counts), between / within) < _RARE_SIZES:
            return 0.0
        cv = math.sqrt(math.expm1((between - within) * (len(counts) - 1) / (len(logs) - counts @ counts / len(logs))))
        return cv if cv >= _LEAST_SIZE_CV else 0.0


def common_cv(lines: Sequence[Years]) -> float:
    """That of a factor on the rates of all lines, from how their yearly counts move together."""
    if len(lines) < 2 or len(lines[0]) < _FEWEST_YEARS + 1:
        return 0.0
    gaps = [each.counts / each.expected - 1 for each in lines]
    pairs = [
        (one @ other / (len(one) - 1), 1 / (one.var() * other.var() + 1e-300))
        for one, other in itertools.combinations(gaps, 2)
    ]
    covariances, weights = np.transpose(pairs)
    covariance = float(np.average(covariances, weights=weights))
    return math.sqrt(covariance) if covariance * math.sqrt(weights.sum() * len(gaps[0])) > 1.645 else 0.0
