"""Bisection, for many conditions at once that need not come from a continuous function."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ruinlab._arrays.layout import Array


def _geometric(low: Array, high: Array) -> Array:
    return np.asarray(np.sqrt(low * high))


def bisect(
    holds: Callable[[Array], Array],
    low: Array,
    high: Array,
    steps: int,
    middle: Callable[[Array, Array], Array] = _geometric,
) -> tuple[Array, Array]:
    """The two sides of the point up to which a condition `holds`, after so many `steps` from `low` and `high`.

    By default a step halves the logarithm of their ratio.

    >>> low, high = bisect(lambda x: x**2 < 2, np.array([1e-9]), np.array([1e9]), steps=40)
    >>> high.round(8).tolist()
    [1.41421356]
    """
    for _ in range(steps):
        below = holds(point := middle(low, high))
        low, high = np.where(below, point, low), np.where(below, high, point)
    return low, high
