"""The argument types and bases that quantities share."""

from __future__ import annotations

from typing import Annotated, Literal

import numpy as np

from ruinlab import Argument, Domain, Quantity
from ruinlab.toolkit import FINITE, NON_NEGATIVE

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
