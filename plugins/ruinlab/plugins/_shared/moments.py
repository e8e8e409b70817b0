"""Moments of a shifted variable."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ruinlab.toolkit import Array


def shifted_moment(order: Any, shift: Any, moment: Callable[[int], Array]) -> Array:
    """E[(shift + V) ** order] from the moments of V, for whole orders that may differ from cell to cell."""
    total = np.zeros(())
    for power in range(int(np.max(order)) + 1):
        ways = np.array([math.comb(each, power) for each in range(int(np.max(order)) + 1)])[
            np.asarray(order, dtype=int)
        ]
        factor = ways * shift ** np.maximum(order - power, 0)
        if np.any(factor):
            total = total + np.where(factor > 0, factor * moment(power), 0.0)
    return total
