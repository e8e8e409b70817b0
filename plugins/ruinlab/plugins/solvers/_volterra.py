"""The solver for absolute ruin under debit interest."""

from __future__ import annotations

import numpy as np

from ruinlab import AccuracyError, Problem, Solution
from ruinlab.plugins._fluid.methods import DoublingMethod
from ruinlab.plugins._fluid.setting import Setting
from ruinlab.plugins._mesh.refinement import Measurement, converge
from ruinlab.plugins.solvers._common import DEFICITS, has_no_ruin_level, not_phase_type
from ruinlab.plugins.solvers._first_passage import run_formula
from ruinlab.plugins.solvers._mesh_solver import MeshSolver, mesh_refusal
from ruinlab.toolkit import money_scale

_BY_LAYERS = DEFICITS | {"ruin_probability", "ruin_time_transform", "ruin_time_density"}
_LEVELS = 11
_DEEPEST = 1e4


class Volterra(MeshSolver):
    """Absolute ruin under debit interest, solved as a boundary-value problem to the relative `tolerance`.

    Phase-type claims go through thin layers of the fluid, which keeps the digits of the smallest probabilities.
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

    def _on_mesh(self, problem: Problem) -> Solution:
        if not _has_layers(problem):
            if -problem.process.ruin_level.item() > _DEEPEST * money_scale(problem.process).item():
                raise AccuracyError("solver: volterra cannot mesh a debt of premium / rate, which is too many claims")
            return super()._on_mesh(problem)
        t = getattr(problem.quantity, "t", np.inf)

        def measure(level: int) -> Measurement:
            found = run_formula(Setting(problem, DoublingMethod(), level))
            values = np.where(found.failed(problem.shape), np.nan, found.values)
            if found.error is None:
                return Measurement(values, 1e-13 * np.abs(values))
            return Measurement(values, found.error, 100 * found.error / self.tolerance)

        return self._judged(*converge(measure, _LEVELS - 3 * np.isfinite(t), self.tolerance))


def _has_layers(problem: Problem) -> bool:
    return problem.quantity.quantity in _BY_LAYERS and not not_phase_type(problem.process.claims)
