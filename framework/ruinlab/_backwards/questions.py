"""Backward questions as quantities, with the solver that answers them by asking the others."""

from __future__ import annotations

import hashlib
import math
import pickle
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._asking.routes import total_cost
from ruinlab._backwards.optimum import Bounds, find_optimum
from ruinlab._backwards.probing import Probed, Prober, changed
from ruinlab._backwards.roots import find_root
from ruinlab._backwards.slopes import find_slope
from ruinlab._interfaces.description import Condition, Description
from ruinlab._interfaces.fields import FINITE, Argument, Real
from ruinlab._interfaces.problem import Problem, Solution
from ruinlab._interfaces.quantity import Quantity
from ruinlab._interfaces.solver import Correction, Cost, Solver


class Range(Description):
    path: str
    low: Real
    high: Real

    def conditions(self) -> Iterator[Condition]:
        yield Condition("high", self.high > self.low, "must be above the low end of the range", self.high)


class Constraint(Description):
    asked: Quantity
    at_least: Annotated[Argument, FINITE] | None = None
    at_most: Annotated[Argument, FINITE] | None = None


class Backward(Quantity):
    asked: Quantity
    vary: tuple[Range, ...] = ()


class Seek(Backward):
    quantity = "seek"
    target: Annotated[Argument, FINITE]


class Optimum(Backward):
    """`part` 0 is the best value, then come the fields, and last whether one is on the edge of its range."""

    quantity = "optimize"
    goal: Literal["min", "max"]
    constraint: Constraint | None = None
    part: int = 0


class Slope(Backward):
    quantity = "sensitivity"
    path: str


def _kept(problem: Problem, question: Description, compute: Callable[[], Any]) -> Any:
    """The parts of one answer are asked for in turn, about the same models."""
    arrays = [array for _, array in question.arrays()]
    key = hashlib.sha256(pickle.dumps([arrays, problem.start, problem.end, problem.shape])).digest()
    known = problem.shared.setdefault((Backward, key), [])
    if not any(each == question for each, _ in known):
        known.append((question, compute()))
    return next(answer for each, answer in known if each == question)


class Backwards(Solver):
    """`wanted` and `options` choose the solver of each probe. `usual` is the one chosen in the middle of the ranges."""

    solver = "search"
    quantities = frozenset({"seek", "optimize", "sensitivity"})
    splits_regimes = True
    _delegates = True
    corrections = (
        Correction(
            2,
            "seek may have understated its error, or taken an end of the range for a flat quantity",
            lambda problem: isinstance(problem.quantity, Seek),
        ),
    )
    wanted: Any
    options: dict[str, Any]
    usual: Solver | None = None

    def refusal(self, problem: Problem) -> None:
        return None

    def middle(self, problem: Problem, asked: Quantity) -> Problem:
        middles = {each.path: each.low + 0.4871 * (each.high - each.low) for each in problem.quantity.vary}
        return changed(
            problem.asking(asked).cells(np.ones(problem.shape, bool)),
            {path: np.mean(value) for path, value in middles.items()},
        )

    def cost(self, problem: Problem) -> Cost:
        assert self.usual is not None
        one, fields = total_cost(self.usual, self.middle(problem, problem.quantity.asked)), len(problem.quantity.vary)
        if not fields:
            return Cost(
                5 * one.seconds_per_model, 5 * one.seconds_per_cell, one.bytes_per_model, one.bytes_per_cell + 300
            )
        probes = 12 if isinstance(problem.quantity, Seek) else 50 if fields == 1 else 1000 * fields
        return Cost(0.0, probes * (one.seconds_per_model + one.seconds_per_cell), 1.0, 50 * min(probes, 2000))

    def solve(self, problem: Problem) -> Solution:
        question, prober = problem.quantity, Prober(self.wanted, self.options)
        if isinstance(question, Slope):
            plain = problem.asking(question.asked)
            centre = _kept(problem, question.asked, lambda: prober(plain))
            return replace(find_slope(prober, plain, question.path, centre), notes=prober.notes)
        if isinstance(question, Seek):
            found = _search(prober, problem)[0]
        else:
            found = _kept(problem, question.replace_bound(part=0), lambda: _search(prober, problem))[question.part]
        return found.reshaped(lambda values: np.broadcast_to(values, math.prod(problem.shape)).reshape(problem.shape))


def _search(prober: Prober, problem: Problem) -> list[Solution]:
    row = problem if len(problem.shape) == 1 else problem.cells(np.ones(problem.shape, dtype=bool))
    question, paths, zeros = row.quantity, [each.path for each in row.quantity.vary], np.zeros(row.shape)
    low, high = (np.column_stack([getattr(each, end) + zeros for each in question.vary]) for end in ("low", "high"))

    def asking(asked: Quantity, by: Prober = prober) -> Callable[[Array, Array], Probed]:
        plain = row.asking(asked)
        return lambda cells, x: by(
            changed(plain.take(cells), dict(zip(paths, x.reshape(len(cells), -1).T, strict=True)))
        )

    if isinstance(question, Seek):
        found = [find_root(asking(question.asked), low[:, 0], high[:, 0], question.target + zeros, paths[0])]
    else:
        bounds, given = None, question.constraint
        if given is not None:
            least, most = (
                zeros + (end if each is None else each)
                for each, end in ((given.at_least, -np.inf), (given.at_most, np.inf))
            )
            bounds = Bounds(given.asked.quantity, asking(given.asked, Prober("auto", prober.options)), least, most)
        found = find_optimum(asking(question.asked), low, high, 1 if question.goal == "min" else -1, bounds)
    return [replace(each, notes=prober.notes) for each in found]
