"""The one judgement of an answer's accuracy, after whatever route led to it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._asking.routes import Route
from ruinlab._asking.search import usual_amount
from ruinlab._base.errors import AccuracyError
from ruinlab._interfaces.accuracy import NEAR_MISS, SMALL_PROBABILITY, Shortfall
from ruinlab._interfaces.problem import Failure, Problem, Solution
from ruinlab._interfaces.quantity import Threshold
from ruinlab._interfaces.solver import Solver

NEAR_MISS_NOTE = "near_miss"
_NEAR_MISS_TEXT = (
    f"some values miss the usual accuracy, but their error estimate is below {NEAR_MISS:.0e} of the value. "
    "Name a tolerance to have such values refused"
)


def judged(solver: Solver, problem: Problem, way: Route, solution: Solution) -> Solution:
    """An answer by a search or a formula, held to what its solver owes for a value of its own."""
    if solution.error is None:
        return solution
    values, error = (np.broadcast_to(each, problem.shape) for each in (solution.values, solution.error))
    skipped = solution.failed(problem.shape) | np.isinf(values)
    lost = AccuracyError(
        f"solver: {solver.solver} reached no {problem.quantity.quantity}, since that rests on a probability which is "
        "too small beside its own error"
    )
    solution = solution.failing(~np.isfinite(error) & ~skipped, lost)
    if (accuracy := solver.accuracy()) is None or ("draws" in solution.notes and not accuracy.typed):
        return solution
    # Unless the user named a tolerance, each of the questions behind the answer may use up the usual one.
    allowed = accuracy.typed or len(way.questions) * accuracy.in_time
    met = (error <= allowed * np.abs(values)) | skipped | ~np.isfinite(error)
    searched = isinstance(way.rule, Threshold)
    if not met.all():
        least = usual_amount(problem) if searched else SMALL_PROBABILITY * problem.quantity.magnitude(problem.model)
        met |= error <= allowed * least
    return accuracy.judged(solver.solver, solution, met, "amount" if searched else "value")


def failed_by(kind: type[Exception], solution: Solution, shape: tuple[int, ...]) -> Array:
    """The cells whose first failure is of this kind."""
    cells = np.zeros(shape, dtype=bool)
    for failure in reversed(solution.failures):
        cells = np.where(failure.cells, isinstance(failure.error, kind), cells)
    return cells


def sound_error(solution: Solution, shape: tuple[int, ...]) -> Array:
    """The error of the cells that are done or merely fell short; inf for the others."""
    others = Solution(0, None, tuple(each for each in solution.failures if not isinstance(each.error, Shortfall)))
    return np.where(others.failed(shape), np.inf, 0.0 if solution.error is None else solution.error)


def with_near_misses(solver: Solver, solution: Solution, shape: tuple[int, ...]) -> Solution:
    """Gives the values that fell short by little, with a note, unless the user named a tolerance."""
    accuracy = solver.accuracy()
    near = failed_by(Shortfall, solution, shape) & (sound_error(solution, shape) <= NEAR_MISS * np.abs(solution.values))
    if (accuracy and accuracy.typed) or not near.any():
        return solution
    failures = tuple(Failure(cells, each.error) for each in solution.failures if np.any(cells := each.cells & ~near))
    return replace(solution, failures=failures, notes=solution.notes | {NEAR_MISS_NOTE: _NEAR_MISS_TEXT})
