"""How the regimes of a process move."""

from __future__ import annotations

import numpy as np

from ruinlab import SurplusProcess
from ruinlab.toolkit import Array

STILL, RISING, FALLING, DIFFUSIVE = range(4)


def motions(process: SurplusProcess) -> Array:
    """How each regime moves. Models that differ in this have fluids of different shapes."""
    linear = (process.premium > 0) * np.int8(RISING) + (process.premium < 0) * np.int8(FALLING)
    return np.where(process.volatility > 0, np.int8(DIFFUSIVE), linear)
