"""The least x at which a falling probability p(x) meets a level, for a whole block of cells at once.

It is the secant method on gap(x) = log(p(x) / level), which is nearly straight for the tails met here, kept inside a
bracket as in Dekker's method. Each step asks the solver once, about all the cells that are still open. Every array has
the shape of the cells.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._base.errors import AccuracyError, UndefinedError, UnsupportedError
from ruinlab._interfaces.accuracy import without_shortfalls
from ruinlab._interfaces.mixture import Mixture
from ruinlab._interfaces.model import RiskModel
from ruinlab._interfaces.problem import Problem, Solution
from ruinlab._interfaces.process import SurplusProcess, money_scale
from ruinlab._interfaces.quantity import Threshold

# (x, the cells that are still open) -> p(x)
Probe = Callable[[Array, Array], Solution]

INFINITE_NOTE = "infinite"
_MOST_STEPS = 150
_TINY = 1e-305
# A difference of two gaps gives a slope only if it is this many times their noise.
_CLEAR = 8
# A probe that failed still tells its side of the level, if it is this many times its error away.
_SURE = 20
# A gap this small is rounding; a bracket this narrow is closed; and noise counts as a gap only up to the last.
_NO_GAP, _NO_WIDTH, _MOST_NOISE = 1e-13, 1e-12, 0.3
# In units of the model's scale, these are as good as 0 and infinity.
_NOTHING, _ENDLESS = 1e-30, 1e25
# Without an upper end, x grows by the first factor if the secant is of no use, and at most by the second.
_GROWTH, _MOST_GROWTH = 16, 64
# From this step on, x must grow faster and faster, since on a plateau secants go nowhere.
_PLATEAU = 15


@dataclass
class _Bracket:
    """The answer lies from `low` to `high`. `proven` says that p was seen to exceed the level at `low`."""

    low: Array
    high: Array
    proven: Array
    earlier_width: Array

    def narrow(self, x: Array, gap: Array, cells: Array) -> None:
        self.low, self.high = np.where(cells & (gap > 0), x, self.low), np.where(cells & (gap <= 0), x, self.high)
        self.proven |= cells & (gap > 0)

    def is_closed(self, scale: Any, most: Any) -> Array:
        endless = self.proven & (self.low >= np.minimum(most, _ENDLESS * scale))
        return np.asarray((self.high - self.low <= _NO_WIDTH * self.low) | (self.high <= _NOTHING * scale) | endless)

    def next_point(self, secant: Array, step: int, gaining: Array, scale: Any, most: Any) -> Array:
        """The secant's root where that is of use; else the middle, 0, or a point further out."""
        low, high, stalled = self.low, self.high, np.zeros(secant.shape, dtype=bool)
        if step % 4 == 3:
            stalled, self.earlier_width = (high - low > self.earlier_width / 2) & ~gaining, high - low
        inside = np.where((secant > low) & (secant < high) & ~stalled, secant, (low + high) / 2)
        inside = np.where(self.proven | (step < 3) | ((secant > high / 2) & (secant < high)), inside, 0.0)
        outside = np.where(secant > low, np.minimum(secant, _MOST_GROWTH * low), np.maximum(_GROWTH * low, scale))
        outside = np.maximum(outside, low * min(_MOST_GROWTH, 2.0 ** (step - _PLATEAU)))
        return np.where(np.isinf(high), np.minimum(outside, most), inside)


