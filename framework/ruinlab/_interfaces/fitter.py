"""The interfaces of fitters, which estimate a model's parts from claims."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ruinlab._arrays.layout import Array


@dataclass(frozen=True)
class SizeData:
    """Claim amounts with their weights. Claims below `threshold` happened but were not reported.

    Where `censored` holds, the claim was at least its amount. `tail_from` is where the user wants a tail to begin.

    >>> rl.SizeData(np.array([2.0, 10.0]), np.ones(2), censored=np.array([False, True])).exact.tolist()
    [True, False]
    """

    amounts: Array
    weights: Array
    threshold: float = 0.0
    censored: Array | None = None
    tail_from: float | None = None

    @property
    def exact(self) -> Array:
        return np.ones(len(self.amounts), dtype=bool) if self.censored is None else ~self.censored

    def take(self, kept: Array) -> SizeData:
        censored = None if self.censored is None else self.censored[kept]
        return replace(self, amounts=self.amounts[kept], weights=self.weights[kept], censored=censored)


@dataclass(frozen=True)
class ArrivalData:
    """The number of claims in each of consecutive periods of length `period`.

    >>> monthly = rl.ArrivalData(np.array([9, 12, 9]), period=1 / 12)
    >>> float(monthly.counts.mean() / monthly.period)
    120.0
    """

    counts: Array
    period: float


@dataclass(frozen=True)
class Estimate:
    """A description as a file would hold it, with its log-likelihood (NaN if it has none) and free parameters.

    >>> rl.Estimate({"law": "exponential", "mean": 200}, log_likelihood=-63.0, parameters=1).converged
    True
    """

    description: dict[str, Any]
    log_likelihood: float
    parameters: int
    converged: bool = True


class Fitter(ABC):
    """A way to estimate. With `has_order`, it is tried for several orders unless the user names one."""

    _category: ClassVar[str] = "fitter"
    fitter: ClassVar[str]
    has_order: ClassVar[bool] = False


class SizeFitter(Fitter):
    """Estimates a size law. Unless it `takes_censored` claims, those are filled in for it, again and again (EM).

    >>> class ByMean(rl.SizeFitter):
    ...     fitter = "by_mean"
    ...
    ...     def fit(self, data, order, rng, near=None):
    ...         mean = float(np.average(data.amounts, weights=data.weights)) - data.threshold
    ...         return rl.Estimate({"law": "exponential", "mean": mean}, np.nan, 1)
    >>> ByMean().fit(rl.SizeData(np.array([100.0, 300.0]), np.ones(2)), 1, None).description
    {'law': 'exponential', 'mean': 200.0}
    """

    takes_censored: ClassVar[bool] = False

    @abstractmethod
    def fit(self, data: SizeData, order: int, rng: np.random.Generator, near: Estimate | None = None) -> Estimate:
        """The description is a law. `near` is a fit to similar data, to start from."""


class ArrivalFitter(Fitter):
    """Estimates the arrivals of claims.

    >>> from ruinlab.toolkit import lookup
    >>> poisson = lookup("fitter", "modulated_poisson")()
    >>> estimate = poisson.fit(rl.ArrivalData(np.array([90, 110]), period=1.0), 1, np.random.default_rng(0))
    >>> poisson.model(estimate, {"law": "exponential", "mean": 200}, reported=0.5)["rate"]
    200.0
    """

    @abstractmethod
    def fit(self, data: ArrivalData, order: int, rng: np.random.Generator, near: Estimate | None = None) -> Estimate:
        """The description holds whatever `model` and `simulate` need."""

    @abstractmethod
    def model(self, estimate: Estimate, size: dict[str, Any], reported: float) -> dict[str, Any]:
        """A model without its premium, for data that held the share `reported` of all claims."""

    @abstractmethod
    def simulate(self, estimate: Estimate, like: ArrivalData, rng: np.random.Generator) -> ArrivalData:
        """Counts drawn from the estimate over the same periods, for the bootstrap."""

    def regime_shares(self, estimate: Estimate, data: ArrivalData) -> Array | None:
        """[regime, period]: the chance that a claim of that period came in that regime; None if it cannot tell."""
        return None
