"""A slab in which the drift or the reward changes with the level, on panels that adapt to the values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from ruinlab.plugins._fluid.embedding import Fluid
from ruinlab.plugins._fluid.levels.elements import Elements
from ruinlab.plugins._fluid.levels.rewards import RewardProcess
from ruinlab.plugins._fluid.levels.straight import endless_returns
from ruinlab.toolkit import Array, cached_property, diagonal, lift

TERMS, FEWER_TERMS = 12, 10
_GROWTH, _FIRST_WIDTH, _FIRST_REACH = 3.5, 4.0, 40.0
_MOST_PANELS = 1200
_NARROWEST = 1e-12
# Values below this share of the largest need no digits, and panels count as resolved once their doubt is below that.
_SLIGHT, _RESOLVED = 1e-6, 1e-4


def _widening(first: Array, whole: Array) -> Array:
    """Distances that grow from about `first` to `whole`, by the same number of steps for each model."""
    ratio = np.nan_to_num(np.maximum(whole / first, 1.0), nan=1.0, posinf=1.0)
    steps = int(np.ceil(np.log(ratio.max()) / np.log(_GROWTH)))
    return np.asarray(whole * np.maximum(ratio, 1.5**steps) ** lift(np.linspace(0, -1, steps + 1)[::-1], 1, whole.ndim))


@dataclass(frozen=True)
class Curved:
    """From `low` to `high`. If that is None the panels end where the values no longer change, under a frozen fluid."""

    rewarded: RewardProcess
    band: int
    fluid: Fluid
    low: Array
    high: Array | None
    panels: Elements

    @classmethod
    def of(cls, rewarded: RewardProcess, band: int, u: Any, models: int) -> Curved:
        rules = rewarded.rules
        low, high = rules.edges[band - 1], rules.edges[band] if band < len(rules.edges) else None
        fluid = rewarded.fluid(band, rules.middle(band), earning=False)
        shape = np.broadcast_shapes(low.shape, () if high is None else high.shape, (models,))
        breaks = lift(np.array(rewarded.payoff.breaks), 1, low.ndim)
        if high is None:
            reach = _most(np.maximum(_reach(rewarded, band), u - low), shape)
            first = _FIRST_WIDTH * _finest(rewarded.fluid(band, low + reach / 2, earning=False), shape)
            faces = np.concatenate([low + np.zeros((1, *shape)), low + _widening(first, 1.25 * reach)])
            faces = np.concatenate([faces, np.maximum(breaks, faces[:1])])
        else:
            away = _widening(_FIRST_WIDTH * _finest(fluid, shape), (high - low) / 2 + np.zeros(shape))
            faces = np.concatenate([low + 0 * away[:1], low + away, high - away[:-1], high + 0 * away[:1]])
            faces = np.concatenate([faces, np.clip(breaks, faces[:1], faces[-1:])])
        return cls(
            rewarded, band, fluid, low, high, Elements.on(rewarded, band, np.sort(faces, axis=0), TERMS, fluid.rising)
        )

    def unsolved(self) -> Curved:
        return replace(self, panels=replace(self.panels, inside=np.zeros(0)))

    def with_terms(self, rewarded: RewardProcess, terms: int) -> Curved:
        panels = Elements.on(rewarded, self.band, self.panels.faces, terms, self.fluid.rising)
        return replace(self, rewarded=rewarded, panels=panels)

    @cached_property
    def top_returns(self) -> Array:
        return endless_returns(self.rewarded.fluid(self.band, self.panels.faces[-1]).rates, self.fluid.rising)

    def fluid_at(self, x: Array) -> Fluid:
        """For a start at x. Only a regime that stands still earns anything before it moves."""
        middle, still = self.rewarded.rules.middle(self.band), not self.rewarded.rules.motions(self.band).all()
        return self.rewarded.fluid(self.band, x, moving_as_at=middle) if still else self.fluid

    def _turns_at(self, x: Array) -> Array:
        rule = self.rewarded.rules.between[self.band]
        return _most(((rule.slope != 0)[:, None] & (rule.drift(x) == 0)).any(axis=0), x.shape)

    def _doubts(self, coefficients: Array, u: Array, least: Array) -> Array:
        """Each panel's share in the relative error, from its last coefficients.

        Where only the faces matter that counts squared, but against the smaller face. Where a drift turns or a reward
        may jump it counts in full, but by the chance of an event within the panel.
        """
        faces, width = self.panels.faces, np.diff(self.panels.faces, axis=0)
        sizes = np.abs(coefficients[:, 0]) + np.abs(coefficients[:, 1])
        largest, (even, odd) = sizes.max(axis=0), (coefficients[:, first::2].sum(axis=1) for first in (0, 1))
        smaller_face = np.minimum(np.abs(even - odd).max(axis=0), np.abs(even + odd).max(axis=0))
        tail = (np.abs(coefficients[:, -2:]).sum(axis=1) / np.maximum(sizes, np.maximum(_SLIGHT * largest, least))).max(
            axis=0
        ) / 4
        at_faces = _most(10 * tail**2 * np.clip(largest / np.maximum(smaller_face, least), 1, 1e8), width.shape)
        tail, holds = (
            _most(tail, width.shape),
            _most((faces[:-1] <= u) & (u <= faces[1:]) & (u > faces[0]), width.shape),
        )
        rough = self._turns_at(faces[:-1]) | self._turns_at(faces[1:]) | (self.rewarded.payoff.source is not None)
        chance = np.minimum(1, width / _finest(self.rewarded.events, width.shape[1:], jumps=True))
        doubts = np.maximum(at_faces * np.where(rough, chance, 1.0), tail * np.where(holds, 1.0, chance * rough))
        return np.where(
            width > _NARROWEST * np.maximum(np.abs(faces[1:]), _NARROWEST * (faces[-1] - faces[0])), doubts, 0.0
        )

    def _unsettled(self, coefficients: Array, u: Array, least: Array) -> Array:
        """The relative change over the upper half of an endless slab's panels, or 1 if they end below u."""
        end = self.panels.faces[-1]
        last, before = (self.panels.at(coefficients, each) for each in (end, (self.low + end) / 2))
        change = np.abs(last - before).max(axis=0) / np.maximum(np.abs(last).max(axis=0), least)
        return _most(np.where(u > end, 1.0, change), end.shape)

    def improved(self, coefficients: Array, u: Array, least: Array, aim: float) -> tuple[Curved | None, Array]:
        """On better panels, or None if there are none; and the worst doubt. Values below `least` need no digits."""
        panels, faces = self.panels, self.panels.faces
        doubts = np.nan_to_num(self._doubts(coefficients, u, least))
        unsettled = np.zeros(()) if self.high is not None else np.nan_to_num(self._unsettled(coefficients, u, least))
        if count := max(min(int((doubts > aim).sum(axis=0).max()), _MOST_PANELS - len(faces)), 0):
            which = np.argsort(-doubts, axis=0, kind="stable")[:count]
            lows, highs = (np.take_along_axis(each, which, 0) for each in (faces[:-1], faces[1:]))
            share = 0.5 + 0.3 * self._turns_at(highs) - 0.3 * self._turns_at(lows)
            panels = panels.split(self.rewarded, self.band, which, lows + (highs - lows) * share)
        # Rough panels leave noise at the top, which no extension would settle.
        goes_on = (unsettled > aim) & ((doubts.max(axis=0) < _RESOLVED) | (unsettled == 1))
        if goes_on.any() and len(faces) < _MOST_PANELS:
            panels = panels.extended(self.rewarded, self.band, (self.low + 2 * (faces[-1] - self.low))[None])
        return None if panels is self.panels else replace(self, panels=panels), np.maximum(
            doubts.max(axis=0), unsettled
        )


