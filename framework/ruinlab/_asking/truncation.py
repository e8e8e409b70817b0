"""A mean over draws, taken before the solver's series has settled for each of them.

Given its rates, a large book is ruined at a nearly certain time, and its series needs hundreds of terms in time and in
money. The mean over the draws is smooth again. A series is linear, so the mean of the short series is the short series
of the mean, and the signed parts of its error average in the same way.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._asking.averaging import Averaging
from ruinlab._base.errors import AccuracyError
from ruinlab._interfaces.problem import Problem, Solution
from ruinlab._interfaces.solver import Truncated

_STEPS = 3


@dataclass
class _OfSeries(Averaging):
    """The error of ending the series counts as noise, which no finer rule for the draws can lessen."""

    truncated: Truncated = field(kw_only=True)
    step: int = 0
    noise: Array = field(init=False)

    def _batch(self, index: Array, scores: Array) -> tuple[Array, Array]:
        return self.truncated(self._drawn(index, scores), self.step)

    def _goal(self, value: Array) -> Array:
        value = value[0] if value.ndim > len(self.problem.shape) else value
        # As each draw is held to an absolute error below this, so is their mean.
        return np.maximum(super()._goal(value), self._accuracy.floor_in_time / 2)

    def _along(self, across: Array, weights: Array) -> tuple[Array, Array, Array]:
        means, error, noise = super()._along(across, weights)
        cuts = means[1:] @ weights
        self.noise = noise[0] + np.hypot(*cuts[:2]) + np.hypot(*cuts[2:])
        return means[0], error.max(axis=0), self.noise

    def accurate_solution(self) -> Solution | None:
        """None if the series is too short, unless the rule for the draws is the larger error anyway."""
        found = self.solution()
        allowed = np.maximum(self._goal(np.asarray(found.values)), found.error - self.noise)
        return found if np.all(self.noise <= allowed) and np.isfinite(found.values + self.noise).all() else None


def averaged(usual: Averaging, sample: Problem) -> Solution:
    """By the shortest series that is accurate in the mean, or else in the `usual` way. The `sample` has a few draws."""
    problem = usual.problem
    if not usual._integrated or (truncated := usual.solver._truncated(sample)) is None:
        return usual.solution()
    # A search need not try again what has failed it.
    kept = {} if problem.needed is None else problem.shared
    for step in range(kept.get(_OfSeries, 0), _STEPS):
        attempt = _OfSeries(problem, usual.solver, usual.solve, usual.cost, truncated=truncated, step=step)
        try:
            if (found := attempt.accurate_solution()) is not None:
                return found
        except AccuracyError:
            break
        kept[_OfSeries] = step + 1
    return usual.solution()
