"""Summing a series in money at one point, compiled. Its NumPy forms are `Series.weights_at` and `windows.within`.

A point is given by its `position`: its share of the half period. A table of `sums` is [tile of terms, row, lane].
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ruinlab.plugins._kernels.jit import helper
from ruinlab.plugins._kernels.lanes import DOUBLES, add_product, constant, everywhere, load, scaled, store
from ruinlab.toolkit import Array

LANES, LONGEST_EULER, _HIGHEST_ORDER = DOUBLES // 2, 80, 24
# A crossing is sought within this factor of a point, and up to this position, in so many steps of at least this share.
_AROUND, _FURTHEST, _MOST_STEPS, _NUDGE = 1.6, 1.45, 6, 1e-4
_NO_GAP = 1e-6


class Window(NamedTuple):
    """For a series of so many `terms`: its `weights`[0, :2], of the value and of its doubt, and a `tile` of work space.

    Those of a short series depend on the position, and are written anew.
    """

    terms: int
    damping: float
    weights: Array
    tile: Array


@helper
def tiles(terms: int) -> int:
    return (terms + LANES - 1) // LANES


@helper
def _wave(position: float, k: float) -> complex:
    """exp(i pi k position). The turns of the coarse part are exact, so the rounding does not grow with k."""
    coarse = math.floor(position * 2.0**30) / 2.0**30
    turns = coarse * k - 2 * math.floor(coarse * k / 2) + (position - coarse) * k
    return complex(math.cos(math.pi * turns), math.sin(math.pi * turns))


@helper
def _euler_window(terms: int, position: float, out: Array) -> None:
    order, dropped, turn = min(_HIGHEST_ORDER, terms // 2 + 1), max(2, terms // 10), _wave(position, 1.0)
    later, share, window = complex(0.5, turn.imag / (2 - 2 * turn.real)), 1 + 0j, 0j
    for _ in range(order):
        share *= later
    for j in range(terms):
        window, k = window + share if j < order else 1, terms - 1 - j
        share *= -turn * ((order - j) / (j + 1))
        out[0, 0, k], out[0, 1, k] = window, terms / dropped * (window - out[0, 0, k + dropped])


@helper
def invert(sums: Array, position: float, window: Window) -> None:
    """Leaves in tile[0, :, 0] the table's four rows summed through the window, and the first through its doubt."""
    terms, damping, weights, tile = window
    if terms <= LONGEST_EULER:
        _euler_window(terms, position, weights)
    for lane in range(LANES):
        tile[0, 0, lane] = _wave(position, lane + 0.5)
    slow = scaled(load(tile, 0, 0, 0), math.exp(damping / 2 * position))
    for row in range(5):
        store(tile, 0, row, 0, constant(tile, 0.0))
    for at in range(tiles(terms)):
        waves = slow * everywhere(_wave(position, float(at * LANES)))
        for row in range(5):
            factors = waves * load(weights, 0, row // 4, at * LANES)
            store(tile, 0, row, 0, add_product(load(tile, 0, row, 0), factors, load(sums, at, row % 4, 0)))
    for row in range(5):
        for lane in range(1, LANES):
            tile[0, row, 0] += tile[0, row, lane]


@helper
def crossing(sums: Array, position: float, window: Window, level: float) -> tuple[float, float]:
    """After `invert`: the position at which the first sum meets a level, and the slope of its logarithm at the start.

    It is the secant method, whose last step may go beyond where the series serves.
    """
    x, gap, first_slope = position, math.log(window.tile[0, 0, 0].real / level), 0.0
    onward = root = position * (1 + _NUDGE)
    for step in range(_MOST_STEPS):
        invert(sums, onward, window)
        following = math.log(window.tile[0, 0, 0].real / level)
        slope, x, gap = (following - gap) / (onward - x), onward, following
        root, first_slope = x - gap / slope, first_slope if step else slope
        onward = min(max(root, position / _AROUND), position * _AROUND, _FURTHEST)
        if not (abs(gap) > _NO_GAP and abs(onward - x) > 0):
            break
    return root, first_slope
