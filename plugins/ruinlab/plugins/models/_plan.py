"""A business over several periods, whose books are closed at the end of each."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from ruinlab import Condition, Domain, InputError, NonNegative, Number, Positive, RiskModel, SurplusProcess, Vector
from ruinlab.plugins._shared.grid import ON_NODE
from ruinlab.plugins.models._controls import Controlled
from ruinlab.plugins.models._portfolio import Portfolio
from ruinlab.plugins.models._uncertain import check_overwritten
from ruinlab.plugins.models._wrapper import CLASSICAL, Wrapper
from ruinlab.toolkit import Array, Mixture, Priced, lift, limits, map_inner, places, steps_of, value_at, with_value

Rate = Annotated[Number, Domain("above -1", lambda x: (x > -1) & np.isfinite(x))]


def _by_path(table: Any) -> Any:
    """TOML reads an unquoted `size.mean = [...]` as a table within a table."""
    if not isinstance(table, Mapping):
        return table
    flat: dict[str, Any] = {}
    for key, value in table.items():
        inner = _by_path(value) if isinstance(value, Mapping) else {None: value}
        flat |= {key if rest is None else f"{key}.{rest}": each for rest, each in inner.items()}
    return flat


class Grown(Wrapper):
    """The `base` model with its claim rates and its premium multiplied by `volume`."""

    kind = "grown"
    volume: Positive

    def process(self) -> SurplusProcess | None:
        if (base := self.base.process()) is None:
            return None
        base = base.lifted(self.batch_ndim)
        volume = lift(self.volume, 0, base.ndim)
        claims = tuple(replace(each, rates=each.rates * volume) for each in base.claims)
        return replace(base, premium=base.premium * volume, claims=claims)


def _grown(model: RiskModel, volume: Any) -> RiskModel:
    if isinstance(model, Wrapper | Portfolio | Priced):
        return map_inner(model, lambda inner: _grown(inner, volume))
    return Grown.model_construct(base=model, volume=volume)


class Plan(Wrapper):
    """The `base` model over periods k = 0, 1, ..., looked at only at the close of each.

    The new surplus is the old one times (1 + interest), less (1 + inflation)^k times the period's loss, in which the
    claim rates and the premium are (1 + growth)^k times those of `base`. Below 0 is ruin. Then what exceeds
    `dividends_above` is paid out. Regimes carry over, factors are drawn afresh, and a treaty is renewed.
    """

    kind = "plan"
    draws_afresh = True
    example = {"base": CLASSICAL, "growth": 0.05, "dividends_above": 5}
    units = {"period": (0, 1), "dividends_above": (1, 0)}
    meanings = {
        "period": "The time from one close to the next",
        "per_period": "A list of values for each of some paths; the lists repeat",
        "growth": "The rise of the claim rates and the premium, from one period to the next",
        "inflation": "The rise of all amounts, from one period to the next",
        "interest": "What the surplus earns in a period",
        "dividends_above": "What exceeds this at a close is paid out",
    }
    period: Positive = 1.0
    per_period: Annotated[dict[str, Vector], BeforeValidator(_by_path)] | None = None
    growth: Rate = 0.0
    inflation: Rate = 0.0
    interest: Rate = 0.0
    dividends_above: NonNegative | None = None

    def check_structure(self) -> None:
        self._refuse_within(Controlled, "has a rule by level; give the plan its own interest and dividends_above")
        self._refuse_within(Plan, "has a plan, but plans do not stack; use per_period")
        for path in self.per_period or ():
            try:
                values = [value_at(self.base, each) for each in places(self.base, steps_of(path))]
            except InputError as error:
                raise InputError(f"per_period.{path}", f"names nothing: {error.problem}") from None
            if not all(isinstance(each, float) or hasattr(each, "ndim") for each in values):
                raise InputError(f"per_period.{path}", "must name a number that the base model gives, such as rates.0")

    def conditions(self) -> Iterator[Condition]:
        check_overwritten(Mixture.of(self))
        if self.base.labels_along("layer"):
            yield Condition("period", self.period == 1, "must be 1, the term of the annual_treaty", self.period)
        for k in range(min(self.cycle, limits.PERIODS) if self.per_period else 0):
            for each in self._as_listed(k).all_conditions():
                yield replace(each, field=f"per_period (in period {k}): {each.field}")

    @property
    def cycle(self) -> int:
        """The number of periods after which `per_period` repeats."""
        return math.lcm(*map(len, (self.per_period or {}).values()))

    def closes(self, t: Any) -> Array:
        """Their number up to t. A t that is a close but for rounding counts as that."""
        return np.asarray(np.floor(t / self.period + ON_NODE))

    def _as_listed(self, k: int) -> RiskModel:
        model: RiskModel = self.base
        for path, values in (self.per_period or {}).items():
            model = with_value(model, steps_of(path), values[k % len(values)])
        return model

    def in_period(self, k: int) -> RiskModel:
        """The bound model of period k, in the money of period 0."""
        model = self._as_listed(k)
        return _grown(model, (1 + self.growth) ** k) if k and np.any(self.growth) else model
