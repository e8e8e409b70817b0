"""The interface of claim and injection size laws."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self, TypeAlias
from weakref import WeakSet

import numpy as np
from pydantic import PlainValidator

from ruinlab._arrays.bisection import bisect
from ruinlab._arrays.chains import absorb
from ruinlab._arrays.layout import Array, identity, lift
from ruinlab._arrays.quadrature import Extent, integrate_beyond
from ruinlab._base.caching import cached_property
from ruinlab._base.errors import AccuracyError, PluginError
from ruinlab._discovery.registry import build
from ruinlab._interfaces.description import Description

_LOG_RANGE = 345.0  # sizes from 1e-150 to 1e150, so that squares stay finite
# Enough to close that range to rounding.
_HALVINGS = 62
_sound: WeakSet[type] = WeakSet()
# Integrals of a law aim at this relative error. A mean is refused beyond the next, and a transform beyond the last.
_AIM, _ACCEPTED_IN_MEAN, _ACCEPTED_IN_TRANSFORM = 1e-12, 1e-8, 1e-9


@dataclass(frozen=True)
class Phases:
    """A phase-type representation: `initial[i]`, `generator[i, j]` and `exits[i]`, each followed by the batch.

    >>> rl.load_law({"law": "erlang", "shape": 2, "rate": 4}).phases().generator
    array([[-4.,  4.],
           [ 0., -4.]])
    """

    initial: Array
    generator: Array
    exits: Array

    def lifted(self, ndim: int) -> Phases:
        return Phases(lift(self.initial, 1, ndim), lift(self.generator, 2, ndim), lift(self.exits, 1, ndim))

    def times(self) -> Array:
        """The expected time in each phase from each phase: the inverse of minus the generator."""
        return absorb(self.generator, self.exits[:, None], identity(len(self.exits), self.exits.ndim - 1))[:, 1:]

    def mean(self) -> Array:
        remaining = absorb(self.generator, self.exits[:, None], np.ones_like(self.exits[:, None]))[:, 1]
        return np.asarray((self.initial * remaining).sum(axis=0))


class SizeLaw(Description):
    """The law of a positive jump. Only `survival` is required; override the rest where you know better.

    Fields may be arrays, so write each method with NumPy operations that broadcast them against the argument.

    >>> class Uniform(rl.SizeLaw):
    ...     law = "uniform"
    ...     top: rl.Positive
    ...
    ...     def survival(self, x):
    ...         return (1 - x / self.top).clip(0, 1)
    >>> round(float(Uniform(top=4).mean_size()), 6)
    2.0
    """

    tag_field = "law"
    _category: ClassVar[str] = "law"
    law: ClassVar[str]

    @abstractmethod
    def survival(self, x: Array) -> Array:
        """P(size > x), for x >= 0."""

    def _check_behaviour(self, bound: Self, whole: bool) -> None:
        """At the first use of a class, its survival function must be one. Phases speak for themselves."""
        super()._check_behaviour(bound, whole)
        if type(self) in _sound or type(self).phases is not SizeLaw.phases:
            return
        one = bound.map_arrays(lambda array: float(array.flat[0]))
        if any(each.broken().any() for each in one.all_conditions()):
            return
        sizes = np.geomspace(1e-15, 1e15, 61)
        values = np.broadcast_to(one.survival(sizes), sizes.shape)
        sizes, values = sizes[~np.isnan(values)], values[~np.isnan(values)]
        if len(values) and (values[-1] > values[0] + 1e-6 or values.min() < -1e-6 or values.max() > 1 + 1e-6):
            raise PluginError(
                f"the survival function of {type(self).__name__} must fall from 1 to 0, but is {values[0]:.3g} at "
                f"{sizes[0]:g} and {values[-1]:.3g} at {sizes[-1]:g}, with values up to {values.max():.3g}. "
                "It is P(size > x): for a distribution function F, return 1 - F"
            )
        _sound.add(type(self))

    def phases(self) -> Phases | None:
        """The phase-type representation, if there is one. It opens the exact solvers to this law."""
        return None

    def atoms(self) -> tuple[Array, Array]:
        """The sizes that have positive probability and those probabilities, along the first axis."""
        return np.zeros(0), np.zeros(0)

    def density(self, x: Array) -> Array:
        """The density of the part without atoms."""
        centre = np.maximum(x, self._tiny)

        def average(low: Any, high: Any) -> Array:
            mass = self.survival(low) - self.survival(high)
            for size, probability in zip(*self.atoms(), strict=True):
                mass = mass - probability * ((low < size) & (size <= high))
            return np.asarray(mass / (high - low))

        narrow, wide = (average(centre * (1 - step), centre * (1 + step)) for step in (3e-4, 6e-4))
        return np.where(x < self._tiny, average(0 * self._tiny, self._tiny), (4 * narrow - wide) / 3)

    @cached_property
    def _tiny(self) -> Array:
        """Below this size, differences of the survival function would be rounding."""
        rare, typical = self._positive_quantiles(1 - 1e-7, 0.5)
        return np.asarray(np.minimum(rare, 1e-6 * typical))

    def _positive_quantiles(self, *chances: float) -> Array:
        """Of the sizes above 0."""
        with np.errstate(all="ignore"):
            positive = np.nan_to_num(self.survival(np.zeros((1,) * self.batch_ndim)), nan=1.0)
        return self.inverse_survival(lift(np.array(chances), 1, self.batch_ndim) * np.clip(positive, 1e-20, 1))

    def mean_size(self) -> Array:
        """The mean, which may be infinite."""
        ndim = self.batch_ndim
        value, error = integrate_beyond(
            lambda _, x: self.survival(lift(x, 1, ndim)), 1, extent_of(self), _AIM, self.atoms()[0].ravel()
        )
        if np.any(np.isfinite(error) & (error > _ACCEPTED_IN_MEAN * value)):
            raise AccuracyError(
                f"the mean of {self!r} cannot be integrated from its survival function; define mean_size()"
            )
        return np.where(np.isinf(error[0]), np.inf, value[0])

    def gross_mean_size(self) -> Array:
        """The mean before any reinsurance. A law that cedes must override it: the difference is what is paid for."""
        return self.mean_size()

    def priced_cession(self) -> tuple[Array, Array]:
        """The mean of what is ceded at a price of its own, and not at the model's `reinsurer_loading`; and its cost."""
        return np.zeros(()), np.zeros(())

    def inverse_survival(self, probability: Array) -> Array:
        """The least x with P(size > x) <= probability."""
        shape = np.broadcast_shapes(np.shape(probability), *(array.shape for _, array in self.arrays()))
        low, high = np.full(shape, np.exp(-_LOG_RANGE)), np.full(shape, np.exp(_LOG_RANGE))
        with np.errstate(all="ignore"):
            return bisect(lambda x: self.survival(x) > probability, low, high, _HALVINGS)[1]

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Independent sizes from one law, not from a batch."""
        return self.inverse_survival(1 - rng.random(count))

    def tail_rate(self) -> Array:
        """The largest r with E[exp(r size)] finite below it: 0 for a heavy tail, inf for a bounded size."""
        near, middle, far = (self.inverse_survival(np.asarray(level)) for level in (1e-90, 1e-180, 1e-270))
        with np.errstate(all="ignore"):
            rate, earlier = np.log(1e90) / (far - middle), np.log(1e90) / (middle - near)
            # A survival function that rounds to 0 early looks bounded: judge it where it is still exact.
            low, mid, high = (self.inverse_survival(np.asarray(level)) for level in (1e-6, 1e-9, 1e-12))
            rate = np.where((far == near) & (high - mid > 1.1 * (mid - low)), 0.0, rate)
        return np.where((rate < 0.995 * earlier) | (far > 0.99 * np.exp(_LOG_RANGE)), 0.0, rate)

    def tail_transform(self, rate: float) -> float:
        """(E[exp(rate size)] - 1) / rate for one law, below its `tail_rate`; NaN where that cannot be integrated."""
        if (phases := self.phases()) is not None:
            shifted = phases.generator + rate * np.eye(len(phases.exits))
            return float(-phases.initial @ np.linalg.solve(shifted, np.ones(len(shifted))))
        sizes, masses = self.atoms()
        extent = extent_of(self)

        def weighted(x: Array) -> Array:
            return np.asarray(np.exp(rate * x + np.log(np.maximum(self.survival(x), 0))))

        with np.errstate(all="ignore"):
            if masses.sum() > 1 - 1e-14:
                return float(masses @ np.expm1(rate * sizes) / rate)
            value, error = integrate_beyond(lambda _, x: weighted(x), 1, extent, _AIM, sizes)
        return float(value[0]) if error[0] <= _ACCEPTED_IN_TRANSFORM * value[0] else np.nan

    def extent(self) -> tuple[float, float]:
        """A typical size over the whole batch, and a size that no jump exceeds in double precision."""
        typical, largest = self._positive_quantiles(0.4, 1e-280)
        return float(np.exp(np.mean(np.log(typical)))), float(np.max(largest))


def extent_of(law: SizeLaw) -> Extent:
    """The range of sizes over which the survival function of a law has to be integrated.

    >>> from ruinlab.plugins.laws import Exponential
    >>> extent_of(Exponential(mean=200)).goes_on
    True
    """
    typical, reach = law.extent()
    with np.errstate(all="ignore"):
        goes_on = reach > 1e100 * typical or bool(np.max(law.survival(np.asarray(0.999 * reach))) < 1e-200)
    return Extent(typical, reach, goes_on)


def load_law(description: Any) -> SizeLaw:
    """A size law from a mapping, or from a frozen continuous law of `scipy.stats`.

    >>> float(rl.load_law({"law": "erlang", "shape": 2, "rate": 4}).mean_size())
    0.5
    """
    if hasattr(description, "dist") and hasattr(description, "kwds"):
        names = [*(getattr(description.dist, "shapes", None) or "").replace(",", " ").split(), "loc", "scale"]
        parameters = dict(zip(names, description.args, strict=False)) | description.kwds
        description = {"law": "scipy", "name": description.dist.name, "parameters": parameters}
    law: SizeLaw = build("law", description)
    return law


# A field that holds a law, given as an object or as a mapping with "law".
if TYPE_CHECKING:
    Law: TypeAlias = SizeLaw | Any
else:
    Law = Annotated[SizeLaw, PlainValidator(load_law)]
