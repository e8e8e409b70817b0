"""A mixture of other laws."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Annotated

import numpy as np

from ruinlab import Condition, Law, Phases, SizeLaw, Vector
from ruinlab.plugins._shared.checks import check_length, normalised, sums_to_one
from ruinlab.plugins.laws._arguments import for_any_numbers
from ruinlab.toolkit import NON_NEGATIVE, Array, join, lift


class Mixture(SizeLaw):
    """One of the `components`, chosen by the `weights`. It is phase-type when all its components are."""

    law = "mixture"
    example = {
        "weights": [0.5, 0.5],
        "components": [{"law": "exponential", "mean": 1}, {"law": "erlang", "shape": 2, "rate": 2}],
    }
    meanings = {"weights": "The chance of each component", "components": "A list of laws"}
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

    @for_any_numbers(1.0)
    def survival(self, x: Array) -> Array:
        return self._average(lambda law: law.survival(x))

    @for_any_numbers(0.0)
    def density(self, x: Array) -> Array:
        return self._average(lambda law: law.density(x))

    def mean_size(self) -> Array:
        return self._average(lambda law: law.mean_size())

    def gross_mean_size(self) -> Array:
        return self._average(lambda law: law.gross_mean_size())

    def priced_cession(self) -> tuple[Array, Array]:
        return self._average(lambda law: law.priced_cession()[0]), self._average(lambda law: law.priced_cession()[1])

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
