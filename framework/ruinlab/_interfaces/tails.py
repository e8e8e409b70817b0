"""The largest claims of a sample: their generalised Pareto fits, and a test of any law against those."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ruinlab._arrays.rounding import SAME, TINY
from ruinlab._interfaces.fitter import SizeData
from ruinlab._interfaces.law import SizeLaw

_FEWEST = 20
# Below -1/2 the likelihood of a few claims has no regular maximum, and below -1 it has none at all.
LEAST_SHAPE, _GREATEST_SHAPE = -0.5, 5.0


def log_likelihood(data: SizeData, law: SizeLaw) -> float:
    """Of claims above the threshold, given that they are: the density at each, or the survival if it is censored.

    >>> from ruinlab.plugins.laws import Exponential
    >>> claims = SizeData(np.array([3.0, 5.0]), np.ones(2), threshold=2.0)
    >>> round(log_likelihood(claims, Exponential(mean=1)), 9)
    -4.0
    """
    total = -data.weights.sum() * np.log(law.survival(np.asarray(data.threshold)))
    for function, rows in ((law.density, np.flatnonzero(data.exact)), (law.survival, np.flatnonzero(~data.exact))):
        for part in (rows[at : at + 20_000] for at in range(0, len(rows), 20_000)):
            total += data.weights[part] @ np.log(np.maximum(function(data.amounts[part]), 1e-320))
    return float(total)


@dataclass(frozen=True)
class Tail:
    """The `claims` above a threshold, the weight of the `others`, and the generalised Pareto fit to the excesses.

    >>> amounts = (np.arange(1, 2001) / 2001) ** -0.5  # The quantiles of a Pareto law, whose shape is 1/2
    >>> round(Tail.above(SizeData(amounts, np.ones(2000)), threshold=1.0).shape, 1)
    0.5
    """

    claims: SizeData
    others: float
    shape: float
    scale: float
    log_likelihood: float

    @classmethod
    def above(cls, data: SizeData, threshold: float, least_shape: float = LEAST_SHAPE) -> Tail:
        """With theta = shape / scale, the best shape is the mean of log(1 + theta excess), so theta alone is sought."""
        from scipy.optimize import minimize_scalar

        claims = replace(data.take((data.amounts >= threshold) & (data.weights > 0)), threshold=threshold)
        largest = claims.amounts.max() - threshold
        excess, exact = (claims.amounts - threshold) / largest, claims.weights * claims.exact

        def fit(position: float) -> tuple[float, float, float]:
            theta = math.expm1(position) or 1e-12
            logs = np.log1p(theta * excess)
            shape = float(np.clip(claims.weights @ logs / exact.sum(), least_shape, _GREATEST_SHAPE))
            return (
                shape,
                shape / theta * largest,
                -exact.sum() * math.log(shape / theta * largest) - claims.weights @ logs / shape - exact @ logs,
            )

        scan = np.linspace(-9, 25, 18)
        near = scan[np.argmax([fit(each)[2] for each in scan])]
        best = minimize_scalar(lambda at: -fit(at)[2], bounds=(near - 2, near + 2), options={"xatol": 1e-7})
        return cls(claims, float(data.weights.sum() - claims.weights.sum()), *map(float, fit(best.x)))

    @property
    def threshold(self) -> float:
        return self.claims.threshold

    @property
    def count(self) -> float:
        return float(self.claims.weights.sum())

    @property
    def excesses(self) -> dict[str, Any]:
        return {"law": "generalized_pareto", "shape": self.shape, "scale": self.scale}

    def misfit(self, law: SizeLaw, among: SizeData) -> float:
        """Twice the log-likelihood that this fit gains on `law`, for how many of the claims `among` lie in this tail
        and where. If the law is right, it is at most about chi-squared with three degrees of freedom.
        """
        share = float(law.survival(np.asarray(self.threshold)) / law.survival(np.asarray(among.threshold)))
        if not 0 < share <= 1:
            return np.inf
        others, seen = float(among.weights.sum() - self.count), self.count / float(among.weights.sum())
        counted = self.count * math.log(seen / share) + (
            others * math.log((1 - seen) / max(1 - share, TINY)) if seen < 1 - SAME else 0
        )
        return 2 * (counted + self.log_likelihood - log_likelihood(self.claims, law))


def tails_of(data: SizeData, ratio: float = 1.6) -> list[Tail]:
    """From the top twenty claims down to the top half, each `ratio` times as many. Thresholds lie between claims.

    >>> amounts = (np.arange(1, 2001) / 2001) ** -0.5  # The quantiles of a Pareto law, whose shape is 1/2
    >>> round(tails_of(SizeData(amounts, np.ones(2000)))[-1].shape, 1)
    0.5
    """
    used = data.take(data.weights > 0)
    sizes = np.unique(used.amounts)
    above = used.weights.sum() - np.cumsum(np.bincount(np.searchsorted(sizes, used.amounts), used.weights))
    unit = used.weights.sum() / len(data.amounts)
    counts = _FEWEST * ratio ** np.arange(max(0, math.log(len(data.amounts) / 2 / _FEWEST, ratio) + 1e-9)) * unit
    gaps = np.unique(np.searchsorted(-above, -counts * (1 - 1e-9), side="right") - 1)[::-1]
    exact = np.unique(used.amounts[used.exact])
    thresholds = ((sizes[at] + sizes[at + 1]) / 2 for at in gaps[gaps >= 0])
    return [Tail.above(data, float(each)) for each in thresholds if np.count_nonzero(exact > each) >= 8]
