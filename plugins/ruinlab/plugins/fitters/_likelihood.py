"""Parametric laws by maximum likelihood, and the empirical law."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from ruinlab import Estimate, InputError, SizeData, SizeFitter
from ruinlab.plugins.fitters._sample import Sample, estimate
from ruinlab.toolkit import Array

_GROUPS = 20_000
_LOG_LIMIT = 12.0


class _ShapeAndScale(SizeFitter):
    _family: ClassVar[str]

    @abstractmethod
    def _fields(self, shape: float, scale: float) -> dict[str, Any]: ...

    def fit(self, data: SizeData, order: int, rng: np.random.Generator, near: Estimate | None = None) -> Estimate:
        from scipy import optimize, stats

        sample, family = Sample.of(data, _GROUPS), getattr(stats, self._family)

        def cost(logs: Array) -> float:
            shape, scale = np.exp(logs)
            value = family.logsf(sample.threshold, shape, scale=scale) - sample.weights @ family.logpdf(
                sample.amounts, shape, scale=scale
            )
            return float(value) if np.isfinite(value) else 1e300

        centre = np.array([0.0, np.log(sample.quantile(0.5))])
        options = {
            "xatol": 1e-9,
            "fatol": 1e-14,
            "maxiter": 2000,
            "initial_simplex": centre + np.array([[0, 0], [0.7, 0], [0, 0.7]]),
        }
        found = optimize.minimize(
            cost, centre, method="Nelder-Mead", bounds=[(-_LOG_LIMIT, _LOG_LIMIT), (-40, 40)], options=options
        )
        shape, scale = map(float, np.exp(found.x))
        inside = bool(found.success and abs(found.x[0]) < _LOG_LIMIT - 1 and abs(found.x[1]) < 39)
        return estimate({"law": self.fitter, **self._fields(shape, scale * sample.unit)}, data, 2, inside)


class GammaFitter(_ShapeAndScale):
    """The gamma law, by maximum likelihood."""

    fitter = "gamma"
    _family = "gamma"

    def _fields(self, shape: float, scale: float) -> dict[str, Any]:
        return {"shape": shape, "rate": 1 / scale}


class LognormalFitter(_ShapeAndScale):
    """The lognormal law, by maximum likelihood."""

    fitter = "lognormal"
    _family = "lognorm"

    def _fields(self, shape: float, scale: float) -> dict[str, Any]:
        return {"mu": float(np.log(scale)), "sigma": shape}


class ParetoFitter(_ShapeAndScale):
    """The Pareto law, by maximum likelihood."""

    fitter = "pareto"
    _family = "lomax"

    def _fields(self, shape: float, scale: float) -> dict[str, Any]:
        return {"shape": shape, "scale": scale}


class WeibullFitter(ParetoFitter):
    """The Weibull law, by maximum likelihood."""

    fitter = "weibull"
    _family = "weibull_min"


class ExponentialFitter(SizeFitter):
    """The exponential law, by maximum likelihood."""

    fitter = "exponential"

    def fit(self, data: SizeData, order: int, rng: np.random.Generator, near: Estimate | None = None) -> Estimate:
        mean = float(np.average(data.amounts, weights=data.weights) - data.threshold)
        return estimate({"law": "exponential", "mean": mean}, data, 1, True)


class EmpiricalFitter(SizeFitter):
    """The reported claims themselves."""

    fitter = "empirical"

    def fit(self, data: SizeData, order: int, rng: np.random.Generator, near: Estimate | None = None) -> Estimate:
        if near is not None:
            raise InputError("bootstrap", "the empirical law has no parameters to write as scenarios; fit another law")
        if (data.weights != np.round(data.weights)).any() or data.weights.sum() > 2e6:
            raise InputError(
                "law", "the empirical law takes whole weights and at most two million claims; fit another law"
            )
        values = np.sort(np.repeat(data.amounts, data.weights.astype(int)))
        return Estimate({"law": "empirical", "values": values.tolist()}, np.nan, 0)
