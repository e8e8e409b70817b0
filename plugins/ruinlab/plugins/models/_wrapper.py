"""What the models that act on another share."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ruinlab import Condition, InputError, Model, RiskModel

CLASSICAL = {"kind": "cramer_lundberg", "premium": 1.5, "rate": 1, "size": {"law": "exponential", "mean": 1}}


class Wrapper(RiskModel):
    """It has the regimes and the accounts of its `base`, and sets no price of its own."""

    meanings = {"base": "The model that this acts on"}
    base: Model

    def regime_labels(self) -> tuple[str | int, ...]:
        return self.base.regime_labels()

    def accounts(self) -> dict[str, Any]:
        return self.base.accounts()

    def surplus_conditions(self, u: Any) -> Iterator[Condition]:
        return self.base.surplus_conditions(u)

    def sets_prices(self) -> bool:
        return False

    def _bases(self) -> Iterator[Any]:
        """Its base, the base of that, and so on."""
        inner: Any = self
        while (inner := vars(inner).get("base")) is not None:
            yield inner

    def _refuse_within(self, kind: type[RiskModel] | str, problem: str) -> None:
        """`kind` is a class, or the name of one that cannot be imported from here."""
        if any(
            getattr(each, "kind", "") == kind if isinstance(kind, str) else isinstance(each, kind)
            for each in self._bases()
        ):
            raise InputError("base", problem)
