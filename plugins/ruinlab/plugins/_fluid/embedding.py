"""The surplus process as a fluid: phases that rise or fall at unit speed, with rates per unit of level.

Claims become falling phases and injections rising ones; time passes, and discounts, in regimes only. A regime with
neither drift nor volatility is censored. A diffusive regime becomes a fall and then a rise (its Wiener-Hopf factors).

The phases are ordered: regimes with a positive premium, diffusive rises, injection phases; then regimes with a
negative premium, diffusive falls, claim phases. Breuer's loss process is minus the surplus, so his ascending phases
are the falling ones here.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ruinlab import Jumps, Phases, SurplusProcess
from ruinlab.plugins._kernels.products import apply, common_shape, dot, product
from ruinlab.plugins._shared.motions import DIFFUSIVE, FALLING, RISING, STILL, motion
from ruinlab.plugins.laws import Exponential
from ruinlab.toolkit import Array, absorb, as_generator, cached_property, identity, join, lift, pace, with_diagonal


def _jump_rows(placed: list[tuple[Jumps, Phases, slice]], entry: Array) -> Array:
    """The rates from the phases of consecutive streams: within a jump, and at its end into the next regime."""
    rows = product(join([phases.exits[:, None] * stream.to[None] for stream, phases, _ in placed], 0, 2), entry)
    batch = common_shape(*{phases.generator.shape[2:] for _, phases, _ in placed})
    rows, first = rows + np.zeros(batch), placed[0][2].start
    for _, phases, place in placed:
        rows[place.start - first : place.stop - first, place] += phases.generator
    return np.asarray(rows)


@lru_cache(maxsize=64)
def _by_motion(motions: bytes) -> dict[int, Array]:
    return {each: np.flatnonzero(np.frombuffer(motions, np.int8) == each) for each in range(4)}


@dataclass(frozen=True)
class Fluid:
    """The fluid of a batch of processes that move alike. Without `claim_phases`, a claim counts as leaving.

    `extras` are each regime's own rate of being killed and of earning a reward. That is counted like one more stream.
    A diffusion that nothing ever ends begins afresh at the rate `afresh`, by default the pace of the process.
    """

    process: SurplusProcess
    delta: Any
    claim_phases: bool = True
    extras: tuple[Array, ...] | None = None
    afresh: Any = None

    @cached_property
    def ndim(self) -> int:
        return self.process.ndim

    @cached_property
    def _regimes(self) -> dict[int, Array]:
        first: Any = (slice(None), *[0] * self.ndim)
        return _by_motion(motion(self.process.premium[first], self.process.volatility[first]).tobytes())

    def _idle(self) -> tuple[Jumps, ...]:
        """A stream that never fires, so that no side of the fluid is empty."""
        first = lift(np.eye(self.process.regime_count)[0], 1, self.ndim)
        return (Jumps(0 * first, first, Exponential(rate=1.0)),)

    @cached_property
    def claims(self) -> tuple[Jumps, ...]:
        return self.process.claims or self._idle()

    @cached_property
    def injections(self) -> tuple[Jumps, ...]:
        rises = len(self._regimes[RISING]) + len(self._regimes[DIFFUSIVE])
        return self.process.injections or (() if rises else self._idle())

    @cached_property
    def _streams(self) -> list[tuple[Jumps, Phases, slice]]:
        """Each stream that has phases, with their positions."""
        placed, position = [], len(self._regimes[RISING]) + len(self._regimes[DIFFUSIVE])
        for at, stream in enumerate(self.injections + (self.claims if self.claim_phases else ())):
            if at == len(self.injections):
                position += len(self._regimes[FALLING]) + len(self._regimes[DIFFUSIVE])
            assert stream.phases is not None
            placed.append(
                (stream, stream.phases.lifted(self.ndim), slice(position, position + len(stream.phases.exits)))
            )
            position += len(stream.phases.exits)
        return placed

    @cached_property
    def rising(self) -> int:
        injected = sum(len(phases.exits) for _, phases, _ in self._streams[: len(self.injections)])
        return len(self._regimes[RISING]) + len(self._regimes[DIFFUSIVE]) + injected

    @cached_property
    def creeping(self) -> int:
        """The number of falling phases that are not claims."""
        return len(self._regimes[FALLING]) + len(self._regimes[DIFFUSIVE])

    @cached_property
    def size(self) -> int:
        return (
            self.rising + self.creeping + sum(len(each.exits) for _, each, _ in self._streams[len(self.injections) :])
        )

    @cached_property
    def diffusive_rises(self) -> Array:
        return len(self._regimes[RISING]) + np.arange(len(self._regimes[DIFFUSIVE]))

    @cached_property
    def diffusive_falls(self) -> Array:
        return self.rising + len(self._regimes[FALLING]) + np.arange(len(self._regimes[DIFFUSIVE]))

    @cached_property
    def states(self) -> Array:
        """Each phase's place among the regimes, injection phases and claim phases; -1 if it is never entered."""
        count = self.process.regime_count
        rising, falling, diffusive = (self._regimes[each] for each in (RISING, FALLING, DIFFUSIVE))
        injected = np.arange(self.rising - len(rising) - len(diffusive))
        injected = count + injected if self.process.injections else np.full_like(injected, -1)
        claimed = count + (injected >= 0).sum() + np.arange(self.size - self.rising - self.creeping)
        return np.concatenate([rising, diffusive, injected, falling, diffusive, claimed])

    @property
    def fall_rates(self) -> Array:
        """The rate at which each diffusion's fall ends. Its value has the slope: that times (rise - fall)."""
        return np.asarray(self.generator[self.diffusive_falls, self.diffusive_rises])

    @cached_property
    def _flows(self) -> tuple[Array, Array]:
        """Each regime's rates per unit time, and the law on entering it: over phases, leaving, and claims begun."""
        m, n = self.process.regime_count, self.size
        killing, *rewards = self.extras or (0.0,)
        rates = [*(each.rates for each in self.claims), *rewards]
        batches = [phases.initial.shape[1:] for _, phases, _ in self._streams]
        batches += [each.rates.shape[1:] for each in self.claims + self.injections]
        batches += [each.shape[1:] for each in self.extras or ()]
        batch = common_shape(np.shape(self.delta), self.process.switching.shape[2:], *batches)
        direct = np.zeros((m, n + 1 + len(rates), *batch), dtype=np.result_type(self.delta, killing, float))
        for stream, phases, place in self._streams:
            direct[:, place] = stream.rates[:, None] * phases.initial[None]
        direct[:, n] = self.delta + killing + (0 if self.claim_phases else sum(rates))
        direct[:, n + 1 :] = join([each[:, None] for each in rates], 1, 2)
        entry = lift(np.zeros(direct.shape[:2]), 2, self.ndim)
        entry[self._regimes[RISING], np.arange(len(self._regimes[RISING]))] = 1
        entry[
            np.concatenate([self._regimes[FALLING], self._regimes[DIFFUSIVE]]), self.rising + np.arange(self.creeping)
        ] = 1
        if m == 1 and not len(self._regimes[STILL]):
            return direct, entry
        switching = with_diagonal(self.process.switching, 0.0)
        if len(still := self._regimes[STILL]):
            ways = direct[still] + product(switching[still], entry)
            law = absorb(switching[np.ix_(still, still)], ways[:, : n + 1], ways[:, n + 1 :])
            law[:, n] += ~law[:, : n + 1].any(axis=1)  # a regime where nothing ever happens
            entry = entry + np.zeros_like(law[:1])
            entry[still] = law
        return direct + product(switching, entry), entry

    @cached_property
    def _rows(self) -> Array:
        """The generator, and then the rate of beginning a claim of each stream."""
        flows, entry = self._flows
        n, regimes, premium = self.size, self._regimes, self.process.premium
        parts: list[tuple[slice, Array, Any]] = []
        for way, first in ((RISING, 0), (FALLING, self.rising)):
            if len(chosen := regimes[way]):
                parts.append((slice(first, first + len(chosen)), flows[chosen], 1 / np.abs(premium[chosen, None])))
        if len(regimes[DIFFUSIVE]):
            parts += self._diffusive_rows(flows[regimes[DIFFUSIVE]])
        for placed in (self._streams[: len(self.injections)], self._streams[len(self.injections) :]):
            if placed:
                parts.append((slice(placed[0][2].start, placed[-1][2].stop), _jump_rows(placed, entry), 1.0))
        batch = common_shape(*(np.shape(array)[2:] for _, *arrays in parts for array in arrays))
        result = np.empty((n, flows.shape[1], *batch), dtype=flows.dtype)
        for place, rows, factor in parts:
            np.multiply(rows, factor, out=result[place])
        as_generator(result[:, : n + 1], in_place=True)
        return result

    def _diffusive_rows(self, flows: Array) -> list[tuple[slice, Array, Any]]:
        chosen, count = self._regimes[DIFFUSIVE], np.arange(len(flows))
        drift, variance = self.process.premium[chosen], self.process.volatility[chosen] ** 2
        outflow = flows[:, : self.size + 1].sum(axis=1)
        if np.any(outflow == 0):
            # A regime that never ends still needs its falls and rises: let it begin afresh at any rate.
            afresh = np.where(outflow == 0, pace(self.process) if self.afresh is None else self.afresh, 0.0)
            flows, outflow = flows + np.zeros_like(afresh[:, None]), outflow + afresh
            flows[count, self.diffusive_falls] += afresh
        larger = np.sqrt(drift**2 + 2 * variance * outflow) + np.abs(drift)
        fast, slow = larger / variance, 2 * outflow / larger
        fall, rise = np.where(drift >= 0, fast, slow), np.where(drift >= 0, slow, fast)
        turn = lift(np.eye(flows.shape[1])[self.diffusive_rises], 2, self.ndim)
        rises, falls = (slice(each[0], each[-1] + 1) for each in (self.diffusive_rises, self.diffusive_falls))
        return [(rises, flows, (rise / outflow)[:, None]), (falls, turn, fall[:, None])]

    @property
    def generator(self) -> Array:
        return self._rows[:, : self.size + 1]

    @property
    def slowness(self) -> Array | None:
        """The time that each phase takes for a unit of level; None if a discount changes more than their killing."""
        if len(self._regimes[DIFFUSIVE]) or len(self._regimes[STILL]):
            return None
        premium, states = self.process.premium, self.states
        times = np.zeros((self.size, *premium.shape[1:]))
        timed = (states >= 0) & (states < len(premium))
        times[timed] = 1 / np.abs(premium[states[timed]])
        return times

    @property
    def earns(self) -> bool:
        return len(self.extras or ()) > 1

    @cached_property
    def rates(self) -> Array:
        """The generator, and then the reward per unit of level if there is one."""
        return np.concatenate([self.generator, self._rows[:, -1:]], axis=1) if self.earns else self.generator

    @property
    def starts(self) -> Array:
        """`entries`, and then the reward before the surplus first moves."""
        return np.concatenate([self.entries, self._flows[1][:, -1:]], axis=1) if self.earns else self.entries

    @property
    def claim_rates(self) -> Array:
        """The rate, per unit of level, at which each phase begins a claim of each stream."""
        return self._rows[:, self.size + 1 :]

    @property
    def entries(self) -> Array:
        """The law of the phase on entering each regime."""
        return self._flows[1][:, : self.size]

    def start(self, law: Array) -> Array:
        """The law of the first phase, from the law of the first regime."""
        return np.asarray(product(law[None], self.entries)[0])

    def claims_at_start(self, law: Array) -> Array:
        """The chance of a claim of each stream before the surplus has moved at all."""
        return np.asarray(product(law[None], self._flows[1][:, self.size + 1 :])[0])

    @cached_property
    def regimes_of_phases(self) -> Array:
        """The law of the regime that each phase is in, or that its jump leads to."""
        unit = identity(self.process.regime_count, self.ndim)
        jumps = [np.repeat(stream.to[None], len(phases.exits), axis=0) for stream, phases, _ in self._streams]
        rises, falls = ([unit[self._regimes[each]], unit[self._regimes[DIFFUSIVE]]] for each in (RISING, FALLING))
        return join([*rises, *jumps[: len(self.injections)], *falls, *jumps[len(self.injections) :]], 0, 2)

    def ending(self, end: Array) -> Array:
        """The weight of an event in each phase, from the weights of the regimes."""
        if len(end) == 1:
            return np.repeat(lift(end, 1, self.ndim), self.size, axis=0)
        return apply(self.regimes_of_phases, end)

    def claim_endings(self, end: Array) -> Array:
        return join([dot(stream.to, end)[None] for stream in self.claims], 0, 1)

    @cached_property
    def claim_law(self) -> tuple[Array, Array]:
        """For the claim phases alone: where each stream starts, and the generator of a single claim."""
        placed, first = self._streams[len(self.injections) :], self.rising + self.creeping
        count = self.size - first
        batch = common_shape(*(each.initial.shape[1:] for _, each, _ in placed))
        initial = np.zeros((len(placed), count, *batch))
        generator = np.zeros((count, count + 1, *common_shape(*(each.generator.shape[2:] for _, each, _ in placed))))
        for at, (_, phases, place) in enumerate(placed):
            own = slice(place.start - first, place.stop - first)
            initial[at, own], generator[own, own], generator[own, count] = (
                phases.initial,
                phases.generator,
                phases.exits,
            )
        return initial, as_generator(generator)

    def phase_labels(
        self, regimes: tuple[str | int, ...], down: str = "claim", up: str = "injection"
    ) -> list[str | None]:
        """A name for each phase; None for those of a stream that never fires."""

        def named(way: int, suffix: str = "") -> list[str | None]:
            return [f"regime {regimes[at]}{suffix}" for at in self._regimes[way]]

        def jumps(word: str, placed: list[tuple[Jumps, Phases, slice]], real: bool) -> list[str | None]:
            counts = [len(phases.exits) for _, phases, _ in placed]
            return [f"{word} {at} phase {k}" if real else None for at, count in enumerate(counts) for k in range(count)]

        injected = jumps(up, self._streams[: len(self.injections)], bool(self.process.injections))
        claimed = jumps(down, self._streams[len(self.injections) :], bool(self.process.claims))
        return named(RISING) + named(DIFFUSIVE, " rise") + injected + named(FALLING) + named(DIFFUSIVE) + claimed
