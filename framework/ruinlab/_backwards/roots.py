"""Where a function of one field meets a target, for a row of cells at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._arrays.rounding import EPSILON, SAME, TINY
from ruinlab._backwards.probing import Probed
from ruinlab._base.errors import AccuracyError, UndefinedError
from ruinlab._interfaces.problem import Solution

# (cells, a value of the field for each) -> the quantity
Function = Callable[[Array, Array], Probed]
_SCAN = 24
_MOST_STEPS = 120
_DIGITS = 1e-10
# The error that the slope suggests is tried with this margin, and then widened by the second factor at a time.
_MARGIN, _WIDENING = 1.5, 4.0
# A quantity is flat if the error comes to this share of the range.
_FLAT = 0.25
# The quantity jumps if it changes by this share within the rounding of the field. A step keeps that far from the ends.
_JUMP, _INSIDE = 1e-6, 1e-12


def spread(low: Array, high: Array, share: Array) -> Array:
    """The point at this share of a range, on a log scale if the range spans more than a factor of 20."""
    wide = (low > 0) & (high > 20 * low)
    inside = (
        np.where(wide, low * (high / np.where(wide, low, 1.0)) ** np.where(wide, share, 0), low + (high - low) * share)
        if wide.any()
        else low + (high - low) * share
    )
    return np.asarray(np.where(share >= 1, high, inside))


def _gap(found: Probed, target: Array) -> tuple[Array, Array]:
    """The distance from the target and its noise, on a scale that is logarithmic far above it and towards 0."""
    ratio = found.values / np.where(target == 0, 1.0, target)
    gap = np.where(target == 0, np.clip(ratio, -1e300, 1e300), np.log(np.clip(ratio, TINY, 1e300)))
    return gap, found.error / np.where(target == 0, 1.0, np.maximum(np.abs(found.values), np.abs(target)))


def find_root(function: Function, low: Array, high: Array, target: Array, name: str) -> Solution:
    """Chandrupatla's method. If the ends do not enclose the target, the first crossing of a scan is taken."""
    count, result = len(low), Solution(0)
    everyone, ends = np.arange(count), np.array([np.zeros(count), np.ones(count)])
    first, last = function(everyone, low), function(everyone, high)
    gaps = np.array([_gap(first, target)[0], _gap(last, target)[0]])
    if len(rows := np.flatnonzero(~(np.sign(gaps[0]) * np.sign(gaps[1]) <= 0))):
        shares = np.linspace(0, 1, _SCAN + 1)
        cells = np.tile(rows, len(shares))
        scan = function(cells, spread(low[cells], high[cells], np.repeat(shares, len(rows))))
        values, scanned = (each.reshape(len(shares), -1) for each in (scan.values, _gap(scan, target[cells])[0]))
        crosses = np.sign(scanned[:-1]) * np.sign(scanned[1:]) <= 0
        at = crosses.argmax(axis=0) + np.array([[0], [1]])
        ends[:, rows], gaps[:, rows] = shares[at], np.take_along_axis(scanned, at, 0)
        missing, partly = (
            np.isin(everyone, rows[~crosses.any(axis=0)]),
            np.isin(everyone, rows[np.isnan(values).any(axis=0)]),
        )
        for failure in scan.solution.failures:
            failed = np.isin(everyone, cells[np.broadcast_to(failure.cells, cells.shape)])
            result = result.failing(missing & partly & failed, failure.error)
        if (unmet := missing & ~partly).any():
            row, seen = unmet.argmax(), values[:, np.searchsorted(rows, unmet.argmax())]
            message = (
                f"no {name} from {low[row]:g} to {high[row]:g} gives the target {target[row]:g}: the values found "
                f"there run from {seen.min():.6g} to {seen.max():.6g}. Widen the range"
            )
            result = result.failing(unmet, UndefinedError(message))
    found = _narrow(function, low, high, target, ends, gaps, result, name)
    return _confirmed(function, low, high, target, found, name)


