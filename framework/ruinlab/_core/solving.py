"""Solving one block: derived quantities, invalid cells, and failures that must not spread."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ruinlab._core.arrays import Array
from ruinlab._core.description import Condition
from ruinlab._core.errors import AccuracyError, RuinlabError, UndefinedError, UnsupportedError
from ruinlab._core.problem import Problem, Solution
from ruinlab._core.selection import refusal
from ruinlab._core.solver import Solver

_MOST_CELLS_TO_ISOLATE = 512


def solve(solver: Solver, problem: Problem) -> Solution:
    """The solution of a valid problem. Every NaN in it is a failure with a cause."""
    quantity = problem.quantity
    with np.errstate(all="ignore"):
        if parts := quantity.parts():
            pieces = [solve(solver, problem.asking(part.quantity, part.by_end_regime)) for part in parts]
            solution = _combined(problem, pieces)
            cause: RuinlabError = UndefinedError(
                f"{quantity.quantity} is undefined here: it conditions on an event of probability 0 (or below 1e-308)"
            )
        else:
            solution = solver.solve(problem)
            cause = AccuracyError(f"solver: {solver.solver} broke down on this model; try another solver")
    values = np.asarray(solution.values)
    low, high = quantity.bounds
    if not _within(values, low, high):
        solution = solution.failing(np.isnan(values), cause)
        slack = 1e-6 + 5 * (0 if solution.error is None else solution.error)
        impossible = AccuracyError(
            f"solver: {solver.solver} gave an impossible {quantity.quantity}; try another solver"
        )
        solution = solution.failing((values < low - slack) | (values > high + slack), impossible)
        solution = replace(solution, values=np.clip(values, low, high))
    return solution


def _within(values: Array, low: float, high: float) -> bool:
    """False for NaN too. As unsigned integers, negative floats and NaN are the largest, which saves a pass."""
    if low == 0 and values.dtype == np.float64:
        return bool(values.view(np.uint64).max() <= np.float64(high).view(np.uint64))
    return bool(low <= values.min() and values.max() <= high)


def _combined(problem: Problem, pieces: list[Solution]) -> Solution:
    values = [np.asarray(piece.values) for piece in pieces]
    result = problem.quantity.combine(*values)
    shifts = [
        np.abs(problem.quantity.combine(*values[:at], values[at] + piece.error, *values[at + 1 :]) - result)
        for at, piece in enumerate(pieces)
        if piece.error is not None
    ]
    failures = tuple(failure for piece in pieces for failure in piece.failures)
    notes = {name: note for piece in pieces for name, note in piece.notes.items()}
    return Solution(result, sum(shifts) if shifts else None, failures, notes)


def conditions(problem: Problem) -> Iterator[Condition]:
    return itertools.chain(problem.model.all_conditions(), problem.quantity.model_conditions(problem.model))


def solve_or_raise(solver: Solver, problem: Problem) -> Solution:
    """The solution for a validated model; arguments that do not suit it, and a solver's refusal, are raised."""
    with np.errstate(all="ignore"):
        for condition in problem.quantity.model_conditions(problem.model):
            if condition.broken().any():
                raise condition.error()
    return _solve_if_supported(solver, problem)


def _solve_if_supported(solver: Solver, problem: Problem) -> Solution:
    if reason := refusal(solver, problem):
        raise UnsupportedError(f"solver: {solver.solver} cannot do this, since {reason}")
    return solve(solver, problem)


def solve_each_cell(solver: Solver, problem: Problem) -> Solution:
    """The solution of a problem whose cells may be invalid or make the solver raise: only those cells fail."""
    refused = Solution(np.nan)
    with np.errstate(all="ignore"):
        for condition in conditions(problem):
            if condition.broken().any():
                refused = refused.failing(condition.broken(), condition.error())
    if not refused.failures:
        return _isolating(solver, problem)
    valid = ~refused.failed(problem.shape)
    models = valid.reshape(-1, problem.shape[-1])
    parts: list[tuple[Any, Solution]] = [(..., refused)]
    if (models == models[0]).all() and valid.any():
        index = np.flatnonzero(models[0])
        parts.append(((..., index), _isolating(solver, problem.take(index))))
    elif valid.any():
        parts.append((valid, _isolating(solver, problem.cells(valid))))
    return Solution.gather(problem.shape, parts)


def _isolating(solver: Solver, problem: Problem) -> Solution:
    try:
        return _solve_if_supported(solver, problem)
    except (MemoryError, OSError):
        raise
    except Exception as error:
        cause = error if isinstance(error, RuinlabError) else RuinlabError(f"{type(error).__name__}: {error}")
    if problem.shape[-1] > 1:
        halves = np.array_split(np.arange(problem.shape[-1]), 2)
        return Solution.gather(
            problem.shape, (((..., half), _isolating(solver, problem.take(half))) for half in halves)
        )
    everywhere: Array = np.ones(problem.shape, dtype=bool)
    if 1 < everywhere.size <= _MOST_CELLS_TO_ISOLATE:
        return Solution.gather(problem.shape, [(everywhere, _isolating(solver, problem.cells(everywhere)))])
    return Solution(np.nan).failing(True, cause)
