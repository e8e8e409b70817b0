"""The derivative in one field, by differences whose step and side adapt to each cell."""

from __future__ import annotations

from typing import Any

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._asking.varied import in_model
from ruinlab._backwards.probing import Probed, Prober, changed
from ruinlab._base.errors import UndefinedError
from ruinlab._interfaces.paths import steps_of, values_at
from ruinlab._interfaces.problem import Problem, Solution

_FIRST_STEP, _EXACT_STEP, _NOISY_STEP, _LARGEST_STEP = 6e-5, 1e-4, 2e-3, 0.05
_ROUNDS = 6
# A slope is flat below this share of value / x. Rounding is then all its error, and a longer step is tried.
_FLAT, _FLAT_STEP = 1e-3, 5e-4
# For the point itself and its four neighbours, on both sides or on one: the derivative, and the fourth difference.
_OFFSETS = np.array([[1, -1, 2, -2], [1, 2, 3, 4]])
_DERIVATIVE = np.array([[0, 8, -8, -1, 1], [-25, 48, -36, 16, -3]]) / 12
_FOURTH = np.array([[6, -4, -4, 1, 1], [1, -4, 6, -4, 1]])
# The relative error that a slope aims at; and the noise for which a longer step is tried, at 0 and elsewhere.
_AIM, _NOISY_AT_ZERO, _NOISY = 1e-6, 1e-9, 1e-3


def _field(problem: Problem, path: str) -> Any:
    return values_at(problem.model if in_model(problem, path) else problem.quantity, steps_of(path))[0]


def _differences(
    prober: Prober, problem: Problem, path: str, centre: Any, step: Any, sided: int
) -> tuple[Array, list[Probed]]:
    """The derivative, its errors from the step and from noise, and whether there are values above and below."""
    x, ndim = _field(problem, path), len(problem.shape)
    step = (x + step) - x + np.zeros((1,) * ndim)
    found = [prober(changed(problem, {path: x + offset * step})) for offset in _OFFSETS[sided]]
    rises = np.array([each.values - centre[0] for each in found])
    noise = np.tensordot(np.abs(_DERIVATIVE[sided]), [centre[1], *(each.error for each in found)], 1) / np.abs(step)
    slope, fourth = (np.tensordot(weights[sided, 1:], rises, 1) / step for weights in (_DERIVATIVE, _FOURTH))
    # The fourth difference shows a kink, but is blind to an odd function. The third is not.
    third = (rises[2] - rises[3] - 2 * (rises[0] - rises[1])) / (2 * step) * (not sided)
    cut = np.abs(fourth) + np.fmin(third**2 / np.abs(slope), np.abs(third))
    return np.array([slope, cut, noise, ~np.isnan(rises[0] + rises[2]), ~np.isnan(rises[1] + rises[3])]), found


def find_slope(prober: Prober, problem: Problem, path: str, centre: Probed) -> Solution:
    x = _field(problem, path)
    if np.any(centre.solution.error) or np.any(x == 0):
        return _adapted(prober, problem, path, centre)
    found = _of_exact_values(prober, problem, path, centre)
    if not (flat := (found.values != 0) & (np.abs(found.values * x) < _FLAT * np.abs(centre.values))).any():
        return found
    longer = _with_longer_step(prober, problem.cells(flat), path, centre.values[flat])
    slope, error = found.values.copy(), found.error.copy()
    # A change that the error does not explain comes from the longer step itself.
    change = np.where(np.abs(longer - slope[flat]) <= error[flat], longer - slope[flat], 0.0)
    slope[flat], error[flat] = slope[flat] + change, error[flat] + np.abs(change)
    return Solution(slope, error, found.failures)


