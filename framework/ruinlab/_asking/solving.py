"""Solving one block: derived quantities, invalid cells, and failures that must not spread."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._asking.averaging import Averaging
from ruinlab._asking.horizons import invert
from ruinlab._asking.routes import Route, refusal, route, total_cost
from ruinlab._asking.search import search
from ruinlab._asking.selection import remedies
from ruinlab._asking.truncation import averaged
from ruinlab._asking.verdict import failed_by, judged, sound_error, with_near_misses
from ruinlab._base.errors import AccuracyError, RuinlabError, UndefinedError, UnsupportedError
from ruinlab._interfaces.accuracy import without_shortfalls
from ruinlab._interfaces.description import Condition
from ruinlab._interfaces.mixture import Mixture
from ruinlab._interfaces.problem import Failure, Problem, Solution, joined_notes, patched
from ruinlab._interfaces.quantity import Threshold, TimeTransform, seeing
from ruinlab._interfaces.solver import Cost, Solver

_MOST_CELLS_TO_ISOLATE = 512
# On a second attempt, the questions behind an answer get this many times less of its tolerance.
_HARDER = 8
# A value is impossible if it is out of its bounds by more than this, and so many times its error.
_SLACK, _ERRORS_OUT = 1e-6, 5


def solve(solver: Solver, problem: Problem, way: Route | None = None) -> Solution:
    """The solution of a valid problem. Every NaN in it is a failure with a cause."""
    quantity, way = problem.quantity, way or route(solver, problem)
    cause: RuinlabError = AccuracyError(f"solver: {solver.solver} broke down on this model")
    with np.errstate(all="ignore"):
        if isinstance(way.rule, Threshold):
            solution = search(
                problem, _with_limit(solver, problem, way.rule), partial(_probe, solver, {}), solver.accuracy()
            )
        elif isinstance(way.rule, TimeTransform):
            solution = invert(problem, way.rule, solver.solve)
        elif way.averages:
            (sample,) = way.questions
            usual = Averaging(problem, solver, partial(_given_draws, solver), total_cost(solver, sample))
            solution = averaged(usual, sample)
        elif way.questions:
            solution = combined(problem, [without_shortfalls(solve(solver, each)) for each in way.questions])
            cause = UndefinedError(
                f"{quantity.quantity} is undefined here: it conditions on an event of probability 0 (or below 1e-308)"
            )
        else:
            solution = solver.solve(problem)
    values = np.asarray(solution.values)
    low, high = quantity.bounds
    if problem.needed is not None and not problem.needed.all():
        solution = replace(solution, values=(values := np.where(problem.needed, values, max(low, 0.0))))
    if not _within(values, low, high):
        solution = solution.failing(np.isnan(values), cause)
        slack = _SLACK + _ERRORS_OUT * (0 if solution.error is None else solution.error)
        impossible = AccuracyError(f"solver: {solver.solver} gave an impossible {quantity.quantity}")
        solution = solution.failing((values < low - slack) | (values > high + slack), impossible)
        solution = replace(solution, values=np.clip(values, low, high))
    return solution


def _probe(solver: Solver, direct: dict[tuple[type, bool], bool], problem: Problem) -> Solution:
    """A step of a search. What the solver took directly once, it is not asked about again."""
    way = Route() if direct.get(kind := (type(problem.quantity), problem.rare)) else route(solver, problem)
    direct[kind] = not way.questions
    found = solve(solver, problem, way)
    return replace(found, _crossing=()) if way.questions else found


def _with_limit(solver: Solver, problem: Problem, threshold: Threshold) -> Threshold:
    """Where the probability stays above the level for ever, the search need look no further than its start."""
    if (limit := threshold.limit) is None or not Mixture.of(problem.model).draws:
        return threshold
    asked = replace(problem, shared={}).probing(threshold.probability, np.ones(problem.shape, bool), threshold.level)
    least = Averaging(asked, solver, lambda certain: Solution(limit(certain)), Cost()).solution()
    endless = least.values - least.error > threshold.level
    return replace(threshold, highest=np.where(endless, threshold.lowest, threshold.highest))


def _given_draws(solver: Solver, problem: Problem) -> Solution:
    if reason := refusal(solver, problem):
        raise AccuracyError(f"solver: {solver.solver} cannot do some of the draws, since {reason}")
    return solve(solver, problem)


def _within(values: Array, low: float, high: float) -> bool:
    """False for NaN too. As unsigned integers, negative floats and NaN are the largest, which saves a pass."""
    if low == 0 and values.dtype == np.float64:
        return bool(values.view(np.uint64).max() <= np.float64(high).view(np.uint64))
    return bool(low <= values.min() and values.max() <= high)


def combined(problem: Problem, pieces: list[Solution]) -> Solution:
    """The error is what each part's own can do to the formula, in the worse direction; inf if it can undefine it."""
    values, combine = [np.asarray(piece.values) for piece in pieces], seeing(problem.model, problem.quantity.combine)
    result, shifts, lost = combine(*values), [], np.False_
    for at, piece in enumerate(pieces):
        if piece.error is not None:
            up, down = (combine(*values[:at], values[at] + side * piece.error, *values[at + 1 :]) for side in (1, -1))
            shift = np.where(piece.error == 0, 0.0, np.maximum(np.abs(up - result), np.abs(down - result)))
            # A value that is undefined only within the errors is not known to be so.
            lost = lost | (np.isnan(shift) & ~(np.isnan(up) & np.isnan(down)))
            shifts.append(shift)
    error = np.where(lost, np.inf, sum(shifts)) if shifts else None
    result = np.where(lost, 0.0, result) if lost.any() else result
    failures = tuple(failure for piece in pieces for failure in piece.failures)
    notes = {name: note for piece in pieces for name, note in piece.notes.items()}
    return Solution(result, error, failures, notes)


