"""First passage of a fluid with nothing above it.

`returns` is the papers' A (Psi in fluid queues), `descent` is U, and `ascent` is Ng and Yang's reversed K.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ruinlab.plugins._fluid.embedding import Fluid
from ruinlab.plugins._kernels.exponential import advance, advance_and_sum, sandwich_up_to
from ruinlab.plugins._kernels.products import product, with_leak
from ruinlab.toolkit import Array, as_generator, cached_property, join

_ALLOWED_DRIFT = 5e-10


@dataclass(frozen=True)
class FirstPassage:
    """`law[i]` is the law of the falling phase at the first return from rising phase i, and last, of no return.

    `slack` bounds the error of the descent rates, for a method that can lose digits.
    """

    generator: Array
    law: Array
    slack: Array | None = None

    @property
    def rising(self) -> int:
        return len(self.law)

    @property
    def returns(self) -> Array:
        return self.law[:, :-1]

    @property
    def turns(self) -> Array:
        """W = Q-+: the rates from falling into rising phases."""
        return self.generator[self.rising :, : self.rising]

    @cached_property
    def descent(self) -> Array:
        """U = Q-- + W A: the generator of the phase at each new low, as the low goes down."""
        rates = product(self.turns, self.law)
        rates += self.generator[self.rising :, self.rising :]
        return as_generator(rates, in_place=True)

    @cached_property
    def ascent(self) -> Array:
        """N = Q++ + A W. exp(N x) counts the upcrossings of the level x above the start, before the first return."""
        return with_leak(self.generator[: self.rising, : self.rising] + product(self.returns, self.turns))

    def trusted(self, values: Array, distance: Any) -> Array:
        return values if self.slack is None else np.where(self.slack * distance <= _ALLOWED_DRIFT, values, np.nan)


class Method(Protocol):
    """How a solver finds what the formulas are built on. It marks a model that it cannot do with NaN."""

    def first_passage(self, generator: Array, rising: int) -> FirstPassage: ...

    def layer(self, generator: Array, rising: int, thickness: Any) -> Array: ...

    def returns_below(self, generator: Array, thickness: Any, returns: Array) -> Array: ...

    def blur(self, events: Array) -> Array:
        """By how many units in the last place rounding moves a discount that tells after so many events."""


@dataclass(frozen=True)
class Free:
    """A fluid on the half line, started by the law `start` over its phases."""

    fluid: Fluid
    passage: FirstPassage
    start: Array

    @cached_property
    def ladder(self) -> Array:
        """a [A; I]: the law of the phase in which the surplus first falls below its start."""
        r = self.fluid.rising
        return np.asarray(self.start[r:] + product(self.start[None, :r], self.passage.returns)[0])

    def ruin_law(self, u: Any) -> Array:
        """a [A; I] exp(U u): the discounted law of the falling phase at ruin."""
        return self.passage.trusted(advance(self.ladder[None], self.passage.descent, u)[0], u)

    def at_ruin(self, u: Any, weights: Array) -> Array:
        return self.passage.trusted(advance_and_sum(self.ladder, self.passage.descent, u, weights), u)

    def crossings(self, u: Any, x: Any) -> Array:
        """n(u, x): the discounted number of times that each phase crosses the level x before ruin.

        Upwards, n+ = a+ exp(N (x - u)) for x >= u, plus the integral of a [A; I] exp(U (u - z)) W exp(N (x - z)) over
        the lows z < min(u, x). Downwards, n- = n+ A, plus a [A; I] exp(U (u - x)) for x < u.
        """
        passage, first = self.passage, self.start[None, : self.fluid.rising]
        # Each new low between 0 and min(u, x) starts an excursion that may reach x.
        reaching = product(self.ladder[None], self._excursions(u)) + first
        up, direct = advance(reaching, passage.ascent, np.maximum(x - u, 0)), 0.0
        if np.any(below := x < u):
            at_x = self.ruin_law(np.maximum(u - x, 0))
            up = np.where(below, product(at_x[None], self._excursions(np.minimum(x, np.max(u)))), up)
            direct = at_x * below
        return passage.trusted(join([up[0], product(up, passage.returns)[0] + direct], 0, 1), np.maximum(u, x))

    def _excursions(self, height: Any) -> Array:
        return sandwich_up_to(self.passage.descent, self.passage.turns, self.passage.ascent, height)