def _with_longer_step(prober: Prober, row: Problem, path: str, centre: Array) -> Array:
    """The derivative for a row of cells. They are mostly few, so all their neighbours go into one probe."""
    x, offsets = _field(row, path) + np.zeros(row.shape), _OFFSETS[0, :, None]
    step, copies = (x + _FLAT_STEP * np.abs(x)) - x, row.take(np.tile(np.arange(len(x)), len(offsets)))
    values = prober(changed(copies, {path: (x + offsets * step).ravel()})).values
    return np.asarray(_DERIVATIVE[0, 1:] @ (values.reshape(len(offsets), -1) - centre) / step)


def _of_exact_values(prober: Prober, problem: Problem, path: str, centre: Probed) -> Solution:
    """Three more points serve where the third difference is slight; the rest take four."""
    x = _field(problem, path)
    step = (x + _FIRST_STEP * np.abs(x)) - x + np.zeros((1,) * len(problem.shape))
    found = [prober(changed(problem, {path: x + offset * step})) for offset in (-1, 1, 2)]
    before, after, beyond = ((each.values - centre.values) / step for each in found)
    third = beyond - 3 * after - before
    slope, noise = (after - before) / 2 - third / 6, (found[0].error + found[1].error) / step
    quick = Solution(slope, np.abs(third) + noise)
    # The third difference is corrected for, so near a slope of 0 it need only be slight beside the value.
    if not (rest := ~(np.abs(third) <= _AIM * np.maximum(np.abs(slope), 0.1 * np.abs(centre.values / x)))).any():
        return quick
    own = Solution.gather(problem.shape, [(..., centre.solution)]).reshaped(lambda each: each[rest])
    others = _adapted(prober, problem.cells(rest), path, Probed(centre.values[rest], centre.error[rest], own))
    return Solution.gather(problem.shape, [(..., quick), (rest, others)])


def _adapted(prober: Prober, problem: Problem, path: str, centre: Probed) -> Solution:
    x, shape = _field(problem, path), problem.shape
    relative = _NOISY_STEP if np.any(centre.solution.error) else _EXACT_STEP
    step = relative * np.where(x == 0, 1.0, np.abs(x))
    now, probes = _differences(prober, problem, path, (centre.values, centre.error), step, 0)
    best, step, side = now[:3].copy(), step + np.zeros(shape), np.zeros(shape, dtype=int)
    going = np.isfinite(centre.values)
    for _ in range(_ROUNDS):
        slope, cut, noise, above, below = now
        turned = going & (side == 0) & (above != below)
        side = np.where(turned, above - below, side).astype(int)
        shorter = ~turned & ~(cut <= np.maximum(_AIM * np.abs(slope), 8 * noise))
        longer = (
            (noise > np.where(x == 0, _NOISY_AT_ZERO, _NOISY) * np.abs(slope))
            & (cut < 8 * noise)
            & ((x == 0) | (16 * step < _LARGEST_STEP * np.abs(x)))
        )
        longer &= (x == 0) | (relative == _NOISY_STEP)
        if not (going := going & (turned | shorter | longer)).any():
            break
        step = np.where(shorter, step / 8, np.where(longer, step * np.where(x == 0, 64, 16), step))
        for sided in (0, 1):
            if (cells := going & (np.abs(side) == sided)).any():
                signed, middle = np.where(side < 0, -step, step)[cells], (centre.values[cells], centre.error[cells])
                now[:, cells] = _differences(prober, problem.cells(cells), path, middle, signed, sided)[0]
        best = np.where((now[1] + now[2] < best[1] + best[2]) | np.isnan(best[0]), now[:3], best)
    result = Solution(best[0], best[1] + best[2], centre.solution.failures)
    result = result.failing(np.isinf(centre.values), UndefinedError("the quantity is infinite here, and has no slope"))
    for failure in (failure for each in probes for failure in each.solution.failures):
        result = result.failing(failure.cells & np.isnan(best[0]), failure.error)
    kink = going & ~(best[1] <= np.maximum(0.01 * np.abs(best[0]), 30 * best[2]))
    return result.failing(kink, UndefinedError(f"the quantity has a kink or a jump at this {path}, and no one slope"))
