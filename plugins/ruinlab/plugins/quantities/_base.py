"""The argument types and bases that quantities share."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import StrictBool

from ruinlab._arrays.layout import Array
from ruinlab._interfaces.description import Condition
from ruinlab._interfaces.fields import FINITE, NON_NEGATIVE, Argument, Domain
from ruinlab._interfaces.model import RiskModel
from ruinlab._interfaces.quantity import Part, Quantity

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


class FromSurplus(Quantity):
    """A quantity that depends on the initial surplus `u`."""

    bounds = UNSIGNED
    u: Level


class AtRuin(FromSurplus):
    """A law restricted to ruin. With `given_ruin` it is divided by the probability of ruin."""

    given_ruin: StrictBool = False

    def model_conditions(self, model: RiskModel) -> Iterator[Condition]:
        yield from super().model_conditions(model)
        if (x := getattr(self, "x", None)) is not None and np.any(x < 0):
            process = model.process()
            in_debt = process is not None and process.debit_rate is not None
            yield Condition("x", (x >= 0) | in_debt, "must not be negative without debit interest", x)

    def parts(self) -> Sequence[Part]:
        return self._conditioned("any") if self.given_ruin else ()

    def _conditioned(self, cause: Cause, **plain: bool) -> Sequence[Part]:
        from ruinlab.plugins.quantities._ruin import RuinProbability

        ruin = RuinProbability.model_construct(u=self.u, cause=cause)
        return Part(self.replace_bound(given_ruin=False, **plain)), Part(ruin, by_end_regime=False)

    def combine(self, *values: Array) -> Array:
        return np.where(values[1] > 1e-300, values[0] / values[1], np.nan)
