"""Models that change what happens to another model's surplus above or below a level."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from ruinlab import (
    Band,
    Condition,
    InputError,
    NonNegative,
    Positive,
    RiskModel,
    SizeLaw,
    SurplusProcess,
    Vector,
    load_law,
)
from ruinlab.plugins._shared.checks import check_length
from ruinlab.plugins.models._wrapper import CLASSICAL, Wrapper
from ruinlab.toolkit import NON_NEGATIVE, OneOrEach, is_sequence, to_vector


class Controlled(Wrapper):
    """A rule that acts at every moment, by the level of the surplus."""

    def all_conditions(self, nested: bool = True) -> Iterator[Condition]:
        way_out = "use a plan, with its interest and dividends_above, round the treaty or the model"
        for kind, named in (("annual_treaty", "an annual_treaty"), ("plan", "a plan")):
            self._refuse_within(kind, f"has {named}, which is settled by periods and not at every moment; {way_out}")
        return super().all_conditions(nested)

    def process(self) -> SurplusProcess | None:
        base = self.base.process()
        return base and self._applied(base)

    @abstractmethod
    def _applied(self, base: SurplusProcess) -> SurplusProcess: ...

    def _check_regimes(self, field: str, value: Any) -> None:
        if isinstance(value, tuple):
            check_length(field, value, len(self.regime_labels()), "regime")


class DividendBarrier(Controlled):
    """The `base` model, with all surplus above `level` paid out at once as dividends.

    With a level for each regime, what is above the new level is paid out on entering it.
    """

    kind = "dividend_barrier"
    example = {"base": CLASSICAL, "level": 5}
    units = {"level": (1, 0)}
    cheap_fields = ("level",)
    meanings = {"level": "The surplus above which all is paid out: one number, or one per regime"}
    level: Annotated[OneOrEach, NON_NEGATIVE]

    def check_structure(self) -> None:
        try:
            self._check_regimes("level", self.level)
        except InputError as error:
            raise InputError(
                "level", f"{error.problem}; to sweep it, give an xarray.DataArray or a study parameter"
            ) from None

    def _applied(self, base: SurplusProcess) -> SurplusProcess:
        return _under_ceilings(base, self.level if isinstance(self.level, tuple) else (self.level,))


def _under_ceilings(base: SurplusProcess, levels: tuple[Any, ...]) -> SurplusProcess:
    """With a level for each regime, or one for all. A ceiling may be inf, but a barrier may not."""
    if len(levels) == 1 and np.all(np.isfinite(levels[0])):
        return replace(base, barrier=levels[0] if base.barrier is None else np.minimum(base.barrier, levels[0]))
    levels = levels * base.regime_count if len(levels) == 1 else levels
    return replace(base, ceilings=tuple(map(np.minimum, levels, base.ceilings or levels)))


def _to_rates(value: Any) -> tuple[Any, ...]:
    if not is_sequence(value) or not len(value):
        raise InputError("", f"expected a list with a rate for each level, got {value!r:.60}")
    return tuple(to_vector(each) if is_sequence(each) else to_vector([each])[0] for each in value)


class DividendLayers(Controlled):
    """The `base` model, paying dividends at `rates[k]` per unit time from `levels[k]` up to the next level.

    Each rate is one number, or one per regime. Where it exceeds the premium, the surplus falls to the level and stays
    there, and the premium is paid out. At the rate `inf` it is paid down to the level at once, as in a band strategy.
    """

    kind = "dividend_layers"
    example = {"base": CLASSICAL, "levels": [2, 5], "rates": [0.1, 0.3]}
    units = {"levels": (1, 0), "rates": (1, -1)}
    meanings = {
        "levels": "Where each layer begins, in increasing order",
        "rates": "The dividends per unit time in each layer: a number or inf, or one per regime",
    }
    levels: Annotated[Vector, NON_NEGATIVE]
    rates: Annotated[Any, PlainValidator(_to_rates)]

    def check_structure(self) -> None:
        check_length("rates", self.rates, len(self.levels), "level")
        for at, rate in enumerate(self.rates):
            self._check_regimes(f"rates[{at}]", rate)

    def conditions(self) -> Iterator[Condition]:
        for at, rate in enumerate(self.rates):
            values = self.array(rate)
            demand = "must be 0 or more (inf to pay at once)"
            yield Condition(f"rates[{at}]", values >= 0, demand, values, values.ndim - self.batch_ndim)
            if at:
                yield Condition(
                    f"levels[{at}]",
                    self.levels[at] > self.levels[at - 1],
                    "must be above the level before it",
                    self.levels[at],
                )

    def _applied(self, base: SurplusProcess) -> SurplusProcess:
        """Infinite rates at the top are a barrier, which more solvers know than know bands."""
        ceilings: tuple[Any, ...] = (np.inf,) * base.regime_count
        rates, on_top = list(self.rates), [True] * base.regime_count
        for at in reversed(range(len(rates))):
            own = rates[at] if isinstance(rates[at], tuple) else (rates[at],) * base.regime_count
            on_top = [above & np.isinf(rate) for above, rate in zip(on_top, own, strict=True)]
            if not any(map(np.any, on_top)):
                break
            ceilings = tuple(np.where(top, self.levels[at], each) for top, each in zip(on_top, ceilings, strict=True))
            rates[at] = tuple(np.where(top, 0.0, rate) for top, rate in zip(on_top, own, strict=True))
        layers = zip(self.levels, (*self.levels[1:], np.inf), rates, strict=True)
        bands = [Band(lower, upper, dividends=rate) for lower, upper, rate in layers]
        if all(np.all(np.isinf(each)) for each in ceilings):
            return base.with_bands(*bands)
        paying = (each for each in bands if any(map(np.any, each.dividend_rates)))
        same = all(np.array_equal(each, ceilings[0]) for each in ceilings)
        return _under_ceilings(base.with_bands(*paying), ceilings[:1] if same else ceilings)


class CreditInterest(Controlled):
    """The `base` model, earning `rate` * max(surplus - `above`, 0) per unit time."""

    kind = "credit_interest"
    example = {"base": CLASSICAL, "rate": 0.05}
    units = {"rate": (0, -1), "above": (1, 0)}
    meanings = {"rate": "The force of interest", "above": "The part of the surplus that earns nothing"}
    rate: NonNegative
    above: NonNegative = 0.0

    def _applied(self, base: SurplusProcess) -> SurplusProcess:
        return base.with_bands(Band(self.above, interest=self.rate, anchor=self.above))


_NO_STAY = "a surplus that is bailed out never stays below 0; keep one of bailout and grace_period"


def _to_period(value: Any) -> Any:
    return load_law(value) if isinstance(value, Mapping | SizeLaw) else to_vector([value])[0]


class GracePeriod(Controlled):
    """The `base` model, ruined only when one stay below 0 outlasts the `period`: Parisian ruin.

    The period is a number, or a phase-type law that is drawn afresh for each stay.
    """

    kind = "grace_period"
    example = {"base": CLASSICAL, "period": 0.5}
    units = {"period": (0, 1)}
    meanings = {"period": "The time allowed below 0: a number, or a phase-type law"}
    period: Annotated[Any, PlainValidator(_to_period)]

    def check_structure(self) -> None:
        self._refuse_within(Bailout, f"has a bailout, and {_NO_STAY}")
        self._refuse_within(GracePeriod, "already has a grace period; keep one grace_period")

    def conditions(self) -> Iterator[Condition]:
        if isinstance(self.period, SizeLaw):
            yield Condition(
                "period", self.period.phases() is not None, "must be a number or a phase-type law, such as erlang"
            )
        else:
            yield Condition("period", NON_NEGATIVE.contains(self.period), f"must be {NON_NEGATIVE.text}", self.period)

    def _applied(self, base: SurplusProcess) -> SurplusProcess:
        return replace(base, grace=self.period)


class Bailout(Controlled):
    """The `base` model, whose owners pay in every deficit at once, so that there is no ruin."""

    kind = "bailout"
    example = {"base": CLASSICAL}

    def check_structure(self) -> None:
        self._refuse_within(GracePeriod, f"has a grace period, but {_NO_STAY}")

    def surplus_conditions(self, u: Any) -> Iterator[Condition]:
        return RiskModel.surplus_conditions(self, u)

    def _applied(self, base: SurplusProcess) -> SurplusProcess:
        return replace(base, bailout=True)


class DebitInterest(Controlled):
    """The `base` model, borrowing at the force of interest `rate` while its surplus is negative.

    Ruin means absolute ruin: a surplus at or below -premium / rate, where the premium no longer covers the interest.
    With unequal premiums that is the largest. The deficit is measured from 0, so it is at least premium / rate.
    """

    kind = "debit_interest"
    example = {"base": CLASSICAL, "rate": 0.5}
    units = {"rate": (0, -1)}
    meanings = {"rate": "The force of interest on a negative surplus"}
    rate: Positive

    def check_structure(self) -> None:
        self._refuse_within(DebitInterest, "already has debit interest; keep one debit_interest")

    def surplus_conditions(self, u: Any) -> Iterator[Condition]:
        if base := self.base.process():
            yield Condition("u", (u >= 0) | (u > self._applied(base).ruin_level), "must be above -premium / rate", u)

    def _applied(self, base: SurplusProcess) -> SurplusProcess:
        return replace(base, debit_rate=self.rate)
