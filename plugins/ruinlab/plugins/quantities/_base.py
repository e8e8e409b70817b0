"""The argument types and bases that quantities share."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, ClassVar, Literal

import numpy as np

from ruinlab import Argument, Condition, Domain, InputError, Quantity, RiskModel
from ruinlab.plugins._shared.payoff import Payoff
from ruinlab.toolkit import FINITE, NON_NEGATIVE, labelled_positions

PROBABILITY = (0.0, 1.0)
UNSIGNED = (0.0, np.inf)
_HIGHEST_ORDER = 10

Level = Annotated[Argument, FINITE]
Amount = Annotated[Argument, NON_NEGATIVE]
Discount = Annotated[Argument, NON_NEGATIVE]
Horizon = Annotated[Argument, Domain("0 or more (inf for no limit)", lambda x: x >= 0)]
Probability = Annotated[Argument, Domain("between 0 and 1, ends excluded", lambda x: (x > 0) & (x < 1))]
Order = Annotated[
    Argument,
    Domain(
        f"a whole number from 0 to {_HIGHEST_ORDER}", lambda x: (x == np.round(x)) & (x >= 0) & (x <= _HIGHEST_ORDER)
    ),
]
Cause = Literal["any", "claim", "creeping"]


class Paying(Quantity):
    """A built-in quantity, which tells the built-in engines what it pays."""

    _payoff: ClassVar[Payoff] = Payoff("unknown")


class FromSurplus(Paying):
    """A quantity that depends on the initial surplus `u`."""

    bounds = UNSIGNED
    meanings = {
        "u": "The initial surplus",
        "t": "The time horizon",
        "delta": "The force of discount",
        "order": "The power, a whole number",
        "given_ruin": "Whether to divide by the probability of ruin",
        "cause": "Ruin by a claim, by creeping (without one), or by any cause",
        "b": "The level to reach",
        "x": "The surplus just before ruin",
        "y": "The deficit at ruin",
        "z": "The lowest surplus before ruin",
        "gamma": "The force of discount until the lowest surplus",
        "gamma_star": "The force of discount from the lowest surplus to ruin",
    }
    u: Level


class AtConfidence(Paying):
    """A quantity at a small `probability`, which may be given as the `confidence` 1 - probability."""

    has_end_regime = False
    example = {"probability": 0.05}
    meanings = {
        "probability": "The chance of a shortfall that is accepted, such as 0.005",
        "confidence": "In its place, 1 - probability, such as 0.995",
        "t": "The time horizon",
    }
    probability: Probability = None
    confidence: Probability | None = None

    def check_structure(self) -> None:
        if len(self.model_fields_set & {"probability", "confidence"}) != 1 or self.probability is self.confidence:
            raise InputError("probability", f"is required by {self.quantity}, or else confidence; give exactly one")
        if self.confidence is not None:
            # Not a field that was given, so that copies and files keep the confidence alone.
            derived = np.round(1 - self.confidence, 15)
            self.__dict__["probability"] = derived.rename(None) if hasattr(derived, "rename") else derived

    def all_conditions(self, nested: bool = True) -> Iterator[Condition]:
        derived = "probability" if self.confidence is not None else ""
        return (each for each in super().all_conditions(nested) if each.field != derived)

    def doubts(self) -> Iterator[str]:
        name, other = ("probability", "confidence") if self.confidence is None else ("confidence", "probability")
        if np.all(self.probability >= 0.9):
            given = np.ravel(getattr(self, name))[0]
            yield (
                f"{name}: {given:g} accepts a shortfall {np.ravel(self.probability)[0]:.1%} of the time. "
                f"Did you mean {other}={given:g}?"
            )


def with_dimension(quantity: Quantity, model: RiskModel, name: str, field: str, needed: str) -> Quantity:
    """The quantity with the model's positions along the dimension `name`, in the field of that name."""
    if getattr(quantity, name) is not None:
        return quantity
    if not (labels := model.labels_along(name)):
        raise InputError(field, f"needs {needed}, but this {model.kind} has no {name}s")
    widened = quantity.replace_bound(**{name: labelled_positions(name, labels)})
    # It is not a field that was given, so copies and files leave it out.
    widened.model_fields_set.discard(name)
    return widened
