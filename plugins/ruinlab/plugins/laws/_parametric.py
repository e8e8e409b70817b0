"""Laws with a few parameters and closed forms. SciPy is imported on use, to keep start-up short."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np

from ruinlab import Domain, InputError, Number, Phases, Positive, Real, SizeLaw
from ruinlab.plugins.laws._arguments import for_any_numbers
from ruinlab.toolkit import TINY, Array, lift, limits

_MOST_GAMMA_PHASES = 100


def _check_one_pair(law: SizeLaw, *own: str) -> None:
    given = {name for name, value in law if value is not None}
    if given not in (set(own), {"mean", "cv"}):
        begun = next((pair for pair in (own, ("mean", "cv")) if given <= set(pair)), None)
        field = min(given) if begun is None else next(name for name in begun if name not in given)
        required = "" if begun is None else f"is required by {law.law}: "
        raise InputError(field, f"{required}give either {' and '.join(own)}, or mean and cv")


class Gamma(SizeLaw):
    """The gamma law, by `shape` and `rate` or by `mean` = shape / rate and `cv` = shape ** -0.5.

    It is phase-type when the shape is a whole number up to 100.
    """

    law = "gamma"
    example = {"shape": 0.5, "rate": 0.5}
    meanings = {
        "shape": "The shape; small values give a skewed law",
        "rate": "The shape over the mean",
        "mean": "The mean claim; with cv, in place of the other two",
        "cv": "The standard deviation over the mean",
    }
    shape: Positive | None = None
    rate: Positive | None = None
    mean: Positive | None = None
    cv: Positive | None = None

    def check_structure(self) -> None:
        _check_one_pair(self, "shape", "rate")

    @property
    def _shape(self) -> Any:
        return self.shape if self.cv is None else 1 / self.cv**2

    @property
    def _rate(self) -> Any:
        return self.rate if self.mean is None else self._shape / self.mean

    @for_any_numbers(1.0)
    def survival(self, x: Array) -> Array:
        from scipy.special import gammaincc

        return np.asarray(gammaincc(self._shape, self._rate * x))

    @for_any_numbers(0.0)
    def density(self, x: Array) -> Array:
        from scipy.special import gammaln, xlogy

        return np.asarray(
            self._rate * np.exp(xlogy(self._shape - 1, self._rate * x) - self._rate * x - gammaln(self._shape))
        )

    @for_any_numbers(np.nan)
    def inverse_survival(self, probability: Array) -> Array:
        from scipy.special import gammainccinv

        return np.asarray(gammainccinv(self._shape, probability) / self._rate)

    def mean_size(self) -> Array:
        return np.asarray(self._shape / self._rate)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return np.asarray(rng.standard_gamma(self._shape, count) / self._rate)

    def tail_rate(self) -> Array:
        return np.asarray(self._rate)

    def tail_transform(self, rate: float) -> float:
        return float(np.expm1(-self._shape * np.log1p(-rate / self._rate)) / rate)

    def phases(self) -> Phases | None:
        whole = np.all((self._shape == np.round(self._shape)) & (self._shape <= _MOST_GAMMA_PHASES))
        return self._chain() if whole else None

    def _chain(self) -> Phases:
        """A batch of shapes shares the longest chain, and enters it later."""
        ndim, length = self.batch_ndim, int(np.max(self._shape))
        initial = lift(np.arange(length, 0, -1), 1, ndim) == self._shape
        steps = lift(np.eye(length, k=1) - np.eye(length), 2, ndim)
        return Phases(initial.astype(float), steps * self._rate, -steps.sum(axis=1) * self._rate)


class Erlang(Gamma):
    """The sum of `shape` exponential stages, each with the given `rate`."""

    law = "erlang"
    example = {"shape": 2, "rate": 2}
    meanings = {
        "shape": "The number of stages",
        "rate": "The rate of each stage",
        "mean": "Not used: give shape and rate",
        "cv": "Not used: give shape and rate",
    }
    shape: Annotated[
        Number,
        Domain(
            f"a whole number from 1 to the limit of {limits.PHASES} (the gamma law takes any shape)",
            lambda x: (x == np.round(x)) & (x >= 1) & (x <= limits.PHASES),
        ),
    ]

    rate: Positive

    def phases(self) -> Phases:
        return self._chain()


class Pareto(SizeLaw):
    """The Pareto law of the second kind, with survival (1 + x / scale) ** -shape."""

    law = "pareto"
    example = {"shape": 4.5, "scale": 3.5}
    meanings = {
        "shape": "The index of the tail; the mean is finite above 1",
        "scale": "The mean claim times (shape - 1)",
    }
    shape: Positive
    scale: Positive

    @for_any_numbers(1.0)
    def survival(self, x: Array) -> Array:
        return np.asarray(np.exp(-self.shape * np.log1p(x / self.scale)))

    @for_any_numbers(0.0)
    def density(self, x: Array) -> Array:
        return np.asarray(self.shape * self.survival(x) / (self.scale + x))

    @for_any_numbers(np.nan)
    def inverse_survival(self, probability: Array) -> Array:
        return np.asarray(self.scale * np.expm1(np.minimum(-np.log(probability) / self.shape, 300)))

    def mean_size(self) -> Array:
        return np.where(self.shape > 1, self.scale / np.maximum(self.shape - 1, 1e-17), np.inf)

    def tail_rate(self) -> Array:
        return np.zeros(())


class Lognormal(SizeLaw):
    """The law whose logarithm is normal, with mean `mu` and standard deviation `sigma`.

    Or give its own `mean` = exp(mu + sigma ** 2 / 2) and `cv`, with cv ** 2 = exp(sigma ** 2) - 1.
    """

    law = "lognormal"
    example = {"mu": -0.32, "sigma": 0.8}
    meanings = {
        "mu": "The mean of the logarithm",
        "sigma": "The standard deviation of the logarithm",
        "mean": "The mean claim; with cv, in place of the other two",
        "cv": "The standard deviation over the mean",
    }
    mu: Real | None = None
    sigma: Positive | None = None
    mean: Positive | None = None
    cv: Positive | None = None

    def check_structure(self) -> None:
        _check_one_pair(self, "mu", "sigma")

    @property
    def _sigma(self) -> Any:
        return self.sigma if self.cv is None else np.sqrt(np.log1p(self.cv**2))

    @property
    def _mu(self) -> Any:
        return self.mu if self.mean is None else np.log(self.mean) - self._sigma**2 / 2

    def _score(self, x: Array) -> Array:
        return np.asarray((np.log(np.maximum(x, TINY)) - self._mu) / self._sigma)

    @for_any_numbers(1.0)
    def survival(self, x: Array) -> Array:
        from scipy.special import ndtr

        return np.asarray(ndtr(-self._score(x)))

    @for_any_numbers(0.0)
    def density(self, x: Array) -> Array:
        return np.asarray(np.exp(-(self._score(x) ** 2) / 2) / (np.sqrt(2 * np.pi) * self._sigma * np.maximum(x, TINY)))

    @for_any_numbers(np.nan)
    def inverse_survival(self, probability: Array) -> Array:
        from scipy.special import ndtri

        return np.asarray(np.exp(np.minimum(self._mu - self._sigma * ndtri(probability), 340)))

    def mean_size(self) -> Array:
        return np.asarray(np.exp(self._mu + self._sigma**2 / 2))

    def tail_rate(self) -> Array:
        return np.zeros(())


class Weibull(SizeLaw):
    """The Weibull law, with survival exp(-(x / scale) ** shape). Its tail is heavy for a shape below 1."""

    law = "weibull"
    example = {"shape": 1.5, "scale": 1.1}
    meanings = {"shape": "The tail is heavy below 1", "scale": "The size that a share 1 / e of the claims exceed"}
    shape: Positive
    scale: Positive

    @for_any_numbers(1.0)
    def survival(self, x: Array) -> Array:
        return np.asarray(np.exp(-np.power(x / self.scale, self.shape)))

    @for_any_numbers(0.0)
    def density(self, x: Array) -> Array:
        survival = self.survival(x)
        hazard = self.shape / self.scale * np.power(np.where(survival > 0, x / self.scale, 1), self.shape - 1)
        return np.asarray(hazard * survival)

    @for_any_numbers(np.nan)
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
    meanings = {"shape": "One over the index of the tail; of any sign", "scale": "The mean claim times (1 - shape)"}
    shape: Real
    scale: Positive

    @property
    def _shape(self) -> Array:
        return np.where(np.abs(self.shape) < 1e-30, 1e-30, self.shape)

    @for_any_numbers(1.0)
    def survival(self, x: Array) -> Array:
        growth = self._shape * np.maximum(x, 0) / self.scale
        return np.where(growth > -1, np.exp(-np.log1p(np.where(growth > -1, growth, 0)) / self._shape), 0.0)

    @for_any_numbers(0.0)
    def density(self, x: Array) -> Array:
        survival = self.survival(x)
        return np.asarray(survival / np.where(survival > 0, self.scale + self.shape * x, 1))

    @for_any_numbers(np.nan)
    def inverse_survival(self, probability: Array) -> Array:
        return np.asarray(self.scale * np.expm1(np.minimum(-self._shape * np.log(probability), 300)) / self._shape)

    def mean_size(self) -> Array:
        return np.where(self.shape < 1, self.scale / np.maximum(1 - self.shape, 1e-17), np.inf)

    def tail_rate(self) -> Array:
        return np.where(self.shape > 0, 0.0, np.where(self.shape == 0, 1 / self.scale, np.inf))
