"""The rules of a batch of processes at each level: the edges at which they change, and what holds between."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from ruinlab import Band, SizeLaw, SurplusProcess
from ruinlab.plugins._shared.motions import motion
from ruinlab.toolkit import Array, compact, join, lift

# A drift or a level is known to this share of itself.
_ROUNDING = 1e-14


def by_regime(process: SurplusProcess, value: Any) -> Array:
    """[regime, batch], from one number or a tuple of them."""
    values = value if isinstance(value, tuple) else [value] * process.regime_count
    return join([lift(np.asarray(each, dtype=float), 0, process.ndim)[None] for each in values], 0, 1)


def all_bands(process: SurplusProcess) -> tuple[Band, ...]:
    return process.bands + (() if process.debit_rate is None else (Band(upper=0.0, interest=process.debit_rate),))


def ceilings_of(process: SurplusProcess) -> Array:
    given = [by_regime(process, each) for each in (process.barrier, process.ceilings) if each is not None]
    return reduce(np.minimum, given) if given else by_regime(process, np.inf)


def compact_batch(vector: Array) -> Array:
    return np.array(np.broadcast_arrays(*map(compact, vector)))


def share_above(lower: Array, upper: Array) -> Array:
    """The share of its time that a surplus stuck at an edge spends above it, so that the two drifts cancel."""
    return np.where(lower > upper, lower.clip(0) / np.where(lower > upper, lower - upper, 1.0), 1.0).clip(0, 1)


@dataclass(frozen=True)
class Rule:
    """By [regime, batch], between two edges. The drift at x is `constant` + `slope` * x, after `dividends`.

    A regime that is `capped` is above its ceiling, or has an infinite rate of dividends: it falls at once, and pays
    each unit of the way.
    """

    constant: Array
    slope: Array
    dividends: Array
    ruin_rate: Array
    capped: Array

    @classmethod
    def above(cls, process: SurplusProcess, level: Any) -> Rule:
        nothing = by_regime(process, 0.0)
        constant, slope, dividends, ruin_rate = process.premium, nothing, nothing, nothing
        capped = nothing > 0
        for band in all_bands(process):
            if (within := compact((level >= band.lower) & (level < band.upper))).any():
                drift, interest, anchor, paid, ruin = (
                    np.where(within, by_regime(process, each), 0.0)
                    for each in (band.drift, band.interest, band.anchor, band.dividends, band.ruin_rate)
                )
                if (lump := np.isinf(paid)).any():
                    capped, paid = capped | lump, np.where(lump, 0.0, paid)
                constant = constant + (drift - interest * anchor - paid)
                slope, dividends, ruin_rate = slope + interest, dividends + paid, ruin_rate + ruin
        return cls(constant, slope, dividends, ruin_rate, capped)

    def steady_drift(self, x: Any) -> Array:
        """Exactly 0 where it is within rounding of that. `x` may have more axes than the batch, in front."""
        constant, slope = (lift(each, 1, np.ndim(x)) for each in (self.constant, self.slope))
        if not slope.any():
            return constant
        return np.where(np.abs(drift := constant + slope * x) < _ROUNDING * np.abs(constant), 0.0, drift)

    def drift(self, x: Any) -> Array:
        """The same, but -1 where the rule is `capped`."""
        drift = self.steady_drift(x)
        return np.where(lift(self.capped, 1, np.ndim(x)), -1.0, drift) if self.capped.any() else drift

    def turning_points(self, low: Any, high: Any) -> Array:
        """Where interest turns each regime's drift round between two levels; else inf."""
        with np.errstate(all="ignore"):
            zeros = -self.constant / self.slope
            margin = _ROUNDING * np.abs(zeros)
            return np.where((zeros - margin > low) & (zeros + margin < high) & ~self.capped, zeros, np.inf)


