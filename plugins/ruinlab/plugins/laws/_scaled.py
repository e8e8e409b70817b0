"""A claim law in other money."""

from __future__ import annotations

from typing import Any

import numpy as np

from ruinlab import Law, Phases, Positive, SizeLaw
from ruinlab.plugins.laws._arguments import for_any_numbers
from ruinlab.plugins.laws._phase_type import Exponential
from ruinlab.toolkit import Array, lift


class Scaled(SizeLaw):
    """`factor` times a claim of the law `claim`."""

    law = "scaled"
    example = {"claim": {"law": "pareto", "shape": 3, "scale": 2}, "factor": 1.1}
    meanings = {"claim": "The law before it is scaled", "factor": "What each claim is multiplied by"}
    claim: Law
    factor: Positive

    @for_any_numbers(1.0)
    def survival(self, x: Array) -> Array:
        return self.claim.survival(x / self.factor)

    @for_any_numbers(0.0)
    def density(self, x: Array) -> Array:
        return np.asarray(self.claim.density(x / self.factor) / self.factor)

    @for_any_numbers(np.nan)
    def inverse_survival(self, probability: Array) -> Array:
        return np.asarray(self.claim.inverse_survival(probability) * self.factor)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return np.asarray(self.claim.sample(rng, count) * self.factor)

    def mean_size(self) -> Array:
        return np.asarray(self.claim.mean_size() * self.factor)

    def gross_mean_size(self) -> Array:
        return np.asarray(self.claim.gross_mean_size() * self.factor)

    def priced_cession(self) -> tuple[Array, Array]:
        mean, cost = self.claim.priced_cession()
        return mean * self.factor, cost * self.factor

    def tail_rate(self) -> Array:
        return np.asarray(self.claim.tail_rate() / self.factor)

    def tail_transform(self, rate: float) -> float:
        return float(self.claim.tail_transform(float(rate * self.factor)) * self.factor)

    def atoms(self) -> tuple[Array, Array]:
        sizes, masses = (lift(each, 1, self.batch_ndim) for each in self.claim.atoms())
        return sizes * self.factor, masses + 0 * self.factor

    def phases(self) -> Phases | None:
        if (phases := self.claim.phases()) is None:
            return None
        phases = phases.lifted(self.batch_ndim)
        return Phases(phases.initial, phases.generator / self.factor, phases.exits / self.factor)


def scaled(law: SizeLaw, factor: Any) -> SizeLaw:
    """For bound values. An exponential law stays one, since some solvers know no other."""
    if type(law) is Exponential:
        return law.replace_bound(**({"rate": law.rate / factor} if law.mean is None else {"mean": law.mean * factor}))
    if isinstance(law, Scaled):
        return law.replace_bound(factor=law.factor * factor)
    return Scaled.model_construct(claim=law, factor=factor)
