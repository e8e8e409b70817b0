"""What is counted on the way to ruin, and the fluid that counts it at each level."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ruinlab import Jumps
from ruinlab.plugins._fluid.embedding import Fluid
from ruinlab.plugins._shared.rules import Rules, share_above
from ruinlab.toolkit import Array, cached_property, join, lift, pace

ByDepth = Callable[[Array, Array], Array]


class Worth(Protocol):
    """What a unit of dividends is worth where it is paid."""

    def in_slab(self, band: int, x: Array) -> Array: ...

    def at_edge(self, edge: int) -> Array: ...


@dataclass(frozen=True)
class Rewards:
    """The rewards. Arrays are by regime: for ruin at a rate, for reaching the `target`, and for `waiting` at an edge.

    `source` gives a reward per unit time at the levels x, and may jump at its `breaks`. `by_depth` weighs ruin in an
    endless bottom by how far down it comes: it takes the ascent of that slab upside down, and the plain reward.
    """

    dividends: bool = False
    worth: Worth | None = None
    bailouts: bool = False
    time_in_red: bool = False
    quiet_ruin: Array | None = None
    target: Array | None = None
    waiting: Array | None = None
    source: Callable[[Array], Array] | None = None
    breaks: tuple[float, ...] = ()
    by_depth: ByDepth | None = None


@dataclass(frozen=True)
class RewardProcess:
    """Levels x may have more axes than the batch, in front."""

    rules: Rules
    delta: Any
    payoff: Rewards

    @cached_property
    def earns(self) -> bool:
        payoff = self.payoff
        rated = self.rules.process.grace is not None or any(rule.ruin_rate.any() for rule in self.rules.between)
        given = any(each is not None for each in (payoff.target, payoff.waiting, payoff.source))
        counted = payoff.dividends or payoff.bailouts or payoff.time_in_red
        return counted or (rated and payoff.quiet_ruin is not None) or given

    def _pays(self, band: int) -> bool:
        rule = self.rules.between[band]
        return self.payoff.dividends and bool(rule.dividends.any() or rule.capped.any())

    def is_curved(self, band: int) -> bool:
        """Whether the drift or the reward changes within the band."""
        varied = self.payoff.source is not None or (self.payoff.worth is not None and self._pays(band))
        return varied or bool(self.rules.between[band].slope.any())

    def _in_time(self, band: int, x: Any) -> list[Array]:
        """The rewards per unit time, other than payments."""
        payoff, rate = self.payoff, self.rules.between[band].ruin_rate
        parts = [] if payoff.source is None else [payoff.source(x)]
        if payoff.time_in_red and (red := self.rules.middle(band) < 0).any():
            parts.append(lift(red + 0 * rate, 1, np.ndim(x)))
        if payoff.quiet_ruin is not None and rate.any():
            parts.append(lift(rate, 1, np.ndim(x)) * lift(payoff.quiet_ruin, 1, np.ndim(x)))
        return parts

    def _earned(self, band: int, x: Any) -> list[Array]:
        """Per unit time, or per unit of the fall of a capped regime."""
        rule, worth = self.rules.between[band], self.payoff.worth
        capped, dividends = (lift(each, 1, np.ndim(x)) for each in (rule.capped, rule.dividends))
        parts = [each * ~capped for each in self._in_time(band, x)]
        if self._pays(band):
            parts.append(np.where(capped, 1.0, dividends) * (1.0 if worth is None else worth.in_slab(band, x)))
        return [sum(parts[1:], parts[0])] if parts else []

    def fluid(self, band: int, x: Any, moving_as_at: Any = None, earning: bool = True) -> Fluid:
        process, rule = self.rules.process, self.rules.between[band]
        earned = self._earned(band, x) if earning else []
        if self.rules.alike and not earned:
            return self._plain
        ndim = max(process.ndim, np.ndim(x))
        drift = lift(rule.drift(x if moving_as_at is None else moving_as_at), 1, ndim)
        own = replace(process if ndim == process.ndim else process.lifted(ndim), premium=drift)
        killing = self.delta + lift(rule.ruin_rate, 1, ndim)
        if rule.capped.any():
            live = lift(~rule.capped, 1, ndim)

            def while_live(streams: tuple[Jumps, ...]) -> tuple[Jumps, ...]:
                return tuple(replace(each, rates=each.rates * live) for each in streams)

            own = replace(own, volatility=own.volatility * live, switching=own.switching * live[:, None])
            own = replace(own, claims=while_live(own.claims), injections=while_live(own.injections))
            killing = killing * live
        return Fluid(own, 0.0, extras=(killing, *earned), afresh=pace(process) if process.volatility.any() else None)

    @cached_property
    def _plain(self) -> Fluid:
        return Fluid(self.rules.process, self.delta)

    @cached_property
    def events(self) -> Fluid:
        """With every regime rising at unit speed: its generator holds the rates per unit time."""
        process = self.rules.process
        ones = lift(np.ones(process.regime_count), 1, process.ndim)
        return Fluid(replace(process, premium=ones, volatility=0 * ones), self.delta)

    def worth_at(self, edge: int) -> Array:
        """Of a unit of dividends, by state."""
        if self.payoff.worth is not None:
            return self.payoff.worth.at_edge(edge)
        return lift(np.full(self.events.size, float(self.payoff.dividends)), 1, self.events.ndim)

    def earned_at(self, edge: int) -> Array:
        """By state: per unit time by a regime that waits at an edge, and per unit of a jump that the edge cuts off.

        A waiting regime pays what keeps it there, or is paid it.
        """
        rules, payoff, events = self.rules, self.payoff, self.events
        count, level, (below, above) = rules.process.regime_count, rules.edges[edge], rules.between[edge : edge + 2]
        lower, worth = below.drift(level), self.worth_at(edge)
        paid = lower.clip(0)
        if not (rules.lidded and edge + 1 == len(rules.edges)):
            paid = np.where(
                above.capped, paid, share_above(lower, above.drift(level)) * (above.dividends - below.dividends)
            )
        waiting = worth[:count] * (below.dividends + paid) + (0.0 if payoff.waiting is None else payoff.waiting)
        waiting = sum(self._in_time(edge + 1, level), waiting + (-lower).clip(0) if payoff.bailouts else waiting)
        claims = np.full(events.size - events.rising, float(payoff.bailouts))
        return join([waiting, worth[count : events.rising], claims], 0, 1)
