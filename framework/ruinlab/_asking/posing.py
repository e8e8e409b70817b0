"""A whole question at once, for functions that give more than one number a cell."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import xarray as xr

from ruinlab._arrays.layout import Array
from ruinlab._asking.evaluation import ModelSource
from ruinlab._asking.question import Question
from ruinlab._asking.selection import choose
from ruinlab._base.errors import UnsupportedError
from ruinlab._interfaces.mixture import Mixture
from ruinlab._interfaces.problem import Problem
from ruinlab._interfaces.quantity import Quantity
from ruinlab._interfaces.solver import Solver
from ruinlab._reading.loading import load_model


@dataclass(frozen=True)
class Posed:
    """The `problem` of all the cells of a question, and the `solver` that takes it.

    >>> from ruinlab.plugins.models import CramerLundberg
    >>> model = CramerLundberg(premium=900, rate=4, size={"law": "exponential", "mean": 200})
    >>> from ruinlab.plugins.quantities import RuinProbability
    >>> Posed.of(model, RuinProbability(u=500), "doubling").problem.process.drift.item()
    100.0
    """

    question: Question
    problem: Problem
    solver: Solver

    @classmethod
    def of(
        cls, model: ModelSource, quantity: Quantity, solver: str | Solver = "auto", by_regime: bool = False
    ) -> Posed:
        question = Question(load_model(model), quantity, by_regime)
        problem = question.problem()
        if Mixture.of(problem.model).draws:
            raise UnsupportedError("this has no mean over uncertain parameters; ask it of the base model")
        chosen = choose(solver, {}, problem)
        for condition in problem.quantity.model_conditions(problem.model):
            if condition.broken().any():
                raise condition.error()
        return cls(question, problem, chosen)

    def labelled(self, array: Array, **axes: Any) -> xr.DataArray:
        """An array with these labelled `axes` and then the cells, over the question's dimensions and then those."""
        grid = self.question.grid
        return xr.DataArray(self.question.unfold(array, len(axes)), grid.coords | axes, [*grid.sizes, *axes])
