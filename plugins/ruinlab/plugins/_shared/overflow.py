"""Values that are too large to hold, and those that have no bound."""

from __future__ import annotations

import numpy as np

from ruinlab import RangeError, Solution
from ruinlab.toolkit import Array

ALWAYS_IN_RED = RangeError(
    "the time below 0 has no finite mean, since the surplus does not drift upwards or the claims have no finite "
    "variance; give a positive delta"
)
BEYOND_MGF = RangeError("the moment generating function of the dividends is infinite here; lower s")


def too_large(quantity: str) -> RangeError:
    return RangeError(f"{quantity} grows exponentially, and is beyond double precision here; lower x or delta")


def beyond_precision(values: Array, quantity: str) -> Solution:
    return Solution(values).failing(~np.isfinite(values), too_large(quantity))
