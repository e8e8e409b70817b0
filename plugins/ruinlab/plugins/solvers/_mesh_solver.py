"""What the solvers that refine a mesh share."""

from __future__ import annotations

from typing import Any

import numpy as np

from ruinlab import AccuracyError, Cost, OneModelSolver, Problem, Solution, SurplusProcess
from ruinlab.plugins._mesh.question import MeshQuestion
from ruinlab.plugins._mesh.solving import solve_on_mesh
from ruinlab.plugins._shared.asked import cause_of, discount_of, has_horizon, horizon_of
from ruinlab.plugins._shared.groups import groups
from ruinlab.plugins._shared.payoff import payoff_of
from ruinlab.plugins.solvers._common import Tolerance, Tolerant, needs_low
from ruinlab.plugins.solvers._corrections import COARSE_MESH, RARE_RUIN_IN_TIME
from ruinlab.toolkit import Array

_MOST_PHASES = 12


def only_asks_whether(problem: Problem) -> Any:
    """Where the answer is just whether ruin ever comes."""
    asked = problem.quantity
    if not payoff_of(asked).is_plain_ruin or problem.end is not None:
        return False
    ever = np.isinf(horizon_of(asked)) & (discount_of(asked) == 0)
    return ever & (cause_of(asked) == "any")


def _certain(process: SurplusProcess) -> bool:
    """Whether one model is sure to be ruined: by its drift, or by a claim that can exceed its barrier."""
    if process.ruin_is_certain or process.barrier is None:
        return bool(process.ruin_is_certain)
    recurring = [each.size for each in process.claims if (process.stationary * each.rates).any()]
    return any(law.survival(np.asarray(process.barrier)) > 0 or law.tail_rate() < np.inf for law in recurring)


class MeshSolver(Tolerant, OneModelSolver):
    """`tolerance` is relative."""

    splits_regimes = True
    corrections = (COARSE_MESH, RARE_RUIN_IN_TIME)
    tolerance: Tolerance = 1e-7

    def cost(self, problem: Problem) -> Cost:
        inverts = has_horizon(problem.quantity)
        return Cost(2.0 if inverts else 0.05, 1e-5)

    def solve_one(self, problem: Problem) -> Solution:
        return Solution.gather(
            problem.shape, ((index, self._solve_group(part)) for index, part in groups(problem, "u"))
        )

    def _solve_group(self, problem: Problem) -> Solution:
        asked, process = problem.quantity, problem.process
        if only_asks_whether(problem) and _certain(process):
            return Solution(1.0, 0.0)
        if horizon_of(asked) == 0:
            surplus = asked.u if process.barrier is None else np.minimum(asked.u, process.barrier)
            creeps = (problem.start_law * (process.volatility > 0) * problem.end_weights).sum(axis=0)
            return Solution(creeps * (surplus == 0) * (asked.cause != "claim"), 0.0)
        if not payoff_of(asked).stops_at_b:
            return self._on_mesh(problem)
        arrived = (problem.start_law * problem.end_weights).sum(axis=0) * (payoff_of(asked).of == "arrival")
        below = np.flatnonzero(asked.u + np.zeros(problem.shape) < asked.b)
        parts = [(below, self._on_mesh(problem.take(below)))] if len(below) else []
        return Solution.gather(problem.shape, [(..., Solution(arrived, 0.0)), *parts])

    def _on_mesh(self, problem: Problem) -> Solution:
        return self._judged(*solve_on_mesh(MeshQuestion(problem, self.tolerance)))

    def _judged(self, solution: Solution, met: Array) -> Solution:
        beyond = AccuracyError(f"solver: {self.solver} would need a mesh over too many claims to reach this surplus")
        return self.accuracy().judged(self.solver, solution.failing(np.isinf(solution.error), beyond), met)


def mesh_refusal(problem: Problem) -> str | None:
    process = problem.process
    if needs_low(problem):
        return "it does not follow the lowest surplus before ruin"
    if np.isnan(process.stationary).any():
        return "some regimes never reach each other"
    phases = process.regime_count + sum(len(each.phases.exits) for each in process.injections if each.phases)
    return f"it takes at most {_MOST_PHASES} regimes and injection phases" if phases > _MOST_PHASES else None
