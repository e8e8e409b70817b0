"""The interface of risk models."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, TypeAlias

from pydantic import PlainValidator

from ruinlab._discovery.registry import build
from ruinlab._interfaces.description import Condition, Description
from ruinlab._interfaces.process import SurplusProcess


class RiskModel(Description):
    """What the surplus process is. A model holds no method of solution."""

    tag_field = "kind"
    _category: ClassVar[str] = "model"
    kind: ClassVar[str]
    # Fields that solvers treat like arguments: one factorisation serves all their values.
    cheap_fields: ClassVar[tuple[str, ...]] = ()

    def process(self) -> SurplusProcess | Any:
        """This bound model as a Markov-additive process, if it is one, or None. The built-in solvers need that."""
        return None

    def accounts(self) -> dict[str, Any]:
        """The long-run amounts per unit time of this bound model, before interest and dividends."""
        if (process := self.process()) is None:
            return {}
        return {
            "net_premium": (process.stationary * process.premium).sum(axis=0),
            "expected_claims": process.outgo(process.claims),
            **({"expected_injections": process.outgo(process.injections)} if process.injections else {}),
            "expected_profit": process.drift,
        }

    def regime_labels(self) -> tuple[str | int, ...]:
        return (0,)

    def surplus_conditions(self, u: Any) -> Iterator[Condition]:
        """What this bound model demands of an initial surplus."""
        yield Condition("u", u >= 0, "must not be negative", u)


def build_model(description: Any) -> RiskModel:
    model: RiskModel = build("model", description)
    return model


# A field that holds a model, given as an object or as a mapping with "kind".
if TYPE_CHECKING:
    Model: TypeAlias = RiskModel | Any
else:
    Model = Annotated[RiskModel, PlainValidator(build_model)]
