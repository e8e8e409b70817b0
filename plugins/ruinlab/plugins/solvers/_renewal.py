"""The solver for general claim laws."""

from __future__ import annotations

import numpy as np

from ruinlab import Problem, Solution, SurplusProcess
from ruinlab.plugins._mesh.collocation import collocate
from ruinlab.plugins._shared.asked import has_horizon
from ruinlab.plugins._shared.lundberg_exponent import lundberg_exponent
from ruinlab.plugins._shared.payoff import payoff_of
from ruinlab.plugins.solvers._common import DEFICITS, SURPLUSES, TO_A_LEVEL, lacks_barrier, not_phase_type
from ruinlab.plugins.solvers._mesh_solver import MeshSolver, mesh_refusal, only_asks_whether

_RUIN = frozenset({"ruin_probability", "ruin_time_transform", "ruin_time_density", "gerber_shiu"})
# The relative error of an adjustment coefficient, which is that of the laws' transforms.
_OF_COEFFICIENT = 1e-11


class Renewal(MeshSolver):
    """The matrix renewal equation, for claims of any law. It refines its mesh until `tolerance` is met."""

    solver = "renewal"
    priority = 60
    quantities = _RUIN | DEFICITS | SURPLUSES | TO_A_LEVEL | {"expected_dividends", "adjustment_coefficient"}

    def refusal(self, problem: Problem) -> str | None:
        process, payoff = problem.process, payoff_of(problem.quantity)
        if process.debit_rate is not None:
            return "it does not handle debit interest"
        singular = "x" in payoff.variables or "y" in payoff.density
        if process.barrier is not None and (singular or payoff.stops_at_b or payoff.of == "decay"):
            return f"it does not compute {problem.quantity.quantity} under a barrier"
        if payoff.of == "decay":
            return None
        moves_up = ((process.premium > 0) | (process.volatility > 0)).all(axis=0)
        if not moves_up.all() and not np.all(moves_up | (only_asks_whether(problem) & process.ruin_is_certain)):
            return "a regime has neither a positive premium nor a volatility"
        return lacks_barrier(problem) or not_phase_type(process.injections) or mesh_refusal(problem)

    def is_slow_for(self, problem: Problem) -> bool:
        process = problem.process
        return bool(has_horizon(problem.quantity) and (process.regime_count > 1 or process.barrier is not None))

    def solve_one(self, problem: Problem) -> Solution:
        if payoff_of(problem.quantity).of != "decay":
            return super().solve_one(problem)
        starts = (problem.start_law + np.zeros(problem.shape)).T
        rates = np.array([lundberg_exponent(problem.process, start=start) for start in starts])
        return Solution(rates, _OF_COEFFICIENT * rates)

    def _on_mesh(self, problem: Problem) -> Solution:
        return by_collocation(problem, self.tolerance) or super()._on_mesh(problem)


def by_collocation(problem: Problem, tolerance: float) -> Solution | None:
    """The plain ruin probability of one classical model, if a polynomial of low degree gives it."""
    process = problem.process
    if not (np.all(only_asks_whether(problem)) and _is_classical(process)):
        return None
    (claims,), u = process.claims, np.asarray(getattr(problem.quantity, "u", 0.0) + np.zeros(problem.shape))
    return collocate(claims.size, (claims.rates / process.premium).item(), u.ravel(), tolerance)


def _is_classical(process: SurplusProcess) -> bool:
    """Whether one model is just a premium and a Poisson stream of claims without atoms."""
    if process.regime_count > 1 or len(process.claims) != 1 or process.injections or process.barrier is not None:
        return False
    return not (process.volatility.any() or process.claims[0].size.atoms()[1].any())
