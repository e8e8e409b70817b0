"""Halving a mesh until extrapolation meets a tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from ruinlab import Solution
from ruinlab.toolkit import SAME, TINY, Array, ErrorBudget, pulse, refine_along, richardson

_MOST_ALIGNED_CELLS = 2048
# The least by which a halving is taken to lessen the change in the values, and in each kind of column. Choices.
_GAIN, _GAIN_OF_ROMBERG, _GAIN_OF_AITKEN = 3.0, 16.0, 4.0


@dataclass(frozen=True)
class Measurement:
    """Values on one mesh, the error that no finer mesh removes, and what the tolerance is relative to besides them.

    `roughness` is an error that a finer mesh removes, but that need not show as a change between meshes.
    `caution` multiplies that change, on a mesh too coarse for the error to have even powers of the width.
    """

    values: Array
    floor: Any = 0.0
    scale: Any = 0.0
    roughness: Any = 0.0
    caution: float = 1.0


Measure = Callable[[int], Measurement]


def _aitken(column: list[Array], slowest: float) -> list[Array]:
    limits = []
    for first, second, third in zip(column, column[1:], column[2:], strict=False):
        ratio = (third - second) / (second - first)
        limits.append(np.where((ratio > 0) & (ratio < slowest), third + (third - second) * ratio / (1 - ratio), third))
    return limits


def extrapolate(history: list[Array], cautious: bool = False) -> tuple[Array, Array]:
    """The best limit for each cell and its error, from values on meshes that halve.

    Romberg's columns remove even powers of the width, and Aitken's the fractional ones that singular densities bring.
    A column's error needs two small changes in a row, since atoms make single ones small by luck. If `cautious`,
    a first-order error is left alone: it comes from a feature narrower than a cell, and levels off short of its limit.
    """
    columns = [(history, _GAIN)]
    for power in (4, 16, 64):
        columns.append((richardson(columns[-1][0], power), _GAIN_OF_ROMBERG))
    columns += [(_aitken(column, 0.45 if cautious else 0.55), _GAIN_OF_AITKEN) for column, _ in columns[:2]]
    best, error = history[-1], np.full(np.shape(history[-1]), np.inf)
    for column, gain in columns:
        if len(column) >= 3:
            change = np.maximum(np.abs(column[-1] - column[-2]), np.abs(column[-2] - column[-3]) / gain)
            best, error = np.where(change < error, column[-1], best), np.fmin(change, error)
    return best, error


def converge(measure: Measure, levels: int, tolerance: float, needed: Array) -> tuple[Solution, Array]:
    """Refine until the `needed` cells meet the tolerance or can gain no more. Also says which cells met it."""
    history: list[Measurement] = []

    def on_level(level: int, _: Array) -> tuple[Array, ErrorBudget]:
        pulse()
        history.append(found := measure(level))
        values, change = extrapolate([each.values for each in history[-6:]], found.caution > 1)
        return values, ErrorBudget(money=np.maximum(found.caution * change, found.roughness), rounding=found.floor)

    def allowed(values: Array) -> Array:
        return np.asarray(tolerance * np.maximum(np.abs(values), history[-1].scale) + TINY)

    def is_short(_: int, __: Array, values: Array, errors: ErrorBudget) -> bool:
        done = (errors.total <= allowed(values)) | (errors.money <= errors.rounding / 2) | np.isnan(values)
        return bool(np.any(needed & ~done))

    values, error = refine_along(range(max(levels, 3)), np.ones(len(needed), dtype=bool), on_level, is_short)
    return Solution(values, error), error <= allowed(values)


def converge_by_range(
    plan: Callable[[Array], tuple[Measure, int]], reach: Array, tolerance: float, accepted: float
) -> tuple[Solution, Array]:
    """As `converge`, on shorter and shorter ranges: cells near 0 need a fine mesh, and far ones a long mesh.

    `plan` gives the measure and the number of levels for some of the cells; `reach` is how far out each cell lies.
    It gives no levels if no mesh that memory allows would do.
    A cell that misses the tolerance still passes with an absolute error of at most `accepted`.
    """
    values, error, met = np.full(len(reach), np.nan), np.full(len(reach), np.inf), np.zeros(len(reach), dtype=bool)
    left = np.arange(len(reach))
    while len(left):
        far = reach[left] >= reach[left].max() / 4
        measure, levels = plan(left)
        if levels < 1:
            left = left[reach[left] < reach[left].max()]
            continue
        found, met[left] = converge(measure, levels, tolerance, far)
        values[left], error[left] = found.values, found.error
        # A few stubborn cells may sit on kinks; each then gets a mesh that ends on it.
        final = far if len(np.unique(reach[left][far & ~met[left]])) > 4 else reach[left] == reach[left].max()
        left = left[~met[left] & ~final]
    return Solution(values, error), met | (error <= accepted)


def nodes_on(fractions: Array, most: int) -> int:
    """A number of cells in a unit length, at most `most`, with nodes on as many of the first `fractions` as it can."""
    multiple = 1
    for _ in range(12):
        fractions = fractions[np.abs(fractions * multiple - np.round(fractions * multiple)) > SAME * multiple]
        if not len(fractions):
            break
        nearest = Fraction(float(fractions[0])).limit_denominator(most)
        wider = math.lcm(multiple, nearest.denominator)
        multiple = wider if abs(nearest - fractions[0]) < 1e-14 and wider <= most else multiple
        fractions = fractions[1:]
    return multiple


def coarse_cells(length: float, typical: float, widest: float, marks: Array) -> int:
    """A number of cells about as wide as a typical claim, with nodes on as many of the `marks` as is cheap.

    None is wider than `widest`. Cells that hold many claims give the surplus a variance of their own, and values
    that look settled from mesh to mesh, far from the truth.
    """
    multiple = nodes_on(marks[(marks > 0) & (marks < length)] / length, _MOST_ALIGNED_CELLS)
    usual = max(1, round(int(np.clip(length / typical, 16, _MOST_ALIGNED_CELLS)) / multiple))
    return multiple * max(usual, math.ceil(length / widest / multiple))
