"""The interface of risk models."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, TypeAlias

from pydantic import PlainValidator

from ruinlab._discovery.registry import build
from ruinlab._interfaces.description import Condition, Description, field_names
from ruinlab._interfaces.draw import Draw
from ruinlab._interfaces.period import PeriodLoss
from ruinlab._interfaces.process import SurplusProcess


class RiskModel(Description):
    """What the surplus process is. A model holds no method of solution.

    >>> from dataclasses import replace
    >>> class Subsidised(rl.RiskModel):
    ...     kind = "subsidised"
    ...     base: rl.Model
    ...
    ...     def process(self):
    ...         process = self.base.process()
    ...         return replace(process, premium=process.premium + 0.75)
    >>> model = {"kind": "cramer_lundberg", "premium": 1.25, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    >>> round(float(rl.evaluate(Subsidised(base=model), "ruin_probability", u=0)), 6)
    0.5
    """

    tag_field = "kind"
    _category: ClassVar[str] = "model"
    kind: ClassVar[str]
    # Fields that solvers treat like arguments: one factorisation serves all their values.
    cheap_fields: ClassVar[tuple[str, ...]] = ()

    # Whether the factors within it are drawn anew in each of its periods, which its own solver then sees to.
    draws_afresh: ClassVar[bool] = False

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """A field that a wrapper lacks is that of its `base`."""
            inner = self
            while not name.startswith("_") and isinstance(inner := vars(inner).get("base"), RiskModel):
                if name in field_names(type(inner)):
                    return getattr(inner, name)
            return super().__getattr__(name)

    def process(self) -> SurplusProcess | Any:
        """This bound model as a Markov-additive process, if it is one, or None. The built-in solvers need that.

        It leaves out any draws, which the framework averages over before a solver sees the model.
        """
        return None

    def period_loss(self, t: float) -> PeriodLoss | None:
        """The law of this one model's loss up to t, for a plan. A model that has a `process` need not give it."""
        return None

    def uncertain_draws(self) -> Sequence[Draw]:
        """What is drawn at time 0 to change the fields of this model's `base`."""
        return ()

    def sets_prices(self) -> bool:
        """Whether its premium may follow from its claims, and so must be held still while those are drawn."""
        return True

    def priced_as(self, like: Any) -> RiskModel | None:
        """This bound model at the prices of another of the same form; None where its fields cannot say that."""
        return None

    def labels_along(self, dimension: str) -> tuple[str | int, ...]:
        """The labels along a dimension of its own, such as "line" or "layer"; none if it has no such thing."""
        base = vars(self).get("base")
        return base.labels_along(dimension) if isinstance(base, RiskModel) else ()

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