@dataclass(frozen=True)
class Rules:
    """`between[k]` holds from `edges[k - 1]` up to `edges[k]`, and no drift changes its sign there.

    If `floored`, nothing goes on below the first edge, and if `lidded`, nothing above the last. Edges may coincide.
    `reached` says in which regimes the last edge is a target that ends the path.
    """

    process: SurplusProcess
    edges: list[Array]
    between: list[Rule]
    floored: bool
    lidded: bool
    ends: tuple[Array, Array]
    reached: Array | None = None

    @classmethod
    def of(cls, process: SurplusProcess, target: Any = None) -> Rules:
        """With a `target`, the levels above it are left out."""
        ceilings = ceilings_of(process)
        floor, top = lift(process.ruin_level, 0, process.ndim), ceilings.max(axis=0)
        lid = top if target is None else np.minimum(top, np.maximum(target, floor))
        levels = [end for band in all_bands(process) for end in (band.lower, band.upper)]
        levels += list(ceilings) if process.ceilings else []
        rules = cls._cut_at(process, levels, floor, lid, ceilings)
        turning = [
            each
            for rule, (low, high) in zip(rules.between, pairwise([floor, *rules.edges, lid]), strict=True)
            if rule.slope.any()
            for each in rule.turning_points(low, high)
            if np.isfinite(each).any()
        ]
        rules = cls._cut_at(process, levels + turning, floor, lid, ceilings) if turning else rules
        return rules if target is None else replace(rules, reached=compact_batch(target <= ceilings))

    @classmethod
    def _cut_at(cls, process: SurplusProcess, levels: list[Any], floor: Array, lid: Array, ceilings: Array) -> Rules:
        floored, lidded = bool(np.isfinite(floor).all()), bool(np.isfinite(lid).all())
        inner: list[Array] = []
        for level in levels if floored else [0.0, *levels]:
            if np.any((level > floor) & (level < lid)) or not (floored or inner):
                level = lift(compact(np.clip(np.where(np.isfinite(level), level, 0.0), floor, lid)), 0, process.ndim)
                inner += [level] * (not any(np.array_equal(level, other) for other in inner))
        if any(np.any(low > high) for low, high in pairwise(inner)):
            inner = list(map(compact, np.sort(np.broadcast_arrays(*inner), axis=0)))
        edges = [floor] * floored + inner + [lid] * lidded
        between = []
        for at, start in enumerate([np.nextafter(edges[0], -np.inf), *edges]):
            rule = Rule.above(process, start)
            if all_bands(process) and at < len(edges) and np.any(start >= lid):
                # What lies flat against the lid moves as just below it.
                below = Rule.above(process, np.minimum(start, np.nextafter(lid, -np.inf)))
                rule = replace(below, ruin_rate=rule.ruin_rate)
            if process.ceilings:
                capped = rule.capped | ((start >= ceilings) & (ceilings < lid))
                rule = replace(rule, capped=compact_batch(capped))
            between.append(rule)
        return cls(process, edges, between, floored, lidded, (floor, lid))

    @property
    def alike(self) -> bool:
        """Whether every band has the rules of the free process."""
        return not (all_bands(self.process) or self.process.ceilings) and self.process.grace is None

    def middle(self, band: int) -> Array:
        """A level at which the regimes move as in the whole band. For the one below a floor, that is the floor."""
        if band == 0:
            return self.edges[0] if self.floored else self.edges[0] - 1e-6 * np.abs(self.edges[0]) - 1e-100
        low = self.edges[band - 1]
        return (low + self.edges[band]) / 2 if band < len(self.edges) else low + 1e-6 * np.abs(low) + 1e-100

    def motions(self, band: int) -> Array:
        rule = self.between[band]
        drift = rule.drift(self.middle(band) if rule.slope.any() else 0.0)
        return motion(drift, self.process.volatility * ~rule.capped)

    def pattern(self) -> Array:
        """[entry, batch]: equal for the models whose equations have the same form."""
        entries = [np.isfinite(end)[None] for end in self.ends]
        for band, rule in enumerate(self.between):
            entries += [self.motions(band), rule.capped, rule.slope != 0]
            entries += [np.sign(rule.drift(edge)) for edge in self.edges[max(band - 1, 0) : band + 1]]
        varied = [each for each in entries if np.ptp(1 * each.reshape(len(each), -1), axis=1).any()]
        return join(varied or [np.zeros(1)], 0, 1)


def earliest_ruin(process: SurplusProcess) -> Any:
    """No ruin comes before a fixed grace period has run out, unless by a floor or at a rate."""
    if process.grace is None or isinstance(process.grace, SizeLaw):
        return 0.0
    rated = any(by_regime(process, each.ruin_rate).any() for each in process.bands)
    return np.where(np.isinf(process.ruin_level) & (not rated), process.grace, 0.0)


def stays_up(process: SurplusProcess, u: Any) -> Array:
    """Whether no lasting stay below 0 can begin at time 0. A diffusion from 0 is back there at once."""
    lowest = np.minimum(u, ceilings_of(process).min(axis=0))
    leaves = ((Rule.above(process, 0.0).drift(0.0) >= 0) | (process.volatility > 0)).all(axis=0)
    return np.asarray((lowest > 0) | ((lowest == 0) & leaves))


def without_ruin(process: SurplusProcess) -> SurplusProcess:
    """The process that goes on however deep or long it is below 0."""
    return replace(
        process, floor=-np.inf, grace=None, bands=tuple(replace(each, ruin_rate=0.0) for each in process.bands)
    )


def keeps_returning(process: SurplusProcess) -> Array:
    """Where a surplus that nothing ruins is below 0 again and again: it does not drift upwards, far up or far down."""
    falls = (process.outgo(process.claims) > 0) | ((process.volatility > 0) | (process.premium < 0)).any(axis=0)
    held = np.isfinite(ceilings_of(process)).any(axis=0)
    for level in (-np.inf, np.finfo(float).max):
        rule = Rule.above(process, level)
        drift = process.drift + (process.stationary * (rule.constant - process.premium)).sum(axis=0)
        held = held | ((drift <= 0) & ~(rule.slope > 0).any(axis=0))
    return np.asarray(falls & held)