def _confirmed(function: Function, low: Array, high: Array, target: Array, found: Solution, name: str) -> Solution:
    """Each error is widened until the quantity is surely off its target on both sides, or the range has ended."""
    count, place = len(low), found.values
    error = np.fmax(_MARGIN * found.error, _DIGITS * np.fmax(np.abs(place), _DIGITS * (high - low)))
    rows = np.flatnonzero(~found.failed((count,)))
    while len(rows):
        cells = np.tile(rows, 2)
        beside = np.concatenate([place[rows] - error[rows], place[rows] + error[rows]])
        probed = function(cells, beside.clip(low[cells], high[cells]))
        unsure = np.abs(probed.values - target[cells]) <= probed.error
        rows = rows[(unsure & (beside > low[cells]) & (beside < high[cells])).reshape(2, -1).any(axis=0)]
        error[rows] *= _WIDENING
    if (flat := (error > _FLAT * (high - low)) & (error > _FLAT * np.abs(place))).any():
        at = flat.argmax()
        message = (
            f"no one {name} gives the target {target[at]:g}: the quantity cannot be told from it over much of the "
            f"range, around {place[at]:g}. Vary a field that it depends on, or narrow the range"
        )
        found = found.failing(flat, UndefinedError(message))
    return Solution(place, np.fmin(error, high - low), found.failures)


def _narrow(
    function: Function, low: Array, high: Array, target: Array, ends: Array, gaps: Array, result: Solution, name: str
) -> Solution:
    count = len(low)
    values, error = spread(low, high, np.where(gaps[0] == 0, ends[0], ends[1])), np.zeros(count)
    rows = np.flatnonzero(~result.failed((count,)) & (gaps != 0).all(axis=0))
    (a, b), (fa, fb), step = ends[:, rows], gaps[:, rows], np.full(len(rows), 0.5)
    unit = np.where(target == 0, np.abs(gaps).min(axis=0), 1.0)
    for _ in range(_MOST_STEPS):
        if not len(rows):
            break
        x = a + step * (b - a)
        place = spread(low[rows], high[rows], x)
        found = function(rows, place)
        fx, noise = _gap(found, target[rows])
        for failure in found.solution.failures:
            result = result.failing(
                np.isin(np.arange(count), rows[np.broadcast_to(failure.cells, rows.shape)]), failure.error
            )
        # The slope by the nearer end, unless noise hides it.
        near = (np.abs(x - a) < np.abs(x - b)) & (np.abs(fx - fa) > 8 * noise) | (np.abs(fx - fb) <= 8 * noise)
        other, f_other = np.where(near, a, b), np.where(near, fa, fb)
        run = np.abs((spread(low[rows], high[rows], other) - place) / (f_other - fx))
        local = np.abs(f_other) < 0.1 * unit[rows]
        same = np.sign(fx) == np.sign(fa)
        c, fc, b, fb, a, fa = *(np.where(same, *pair) for pair in ((a, b), (fa, fb), (b, a), (fb, fa))), x, fx
        values[rows], error[rows] = place, (2 * np.abs(fx) + noise) * run
        settled = (np.abs(fx) <= noise / 2) | (local & (np.abs(fx) * run <= _DIGITS * np.abs(place)))
        closed = ~settled & (np.abs(b - a) <= 2 * EPSILON * np.maximum(a, 1e-6))
        jump = closed & (np.abs(fb - fa) > _JUMP * unit[rows] + 8 * noise)
        if jump.any():
            message = f"no {name} gives the target: the quantity jumps past it at {place[jump.argmax()]:.9g}"
            result = result.failing(np.isin(np.arange(count), rows[jump]), UndefinedError(message))
        position, height = (a - b) / (c - b), (fa - fb) / (fc - fb)
        quadratic = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
        step = np.where(
            (height**2 < position) & ((1 - height) ** 2 < 1 - position), quadratic.clip(_INSIDE, 1 - SAME), 0.5
        )
        going = ~(settled | closed | np.isnan(fx))
        rows, a, b, fa, fb, step = (each[going] for each in (rows, a, b, fa, fb, step))
    result = result.failing(np.isin(np.arange(count), rows), AccuracyError(f"the search for {name} did not settle"))
    return Solution(values, np.fmin(error, high - low), result.failures)
