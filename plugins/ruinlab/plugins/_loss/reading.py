"""What the loss needs to know of its claim laws, and the bound below the loss that follows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ruinlab.plugins._laplace.claims import Claims
from ruinlab.plugins._laplace.laplace import Split
from ruinlab.plugins._laplace.rows import flat
from ruinlab.plugins._loss.exponent import Losses
from ruinlab.toolkit import Array, cached_property

DAMPING = 20.0
# The values of s that are tried in Chernoff's bound, times the scale of the loss.
TRIALS = 2.0 ** np.arange(8, -24, -2)
# The loss is below its floor with a chance of exp(-this).
_UNLIKELY = 50.0
# The readings cap the claims, so the floor must hold without the size of any one claim, whose change of regime may
# bring a gain. It does if it holds when claims are 0 with this chance.
_WAIVED = 1e-9


class Line(NamedTuple):
    """A transform at the nodes of a series. Its faults may `shift` the law of the loss, and add `noise` to a chance."""

    transform: Split
    shift: Array
    noise: Array | float


@dataclass(frozen=True)
class Reading(ABC):
    """A way to the transforms of the claims' survival functions. It serves series of these `lengths`.

    If it has its `own_means`, they have the same faults as the transforms, and a shift cancels in a tail mean.
    """

    losses: Losses
    lengths: ClassVar[tuple[int, ...]]
    own_means: ClassVar[bool]
    few_claims: ClassVar[float] = -1

    @abstractmethod
    def typical(self, claims: Claims) -> Array:
        """For each distinct law, a size not far from its median."""

    @abstractmethod
    def at_trials(self, claims: Claims, scale: Array) -> Array:
        """[cell, k]: the transform at TRIALS / scale, or a little less; NaN where the law cannot be read."""

    @abstractmethod
    def on_line(self, claims: Claims, count: Array, rows: Array, period: Array, terms: int) -> Line:
        """For a law of which each cell expects `count` claims."""

    @abstractmethod
    def mean_size(self, claims: Claims) -> tuple[Array, Array]:
        """For each distinct law: the mean that goes with the transforms, and how far it may be from that."""

    @cached_property
    def outgo(self) -> Array:
        """The expected claims, and their error."""
        total = np.zeros((2, len(self.losses.t)))
        for claims, count in zip(self.losses.claims, self.losses.counts, strict=True):
            total += np.where(count > 0, count * np.array(self.mean_size(claims))[:, claims.owner], 0.0)
        return total

    @cached_property
    def floor(self) -> tuple[Array, Array]:
        """A loss that is all but never undercut, by Chernoff's bound P(L <= x) <= exp(s x) E[exp(-s L)].

        Also _UNLIKELY / s at the best s, which is about ten standard deviations of the loss, large claims left out.
        Where the claims are few and only premiums come in, the floor is the loss without a claim, and s is infinite.
        """
        losses = self.losses
        few = np.full(len(losses.t), not losses.process.injections) & (sum(losses.counts) <= self.few_claims)
        if np.count_nonzero(losses.process.volatility):
            few &= ~losses.variance.any(axis=1)
        plain = losses.premium.max(axis=1) * -losses.t, np.zeros(len(few))
        return plain if np.count_nonzero(few) == len(few) else tuple(np.where(few, plain, self._bound()))

    def _bound(self) -> tuple[Array, Array]:
        losses, scale = self.losses, self._scale()
        s, nothing = TRIALS / scale[:, None], np.zeros((1, 1))
        splits = [Split(self.at_trials(each, scale) * (1 - _WAIVED), nothing, nothing) for each in losses.claims]
        bounds = np.fmax((-_UNLIKELY - losses.log_transform(slice(None), s, splits)[0].real) / s, -np.inf)
        return bounds.max(axis=1), _UNLIKELY * scale / TRIALS[bounds.argmax(axis=1)]

    def _scale(self) -> Array:
        """A power of two near the spread of the ordinary loss. Claims much rarer than others have no say in it."""
        losses = self.losses
        scale = np.sqrt(losses.variance.max(axis=1) * losses.t)
        frequent = np.minimum(np.maximum.reduce(losses.counts, initial=0.0), 10)
        for claims, count in zip(losses.claims, losses.counts, strict=True):
            scale += self.typical(claims)[claims.owner] * np.sqrt(1 + count) * np.fmin(count / frequent, 1) ** 4
        for stream in losses.process.injections:
            scale += flat(stream.size.mean_size(), losses.shape)
        if not scale.all():
            income = np.abs(losses.premium).max(axis=1) * losses.t
            scale = np.where(scale > 0, scale, income + (income == 0))
        return np.asarray(2.0 ** np.frexp(scale)[1])
