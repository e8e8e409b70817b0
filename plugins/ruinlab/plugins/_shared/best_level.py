"""Searches over a whole grid at once: the least capital, a quantile, the best barrier."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ruinlab._arrays.layout import Array, diagonal, lift
from ruinlab._base.errors import AccuracyError, RuinlabError, UndefinedError
from ruinlab._interfaces.problem import Problem, Solution
from ruinlab._interfaces.process import SurplusProcess, money_scale
from ruinlab.plugins.quantities import DeficitSurvival, RuinProbability

# (problem, the cells that matter, the value that they must be told from) -> solution
Solve = Callable[[Problem, Any, Any], Solution]
Probe = Callable[[Array, Array], Solution]
_MOST_STEPS = 150
_GOLDEN = (3 - 5**0.5) / 2


def least_below(function: Probe, target: Any, scale: Any, shape: tuple[int, ...], guess: Any = 0.0) -> Solution:
    """The least x >= 0 at which a decreasing probability is at most `target`; inf if there is none.

    Secant steps on the logarithm, which is nearly linear for the tails met here, within a bracket. `function` also
    gets the cells that still matter. The error, and any message about it, is in the unit of x.
    """
    x, low, high = guess + np.zeros(shape), np.zeros(shape), np.full(shape, np.inf)
    last_x, last_gap, slope = low, np.where(x > 0, -np.log(target), np.nan), np.full(shape, np.nan)
    error, going, result, width = np.zeros(shape), np.ones(shape, dtype=bool), Solution(0), high
    approximate, above_at_low = False, np.zeros(shape, dtype=bool)
    for step in range(_MOST_STEPS):
        found = function(x, going)
        gap = np.log(np.maximum(found.values, 1e-305) / target) + np.zeros(shape)
        noise = np.zeros(shape) + (0 if found.error is None else found.error / np.maximum(found.values, 1e-305))
        approximate |= found.error is not None
        secant = (gap - last_gap) / (x - last_x)
        slope = np.where((np.abs(gap - last_gap) > 8 * noise) | np.isnan(slope), secant, slope)
        guess = x - gap / slope
        # A probe that misses its tolerance still serves, if it is surely on one side of the target.
        serves = found.error is not None and (found.error > 0) & (np.abs(found.values - target) > 20 * found.error)
        for failure in found.failures:
            if not isinstance(failure.error, AccuracyError):
                result = result.failing(failure.cells & going, failure.error)
            elif (missed := failure.cells & going & ~np.asarray(serves)).any():
                result = result.failing(missed, _unsure(failure.error, missed, guess, noise / np.abs(slope)))
        low, high = np.where(going & (gap > 0), x, low), np.where(going & (gap <= 0), x, high)
        above_at_low |= going & (gap > 0)
        close = (np.abs(gap) <= np.maximum(np.minimum(noise, 0.3) / 2, 1e-13)) & (slope < 0)
        done = going & (
            close | (high - low <= 1e-12 * low) | (high <= 1e-30 * scale) | (low > 1e25 * scale) | np.isnan(gap)
        )
        error = np.where(done & (x > 0), np.nan_to_num(noise / np.abs(slope), posinf=0.0), error)
        high = np.where(done & close, np.maximum(guess, 0), np.where(done & np.isnan(gap), np.nan, high))
        going &= ~done & ~result.failed(shape)
        if not going.any():
            break
        slow = (step % 4 == 3) & (high - low > width / 2) & (np.abs(gap) > np.abs(last_gap) / 4)
        width = high - low if step % 4 == 3 else width
        inside = np.where((guess > low) & (guess < high) & ~slow, guess, (low + high) / 2)
        inside = np.where(above_at_low | (step < 3) | ((guess > high / 2) & (guess < high)), inside, 0.0)
        outside = np.where(guess > low, np.minimum(guess, 64 * low), np.maximum(16 * low, scale))
        outside = np.maximum(outside, low * min(64, 2.0 ** (step - 15)))  # on a plateau, secants go nowhere
        last_x, last_gap, x = x, gap, np.where(going, np.where(np.isinf(high), outside, inside), 0.0)
    result = result.failing(going, AccuracyError("the search did not settle"))
    return Solution(high, error if approximate else None, result.failures, found.notes)


def _unsure(cause: RuinlabError, missed: Array, guess: Array, error: Array) -> AccuracyError:
    """A probe's refusal, told in the unit of the search."""
    first = np.unravel_index(np.argmax(missed), missed.shape)
    problem, _, details = str(cause).partition("; the value reached")
    if not details:
        return AccuracyError(problem)
    if not 0 < error[first] < guess[first]:
        return AccuracyError(f"{problem}, and the search reached no amount")
    looser = details[details.find("; tolerance") :] if "; tolerance" in details else ""
    return AccuracyError(
        f"{problem}; the amount reached is about {guess[first]:.6g} with an error of {error[first]:.1e}{looser}"
    )


