"""Questions that take several solvers: models side by side, and a formula whose parts no one solver has."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ruinlab._asking.routes import Route, estimates_error, parts_of, refusal, total_cost
from ruinlab._asking.selection import all_solvers, choose, stand_ins
from ruinlab._asking.solving import combined, solve_each_cell
from ruinlab._asking.verdict import judged
from ruinlab._base.errors import UnsupportedError
from ruinlab._interfaces.alternatives import Alternatives
from ruinlab._interfaces.problem import Problem, Solution, joined_notes
from ruinlab._interfaces.quantity import Quantity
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


class _Several(Solver):
    """`solvers` has those to try for each of the `questions` that stand for a problem."""

    solver = "several"
    _delegates = True

    solvers: tuple[tuple[Solver, ...], ...]

    @abstractmethod
    def questions(self, problem: Problem) -> Sequence[Problem]: ...

    def refusal(self, problem: Problem) -> None:
        return None

    def _firsts(self, problem: Problem) -> Iterator[tuple[Solver, Problem]]:
        return zip((each[0] for each in self.solvers), self.questions(problem), strict=True)

    def cost(self, problem: Problem) -> Cost:
        return Cost(*map(max, zip(*(vars(total_cost(*each)).values() for each in self._firsts(problem)), strict=True)))

    def estimates_error(self, problem: Problem) -> bool:
        return any(estimates_error(*each) for each in self._firsts(problem))


class EachPart(_Several):
    def questions(self, problem: Problem) -> Sequence[Problem]:
        return parts_of(problem)

    def solve(self, problem: Problem) -> Solution:
        parts = parts_of(problem)
        pieces = [solve_each_cell(solvers, part) for solvers, part in zip(self.solvers, parts, strict=True)]
        found = judged(self.solvers[0][0], problem, Route(parts), combined(problem, pieces))
        return replace(found, notes=joined_notes(found.notes, *({"solver": each[0].solver} for each in self.solvers)))


class EachAlternative(_Several):
    def questions(self, problem: Problem) -> Sequence[Problem]:
        return samples(problem)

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


def _unserved_parts(options: Mapping[str, Any], sample: Problem) -> tuple[Problem, ...]:
    """The parts of a formula that only a simulation, if anything, has all of; but each of which has a better solver."""

    def is_served(problem: Problem) -> bool:
        return any(each.automatic == "yes" and not refusal(each, problem) for each in all_solvers(options))

    if type(sample.quantity).parts is Quantity.parts:
        return ()
    try:
        parts = parts_of(sample)
    except UnsupportedError:
        return ()
    return parts if parts and not is_served(sample) and all(map(is_served, parts)) else ()


def solvers_for(wanted: Any, options: Mapping[str, Any], sample: Problem) -> tuple[Solver, ...]:
    """The solver of a question, and those that stand in for it where it misses its accuracy."""
    if isinstance(sample.model, Alternatives):
        return (EachAlternative(solvers=tuple(solvers_for(wanted, options, each) for each in samples(sample))),)
    if isinstance(wanted, str) and wanted == "auto" and (parts := _unserved_parts(options, sample)):
        return (EachPart(solvers=tuple(solvers_for(wanted, options, each) for each in parts)),)
    chosen = choose(wanted, options, sample)
    return chosen, *stand_ins(wanted, chosen, options)
