"""How the regimes of a process move."""

from __future__ import annotations

import numpy as np

from ruinlab import SurplusProcess
from ruinlab.toolkit import Array

STILL, RISING, FALLING, DIFFUSIVE = range(4)


def motion(drift: Array, volatility: Array) -> Array:
    linear = (drift > 0).view(np.int8) * RISING + (drift < 0).view(np.int8) * FALLING
    return np.where(volatility > 0, np.int8(DIFFUSIVE), linear)


def motions(process: SurplusProcess) -> Array:
    """How each regime moves. Models that differ in this have fluids of different shapes."""
    return motion(process.premium, process.volatility)
