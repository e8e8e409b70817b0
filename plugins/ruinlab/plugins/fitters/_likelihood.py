"""Parametric laws by maximum likelihood, and the empirical law."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from ruinlab import Estimate, InputError, SizeData, SizeFitter
from ruinlab.plugins.fitters._sample import Sample, estimate
from ruinlab.toolkit import Array, lookup

_GROUPS = 20_000
_LOG_LIMIT = 12.0


class _ShapeAndScale(SizeFitter):
    takes_censored = True

    @abstractmethod
    def _fields(self, shape: float, scale: float) -> dict[str, Any]: ...

    def fit(self, data: SizeData, order: int, rng: np.random.Generator, near: Estimate | None = None) -> Estimate:
        description, inside = self.maximise(Sample.of(data, _GROUPS))
        return estimate(description, data, 2, inside)

    def maximise(self, sample: Sample, end: float = np.inf, precision: float = 1e-9) -> tuple[dict[str, Any], bool]:
        """The likeliest law for claims between the threshold and `end`, and whether it is a proper maximum."""
        from scipy import optimize

        family, edges = lookup("law", self.fitter), np.array([sample.threshold, end / sample.unit, *sample.limits])

        def cost(logs: Array) -> float:
            law = family.model_construct(**self._fields(*np.exp(logs)))
            survival = law.survival(edges)
            between = survival[[0, *range(2, len(edges))]] - survival[1]
            value = (
                np.log(between[0])
                - sample.censored @ np.log(between[1:])
                - sample.weights @ np.log(np.maximum(law.density(sample.amounts), 1e-320))
            )
            # A body that lies nearly all beyond its end has no digits left.
            return float(value) if np.isfinite(value) and between[0] > 1e-4 * survival[1] else 1e300

        centre = np.array([0.0, np.log(sample.quantile(0.5))])
        simplex = centre + np.array([[0, 0], [0.7, 0], [0, 0.7]])
        options = {"xatol": precision, "fatol": max(precision**2, 1e-14), "maxiter": 2000, "initial_simplex": simplex}
        found = optimize.minimize(
            cost, centre, method="Nelder-Mead", bounds=[(-_LOG_LIMIT, _LOG_LIMIT), (-40, 40)], options=options
        )
        shape, scale = map(float, np.exp(found.x))
        inside = bool(found.success and abs(found.x[0]) < _LOG_LIMIT - 1 and abs(found.x[1]) < 39)
        return {"law": self.fitter, **self._fields(shape, scale * sample.unit)}, inside


class GammaFitter(_ShapeAndScale):
    """The gamma law, by maximum likelihood."""

    fitter = "gamma"

    def _fields(self, shape: float, scale: float) -> dict[str, Any]:
        return {"shape": shape, "rate": 1 / scale}


class LognormalFitter(_ShapeAndScale):
    """The lognormal law, by maximum likelihood."""

    fitter = "lognormal"

    def _fields(self, shape: float, scale: float) -> dict[str, Any]:
        return {"mu": float(np.log(scale)), "sigma": shape}


class ParetoFitter(_ShapeAndScale):
    """The Pareto law, by maximum likelihood."""

    fitter = "pareto"

    def _fields(self, shape: float, scale: float) -> dict[str, Any]:
        return {"shape": shape, "scale": scale}


class WeibullFitter(ParetoFitter):
    """The Weibull law, by maximum likelihood."""

    fitter = "weibull"


class ExponentialFitter(SizeFitter):
    """The exponential law, by maximum likelihood."""

    fitter = "exponential"
    takes_censored = True

    def fit(self, data: SizeData, order: int, rng: np.random.Generator, near: Estimate | None = None) -> Estimate:
        mean = float(data.weights @ (data.amounts - data.threshold) / (data.weights @ data.exact))
        return estimate({"law": "exponential", "mean": mean}, data, 1, True)


class EmpiricalFitter(SizeFitter):
    """The reported claims themselves. A censored claim hands its weight on to the larger ones (Kaplan and Meier)."""

    fitter = "empirical"
    takes_censored = True

    def fit(self, data: SizeData, order: int, rng: np.random.Generator, near: Estimate | None = None) -> Estimate:
        if near is not None:
            raise InputError("bootstrap", "the empirical law has no parameters to write as scenarios; fit another law")
        if data.exact.all() and (data.weights == np.round(data.weights)).all() and data.weights.sum() <= 2e6:
            values = np.sort(np.repeat(data.amounts, data.weights.astype(int)))
            return Estimate({"law": "empirical", "values": values.tolist()}, np.nan, 0)
        data = data.take(data.weights > 0)
        data = data.take(np.lexsort((~data.exact, data.amounts)))
        hazards = np.append((data.weights * data.exact / np.cumsum(data.weights[::-1])[::-1])[:-1], 1)
        weights = hazards * np.append(1, np.cumprod(1 - hazards)[:-1])
        law = {
            "law": "empirical",
            "values": data.amounts[weights > 0].tolist(),
            "weights": weights[weights > 0].tolist(),
        }
        return Estimate(law, np.nan, 0)
