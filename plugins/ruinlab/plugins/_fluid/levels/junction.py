"""The edge between two slabs, or between a slab and the floor or the lid.

From an edge a regime rises, or else falls, or else waits for its next event. A jump passes through, or is paid where
nothing lies beyond. A diffusion keeps its value and its slope; at a lid or a bailout that slope is the worth of a unit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ruinlab.plugins._fluid.embedding import Fluid
from ruinlab.plugins._fluid.levels.rewards import RewardProcess
from ruinlab.plugins._kernels.products import exit_or_trap, product
from ruinlab.toolkit import Array, cached_property, identity, join, lift

# A diffusion stops at a target as if that were worth this many of its falls. 1 less this is exact.
_AT_ONCE = 2.0**48


def _of_first(values: Array) -> Array:
    return values.reshape(len(values), -1)[:, 0]


def _replaced(rows: Array, index: Array, new: Array) -> Array:
    if not len(index):
        return rows
    order = np.arange(len(rows))
    order[index] = len(rows) + np.arange(len(index))
    return np.asarray(join([rows, new], 0, 2)[order])


@dataclass(frozen=True)
class Junction:
    """The states are the regimes, the injection phases and the claim phases. `lower` is None under a bailout.

    Rows are first built over the states that `stay`, the falling phases below, being killed, and the reward.
    """

    rewarded: RewardProcess
    edge: int
    lower: Fluid | None
    upper: Fluid | None

    @cached_property
    def _ways(self) -> tuple[Array, Array]:
        """Which states go up from the edge, and which go down."""
        rules, events = self.rewarded.rules, self.rewarded.events
        level, count = rules.edges[self.edge], rules.process.regime_count
        below, above = (_of_first(each.drift(level)) for each in rules.between[self.edge : self.edge + 2])
        diffusive, jumps = _of_first(rules.process.volatility) > 0, np.arange(count, events.size) < events.rising
        up = np.append((above > 0) & ~diffusive, jumps) & (self.upper is not None)
        down = np.append((below < 0) | diffusive, ~jumps) & ~up & (self.lower is not None)
        return up, down

    @cached_property
    def is_open(self) -> bool:
        """Whether every phase passes unchanged."""
        lower, upper = self.lower, self.upper
        if lower is None or upper is None or lower is upper:
            return lower is upper
        if lower.rising != upper.rising or not np.array_equal(lower.states, upper.states):
            return False
        if len(upper.diffusive_rises) and not (self.edge == 0 and self.rewarded.rules.floored):
            return False
        moving = np.delete(upper.states, upper.diffusive_rises)
        return bool(np.logical_or(*self._ways)[moving[moving >= 0]].all())

    @property
    def _is_target(self) -> bool:
        return self.upper is None and self.rewarded.rules.reached is not None

    @cached_property
    def _stay(self) -> Array:
        stay = ~np.logical_or(*self._ways)
        stay[: self.rewarded.rules.process.regime_count] |= self._is_target
        return np.flatnonzero(stay)

    @cached_property
    def _units(self) -> Array:
        falling = 0 if self.lower is None else self.lower.size - self.lower.rising
        return identity(len(self._stay) + falling + 1 + self.rewarded.earns, self.rewarded.events.ndim)

    @property
    def _killed(self) -> Array:
        return np.asarray(self._units[-1 - self.rewarded.earns])

    def _reward(self, amounts: Array) -> Array:
        return np.asarray(amounts[:, None] * self._units[-1] * self.rewarded.earns)

    @cached_property
    def _falls(self) -> Array:
        """The row of each state that can fall into the slab below."""
        rows = np.zeros((self.rewarded.events.size, *self._units.shape[1:]))
        if self.lower is not None:
            falling = self.lower.states[self.lower.rising :]
            rows[falling] = self._units[len(self._stay) + np.arange(len(falling))]
        return rows

    def _fall_rates(self, band: int) -> Array:
        """By regime; 1 for those that do not diffuse there."""
        fluid = self.rewarded.fluid(band, self.rewarded.rules.edges[self.edge], earning=False)
        ones = lift(np.ones((fluid.process.regime_count, 1)), 2, fluid.ndim)
        return _replaced(ones, fluid.states[fluid.diffusive_rises], fluid.fall_rates[:, None])[:, 0]

    def _staying(self, states: Array, rises: Array) -> Array:
        """The rates out of the states that stay."""
        rewarded, stay, rules = self.rewarded, self._stay, self.rewarded.rules
        count, generator = rules.process.regime_count, rewarded.events.generator[stay]
        regimes = stay[stay < count]
        rows = product(generator[:, :-1], states) + generator[:, -1:] * self._killed
        if (ruin := rules.between[self.edge + 1].ruin_rate).any():
            rows = rows + join([ruin[regimes], np.zeros(len(stay) - len(regimes))], 0, 1)[:, None] * self._killed
        if rewarded.earns:
            rows = rows + self._reward(rewarded.earned_at(self.edge)[stay])
        if self.lower is None and len(pushed := np.flatnonzero(_of_first(rules.process.volatility)[regimes] > 0)):
            paid = self._reward(rewarded.payoff.bailouts / self._fall_rates(self.edge + 1)[regimes[pushed]])
            rows = _replaced(rows, pushed, rises[regimes[pushed]] + paid)
        if self._is_target:
            falling = lift(self._ways[1][:count, None], 2, rules.process.ndim)
            going_on = np.where(falling, self._falls[:count], rows[:count])
            rows = _replaced(rows, regimes, np.where(self._reached, self._arrived, going_on))
        return np.asarray(rows)

    @property
    def _reached(self) -> Array:
        assert self.rewarded.rules.reached is not None
        return self.rewarded.rules.reached[:, None]

    @property
    def _arrived(self) -> Array:
        target = self.rewarded.payoff.target
        return self._killed[None] if target is None else self._killed + self._reward(target)

    def _diffusing(self, rises: Array) -> Array:
        """The rows of the diffusions that rise to the edge: the fall there, and the slope over the rate of the fall."""
        assert self.lower is not None
        count, falls = self.rewarded.rules.process.regime_count, self._falls
        slopes = self._reward(self.rewarded.worth_at(self.edge)[:count])
        if self.upper is not None:
            free = (rises[:count] - falls[:count]) * self._fall_rates(self.edge + 1)[:, None]
            slopes = np.where(self.rewarded.rules.between[self.edge + 1].capped[:, None], slopes, free)
        gains = slopes / self._fall_rates(self.edge)[:, None]
        if self._is_target:
            gains = np.where(self._reached, _AT_ONCE * (self._arrived - falls[:count]), gains)
        return np.asarray((falls[:count] + gains)[self.lower.states[self.lower.diffusive_rises]])

    def solved(self, returns: Array | None) -> tuple[Array, Array]:
        """From the law of returning from above: the laws of the states, and of the rising phases below."""
        stay, units, (up, down), lower = self._stay, self._units, self._ways, self.lower
        states = self._falls * lift(down[:, None], 2, units.ndim - 2)
        states[stay] = units[: len(stay)]
        rises = np.zeros_like(states)
        if self.upper is not None and returns is not None:
            rising, falling = np.split(self.upper.states, [self.upper.rising])
            onwards = np.concatenate([states[falling], units[len(units) - 1 - self.rewarded.earns :]])
            rises = _replaced(rises, rising[rising >= 0], product(returns[rising >= 0], onwards))
            states = _replaced(states, np.flatnonzero(up), rises[up])
        arriving = states[:0]
        if lower is not None:
            arriving = join([states, self._killed[None]], 0, 2)[lower.states[: lower.rising]]
            if len(lower.diffusive_rises):
                arriving = _replaced(arriving, lower.diffusive_rises, self._diffusing(rises))
        if not len(stay):
            return states, arriving
        law = exit_or_trap(self._staying(states, rises), self.rewarded.earns)
        first, second = (each[:, len(stay) :] + product(each[:, : len(stay)], law) for each in (states, arriving))
        return first, second
