"""The accuracy that an approximate answer owes, and what is said when it falls short."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._base.errors import AccuracyError
from ruinlab._interfaces.problem import Solution

# The relative errors that are promised when the user names none: without a horizon, and with one.
_RELATIVE, _IN_TIME = 1e-7, 1e-5
# Within a horizon, a probability below this is held to the absolute error of this one.
SMALL_PROBABILITY = 1e-4
# An answer that misses an accuracy which nobody named is still given, with a warning, up to this relative error.
NEAR_MISS = 1e-4
# A value that has only to be told from a target is good enough at this many times its error away.
TELLS_APART = 10


class Shortfall(AccuracyError):
    """The value and its error estimate are sound, but the error is more than is owed."""


@dataclass(frozen=True)
class Accuracy:
    """What a solver owes. `typed` is the relative tolerance that the user gave, if any.

    A solver returns `Accuracy(self.tolerance).judged(self.solver, solution, met)`. The framework may then still use
    the cells that fell short: in a search, in a formula, or as a near miss.

    >>> Accuracy().relative, Accuracy().in_time, Accuracy(1e-3).in_time
    (1e-07, 1e-05, 0.001)
    """

    typed: float | None = None

    @property
    def relative(self) -> float:
        return self.typed or _RELATIVE

    @property
    def in_time(self) -> float:
        """For a finite horizon."""
        return self.typed or _IN_TIME

    @property
    def floor_in_time(self) -> float:
        """The absolute error that is accepted in a small probability within a horizon."""
        return SMALL_PROBABILITY * self.in_time

    def judged(self, solver: str, solution: Solution, met: Array, noun: str = "value") -> Solution:
        """The solution, with the cells failed in which the accuracy is not `met`. `noun` says what a value is."""
        if np.count_nonzero(met) == np.size(met):
            return solution
        problem = f"tolerance: {self.typed:g} cannot be met" if self.typed else f"solver: {solver} misses its accuracy"
        values, errors = (np.broadcast_to(each, np.shape(met)) for each in (solution.values, solution.error))
        sound = np.isfinite(values + errors)
        solution = solution.failing(~met & ~sound, AccuracyError(f"{problem}, and reached no {noun}"))
        if not (short := ~met & sound).any():
            return solution
        # The message goes on to name the first cell that is refused, which is seldom a near miss.
        far = short & (errors > NEAR_MISS * np.abs(values))
        first = np.argmax(far if far.any() and not self.typed else short)
        value, error = values.flat[first], errors.flat[first]
        message = f"{problem}; the {noun} reached is {value:.9g} with an error of {error:.1e}"
        if 0 < error < 0.04 * abs(value):
            message += f"; tolerance={10 ** np.ceil(np.log10(2 * error / abs(value))):g} would accept that"
        return solution.failing(short, Shortfall(message))


def without_shortfalls(solution: Solution) -> Solution:
    """For a value on the way to an answer: its error counts in the answer's, which alone is judged."""
    kept = tuple(each for each in solution.failures if not isinstance(each.error, Shortfall))
    return Solution(solution.values, solution.error, kept, solution.notes, solution._crossing)
