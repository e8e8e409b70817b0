"""Asking a quantity again, with other values in some fields."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ruinlab._arrays.layout import Array, compact
from ruinlab._asking.plan import Plan
from ruinlab._asking.routes import refusal
from ruinlab._asking.solving import conditions, solve_each_cell
from ruinlab._asking.varied import in_model
from ruinlab._base.progress import pulse
from ruinlab._interfaces.paths import steps_of, with_value
from ruinlab._interfaces.problem import Problem, Solution, joined_notes
from ruinlab._interfaces.solver import Solver

_SAMPLE = 32
_BLOCK_BYTES, _BLOCK_MODELS = 128e6, 20480
# The relative error taken for a solver that is exact.
ROUNDING = 1e-14


def changed(problem: Problem, values: Mapping[str, Any]) -> Problem:
    for path, value in values.items():
        if in_model(problem, path):
            problem = replace(problem, model=with_value(problem.model, steps_of(path), value), shared={})
        elif steps_of(path) == ["confidence"]:
            problem = replace(problem, quantity=problem.quantity.replace_bound(confidence=value, probability=1 - value))
        else:
            problem = replace(problem, quantity=with_value(problem.quantity, steps_of(path), value), shared={})
    return problem


def _block(problem: Problem, index: Array) -> Problem:
    """Some of the models. A field that a scan holds still across them is worked out once."""
    block = problem.take(index)
    return replace(block, model=block.model.map_arrays(compact))


@dataclass(frozen=True)
class Probed:
    """Values, which are NaN where the `solution` failed, and their errors."""

    values: Array
    error: Array
    solution: Solution


@dataclass(frozen=True)
class Prober:
    """A plan serves until its solver refuses a probe, as a field can decide that. `notes` gathers what solvers say."""

    wanted: Any
    options: Mapping[str, Any]
    notes: dict[str, str] = field(default_factory=dict)
    _plans: dict[type, Plan] = field(default_factory=dict)

    def sample(self, problem: Problem) -> Problem:
        """A few valid cells, if there are any."""
        count = problem.shape[-1]
        some = problem if count <= _SAMPLE else problem.take(np.linspace(0, count - 1, _SAMPLE).astype(int))
        valid = np.ones(some.shape, dtype=bool)
        with np.errstate(all="ignore"):
            for condition in conditions(some):
                valid &= ~condition.broken()
        return some if valid.all() or not valid.any() else some.cells(valid)

    def solver(self, problem: Problem) -> Solver:
        return Plan.of(self.sample(problem), self.wanted, self.options).solvers[0]

    def __call__(self, problem: Problem) -> Probed:
        pulse()
        count, plan = problem.shape[-1], self._plans.get(kind := type(problem.quantity))
        if plan is None or refusal(plan.solvers[0], problem if count <= _BLOCK_MODELS else self.sample(problem)):
            plan = self._plans[kind] = Plan.of(self.sample(problem), self.wanted, self.options)
        solvers, cost = plan.solvers, plan.cost
        parts = min(
            count, 1 + int(count * max((cost.bytes_per_model + cost.bytes_per_cell) / _BLOCK_BYTES, 1 / _BLOCK_MODELS))
        )
        if parts == 1:
            found = solve_each_cell(solvers, problem)
        else:
            blocks = np.array_split(np.arange(count), parts)
            found = Solution.gather(
                problem.shape, (((..., at), solve_each_cell(solvers, _block(problem, at))) for at in blocks)
            )
        for condition in problem.quantity.all_conditions():
            if condition.broken().any():
                found = found.failing(condition.broken(), condition.error())
        self.notes.update(
            joined_notes(self.notes, {} if solvers[0]._delegates else {"solver": solvers[0].solver}, found.notes)
        )
        values = np.broadcast_to(found.values, problem.shape)
        values = np.where(found.failed(problem.shape), np.nan, values) if found.failures else values
        error = ROUNDING * np.abs(values) + (0 if found.error is None else found.error)
        return Probed(values, np.where(np.isfinite(values), error, 0.0), found)
