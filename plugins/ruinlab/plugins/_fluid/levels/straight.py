"""A slab in which the fluid is the same at every level."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ruinlab.plugins._fluid.embedding import Fluid
from ruinlab.plugins._fluid.free import FirstPassage, Method
from ruinlab.plugins._fluid.levels.rewards import ByDepth
from ruinlab.plugins._fluid.methods import surely_returns
from ruinlab.plugins._kernels.exponential import norm
from ruinlab.plugins._kernels.layers import capped, doubling, from_top
from ruinlab.plugins._kernels.products import exit_or_trap, inverse, product
from ruinlab.toolkit import Array, cached_property, join, lift

_RARE = 1e-250
# Doubling leaves less than this of an escape that never happens.
_NO_ESCAPE = 1e-22
# A chance of escape below the first is checked against the drift, and below the second it cannot be divided by.
_DOUBTFUL_ESCAPE, _LOST_ESCAPE = 1e-12, 1e-14


def endless_returns(rates: Array, r: int, by_depth: ByDepth | None = None) -> Array:
    """The law of returning from a fluid with nothing above it.

    The reward before a return is h = (-N) ** -1 (g+ + A g-), for the ascent N. With the chance e of no return,
    -N e = k+ + A k- for the killing k, which gives h / e without a subtraction.
    """
    n = len(rates)
    passage = FirstPassage(rates[:, : n + 1], doubling(rates[:, : n + 1], r))
    law = passage.law
    if not np.iscomplexobj(law) and (rare := (law[:, -1] < _DOUBTFUL_ESCAPE) & ~rates[:, n].any(axis=0)).any():
        law[:, -1] *= ~(rare & ((law[:, -1] < _NO_ESCAPE) | surely_returns(passage.generator, r)))
    if rates.shape[1] == n + 1:
        return law
    sources = rates[:r, n:] + product(passage.returns, rates[r:, n:])
    ascent, gone = passage.ascent[:, :r], law[:, -1:]
    reward = gone * exit_or_trap(join([ascent * np.swapaxes(gone, 0, 1), sources], 1, 2), 1)[:, 1:]
    if (sure := np.abs(gone).min(axis=(0, 1)) < _LOST_ESCAPE).any():
        visits = inverse(-ascent)
        reward = np.where(
            sure, np.where(norm(visits) * norm(rates[:, :n]) < 1e6, product(visits, sources[:, 1:]), np.nan), reward
        )
    return join([law, reward if by_depth is None else by_depth(passage.ascent, reward)], 1, 2)


def returns_from_below(fluid: Fluid, by_depth: ByDepth | None) -> Array:
    """For a fluid with nothing below it: from each falling phase, over the rising ones."""
    n, r = fluid.size, fluid.rising
    turned = np.r_[r:n, :r]
    return endless_returns(fluid.rates[np.ix_(turned, np.r_[turned, n : fluid.rates.shape[1]])], n - r, by_depth)


def bottomless(returns: Array, r: int) -> Array:
    """The law of returning from below, as a layer that nothing leaves at the bottom."""
    layer = np.zeros_like(returns, shape=(r + len(returns), len(returns) + returns.shape[1], *returns.shape[2:]))
    layer[r:, :r], layer[r:, r + len(returns) :] = returns[:, :r], returns[:, r:]
    return layer


def is_shut(layer: Array, returns: Array) -> Array:
    """Where a surplus at the top of a layer all but never gets through it, ends, or earns."""
    r, n = len(returns), len(layer)
    leaving = np.abs(product(returns[:, : n - r], layer[r:, r:])).sum(axis=(0, 1))
    return np.asarray(leaving + np.abs(returns[:, n - r :]).sum(axis=(0, 1)) < _RARE)


def valued(law: Array, falling: Array) -> Array:
    """The values of the rows of a law, from those of the `falling` phases."""
    values = product(law[:, : len(falling)], falling)
    return values + lift(law[:, -1:], 2, values.ndim - 2) if law.shape[1] > len(falling) + 1 else values


def started(fluid: Fluid, start: Array, by_phase: Callable[[slice], Array]) -> Array:
    """The rows of the phases mixed by the laws `start` of the regime. Any reward so far joins the last column."""
    first = product(start, fluid.starts)
    used = np.flatnonzero(first[:, : fluid.size].any(axis=(0, *range(2, first.ndim))))
    phases = slice(int(used[0]), int(used[-1]) + 1) if len(used) else slice(0, 1)
    weights, rows = first[:, phases], by_phase(phases)
    mixed = rows if weights.size == 1 and weights.item() == 1 else product(weights, rows)
    if fluid.earns and first[:, -1].any():
        mixed[:, -1] += lift(first[:, -1], 1, mixed.ndim - 2)
    return mixed


@dataclass(frozen=True)
class Straight:
    """From `low` to `high`, where None is no end. An endless bottom has its law of returning in `floor`.

    With `thins`, a slab so thick that leaving it underflows is made thinner: the phase in which it is left has long
    stopped depending on that.
    """

    fluid: Fluid
    method: Method
    low: Any
    high: Any
    discounted: bool
    thins: bool
    floor: Array | None = None

    @cached_property
    def top_returns(self) -> Array:
        return endless_returns(self.fluid.rates, self.fluid.rising)

    def _layer(self, returns: Array, thickness: Any) -> Array:
        rates, r = self.fluid.rates, self.fluid.rising
        layer = self.method.layer(rates, r, thickness)
        for _ in range(64 * (self.thins and self._may_trap(returns))):
            if not (distant := is_shut(layer, returns)).any():
                break
            thickness = np.where(distant, thickness / 2, thickness)
            layer = self.method.layer(rates, r, thickness)
        return layer

    def _may_trap(self, returns: Array) -> bool:
        killed = returns[:, self.fluid.size - self.fluid.rising]
        return not self.discounted and bool((np.abs(killed) < _RARE).any())

    def _layer_below(self, returns: Array, x: Any) -> Array:
        if self.floor is not None:
            return bottomless(self.floor, self.fluid.rising)
        return self._layer(returns, x - self.low)

    def descend(self, returns: Array) -> tuple[Array, Array]:
        """As `capped`."""
        return (returns, returns) if self.high is None else capped(self._layer_below(returns, self.high), returns)

    def laws(self, x: Any, start: Array, returns: Array) -> Array:
        """The law of leaving at the bottom from the level x."""
        x = x if self.high is None or np.all(x <= np.min(self.high)) else np.minimum(x, self.high)
        x = x if self.low is None or np.all(x >= np.max(self.low)) else np.maximum(x, self.low)
        if self._may_trap(returns):
            returns = returns if self.high is None else capped(self._layer(returns, self.high - x), returns)[0]
            return started(self.fluid, start, capped(self._layer_below(returns, x), returns)[1].__getitem__)
        if self.high is not None:
            returns = self.method.returns_below(self.fluid.rates, self.high - x, returns)
        return started(self.fluid, start, partial(from_top, self._layer_below(returns, x), returns))
