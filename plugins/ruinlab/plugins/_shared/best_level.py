"""The search for the best barrier, over a whole grid at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ruinlab import Solution, SurplusProcess
from ruinlab.toolkit import TINY, Array, lift, money_scale

_GOLDEN = (3 - 5**0.5) / 2
# The curvature at the best level is read this share of it away, from dividends that are good to the second share.
_STEP, _TRUSTED = 0.01, 1e-4
# A maximum can be placed to about the root of the rounding; and values that are this close are a tie.
_PLACED, _TIE = 1e-7, 1e-14


def level_scan(process: SurplusProcess, u: Any, delta: Any, per_octave: int, depth: float) -> Array:
    """Levels on a fixed geometric grid, up to where the discount has eaten all that reaching them could pay."""
    injected = sum((each.rates.max(axis=0) / delta + 1) * each.size.mean_size() for each in process.injections)
    farthest = u + 12 * (
        np.maximum(process.premium, 0).max(axis=0) / delta + process.volatility.max(axis=0) / np.sqrt(delta) + injected
    )
    lowest = depth * min(
        float(np.min(money_scale(process))), *(float(np.min(each.size.mean_size())) for each in process.claims), np.inf
    )
    first, last = (np.log2(each) * per_octave for each in (lowest, max(np.max(farthest), 64 * lowest)))
    return np.concatenate([[0.0], 2 ** (np.arange(np.floor(first), np.ceil(last) + 1) / per_octave)])


def best_barrier(
    dividends: Callable[[Array], tuple[Array, Array]],
    process: SurplusProcess,
    u: Any,
    delta: Any,
    shape: tuple[int, ...],
    dense: bool = True,
) -> tuple[Solution, Array]:
    """`best_level` for `dividends` that come with errors; and where those are small enough to trust it.

    The error is how far the level can move before the dividends fall by twice their own error.
    """
    level = best_level(lambda levels: dividends(levels)[0], process, u, delta, (1, *shape), dense).values
    values, errors = dividends(np.concatenate([level * (1 + each) for each in (0, -_STEP, _STEP)]))
    drop = np.maximum(values[0] - (values[1] + values[2]) / 2, TINY)
    error = level[0] * np.clip(_STEP * np.sqrt(2 * errors[0] / drop), _PLACED, 1)
    return Solution(level.ravel(), error.ravel()), (errors[0] <= _TRUSTED * values[0]).ravel()


def best_level(
    value: Callable[[Array], Array],
    process: SurplusProcess,
    u: Any,
    delta: Any,
    shape: tuple[int, ...],
    dense: bool = True,
) -> Solution:
    """The level with the greatest `value`: a scan, then the three best local maxima are refined and compared.

    Levels lie along the first axis of `shape`, which has length 1. A scan that is not `dense` is for dear values.
    """
    levels = level_scan(process, u, delta, *((12, 1e-3) if dense else (2, 0.1)))
    pieces = (
        np.array_split(levels, -(-len(levels) * int(np.prod(shape)) // 50_000))
        if np.prod(shape) < 50_000
        else levels[:, None]
    )
    scan = np.concatenate(
        [np.broadcast_to(value(lift(each, 1, len(shape) - 1)), (len(each), *shape[1:])) for each in pieces]
    )
    padded = np.pad(scan, [(1, 1)] + [(0, 0)] * (len(shape) - 1), constant_values=-np.inf)
    peaks = np.where((scan > padded[:-2]) & (scan >= padded[2:]), scan, -np.inf)
    chosen = np.argsort(-peaks, axis=0, kind="stable")[: np.clip(np.isfinite(peaks).sum(axis=0).max(), 1, 3)]
    bracket = [levels[np.clip(chosen + shift, 0, len(levels) - 1)] for shift in (-1, 0, 1)]
    heights = [np.take_along_axis(scan, np.clip(chosen + shift, 0, len(levels) - 1), 0) for shift in (-1, 0, 1)]
    refined = _climb(value, bracket, heights)
    # The value has a kink at u when the start is in a falling regime, and a smooth search only comes close to that.
    candidates = np.concatenate([np.zeros(shape), refined, np.broadcast_to(u, shape)])
    values = np.broadcast_to(value(candidates), candidates.shape)
    best = np.argmax(values >= values.max(axis=0) * (1 - _TIE), axis=0)
    level = np.where(np.isnan(scan).any(axis=0), np.nan, np.take_along_axis(candidates, best[None], 0))
    return Solution(level, _PLACED * level)


def _climb(value: Callable[[Array], Array], bracket: list[Array], heights: list[Array]) -> Array:
    """Golden sections until a parabola fits to rounding, then its vertex; narrower ones would only see noise."""
    (left, middle, right), (at_left, at_middle, at_right) = bracket, heights
    for _ in range(14):
        rightwards = right - middle > middle - left
        probe = np.where(rightwards, middle + _GOLDEN * (right - middle), middle - _GOLDEN * (middle - left))
        at_probe = value(probe)
        first, second = np.where(rightwards, middle, probe), np.where(rightwards, probe, middle)
        at_first, at_second = np.where(rightwards, at_middle, at_probe), np.where(rightwards, at_probe, at_middle)
        upper = at_second > at_first
        left, middle, right = np.where(upper, np.array([first, second, right]), np.array([left, first, second]))
        at_left, at_middle, at_right = np.where(
            upper, np.array([at_first, at_second, at_right]), np.array([at_left, at_first, at_second])
        )
    rise, fall = (at_middle - at_left) / (middle - left), (at_right - at_middle) / (right - middle)
    vertex = (left + middle) / 2 + (right - left) / 2 * rise / (rise - fall)
    return np.where((vertex > left) & (vertex < right), vertex, middle)
