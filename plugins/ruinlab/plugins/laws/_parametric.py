"""Laws with a few parameters and closed forms. SciPy is imported on use, to keep start-up short."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from ruinlab import Domain, Number, Phases, Positive, Real, SizeLaw
from ruinlab.toolkit import Array, lift, limits

_MOST_GAMMA_PHASES = 100


class Gamma(SizeLaw):
    """The gamma law, with mean shape / rate. It is phase-type when the shape is a whole number up to 100."""

    law = "gamma"
    example = {"shape": 0.5, "rate": 0.5}
    shape: Positive
    rate: Positive

    def survival(self, x: Array) -> Array:
        from scipy.special import gammaincc

        return np.asarray(gammaincc(self.shape, self.rate * x))

    def density(self, x: Array) -> Array:
        from scipy.special import gammaln, xlogy

        return np.asarray(
            self.rate * np.exp(xlogy(self.shape - 1, self.rate * x) - self.rate * x - gammaln(self.shape))
        )

    def inverse_survival(self, probability: Array) -> Array:
        from scipy.special import gammainccinv

        return np.asarray(gammainccinv(self.shape, probability) / self.rate)

    def mean_size(self) -> Array:
        return np.asarray(self.shape / self.rate)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return np.asarray(rng.standard_gamma(self.shape, count) / self.rate)

    def tail_rate(self) -> Array:
        return np.asarray(self.rate)

    def tail_transform(self, rate: float) -> float:
        return float(np.expm1(-self.shape * np.log1p(-rate / self.rate)) / rate)

    def phases(self) -> Phases | None:
        whole = np.all((self.shape == np.round(self.shape)) & (self.shape <= _MOST_GAMMA_PHASES))
        return self._chain() if whole else None

    def _chain(self) -> Phases:
        """A batch of shapes shares the longest chain, and enters it later."""
        ndim, length = self.batch_ndim, int(np.max(self.shape))
        initial = lift(np.arange(length, 0, -1), 1, ndim) == self.shape
        steps = lift(np.eye(length, k=1) - np.eye(length), 2, ndim)
        return Phases(initial.astype(float), steps * self.rate, -steps.sum(axis=1) * self.rate)


class Erlang(Gamma):
    """The sum of `shape` exponential stages, each with the given `rate`."""

    law = "erlang"
    example = {"shape": 2, "rate": 2}
    shape: Annotated[
        Number,
        Domain(
            f"a whole number from 1 to the limit of {limits.PHASES} (the gamma law takes any shape)",
            lambda x: (x == np.round(x)) & (x >= 1) & (x <= limits.PHASES),
        ),
    ]

    def phases(self) -> Phases:
        return self._chain()


class Pareto(SizeLaw):
    """The Pareto law of the second kind, with survival (1 + x / scale) ** -shape."""

    law = "pareto"
    example = {"shape": 4.5, "scale": 3.5}
    shape: Positive
    scale: Positive

    def survival(self, x: Array) -> Array:
        return np.asarray(np.exp(-self.shape * np.log1p(x / self.scale)))

    def density(self, x: Array) -> Array:
        return np.asarray(self.shape * self.survival(x) / (self.scale + x))

    def inverse_survival(self, probability: Array) -> Array:
        return np.asarray(self.scale * np.expm1(np.minimum(-np.log(probability) / self.shape, 300)))

    def mean_size(self) -> Array:
        return np.where(self.shape > 1, self.scale / np.maximum(self.shape - 1, 1e-17), np.inf)

    def tail_rate(self) -> Array:
        return np.zeros(())


class Lognormal(SizeLaw):
    """The law whose logarithm is normal, with mean `mu` and standard deviation `sigma`."""

    law = "lognormal"
    example = {"mu": -0.32, "sigma": 0.8}
    mu: Real
    sigma: Positive

    def _score(self, x: Array) -> Array:
        return np.asarray((np.log(np.maximum(x, 1e-300)) - self.mu) / self.sigma)

    def survival(self, x: Array) -> Array:
        from scipy.special import ndtr

        return np.asarray(ndtr(-self._score(x)))

    def density(self, x: Array) -> Array:
        return np.asarray(
            np.exp(-(self._score(x) ** 2) / 2) / (np.sqrt(2 * np.pi) * self.sigma * np.maximum(x, 1e-300))
        )

    def inverse_survival(self, probability: Array) -> Array:
        from scipy.special import ndtri

        return np.asarray(np.exp(np.minimum(self.mu - self.sigma * ndtri(probability), 340)))

    def mean_size(self) -> Array:
        return np.asarray(np.exp(self.mu + self.sigma**2 / 2))

    def tail_rate(self) -> Array:
        return np.zeros(())


class Weibull(SizeLaw):
    """The Weibull law, with survival exp(-(x / scale) ** shape). Its tail is heavy for a shape below 1."""

    law = "weibull"
    example = {"shape": 1.5, "scale": 1.1}
    shape: Positive
    scale: Positive

    def survival(self, x: Array) -> Array:
        return np.asarray(np.exp(-np.power(x / self.scale, self.shape)))

    def density(self, x: Array) -> Array:
        survival = self.survival(x)
        hazard = self.shape / self.scale * np.power(np.where(survival > 0, x / self.scale, 1), self.shape - 1)
        return np.asarray(hazard * survival)

    def inverse_survival(self, probability: Array) -> Array:
        return np.asarray(self.scale * (-np.log(probability)) ** (1 / self.shape))

    def mean_size(self) -> Array:
        from scipy.special import gamma

        return np.asarray(self.scale * gamma(1 + 1 / self.shape))

    def tail_rate(self) -> Array:
        return np.where(self.shape < 1, 0.0, np.where(self.shape == 1, 1 / self.scale, np.inf))


class GeneralizedPareto(SizeLaw):
    """The law of excesses over a high level, with survival (1 + shape x / scale) ** (-1 / shape).

    A shape of 0 is the exponential law, and a negative one has an upper end.
    """

    law = "generalized_pareto"
    example = {"shape": 0.2, "scale": 0.8}
    shape: Real
    scale: Positive

    @property
    def _shape(self) -> Array:
        return np.where(np.abs(self.shape) < 1e-30, 1e-30, self.shape)

    def survival(self, x: Array) -> Array:
        growth = self._shape * np.maximum(x, 0) / self.scale
        return np.where(growth > -1, np.exp(-np.log1p(np.where(growth > -1, growth, 0)) / self._shape), 0.0)

    def density(self, x: Array) -> Array:
        survival = self.survival(x)
        return np.asarray(survival / np.where(survival > 0, self.scale + self.shape * x, 1))

    def inverse_survival(self, probability: Array) -> Array:
        return np.asarray(self.scale * np.expm1(np.minimum(-self._shape * np.log(probability), 300)) / self._shape)

    def mean_size(self) -> Array:
        return np.where(self.shape < 1, self.scale / np.maximum(1 - self.shape, 1e-17), np.inf)

    def tail_rate(self) -> Array:
        return np.where(self.shape > 0, 0.0, np.where(self.shape == 0, 1 / self.scale, np.inf))
