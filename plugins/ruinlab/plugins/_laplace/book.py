"""A batch of models as Markov-additive processes with no upward jumps, and their matrix exponent.

The states are the regimes and then the phases of the injections, which rise at unit speed and take no time. With
S_k the transform of the survival function of claim law k, and R_k its rates from state to state,

    K(s) = Q - delta D + s (C - sum of R_k S_k(s)) + s^2 V / 2,

where Q holds every change of state, D marks the regimes, and C and V are the premiums and variances.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ruinlab import SizeLaw, SurplusProcess
from ruinlab.plugins._kernels.products import batch_first, batch_last
from ruinlab.plugins._kernels.tiles import are_many
from ruinlab.plugins._laplace.claims import Claims, Detail
from ruinlab.plugins._laplace.laplace import Split
from ruinlab.plugins._laplace.rows import Memo, flat
from ruinlab.toolkit import SAME, Array, as_generator, cached_property, stationary_law


def summed_first(matrix: Array) -> Array:
    """The matrix with its row sums in place of its first column.

    The rows of Q sum to 0 and those of K nearly do. In these columns that holds exactly, and not by cancellation.
    """
    return np.concatenate([matrix.sum(axis=-1, keepdims=True), matrix[..., 1:]], axis=-1)


def unsummed(vectors: Array) -> Array:
    """From columns that solve a `summed_first` system to those that solve the plain one."""
    return np.concatenate([vectors[..., :1, :], vectors[..., 1:, :] + vectors[..., :1, :]], axis=-2)


@dataclass(frozen=True)
class Book:
    """Models whose regimes move alike, in a row. `regimes[state]` is the regime that a state is in or leads to."""

    process: SurplusProcess
    shape: tuple[int, ...]
    generator: Array
    premium: Array
    variance: Array
    regimes: Array
    claims: tuple[Claims, ...]
    memo: Memo = field(default_factory=Memo)

    @classmethod
    def of(cls, process: SurplusProcess, shape: tuple[int, ...], detail: Detail) -> Book:
        """`shape` is that of the models: it has length 1 along the axes of the arguments."""
        m, phases = process.regime_count, [each.phases for each in process.injections if each.phases is not None]
        n, count = m + sum(len(each.exits) for each in phases), int(np.prod(shape))
        moves, regimes = np.zeros((count, n, n)), np.eye(n, m) + np.zeros((count, 1, 1))
        moves[:, :m, :m], first = flat(process.switching, shape, 2), m
        for stream, law in zip(process.injections, phases, strict=True):
            own, to = slice(first, first + len(law.exits)), flat(stream.to, shape, 1)[:, None]
            moves[:, :m, own] = flat(stream.rates, shape, 1)[..., None] * flat(law.initial, shape, 1)[:, None]
            moves[:, own, own], moves[:, own, :m] = (
                flat(law.generator, shape, 2),
                flat(law.exits, shape, 1)[..., None] * to,
            )
            regimes[:, own], first = to, own.stop
        by_law: list[tuple[SizeLaw, Array]] = []
        for stream in process.claims:
            rates = next((rates for law, rates in by_law if law == stream.size), None)
            if rates is None:
                by_law.append((stream.size, rates := np.zeros((count, n, n))))
            rates[:, :m, :m] += flat(stream.rates, shape, 1)[..., None] * flat(stream.to, shape, 1)[:, None]
        generator = batch_first(as_generator(batch_last(sum((rates for _, rates in by_law), moves))))
        premium, variance = np.ones((count, n)), np.zeros((count, n))
        premium[:, :m], variance[:, :m] = flat(process.premium, shape, 1), flat(process.volatility, shape, 1) ** 2
        claims = tuple(Claims.of(law, rates, shape, detail) for law, rates in by_law)
        return cls(process, shape, generator, premium, variance, regimes, claims)

    @cached_property
    def deepened(self) -> Book:
        """The same models, with light tails followed to their end."""
        claims = tuple(replace(each, detail=replace(each.detail, deep=True)) for each in self.claims)
        return replace(self, claims=claims, memo=Memo())

    @property
    def size(self) -> int:
        return int(self.premium.shape[1])

    @cached_property
    def is_many_of_one_state(self) -> bool:
        """Whether kernels of its own pay: for one rising state and one law, in many books."""
        plain = self.size == len(self.claims) == 1 and bool(self.rising.all())
        return plain and are_many(laws=self.claims[0].count, models=len(self.premium))

    @cached_property
    def timed(self) -> Array:
        return np.arange(self.size) < self.process.regime_count

    @cached_property
    def diffusive(self) -> Array:
        return np.asarray(self.variance[0] > 0)

    @cached_property
    def rising(self) -> Array:
        """The states in which the surplus can reach a new height. K has as many roots on the right."""
        return np.asarray(self.diffusive | (self.premium[0] > 0))

    @cached_property
    def falling(self) -> Array:
        return np.asarray(~self.diffusive & (self.premium[0] < 0))

    @cached_property
    def slowness(self) -> Array:
        """1 / premium in the states that rise without diffusion, and 0 in the others."""
        return np.where(self.rising & ~self.diffusive, 1 / self.premium, 0.0)

    @cached_property
    def outflow(self) -> Array:
        """The rate of any event in each state."""
        own = self.generator - sum(each.rates for each in self.claims)
        return -np.diagonal(own, axis1=1, axis2=2)

    @cached_property
    def stationary(self) -> Array:
        return np.asarray(stationary_law(batch_last(self.generator)).T + np.zeros(self.premium.shape))

    @cached_property
    def drift(self) -> Array:
        return flat(self.process.drift, self.shape)

    @cached_property
    def profitable(self) -> Array:
        """Where K has a root at 0 without a discount. A loss within rounding counts as none."""
        return np.asarray(self.drift >= -SAME * (self.stationary * np.abs(self.premium)).sum(axis=1))

    @cached_property
    def typical(self) -> Array:
        """The size of the smallest kind of claim."""
        return np.asarray(np.min([2.0 ** each.profile.span.typical[each.owner] for each in self.claims], axis=0))

    @cached_property
    def rough(self) -> Array:
        return np.asarray(np.any([each.profile.rough[each.owner] for each in self.claims], axis=0))

    @cached_property
    def _summed(self) -> tuple[Array, Array, Array, list[Array]]:
        switching, unit = summed_first(self.generator), summed_first(np.eye(self.size))
        switching[..., 0] = 0
        rates = [summed_first(each.rates) for each in self.claims]
        return switching, self.premium[..., None] * unit, self.variance[..., None] * unit / 2, rates

    @cached_property
    def discounted(self) -> Array:
        """D, with its columns `summed_first`."""
        return summed_first(np.diag(self.timed * 1.0))

    def exponent(self, model: Array, s: Array, claims: Sequence[Split]) -> Exponent:
        """K without the discount, at points `s` with a row for each of `model`, given each law's transform there."""
        switching, premium, half, rates = self._summed
        switching, premium, half, *rates = (each[model, None] for each in (switching, premium, half, *rates))
        base, rest, slope = (
            sum(_scaled(rate, split[part]) for rate, split in zip(rates, claims, strict=True)) for part in range(3)
        )
        return Exponent(s[..., None, None], switching, premium, half, base, rest, slope)


