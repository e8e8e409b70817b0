"""A model that is held at the prices of another."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ruinlab._arrays.layout import lift
from ruinlab._interfaces.description import Condition
from ruinlab._interfaces.model import Model, RiskModel


class Priced(RiskModel):
    """The `base` model with the premium of `like`. A path leads into both.

    >>> from ruinlab.plugins.models import CramerLundberg
    >>> model = CramerLundberg(premium=900, rate=4, size={"law": "exponential", "mean": 200})
    >>> Priced(base=model.replace_bound(premium=1.0), like=model).process().premium.item()
    900.0
    """

    kind = "priced"

    base: Model
    like: Model

    def process(self) -> Any:
        if (process := self.base.process()) is None:
            return None
        premium = self.like.process().premium
        ndim = max(process.ndim, premium.ndim - 1)
        return replace(process.lifted(ndim), premium=lift(premium, 1, ndim))

    def sets_prices(self) -> bool:
        return False

    def regime_labels(self) -> tuple[str | int, ...]:
        return self.base.regime_labels()

    def surplus_conditions(self, u: Any) -> Iterator[Condition]:
        return self.base.surplus_conditions(u)

    def all_conditions(self, nested: bool = True) -> Iterator[Condition]:
        return self.base.all_conditions(nested)