def least_below(
    probe: Probe, level: Any, scale: Any, shape: tuple[int, ...], guess: Any = 0.0, most: Any = np.inf, whole: Any = 1.0
) -> Solution:
    """The least x >= 0 at which the probability is at most `level`; inf if none up to `most` is.

    The search begins at `guess`, and `scale` is a usual size of x. The error is in the unit of x.
    """
    zeros, going = np.zeros(shape), np.ones(shape, dtype=bool)
    bracket = _Bracket(zeros, zeros + np.inf, ~going, zeros + np.inf)
    x, slope = np.minimum(guess, most) + zeros, zeros + np.nan
    # Until a second point is known, the probability at 0 is taken as the `whole`.
    last_x, last_gap = zeros, np.where(x > 0, np.log(whole / level), np.nan)
    answer, error, failed, approximate = zeros + np.nan, zeros, Solution(0), False
    for step in range(_MOST_STEPS):
        found = probe(x, going)
        chance, doubt = np.maximum(found.values, _TINY) + zeros, zeros + (0 if found.error is None else found.error)
        gap, noise = np.log(chance / level), doubt / chance
        approximate |= found.error is not None
        sure = (doubt > 0) & (np.abs(chance - level) > _SURE * doubt)
        for failure in found.failures:
            excused = sure & isinstance(failure.error, AccuracyError)
            failed = failed.failing(failure.cells & going & ~excused, failure.error)

        clear = (np.abs(gap - last_gap) > _CLEAR * noise) | np.isnan(slope)
        slope = np.where(clear, (gap - last_gap) / (x - last_x), slope)
        secant = x - gap / slope
        bracket.narrow(x, gap, going)

        close = (np.abs(gap) <= np.maximum(np.minimum(noise, _MOST_NOISE) / 2, _NO_GAP)) & (slope < 0)
        done = going & (close | bracket.is_closed(scale, most) | np.isnan(gap))
        # At a jump the slope is as steep as one likes, and the bracket is all that is known.
        spread = np.nan_to_num(noise / np.abs(slope), posinf=0.0) + np.where(close, 0.0, bracket.high - bracket.low)
        error = np.where(done & (x > 0) & np.isfinite(spread), spread, error)
        answer = np.where(done & ~np.isnan(gap), np.where(close, np.maximum(secant, 0), bracket.high), answer)
        going = going & ~done & ~failed.failed(shape)
        if not going.any():
            break
        onward = bracket.next_point(secant, step, np.abs(gap) <= np.abs(last_gap) / 4, scale, most)
        last_x, last_gap, x = x, gap, np.where(going, onward, 0.0)
    failed = failed.failing(going, AccuracyError("the search did not settle"))
    return Solution(answer, error if approximate else None, failed.failures, found.notes)


def nearest_process(problem: Problem) -> SurplusProcess | None:
    """The model's process, or else that of the model it acts on, from which to guess sizes."""
    model = problem.model
    try:
        while model.process() is None:
            if not isinstance(model := vars(model).get("base"), RiskModel):  # type: ignore[assignment]
                return None
        return (problem if model is problem.model else replace(problem, model=model)).process
    except UnsupportedError:
        return None


def usual_amount(problem: Problem) -> Any:
    """A size of the model's own, in its unit of money."""
    return 1.0 if (process := nearest_process(problem)) is None else money_scale(process)


def search(problem: Problem, threshold: Threshold, solve: Callable[[Problem], Solution]) -> Solution:
    """The `threshold` of a problem. `solve` answers the questions that are asked on the way."""
    # What the probes keep for each other ends with the search.
    problem = replace(problem.asking(problem.quantity), shared=dict(problem.shared))
    whole = Solution(1.0)
    if threshold.share_of is not None:
        whole = without_shortfalls(solve(problem.probing(threshold.share_of, np.ones(problem.shape, bool), None)))
    level, lowest = threshold.level * whole.values, threshold.lowest
    nothing = UndefinedError(
        f"{problem.quantity.quantity} is undefined, since ruin has probability 0 here (or below 1e-290)"
    )
    doubt = 0.0 if whole.error is None else whole.error
    unknown = np.broadcast_to((doubt > _MOST_NOISE * np.abs(whole.values)) & (doubt > 1e-290), problem.shape)
    before = whole.failing((np.asarray(whole.values) < 1e-290) & ~unknown, nothing).failures

    def probe(above: Array, needed: Array) -> Solution:
        asked = threshold.probability.replace_bound(**{threshold.argument: lowest + above})
        found = without_shortfalls(solve(problem.probing(asked, needed & ~unknown, level)))
        error = (
            found.error
            if whole.error is None
            else threshold.level * doubt + (0 if found.error is None else found.error)
        )
        return replace(found, values=np.where(unknown, np.nan, found.values), error=error)

    if unknown.all():
        return Solution(0.0, np.inf, before)
    scale = usual_amount(problem) - lowest
    found = least_below(probe, level, scale, problem.shape, threshold.guess(), threshold.highest - lowest, whole.values)
    error = np.where(unknown, np.inf, found.error) if unknown.any() else found.error
    notes = dict(found.notes)
    if (
        threshold.endless
        and np.isinf(found.values).any()
        and (problem.model.draws_afresh or Mixture.of(problem.model).draws)
    ):
        notes[INFINITE_NOTE] = threshold.endless
    return Solution(np.where(unknown, 0.0, found.values + lowest), error, before + found.failures, notes)
