"""A claim under a franchise."""

from __future__ import annotations

import numpy as np

from ruinlab import Law, NonNegative, SizeLaw
from ruinlab.plugins._shared.limited import limited_mean
from ruinlab.toolkit import Array, lift


class Franchised(SizeLaw):
    """The whole `base` claim if it exceeds the `franchise`, and otherwise 0. It is a step of `Retained`."""

    law = "franchised"
    base: Law
    franchise: NonNegative

    def survival(self, x: Array) -> Array:
        return self.base.survival(np.maximum(x, self.franchise))

    def density(self, x: Array) -> Array:
        return np.where(x > self.franchise, self.base.density(x), 0.0)

    def inverse_survival(self, probability: Array) -> Array:
        paid = probability < self.base.survival(np.asarray(self.franchise))
        return np.where(paid, self.base.inverse_survival(probability), 0.0)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        claims = self.base.sample(rng, count)
        return np.where(claims > self.franchise, claims, 0.0)

    def tail_rate(self) -> Array:
        return self.base.tail_rate()

    def atoms(self) -> tuple[Array, Array]:
        sizes, masses = (lift(each, 1, self.batch_ndim) for each in self.base.atoms())
        return sizes + 0 * self.franchise, np.where(sizes > self.franchise, masses, 0.0)

    def _unpaid(self) -> Array:
        below = limited_mean(self.base, np.asarray(self.franchise), self.batch_ndim)
        return np.asarray(below - self.franchise * self.base.survival(np.asarray(self.franchise)))

    def mean_size(self) -> Array:
        return np.asarray(self.base.mean_size() - self._unpaid())

    def gross_mean_size(self) -> Array:
        return np.asarray(self.base.gross_mean_size() - self._unpaid())

    def priced_cession(self) -> tuple[Array, Array]:
        return self.base.priced_cession()
