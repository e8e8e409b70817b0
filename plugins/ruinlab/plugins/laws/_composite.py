"""Laws made from other laws."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Annotated, Any

import numpy as np

from ruinlab import Condition, Domain, Law, Number, Phases, SizeLaw, Vector
from ruinlab.plugins._shared.checks import check_length, normalised, sums_to_one
from ruinlab.plugins.laws._limited import limited_mean
from ruinlab.toolkit import NON_NEGATIVE, Array, join, lift


class Mixture(SizeLaw):
    """One of the `components`, chosen by the `weights`. It is phase-type when all its components are."""

    law = "mixture"
    example = {
        "weights": [0.5, 0.5],
        "components": [{"law": "exponential", "mean": 1}, {"law": "erlang", "shape": 2, "rate": 2}],
    }
    weights: Annotated[Vector, NON_NEGATIVE]
    components: tuple[Law, ...]

    def check_structure(self) -> None:
        check_length("components", self.components, len(self.weights), "weight")

    def conditions(self) -> Iterator[Condition]:
        yield sums_to_one("weights", self.array(self.weights))

    def _weighted(self) -> list[tuple[Array, SizeLaw]]:
        return list(zip(normalised(self.array(self.weights)), self.components, strict=True))

    def _average(self, value: Callable[[SizeLaw], Array]) -> Array:
        return np.asarray(sum(weight * np.where(weight > 0, value(law), 0.0) for weight, law in self._weighted()))

    def survival(self, x: Array) -> Array:
        return self._average(lambda law: law.survival(x))

    def density(self, x: Array) -> Array:
        return self._average(lambda law: law.density(x))

    def mean_size(self) -> Array:
        return self._average(lambda law: law.mean_size())

    def gross_mean_size(self) -> Array:
        return self._average(lambda law: law.gross_mean_size())

    def tail_rate(self) -> Array:
        rates = (np.where(weight > 0, law.tail_rate(), np.inf) for weight, law in self._weighted())
        return np.asarray(reduce(np.minimum, rates))

    def tail_transform(self, rate: float) -> float:
        return float(sum(weight * law.tail_transform(rate) for weight, law in self._weighted() if weight > 0))

    def extent(self) -> tuple[float, float]:
        typical, largest = zip(*(law.extent() for law in self.components), strict=True)
        return min(typical), max(largest)

    def atoms(self) -> tuple[Array, Array]:
        parts = [(weight, *law.atoms()) for weight, law in self._weighted()]
        masses = [weight * lift(mass, 1, self.batch_ndim) for weight, _, mass in parts]
        return join([size for _, size, _ in parts], 0, 1), join(masses, 0, 1)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        counts = rng.multinomial(count, normalised(self.array(self.weights)))
        parts = [law.sample(rng, int(share)) for law, share in zip(self.components, counts, strict=True)]
        return rng.permutation(np.concatenate(parts))

    def phases(self) -> Phases | None:
        found = [law.phases() for law in self.components]
        parts = [each.lifted(self.batch_ndim) for each in found if each is not None]
        if len(parts) < len(found):
            return None
        ends = np.cumsum([len(part.exits) for part in parts])
        generator = np.zeros((ends[-1], ends[-1], *np.broadcast_shapes(*(part.generator.shape[2:] for part in parts))))
        for part, end in zip(parts, ends, strict=True):
            generator[end - len(part.exits) : end, end - len(part.exits) : end] = part.generator
        initial = [weight * part.initial for (weight, _), part in zip(self._weighted(), parts, strict=True)]
        return Phases(join(initial, 0, 1), generator, join([part.exits for part in parts], 0, 1))


class Retained(SizeLaw):
    """What an insurer keeps of a `base` claim under reinsurance: min(share * claim, limit)."""

    law = "retained"
    example = {"base": {"law": "exponential", "mean": 1.5}, "share": 0.8, "limit": 2}
    base: Law
    share: Annotated[Number, Domain("above 0 and at most 1", lambda x: (x > 0) & (x <= 1))] = 1.0
    limit: Annotated[Number, Domain("positive", lambda x: x > 0)] | None = None

    @property
    def _cap(self) -> Any:
        return np.inf if self.limit is None else self.limit

    def survival(self, x: Array) -> Array:
        return np.where(x < self._cap, self.base.survival(x / self.share), 0.0)

    def density(self, x: Array) -> Array:
        return np.where(x < self._cap, self.base.density(x / self.share) / self.share, 0.0)

    def inverse_survival(self, probability: Array) -> Array:
        return np.asarray(np.minimum(self.share * self.base.inverse_survival(probability), self._cap))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return np.asarray(np.minimum(self.share * self.base.sample(rng, count), self._cap))

    def tail_rate(self) -> Array:
        return np.where(np.isfinite(self._cap), np.inf, self.base.tail_rate() / self.share)

    def atoms(self) -> tuple[Array, Array]:
        sizes, masses = (lift(each, 1, self.batch_ndim) for each in self.base.atoms())
        sizes = np.minimum(sizes * self.share, self._cap)
        if self.limit is None:
            return sizes, masses
        cap = np.where(np.isfinite(self.limit), self.limit, 0.0)
        beyond = np.where(cap > 0, self.base.survival(cap / self.share), 0.0)
        kept = np.where(lift(self.base.atoms()[0], 1, self.batch_ndim) <= self.limit / self.share, masses, 0.0)
        return join([sizes, cap[None]], 0, 1), join([kept, beyond[None]], 0, 1)

    def gross_mean_size(self) -> Array:
        return self.base.gross_mean_size()

    def mean_size(self) -> Array:
        return np.asarray(self.share * limited_mean(self.base, self._cap / self.share, self.batch_ndim))

    def phases(self) -> Phases | None:
        base = self.base.phases()
        if base is None or np.any(np.isfinite(self._cap)):
            return None
        base = base.lifted(self.batch_ndim)
        return Phases(base.initial, base.generator / self.share, base.exits / self.share)
