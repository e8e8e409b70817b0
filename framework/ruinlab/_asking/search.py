"""A capital or a quantile, as the least amount at which a probability falls to a level."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._asking.secant import MOST_NOISE, least_below
from ruinlab._base.errors import UndefinedError, UnsupportedError
from ruinlab._interfaces.accuracy import NEAR_MISS, SMALL_PROBABILITY, Accuracy, without_shortfalls
from ruinlab._interfaces.mixture import Mixture
from ruinlab._interfaces.model import RiskModel
from ruinlab._interfaces.problem import Problem, Solution
from ruinlab._interfaces.process import SurplusProcess, money_scale
from ruinlab._interfaces.quantity import Threshold

INFINITE_NOTE = "infinite"
# A probability below this counts as 0.
_NONE = 1e-290
# A quantile is not sought if the probability that it is a share of misses by this many times what could be accepted.
_HOPELESS = 10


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


def search(
    problem: Problem, threshold: Threshold, solve: Callable[[Problem], Solution], owed: Accuracy | None
) -> Solution:
    """The `threshold` of a problem. `solve` answers the questions that are asked on the way, to the accuracy `owed`."""
    # What the probes keep for each other ends with the search.
    problem = replace(problem.asking(problem.quantity), shared=dict(problem.shared))
    whole = Solution(1.0)
    if threshold.share_of is not None:
        whole = without_shortfalls(solve(problem.probing(threshold.share_of, np.ones(problem.shape, bool), None)))
    level, lowest = threshold.level * whole.values, threshold.lowest
    nothing = UndefinedError(
        f"{problem.quantity.quantity} is undefined, since ruin has probability 0 here (or below {_NONE})"
    )
    doubt = 0.0 if whole.error is None else whole.error
    if not problem.rare and np.all((whole.values < SMALL_PROBABILITY) & (doubt > Accuracy().in_time * whole.values)):
        # The search could only fall short, and be done again.
        return search(replace(problem, rare=True), threshold, solve, owed)
    hopeless = min(_HOPELESS * max(NEAR_MISS, owed.in_time), MOST_NOISE) if owed and problem.rare else MOST_NOISE
    unknown = np.broadcast_to((doubt > hopeless * np.abs(whole.values)) & (doubt > _NONE), problem.shape)
    before = whole.failing((np.asarray(whole.values) < _NONE) & ~unknown, nothing).failures

    def probe(above: Array, needed: Array, roughly: bool) -> Solution:
        asked = threshold.probability.replace_bound(**{threshold.argument: lowest + above})
        found = without_shortfalls(solve(problem.probing(asked, needed & ~unknown, level if roughly else None)))
        error = (
            found.error
            if whole.error is None
            else threshold.level * doubt + (0 if found.error is None else found.error)
        )
        crossing = found._crossing if threshold.argument == "u" else ()
        crossing = crossing and (crossing[0] - lowest, crossing[1])
        return replace(found, values=np.where(unknown, np.nan, found.values), error=error, _crossing=crossing)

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
