"""The Markov-additive surplus process: the common language of models and solvers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import Any

import numpy as np

from ruinlab._arrays.chains import reachable, stationary_law
from ruinlab._arrays.layout import Array, as_generator, lift, with_diagonal
from ruinlab._base.caching import cached_property
from ruinlab._interfaces.law import Phases, SizeLaw

# A profit below this share of the turnover is rounding.
_NO_PROFIT = 2e-15


@dataclass(frozen=True)
class Jumps:
    """A stream of jumps of law `size`: they come at `rates[i]` in regime i, and lead to j with chance `to[j]`.

    >>> model = {"kind": "cramer_lundberg", "premium": 1.25, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    >>> (claims,) = rl.load_model(model).process().claims
    >>> claims.rates, claims.size
    (array([1.]), Exponential(mean=1))
    """

    rates: Array
    to: Array
    size: SizeLaw

    @cached_property
    def phases(self) -> Phases | None:
        return self.size.phases()


@dataclass(frozen=True)
class Band:
    """What happens while `lower` <= surplus < `upper`. Bands may overlap, and then their effects add up.

    The surplus gains `drift` + `interest` * (surplus - `anchor`) per unit time, pays `dividends` per unit time, and is
    ruined at the rate `ruin_rate`. Each of those four rates is one number, or a tuple with one for each regime.
    Infinite `dividends` pay the surplus down to `lower` at once: the feature `lump_sums`.

    >>> pays_above_ten = rl.Band(lower=10, dividends=0.2)
    >>> pays_above_ten.upper
    inf
    """

    lower: Any = -np.inf
    upper: Any = np.inf
    drift: Any = 0.0
    interest: Any = 0.0
    anchor: Any = 0.0
    dividends: Any = 0.0
    ruin_rate: Any = 0.0

    @property
    def dividend_rates(self) -> tuple[Any, ...]:
        """One for each regime, or one for all."""
        return self.dividends if isinstance(self.dividends, tuple) else (self.dividends,)


@dataclass(frozen=True)
class SurplusProcess:
    """A batch of processes. Each array has its regime indices first and the batch last.

    `barrier` is the level above which surplus is paid out; `debit_rate` the interest on a negative surplus.

    The fields after those reach only solvers that say they know of bands. `ceilings` is a barrier for each regime.
    `floor` is the level of ruin, if that is below 0. With `bailout` every deficit is paid in at once. With a `grace`
    period, a number or a phase-type law, ruin comes when one stay below 0 outlasts it.

    >>> model = {"kind": "cramer_lundberg", "premium": 1.25, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    >>> process = rl.load_model(model).process()
    >>> process.regime_count, float(process.drift), process.is_free
    (1, 0.25, True)
    """

    premium: Array
    volatility: Array
    switching: Array
    initial: Array
    claims: tuple[Jumps, ...] = ()
    injections: tuple[Jumps, ...] = ()
    barrier: Any = None
    debit_rate: Any = None
    bands: tuple[Band, ...] = ()
    ceilings: tuple[Any, ...] | None = None
    floor: Any = None
    bailout: bool = False
    grace: Any = None

    @cached_property
    def features(self) -> frozenset[str]:
        """What it has beyond premiums, regimes and claims. A solver is handed it only if it `handles` them all.

        A field that a subclass adds, here or to a band or a stream, is a feature wherever it is off its default.
        """
        present = {
            name for name in ("barrier", "debit_rate", "ceilings", "floor", "grace") if getattr(self, name) is not None
        }
        present |= {name for name in ("injections", "bands", "bailout") if getattr(self, name)}
        present |= {"diffusion"} if np.any(self.volatility) else set()
        rates = (rate for band in self.bands for rate in band.dividend_rates)
        present |= {"lump_sums"} if any(np.any(np.isinf(rate)) for rate in rates) else set()
        return frozenset(present).union(*map(added_fields, (self, *self.bands, *self.streams)))

    @property
    def has_bands(self) -> bool:
        """Whether it has a rule that `barrier` and `debit_rate` do not tell."""
        return (
            bool(self.bands)
            or self.bailout
            or any(each is not None for each in (self.ceilings, self.floor, self.grace))
        )

    @property
    def is_free(self) -> bool:
        """Whether the surplus moves alike at all levels."""
        return self.barrier is None and self.debit_rate is None and not self.has_bands

    @property
    def ruin_level(self) -> Any:
        """Under debit interest it is where not even the best regime's premium covers the interest."""
        level = self.floor if self.floor is not None else 0.0 if self.grace is None else -np.inf
        if self.debit_rate is None or self.bailout:
            return level
        return -np.maximum(self.premium.max(axis=0), 0) / self.debit_rate

    def with_bands(self, *bands: Band) -> SurplusProcess:
        return replace(self, bands=self.bands + bands)

    @property
    def regime_count(self) -> int:
        return len(self.premium)

    @property
    def ndim(self) -> int:
        return self.premium.ndim - 1

    @property
    def streams(self) -> tuple[Jumps, ...]:
        return self.claims + self.injections

    def lifted(self, ndim: int) -> SurplusProcess:
        """The same processes with `ndim` batch axes in every regime array."""

        def lift_streams(streams: tuple[Jumps, ...]) -> tuple[Jumps, ...]:
            return tuple(replace(each, rates=lift(each.rates, 1, ndim), to=lift(each.to, 1, ndim)) for each in streams)

        return replace(
            self,
            premium=lift(self.premium, 1, ndim),
            volatility=lift(self.volatility, 1, ndim),
            switching=lift(self.switching, 2, ndim),
            initial=lift(self.initial, 1, ndim),
            claims=lift_streams(self.claims),
            injections=lift_streams(self.injections),
        )

    @cached_property
    def regime_generator(self) -> Array:
        """The generator of all regime changes, with or without a jump."""
        return as_generator(sum((each.rates[:, None] * each.to[None] for each in self.streams), self.switching))

    @cached_property
    def stationary(self) -> Array:
        """The long-run law of the regime; NaN where it depends on the start."""
        return stationary_law(self.regime_generator) if self.regime_count > 1 else np.ones((1,) * (self.ndim + 1))

    @cached_property
    def irreducible(self) -> Array:
        return np.asarray(reachable(self.regime_generator).all(axis=(0, 1)))

    def outgo(self, streams: tuple[Jumps, ...], gross: bool = False) -> Array:
        """The long-run mean amount of these streams per unit time, before reinsurance if `gross`."""
        return self.per_unit_time(streams, lambda law: law.gross_mean_size() if gross else law.mean_size())

    def per_unit_time(self, streams: tuple[Jumps, ...], amount: Callable[[SizeLaw], Array]) -> Array:
        """The long-run sum, per unit time, of an `amount` for each jump of these streams."""
        total = np.zeros((1,) * self.ndim)
        for each in streams:
            rate = (self.stationary * each.rates).sum(axis=0)
            total = total + rate * np.where(rate > 0, amount(each.size), 0.0)
        return total

    @cached_property
    def drift(self) -> Array:
        """The long-run gain per unit time, exactly 0 where income and outgo differ by rounding only."""
        claims, injections = self.outgo(self.claims), self.outgo(self.injections)
        gain = (self.stationary * self.premium).sum(axis=0) + injections - claims
        turnover = (self.stationary * np.abs(self.premium)).sum(axis=0) + injections
        return np.where(np.abs(gain) <= _NO_PROFIT * turnover, 0.0, gain)

    @cached_property
    def ruin_is_certain(self) -> Array:
        """Where the surplus, left to itself, falls below every level from every start."""
        falls = (self.stationary * ((self.volatility > 0) | (self.premium < 0))).sum(axis=0) > 0
        return np.asarray((self.drift <= 0) & (falls | (self.outgo(self.claims) > 0)))

    def mirrored(self) -> SurplusProcess:
        """Minus the surplus: its downward passages are this process's upward ones."""
        return SurplusProcess(
            -self.premium, self.volatility, self.switching, self.initial, self.injections, self.claims
        )

    def time_reversed(self) -> SurplusProcess:
        """The stationary process with its increments run backwards in time. It needs irreducible regimes."""
        weight = self.stationary

        def reverse(each: Jumps) -> Jumps:
            flow = weight * each.rates
            total = flow.sum(axis=0)
            return Jumps(
                total * each.to / weight, np.where(total > 0, flow / (total + (total == 0)), each.to), each.size
            )

        switching = np.swapaxes(self.switching, 0, 1) * weight[None] / weight[:, None]
        claims, injections = (tuple(map(reverse, streams)) for streams in (self.claims, self.injections))
        return SurplusProcess(self.premium, self.volatility, as_generator(switching), weight, claims, injections)


# The features of release 0.1, and those of the rules by level.
FREE_FEATURES = frozenset({"diffusion", "injections", "barrier", "debit_rate"})
BAND_FEATURES = frozenset({"bands", "ceilings", "floor", "bailout", "grace"})


def added_fields(part: Any) -> set[str]:
    """The fields of a subclass of `SurplusProcess`, `Band` or `Jumps` that are off their defaults."""
    if type(part) in (SurplusProcess, Band, Jumps):
        return set()
    base = next(each for each in (SurplusProcess, Band, Jumps) if isinstance(part, each))
    own = (each for each in fields(part) if each.name not in base.__dataclass_fields__)
    return {each.name for each in own if not np.all(getattr(part, each.name) == each.default)}


def pace(process: SurplusProcess) -> Array:
    """A rate that is typical of the process, in its own unit of time.

    >>> from ruinlab.plugins.models import CramerLundberg
    >>> model = CramerLundberg(premium=900, rate=4, size={"law": "exponential", "mean": 200})
    >>> pace(model.process()).item()
    4.0
    """
    events = sum((each.rates for each in process.streams), with_diagonal(process.switching, 0.0).sum(axis=1)).max(
        axis=0
    )
    variance = process.volatility.max(axis=0) ** 2
    diffusive = np.abs(process.premium).max(axis=0) ** 2 / np.where(variance > 0, variance, np.inf)
    return np.where(events > 0, events, np.where(diffusive > 0, diffusive, 1.0))


def money_scale(process: SurplusProcess) -> Array:
    """An amount that is typical of the process, in its own unit of money.

    >>> from ruinlab.plugins.models import CramerLundberg
    >>> model = CramerLundberg(premium=900, rate=4, size={"law": "exponential", "mean": 200})
    >>> money_scale(model.process()).item()
    200.0
    """
    means = [each.size.mean_size() for each in process.claims]
    sizes = [
        mean if np.isfinite(mean).all() else each.size.extent()[0]
        for mean, each in zip(means, process.claims, strict=True)
    ]
    rate = pace(process)
    moves = np.maximum(
        process.volatility.max(axis=0) / np.sqrt(rate), 0 if sizes else np.abs(process.premium).max(axis=0) / rate
    )
    scale = reduce(np.maximum, sizes, moves)
    return np.where(scale > 0, scale, 1.0)