def _scaled(rates: Array, transform: Array) -> Array:
    """A law that never strikes counts for nothing, even with an infinite mean."""
    return np.asarray(
        rates * transform[..., None, None]
        if rates.all()
        else np.where(rates != 0, rates * transform[..., None, None], 0)
    )


@dataclass(frozen=True)
class Exponent:
    """The terms of K(s) + delta D, with their columns `summed_first`. The claims' term is a `Split`."""

    s: Array
    switching: Array
    premium: Array
    half_variance: Array
    base: Any
    rest: Any
    slope: Any

    @cached_property
    def _gain(self) -> Array:
        return np.asarray((self.premium - self.base) - self.rest + self.s * self.half_variance)

    @property
    def value(self) -> Array:
        return np.asarray(self.switching + self.s * self._gain)

    @property
    def derivative(self) -> Array:
        return np.asarray(self._gain + self.s * (self.half_variance - self.slope))

    @property
    def jumps(self) -> Array:
        """Without the premium and the diffusion."""
        return np.asarray(self.switching - self.s * (self.base + self.rest))

    @property
    def size(self) -> Array:
        """The size of the terms whose rounding changes with s."""
        varying = np.abs(self.premium - self.base) + np.abs(self.rest) + np.abs(self.s) * self.half_variance
        return np.asarray(np.abs(self.switching) + np.abs(self.s) * varying)
