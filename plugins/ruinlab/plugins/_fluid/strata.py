"""A batch of processes cut into bands of levels, in each of which it is one fluid.

A value F(x), by phase, solves +-F' + generator F + reward = 0 in a band. It is an affine function that takes up the
reward, plus the band's layer times what comes in: the rising phases at its top, and the falling ones at its bottom.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ruinlab import Jumps, SizeLaw, SurplusProcess
from ruinlab.plugins._fluid.embedding import Fluid
from ruinlab.plugins._fluid.free import FirstPassage, Free
from ruinlab.plugins._kernels.layers import doubling, layer, stack
from ruinlab.plugins._kernels.products import apply, dot, inverse, product
from ruinlab.plugins._shared.motions import DIFFUSIVE, FALLING, RISING, STILL
from ruinlab.plugins.laws import Exponential
from ruinlab.toolkit import Array, cached_property, identity, join, lift


def grace_rate(process: SurplusProcess) -> Array | None:
    """An exponential grace period is a rate of ruin below 0."""
    phases = process.grace.phases() if isinstance(process.grace, SizeLaw) else None
    return phases.exits[0] if phases is not None and len(phases.exits) == 1 else None


@dataclass(frozen=True)
class Table:
    """The `edges` from the lowest up, and by [band, regime] the rules below the first and above each."""

    edges: Array
    drift: Array
    dividends: Array
    ruin_rate: Array
    capped: Array
    diffusive: Array

    @classmethod
    def of(cls, process: SurplusProcess) -> Table:
        count, ndim = process.regime_count, process.ndim

        def each(value: Any) -> Array:
            return join(
                [lift(one, 0, ndim)[None] for one in (value if isinstance(value, tuple) else [value] * count)], 0, 1
            )

        ceilings = np.minimum(*(each(np.inf if one is None else one) for one in (process.barrier, process.ceilings)))
        ends = [0.0, *(end for band in process.bands for end in (band.lower, band.upper)), *ceilings]
        distinct: list[Array] = []
        for end in (lift(end, 0, ndim) for end in ends if np.isfinite(end).any()):
            distinct += [end] * (not any(np.array_equal(end, other) for other in distinct))
        edges = np.sort(join([np.where(np.isfinite(end), end, 0.0)[None] for end in distinct], 0, 1), axis=0)
        edges = edges if process.floor is not None or process.grace is not None else np.maximum(edges, 0)
        rate = grace_rate(process)
        starts = np.concatenate([edges[:1] - np.inf, edges])[:, None]
        drift, dividends, ruin_rate = (
            process.premium + 0 * (starts > 0),
            np.zeros(()),
            (starts < 0) * (0.0 if rate is None else rate),
        )
        for band in process.bands:
            within = (starts >= band.lower) & (starts < band.upper)
            drift, dividends = (
                drift + within * (each(band.drift) - each(band.dividends)),
                dividends + within * each(band.dividends),
            )
            ruin_rate = ruin_rate + within * each(band.ruin_rate)
        drift, dividends, ruin_rate, capped = np.broadcast_arrays(drift, dividends, ruin_rate, starts >= ceilings)
        return cls(edges, drift, dividends, ruin_rate, capped, process.volatility > 0)

    @cached_property
    def motions(self) -> Array:
        """Above its ceiling a regime falls at once, and pays each unit of the way."""
        moving = np.where(self.drift > 0, RISING, np.where(self.drift < 0, FALLING, STILL))
        return np.where(self.capped, FALLING, np.where(self.diffusive, DIFFUSIVE, moving))

    @property
    def pattern(self) -> Array:
        """[entry, model]: equal for the models whose equations have the same form."""
        code = self.motions + 4 * self.capped + 8 * (self.drift < 0)
        return np.asarray(code.reshape(-1, code.shape[-1]))


@dataclass(frozen=True)
class Stratum:
    """The band from `low` to `high`, where None is no end. `capped` lists the regimes above their ceiling."""

    fluid: Fluid
    low: Any
    high: Any
    capped: list[int]

    @classmethod
    def of(cls, process: SurplusProcess, table: Table, band: int, delta: Any, reward: Array) -> Stratum:
        capped = table.capped[band].reshape(process.regime_count, -1)[:, 0]
        live = lift(~capped, 1, process.ndim)

        def while_live(streams: tuple[Jumps, ...]) -> tuple[Jumps, ...]:
            return tuple(replace(each, rates=each.rates * live) for each in streams) if capped.any() else streams

        rises = np.isin(table.motions[1:], (RISING, DIFFUSIVE)).any(axis=1).all()
        first = lift(np.eye(process.regime_count)[0], 1, process.ndim)
        # Every band needs a rising phase, and all must have the same streams.
        injections = process.injections or (
            () if rises and (table.motions[0] == RISING).any() else (Jumps(0 * first, first, Exponential(rate=1.0)),)
        )
        own = SurplusProcess(
            np.where(live, table.drift[band], -1.0),
            process.volatility * live,
            process.switching * live[:, None],
            process.initial,
            while_live(process.claims),
            while_live(injections),
        )
        fluid = Fluid(own, 0.0, extras=((delta + table.ruin_rate[band]) * live, reward))
        low, high = (table.edges[at] if 0 <= at < len(table.edges) else None for at in (band - 1, band))
        return cls(fluid, low, high, np.flatnonzero(capped).tolist())

    @cached_property
    def incoming(self) -> Array:
        """The phases whose values come in."""
        rising = np.arange(self.fluid.size) < self.fluid.rising
        return np.flatnonzero(np.where(rising, self.high is not None, self.low is not None))

    @cached_property
    def _affine(self) -> tuple[Array, Array]:
        fluid = self.fluid
        reward = fluid.claim_rates[:, -1]
        if not reward.any():
            return (lift(np.zeros(fluid.size), 1, fluid.ndim),) * 2
        capped = lift(np.isin(range(fluid.size), [fluid.phase_of(each) for each in self.capped]), 1, fluid.ndim)
        solver = inverse(np.where(capped[:, None], identity(fluid.size, fluid.ndim), fluid.generator[:, :-1]))
        slope, sides = (
            apply(solver, reward * capped),
            lift(np.where(np.arange(fluid.size) < fluid.rising, 1, -1), 1, fluid.ndim),
        )
        return apply(solver, -(sides * slope + reward) * ~capped), slope

    def particular(self, x: Any) -> Array:
        level, slope = self._affine
        return np.asarray(level + slope * (x - self.low) if self.capped else level)

    @cached_property
    def _passage(self) -> FirstPassage:
        """For an endless band. The lowest is turned upside down."""
        generator, r, n = self.fluid.generator, self.fluid.rising, self.fluid.size
        if self.low is None:
            generator, r = generator[np.ix_(np.r_[r:n, :r], np.r_[r:n, :r, n])], n - r
        return FirstPassage(generator, doubling(generator, r))

    @cached_property
    def sides(self) -> tuple[Array, Array]:
        """From what comes in to the values at the bottom, and at the top."""
        fluid = self.fluid
        r, unit = fluid.rising, identity(fluid.size, fluid.ndim)[:, self.incoming]
        through = (
            self._passage.returns
            if self.low is None or self.high is None
            else layer(fluid.generator, r, self.high - self.low)[:, :-1]
        )
        return join([through[:r], unit[r:]], 0, 2), join([unit[:r], through[r - fluid.size :]], 0, 2)

    def value(self, u: Any, start: Array, incoming: Array, doubt: Array) -> tuple[Array, Array]:
        """At a surplus in the band, from the law `start` of the regime; and its error from each input's `doubt`."""
        fluid, phases = self.fluid, self.fluid.start(start)
        x = np.clip(u, self.low, self.high)
        if self.high is None:
            law = Free(fluid, self._passage, phases).ruin_law(x - self.low)
        else:
            below, above = (layer(fluid.generator, fluid.rising, each) for each in (x - self.low, self.high - x))
            law = product(phases[None], stack(below, above, fluid.rising)[1][:, :-1])[0]
        particular = dot(phases, self.particular(x)) + fluid.claims_at_start(start)[-1]
        return dot(law, incoming) + particular, dot(np.abs(law), doubt) + 1e-15 * np.abs(particular)
