"""The least value at which a falling probability meets a level, for a whole block of cells at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._base.errors import AccuracyError, RuinlabError, UndefinedError
from ruinlab._interfaces.problem import Problem, Solution
from ruinlab._interfaces.process import money_scale
from ruinlab._interfaces.quantity import Threshold

Probe = Callable[[Array, Array], Solution]
_MOST_STEPS = 150


def least_below(
    function: Probe, target: Any, scale: Any, shape: tuple[int, ...], guess: Any = 0.0, most: Any = np.inf
) -> Solution:
    """The least x >= 0 at which a decreasing probability is at most `target`; inf if none up to `most` is.

    Secant steps on the logarithm, which is nearly linear for the tails met here, within a bracket. `function` also
    gets the cells that still matter. The error, and any message about it, is in the unit of x.
    """
    x, low, high = np.minimum(guess, most) + np.zeros(shape), np.zeros(shape), np.full(shape, np.inf)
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
        beyond = above_at_low & (low >= np.minimum(most, 1e25 * scale))
        done = going & (close | (high - low <= 1e-12 * low) | (high <= 1e-30 * scale) | beyond | np.isnan(gap))
        # At a jump the slope is as steep as one likes, and the bracket is all that is known.
        doubt = np.nan_to_num(noise / np.abs(slope), posinf=0.0) + np.where(close, 0.0, high - low)
        error = np.where(done & (x > 0) & np.isfinite(doubt), doubt, error)
        high = np.where(done & close, np.maximum(guess, 0), np.where(done & np.isnan(gap), np.nan, high))
        going &= ~done & ~result.failed(shape)
        if not going.any():
            break
        slow = (step % 4 == 3) & (high - low > width / 2) & (np.abs(gap) > np.abs(last_gap) / 4)
        width = high - low if step % 4 == 3 else width
        inside = np.where((guess > low) & (guess < high) & ~slow, guess, (low + high) / 2)
        inside = np.where(above_at_low | (step < 3) | ((guess > high / 2) & (guess < high)), inside, 0.0)
        outside = np.where(guess > low, np.minimum(guess, 64 * low), np.maximum(16 * low, scale))
        # On a plateau, secants go nowhere.
        outside = np.minimum(np.maximum(outside, low * min(64, 2.0 ** (step - 15))), most)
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


def search(problem: Problem, threshold: Threshold, solve: Callable[[Problem], Solution]) -> Solution:
    # What the probes keep for each other ends with the search.
    problem, everywhere = (
        replace(problem.asking(problem.quantity), shared=dict(problem.shared)),
        np.ones(problem.shape, bool),
    )
    whole = (
        Solution(1.0) if threshold.share_of is None else solve(problem.probing(threshold.share_of, everywhere, None))
    )
    target, lowest = threshold.level * whole.values, threshold.lowest

    def probe(above: Array, needed: Array) -> Solution:
        asked = threshold.probability.replace_bound(**{threshold.argument: lowest + above})
        found = solve(problem.probing(asked, needed, target))
        if whole.error is None or found.error is None:
            return found
        return replace(found, error=found.error + threshold.level * whole.error)

    scale = 1.0 if problem.model.process() is None else money_scale(problem.process)
    found = least_below(probe, target, scale - lowest, problem.shape, threshold.guess(), threshold.highest - lowest)
    nothing = UndefinedError(
        f"{problem.quantity.quantity} is undefined, since ruin has probability 0 here (or below 1e-290)"
    )
    empty = Solution(0).failing(np.asarray(whole.values) < 1e-290, nothing)
    return Solution(found.values + lowest, found.error, whole.failures + empty.failures + found.failures, found.notes)
