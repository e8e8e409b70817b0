"""Solving several models side by side, each by its own solver."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ruinlab._asking.routes import estimates_error, total_cost
from ruinlab._asking.selection import choose, stand_ins
from ruinlab._asking.solving import solve_each_cell
from ruinlab._interfaces.alternatives import Alternatives
from ruinlab._interfaces.problem import Problem, Solution
from ruinlab._interfaces.solver import Cost, Solver


def each_alternative(problem: Problem) -> Iterator[tuple[Any, Problem]]:
    """The positions along the last axis and the problem of each model that has cells here."""
    if not isinstance(problem.model, Alternatives):
        yield slice(None), problem
        return
    for position in np.unique(problem.model.position):
        yield _only(problem, int(position))


def _only(problem: Problem, position: int) -> tuple[Any, Problem]:
    assert isinstance(problem.model, Alternatives)
    index = np.flatnonzero(np.broadcast_to(problem.model.position.ravel(), problem.shape[-1:]) == position)
    # A model that the sample missed is judged on the sample's other values.
    part: Any = problem.take(index if len(index) else np.arange(problem.shape[-1]))
    return index, replace(part, model=part.model.models[position], shared=problem.shared.setdefault(position, {}))


def samples(problem: Problem) -> list[Problem]:
    """A problem for every one of the models."""
    assert isinstance(problem.model, Alternatives)
    return [_only(problem, position)[1] for position in range(len(problem.model.models))]


class EachAlternative(Solver):
    """`solvers` has those to try for each model."""

    solver = "several"
    _delegates = True

    solvers: tuple[tuple[Solver, ...], ...]

    def refusal(self, problem: Problem) -> None:
        return None

    def _firsts(self, problem: Problem) -> Iterator[tuple[Solver, Problem]]:
        return zip((each[0] for each in self.solvers), samples(problem), strict=True)

    def cost(self, problem: Problem) -> Cost:
        return Cost(*map(max, zip(*(vars(total_cost(*each)).values() for each in self._firsts(problem)), strict=True)))

    def estimates_error(self, problem: Problem) -> bool:
        return any(estimates_error(*each) for each in self._firsts(problem))

    def solve(self, problem: Problem) -> Solution:
        assert isinstance(problem.model, Alternatives)
        parts = []
        for position in np.unique(problem.model.position).tolist():
            index, part = _only(problem, position)
            found = solve_each_cell(self.solvers[position], part)
            parts.append(
                ((..., index), replace(found, notes=found.notes | {"solver": self.solvers[position][0].solver}))
            )
        return Solution.gather(problem.shape, parts)


def solvers_for(wanted: Any, options: Mapping[str, Any], sample: Problem) -> tuple[Solver, ...]:
    """The solver of a question, and those that stand in for it where it misses its accuracy."""
    if isinstance(sample.model, Alternatives):
        return (EachAlternative(solvers=tuple(solvers_for(wanted, options, each) for each in samples(sample))),)
    chosen = choose(wanted, options, sample)
    return chosen, *stand_ins(wanted, chosen, options)