def capital_guess(problem: Problem) -> Array:
    """Near the capital for a finite horizon: one big claim, or the worst regime's loss and noise. Otherwise 0."""
    process, asked = problem.process, problem.quantity
    if not np.isfinite(asked.t).any() or process.barrier is not None:
        return np.zeros(())
    loss, variance, biggest = -process.premium, process.volatility**2, 0.0
    for stream in process.claims:
        least = np.minimum(asked.probability / np.maximum(stream.rates.max(axis=0) * asked.t, 1e-300), 0.25)
        chances = least ** lift(np.linspace(1, 0.01, 24), 1, process.ndim)
        sizes = stream.size.inverse_survival(chances)
        middles, masses = np.sqrt(sizes[1:] * sizes[:-1]), np.diff(chances, axis=0)
        loss = loss + stream.rates * (middles * masses).sum(axis=0)
        variance = variance + stream.rates * (middles**2 * masses).sum(axis=0)
        biggest = np.maximum(biggest, sizes[0])
    depth = -np.log(asked.probability)
    time = np.minimum(asked.t, depth / -diagonal(process.regime_generator).clip(None, -1e-300))
    time = np.where(loss < 0, np.minimum(time, depth * variance / (2 * loss**2)), time)
    guess = np.maximum((loss * time + np.sqrt(1.5 * depth * variance * time)).max(axis=0), biggest)
    return np.where(np.isfinite(asked.t * guess), guess, 0.0)


def required_capital(problem: Problem, solve: Solve, guess: Any = 0.0) -> Solution:
    process, asked = problem.process, problem.quantity
    floor = 0.0 if process.debit_rate is None else -(1 - 1e-9) * process.premium[0] / process.debit_rate

    def ruin(above: Array, needed: Array) -> Solution:
        probe = problem.asking(RuinProbability.model_construct(u=floor + above, t=asked.t))
        return solve(probe, needed, asked.probability)

    found = least_below(ruin, asked.probability, money_scale(process) - floor, problem.shape, guess)
    return Solution(found.values + floor, found.error, found.failures, found.notes)


def deficit_quantile(problem: Problem, solve: Solve) -> Solution:
    process, asked = problem.process, problem.quantity
    ruin = solve(problem.asking(RuinProbability.model_construct(u=asked.u)), True, None)
    target = (1 - asked.probability) * ruin.values

    def beyond(y: Array, needed: Array) -> Solution:
        found = solve(problem.asking(DeficitSurvival.model_construct(u=asked.u, y=y)), needed, target)
        return found if ruin.error is None else replace(found, error=found.error + (1 - asked.probability) * ruin.error)

    found = least_below(beyond, target, money_scale(process), problem.shape)
    impossible = UndefinedError("the deficit has no quantile, since ruin has probability 0 here (or below 1e-290)")
    return Solution(found.values, found.error, ruin.failures + found.failures).failing(ruin.values < 1e-290, impossible)


SEARCHES: dict[str, Callable[[Problem, Solve], Solution]] = {
    "required_capital": required_capital,
    "deficit_quantile": deficit_quantile,
}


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


def best_level(
    value: Callable[[Array], Array], process: SurplusProcess, u: Any, delta: Any, shape: tuple[int, ...]
) -> Solution:
    """The level with the greatest `value`: a dense scan, then the three best local maxima are refined and compared.

    Levels lie along the first axis of `shape`, which has length 1.
    """
    levels = level_scan(process, u, delta, per_octave=12, depth=1e-3)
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
    best = np.argmax(values >= values.max(axis=0) * (1 - 1e-14), axis=0)
    level = np.where(np.isnan(scan).any(axis=0), np.nan, np.take_along_axis(candidates, best[None], 0))
    return Solution(level, 1e-7 * level)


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