def conditions(problem: Problem) -> Iterator[Condition]:
    return itertools.chain(problem.model.all_conditions(), problem.quantity.model_conditions(problem.model))


def solve_or_raise(solvers: Sequence[Solver], problem: Problem) -> Solution:
    """The solution for a validated model; arguments that do not suit it, and a solver's refusal, are raised."""
    with np.errstate(all="ignore"):
        for condition in problem.quantity.model_conditions(problem.model):
            condition._demand()
    return _solve_in_turn(solvers, problem)


def _attempt(solver: Solver, problem: Problem, way: Route | None = None) -> Solution:
    """One solver's judged answer. Where a search or a formula falls short, its questions are put again, harder;
    but not for a near miss, if the solver has noted that more `effort` would take long.
    """
    way = way or route(solver, problem)
    try:
        solution = solve(solver, problem, way)
    except AccuracyError as error:
        return Solution(np.nan).failing(True, error)
    if not way.questions or way.averages or isinstance(way.rule, TimeTransform):
        return solution
    before, solution = solution.failed(problem.shape), judged(solver, problem, way, solution)
    accuracy, short = solver.accuracy(), solution.failed(problem.shape) & ~before
    if accuracy is None or not short.any():
        return solution
    if "effort" in solution.notes and not with_near_misses(solver, solution, problem.shape).failures:
        return solution
    harder = solver
    if "tolerance" in type(solver).model_fields:
        harder = solver.model_copy(update={"tolerance": accuracy.in_time / _HARDER})
    rest = replace(problem.cells(short), rare=True)
    try:
        again = judged(solver, rest, way, solve(harder, rest))
    except AccuracyError:
        return solution
    return _mended(solution, Solution.gather(problem.shape, [(short, again)]), short, problem.shape)


def _solve_in_turn(solvers: Sequence[Solver], problem: Problem) -> Solution:
    """By the first solver, and each cell in which that misses its accuracy by the next that applies."""
    first, *others = solvers
    way = route(first, problem)
    if reason := way.refusal:
        raise UnsupportedError(f"solver: {first.solver} cannot do this, since {reason}")
    solution = _attempt(first, problem, way)
    if not solution.failures or not (missed := failed_by(AccuracyError, solution, problem.shape)).any():
        return solution
    for other in others:
        rest = problem if missed.all() else problem.cells(missed)
        if refusal(other, rest):
            continue
        # A near miss is not worth a long wait.
        if other.is_slow_for(rest) and not with_near_misses(first, solution, problem.shape).failures:
            continue
        found = Solution.gather(problem.shape, [(... if rest is problem else missed, _attempt(other, rest))])
        solution = _mended(solution, found, missed, problem.shape, fallback=other.solver)
        if not (missed := failed_by(AccuracyError, solution, problem.shape)).any():
            return solution
    solution = with_near_misses(first, solution, problem.shape)
    if not (missed := failed_by(AccuracyError, solution, problem.shape)).any():
        return solution
    advice = remedies(problem.cells(missed), [each.solver for each in solvers])
    failures = (
        Failure(each.cells, AccuracyError(f"{each.error}{advice}")) if isinstance(each.error, AccuracyError) else each
        for each in solution.failures
    )
    return replace(solution, failures=tuple(failures))


def _mended(solution: Solution, found: Solution, tried: Array, shape: tuple[int, ...], **notes: str) -> Solution:
    """The solution, with those of the cells `tried` again in which `found` settles the question or comes closer."""
    closer = sound_error(found, shape) < sound_error(solution, shape)
    if not (cells := tried & (closer | ~failed_by(AccuracyError, found, shape))).any():
        return solution
    return patched(solution, cells, replace(found, notes=joined_notes(found.notes, notes)))


def solve_each_cell(solvers: Sequence[Solver], problem: Problem) -> Solution:
    """The solution of a problem whose cells may be invalid or make the solver raise: only those cells fail."""
    try:
        return _solve_valid_cells(solvers, problem)
    except (Exception, SystemExit) as error:
        cause = error if isinstance(error, RuinlabError) else RuinlabError(f"{type(error).__name__}: {error}")
    if problem.shape[-1] > 1:
        halves = np.array_split(np.arange(problem.shape[-1]), 2)
        return Solution.gather(
            problem.shape, (((..., half), solve_each_cell(solvers, problem.take(half))) for half in halves)
        )
    everywhere: Array = np.ones(problem.shape, dtype=bool)
    if 1 < everywhere.size <= _MOST_CELLS_TO_ISOLATE:
        return Solution.gather(problem.shape, [(everywhere, solve_each_cell(solvers, problem.cells(everywhere)))])
    return Solution(np.nan).failing(True, cause)


def _solve_valid_cells(solvers: Sequence[Solver], problem: Problem) -> Solution:
    refused = Solution(np.nan)
    with np.errstate(all="ignore"):
        for condition in conditions(problem):
            if condition.broken().any():
                refused = refused.failing(condition.broken(), condition.error())
    if not refused.failures:
        return _solve_in_turn(solvers, problem)
    valid = ~refused.failed(problem.shape)
    models = valid.reshape(-1, problem.shape[-1])
    parts: list[tuple[Any, Solution]] = [(..., refused)]
    if (models == models[0]).all() and valid.any():
        index = np.flatnonzero(models[0])
        parts.append(((..., index), solve_each_cell(solvers, problem.take(index))))
    elif valid.any():
        parts.append((valid, solve_each_cell(solvers, problem.cells(valid))))
    return Solution.gather(problem.shape, parts)
