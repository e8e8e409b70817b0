"""Models that change what happens to another model's surplus above or below a level."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ruinlab import Condition, InputError, Model, NonNegative, Positive, RiskModel, SurplusProcess


class _Controlled(RiskModel):
    base: Model

    def regime_labels(self) -> tuple[str | int, ...]:
        return self.base.regime_labels()

    def accounts(self) -> dict[str, Any]:
        return self.base.accounts()


class DividendBarrier(_Controlled):
    """The `base` model, with all surplus above `level` paid out at once as dividends."""

    kind = "dividend_barrier"
    example = {
        "base": {"kind": "cramer_lundberg", "premium": 1.5, "rate": 1, "size": {"law": "exponential", "mean": 1}},
        "level": 5,
    }
    units = {"level": (1, 0)}
    cheap_fields = ("level",)
    level: NonNegative

    def surplus_conditions(self, u: Any) -> Iterator[Condition]:
        return self.base.surplus_conditions(u)

    def process(self) -> SurplusProcess | None:
        base = self.base.process()
        return base and replace(
            base, barrier=self.level if base.barrier is None else np.minimum(base.barrier, self.level)
        )


class DebitInterest(_Controlled):
    """The `base` model, borrowing at the force of interest `rate` while its surplus is negative.

    Ruin means absolute ruin: a surplus at or below -premium / rate, where the premium no longer covers the interest.
    The deficit is measured from 0, so it is at least premium / rate.
    """

    kind = "debit_interest"
    example = {
        "base": {"kind": "cramer_lundberg", "premium": 1.5, "rate": 1, "size": {"law": "exponential", "mean": 1}},
        "rate": 0.5,
    }
    units = {"rate": (0, -1)}
    rate: Positive

    def check_structure(self) -> None:
        inner: RiskModel = self.base
        while isinstance(inner, _Controlled):
            if isinstance(inner, DebitInterest):
                raise InputError("base", "already has debit interest; keep one debit_interest")
            inner = inner.base

    def surplus_conditions(self, u: Any) -> Iterator[Condition]:
        if base := self.base.process():
            yield Condition(
                "u", (u >= 0) | (u > -base.premium.max(axis=0) / self.rate), "must be above -premium / rate", u
            )

    def process(self) -> SurplusProcess | None:
        base = self.base.process()
        return base and replace(base, debit_rate=self.rate)
