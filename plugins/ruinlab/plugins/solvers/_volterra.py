"""The solver for absolute ruin under debit interest."""

from __future__ import annotations

import numpy as np

from ruinlab import AccuracyError, Cost, Problem, Solution
from ruinlab.plugins.solvers._common import DEFICITS, has_no_ruin_level, not_phase_type
from ruinlab.plugins.solvers._mesh_solver import MeshSolver, mesh_refusal
from ruinlab.plugins.solvers._strata import IN_TIME, Strata, solve_by_level
from ruinlab.toolkit import money_scale

_BY_LAYERS = DEFICITS | IN_TIME
_DEEPEST, _QUICK = 1e4, 1e3


class Volterra(MeshSolver):
    """Absolute ruin under debit interest, solved as a boundary-value problem to the relative `tolerance`.

    Phase-type claims go through the fluid of `strata`, which keeps the digits of the smallest probabilities.
    Other laws, and penalties, go through the integral equation.
    """

    solver = "volterra"
    priority = 50
    quantities = _BY_LAYERS | {"gerber_shiu", "surplus_deficit_survival", "surplus_deficit_cdf"}

    def refusal(self, problem: Problem) -> str | None:
        process = problem.process
        if process.debit_rate is None:
            return "the model has no debit interest"
        if process.volatility.any() or process.injections or process.barrier is not None:
            return "it does not handle diffusion, injections or a barrier together with debit interest"
        return has_no_ruin_level(problem) or (None if _has_layers(problem) else mesh_refusal(problem))

    def is_slow_for(self, problem: Problem) -> bool:
        with np.errstate(all="ignore"):
            claims = -problem.process.ruin_level / money_scale(problem.process)
        return bool(np.any(claims * problem.process.regime_count**3 > _QUICK)) and not _has_layers(problem)

    def cost(self, problem: Problem) -> Cost:
        return Strata().cost(problem) if _has_layers(problem) else super().cost(problem)

    def solve(self, problem: Problem) -> Solution:
        if not _has_layers(problem):
            return super().solve(problem)
        return solve_by_level(self.solver, self.accuracy(), problem)

    def _on_mesh(self, problem: Problem) -> Solution:
        if -problem.process.ruin_level.item() > _DEEPEST * money_scale(problem.process).item():
            raise AccuracyError("solver: volterra cannot mesh a debt of premium / rate, which is too many claims")
        return super()._on_mesh(problem)


def _has_layers(problem: Problem) -> bool:
    return problem.quantity.quantity in _BY_LAYERS and not not_phase_type(problem.process.claims)
