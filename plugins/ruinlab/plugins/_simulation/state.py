"""The records that Python and the path kernel share."""

from __future__ import annotations

import numpy as np

RUNNING, RUINED, CREPT, REACHED, EXPIRED = range(5)
# Discount clocks tick this many times faster than the discount, and keep the rest of their weight at each tick.
TICKS = 8.0
# Paths are discounted smoothly for this many mean lifetimes, and killed at the discount rate after that.
PATIENCE = 3.0
# The columns of a table of bands.
CONSTANT, SLOPE, DIVIDENDS, RUIN_RATE, CAPPED = range(5)

PATH = np.dtype(
    [
        *((name, float) for name in ("surplus", "time", "horizon", "before", "low", "low_time", "gain", "deadline")),
        *((name, np.int64) for name in ("regime", "fate", "events")),
    ]
)
RULES = np.dtype(
    [
        *((name, float) for name in ("floor", "target", "barrier", "ledge", "discount", "near_zero")),
        *(
            (name, np.int64)
            for name in (
                "most_events",
                "follow_low",
                "absolute",
                "perishable",
                "bailout",
                "counts_bailouts",
                "lump_sums",
            )
        ),
    ]
)
