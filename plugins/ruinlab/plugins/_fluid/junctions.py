"""The linear equations that join the bands of a fluid at their edges.

Their unknowns are what comes into each band, and each regime's value at each edge. From an edge a regime rises, or
else falls, or else sticks until its next event. A jump passes through, and a diffusion keeps its value and its slope.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ruinlab import SurplusProcess
from ruinlab.plugins._fluid.strata import Stratum, Table
from ruinlab.plugins._kernels.products import batch_first, dot
from ruinlab.plugins._shared.levels import share_above
from ruinlab.plugins._shared.motions import DIFFUSIVE, FALLING, RISING
from ruinlab.toolkit import Array, cached_property, join, lift

_ROUNDING = 2e-15


@dataclass(frozen=True)
class Form:
    """`constant` plus the sum of some rows times the unknowns from their positions on."""

    terms: tuple[tuple[int, Array], ...] = ()
    constant: Any = 0.0

    def __add__(self, other: Form) -> Form:
        return Form(self.terms + other.terms, self.constant + other.constant)

    def __mul__(self, factor: Any) -> Form:
        return Form(tuple((first, row * factor) for first, row in self.terms), self.constant * factor)

    def __sub__(self, other: Form) -> Form:
        return self + other * -1


@dataclass(frozen=True)
class Rewards:
    """What counts: a unit of `dividends`, one of `bailouts`, ruin without a claim by regime, and by claim phase."""

    dividends: float = 0.0
    bailouts: float = 0.0
    quiet_ruin: Any = 0.0
    claim_ruin: Any = None


@dataclass(frozen=True)
class Junctions:
    process: SurplusProcess
    table: Table
    delta: Any
    rewards: Rewards

    @cached_property
    def strata(self) -> dict[int, Stratum]:
        """By band. The one below the first edge is there only if the surplus may go on in it."""
        table, rewards = self.table, self.rewards
        earned = np.where(
            table.capped, rewards.dividends, rewards.dividends * table.dividends + table.ruin_rate * rewards.quiet_ruin
        )
        bands = range(bool(np.all(np.isfinite(self.process.ruin_level))), len(table.edges) + 1)
        return {band: Stratum.of(self.process, table, band, self.delta, earned[band]) for band in bands}

    @cached_property
    def _firsts(self) -> dict[int, int]:
        """Where each band's unknowns begin. Those of the edges come before them."""
        sizes = [
            len(self.table.edges) * self.process.regime_count,
            *(len(each.incoming) for each in self.strata.values()),
        ]
        return dict(zip([*self.strata, -1], np.cumsum(sizes).tolist(), strict=True))

    def _at_edge(self, edge: int, weights: Array) -> Form:
        return Form(((edge * self.process.regime_count, lift(weights, 1, self.process.ndim)),))

    def _phase(self, edge: int, band: int, phase: int) -> Form:
        stratum = self.strata[band]
        return Form(
            ((self._firsts[band], stratum.sides[band == edge][phase]),),
            stratum.particular(self.table.edges[edge])[phase],
        )

    def _regime(self, edge: int, band: int, regime: int) -> Form:
        return self._phase(edge, band, self.strata[band].fluid.phase_of(regime))

    def _slope(self, edge: int, band: int, regime: int) -> Form:
        """Of a diffusion: its rate of turning, times the gain from a fall to a rise."""
        fluid = self.strata[band].fluid
        fall = fluid.phase_of(regime)
        rise = int(fluid.diffusive_rises[fluid.diffusive_falls == fall][0])
        turning: object = fluid.generator[fall, rise]
        return (self._phase(edge, band, rise) - self._phase(edge, band, fall)) * turning

    def _jumps(self, edge: int) -> Iterator[Form]:
        above = self.strata[edge + 1].fluid
        claims = [each for each in above.jump_phases if each[2].start >= above.rising]
        if edge in self.strata:
            for (*_, upper), (*_, lower) in zip(above.jump_phases, self.strata[edge].fluid.jump_phases, strict=True):
                for step in range(upper.stop - upper.start):
                    yield self._phase(edge, edge + 1, upper.start + step) - self._phase(edge, edge, lower.start + step)
            return
        for stream, phases, place in claims:
            remaining = phases.times().sum(axis=1)
            for phase in range(place.start, place.stop):
                if self.process.bailout:
                    after = self._at_edge(edge, stream.to) + Form(
                        (), self.rewards.bailouts * remaining[phase - place.start]
                    )
                else:
                    after = Form(
                        (),
                        0.0 if self.rewards.claim_ruin is None else self.rewards.claim_ruin[phase - claims[0][2].start],
                    )
                yield self._phase(edge, edge + 1, phase) - after

    def _sticking(self, edge: int, regime: int, capped: bool) -> Form:
        """The equation of a regime that waits at an edge, and pays what keeps it there."""
        process, table, rewards = self.process, self.table, self.rewards
        (lower, upper), (below, above) = (each[edge : edge + 2, regime] for each in (table.drift, table.dividends))
        share = share_above(lower, upper)
        paid, ruin = below + (lower.clip(0) if capped else share * (above - below)), table.ruin_rate[edge + 1, regime]
        earned = rewards.dividends * paid + rewards.bailouts * (-lower).clip(0) + ruin * self._quiet(regime)
        leaving = self.delta + ruin + sum(each.rates[regime] for each in process.streams)
        own = np.eye(process.regime_count)[regime]
        total: Form = (
            self._at_edge(edge, process.switching[regime]) + self._at_edge(edge, own) * -leaving + Form((), earned)
        )
        fluid = self.strata[edge + 1].fluid
        injected = [each for each in fluid.jump_phases if each[2].start < fluid.rising]
        placed = injected[: len(process.injections)] + fluid.jump_phases[len(injected) :][: len(process.claims)]
        for stream, (_, phases, place) in zip(process.injections + process.claims, placed, strict=True):
            for step, chance in enumerate(phases.initial):
                total += self._phase(edge, edge + 1, place.start + step) * (stream.rates[regime] * chance)
        return total

    def _quiet(self, regime: int) -> Any:
        return self.rewards.quiet_ruin[regime] if np.ndim(self.rewards.quiet_ruin) else 0.0

    def _regimes(self, edge: int, regime: int) -> Iterator[Form]:
        table, bottom = self.table, edge not in self.strata
        lower, upper = (table.motions[band, regime].flat[0] for band in (edge, edge + 1))
        here, capped = (
            self._at_edge(edge, np.eye(self.process.regime_count)[regime]),
            table.capped[edge + 1, regime].flat[0],
        )
        if upper in (FALLING, DIFFUSIVE):
            yield self._regime(edge, edge + 1, regime) - here
        if lower == RISING and not bottom:
            yield self._regime(edge, edge, regime) - here
        if lower == DIFFUSIVE and not bottom:
            yield self._slope(edge, edge, regime) - (
                Form((), self.rewards.dividends) if capped else self._slope(edge, edge + 1, regime)
            )
        if upper == RISING:
            yield here - self._regime(edge, edge + 1, regime)
        elif lower in (FALLING, DIFFUSIVE) and not bottom:
            yield here - self._regime(edge, edge, regime)
        elif lower in (FALLING, DIFFUSIVE) and not self.process.bailout:
            yield here - Form((), self._quiet(regime))
        elif upper == DIFFUSIVE:
            yield self._slope(edge, edge + 1, regime) + Form((), self.rewards.bailouts)
        elif lower == DIFFUSIVE:
            yield Form((), np.nan)  # it would be pushed up and down for ever at one level
        else:
            yield self._sticking(edge, regime, capped)

    @cached_property
    def _solution(self) -> tuple[Array, Array]:
        """The unknowns, and a bound on the effect of rounding on each."""
        edges, regimes, ndim = range(len(self.table.edges)), range(self.process.regime_count), self.process.ndim
        forms = [
            form
            for edge in edges
            for part in (self._jumps(edge), *(self._regimes(edge, each) for each in regimes))
            for form in part
        ]
        rows = [row for form in forms for _, row in form.terms]
        matrix = np.zeros(
            (len(forms), len(forms), *np.broadcast_shapes(*{row.shape[1:] for row in rows})),
            np.result_type(*{row.dtype for row in rows}),
        )
        for at, form in enumerate(forms):
            for first, row in form.terms:
                matrix[at, first : first + len(row)] += row
        scale = 1 / np.abs(matrix).max(axis=1)
        right = np.moveaxis(join([-lift(form.constant, 0, ndim)[None] for form in forms], 0, 1) * scale, 0, -1)[
            ..., None
        ]
        system = np.ascontiguousarray(batch_first(matrix * scale[:, None]))
        try:
            solver = np.linalg.inv(system)
        except np.linalg.LinAlgError:
            solver = np.linalg.inv(np.where((np.abs(np.linalg.det(system)) > 0)[..., None, None], system, np.nan))
        values = solver @ right
        values = values + solver @ (right - system @ values)
        doubt = np.abs(solver) @ (
            np.abs(right - system @ values) + _ROUNDING * (np.abs(system) @ np.abs(values) + np.abs(right))
        )
        return np.moveaxis(values[..., 0], -1, 0), np.moveaxis(doubt[..., 0], -1, 0)

    @property
    def scale(self) -> Array:
        return np.asarray(np.abs(self._solution[0]).max(axis=0))

    def value(self, u: Any, start: Array) -> tuple[Array, Array]:
        """The value from a surplus u >= 0, and its error."""
        (unknowns, doubts), count = self._solution, self.process.regime_count
        value, error = np.zeros(()), np.zeros(())
        for band, stratum in self.strata.items():
            if stratum.low is None:
                continue
            own = slice(self._firsts[band], self._firsts[band] + len(stratum.incoming))
            if (inside := (u > stratum.low) & (True if stratum.high is None else u < stratum.high)).any():
                found = stratum.value(u, start, unknowns[own], doubts[own])
                value, error = np.where(inside, found[0], value), np.where(inside, found[1], error)
            if (there := u == stratum.low).any():
                own = slice((band - 1) * count, band * count)
                value, error = (
                    np.where(there, dot(start, each[own]), other)
                    for each, other in ((unknowns, value), (doubts, error))
                )
        return value, error