def _most(values: Array, shape: tuple[int, ...]) -> Array:
    """The largest over the axes along which `shape` has no length."""
    values = lift(values, 0, len(shape))
    return np.broadcast_to(
        values.max(axis=tuple(at for at, size in enumerate(shape) if size == 1), keepdims=True), shape
    )


def _finest(fluid: Fluid, shape: tuple[int, ...], jumps: bool = False) -> Array:
    """The shortest distance over which a phase lasts."""
    rates = np.abs(diagonal(fluid.generator))
    return np.asarray(1 / _most((rates[fluid.process.regime_count :] if jumps else rates).max(axis=0), shape))


def _reach(rewarded: RewardProcess, band: int) -> Array:
    """Far enough above the start of an endless band that interest has turned every drift upwards, where it can."""
    process, rule, low = rewarded.rules.process, rewarded.rules.between[band], rewarded.rules.edges[band - 1]
    outgo = sum(each.rates * each.size.mean_size() for each in process.claims)
    loss, slope = outgo - rule.drift(low), np.maximum(rule.slope, 0)
    turns = np.where(slope > 0, loss / slope, 0.0).max(axis=0)
    mean_slope = (process.stationary * slope).sum(axis=0)
    on_average = np.where(mean_slope > 0, (process.stationary * loss).sum(axis=0) / mean_slope, 0.0)
    spread = np.where(slope > 0, process.volatility / np.sqrt(slope), 0.0).max(axis=0)
    sizes = [each.phases.times().sum(axis=1).max(axis=0) for each in process.streams if each.phases is not None]
    scale = reduce(np.maximum, sizes, spread / 4)
    return np.asarray(2 * np.maximum(np.maximum(turns, on_average), 0) + _FIRST_REACH * np.where(scale > 0, scale, 1.0))
