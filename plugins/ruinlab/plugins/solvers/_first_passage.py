"""The solvers for phase-type models. They differ only in how they find the first-passage matrices."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from ruinlab import AccuracyError, Cost, Problem, Solution, Solver
from ruinlab.plugins._fluid.classical import ClassicalRuin
from ruinlab.plugins._fluid.formulas import dividends, horizon, measure, passage, penalties, ruin, scale, time_moments
from ruinlab.plugins._fluid.free import Method
from ruinlab.plugins._fluid.methods import DoublingMethod, LundbergRoots, SuccessiveApproximation
from ruinlab.plugins._fluid.setting import Setting
from ruinlab.plugins._shared.asked import discount_of, has_horizon
from ruinlab.plugins._shared.groups import by_motion
from ruinlab.plugins._shared.payoff import Payoff, payoff_of
from ruinlab.plugins.solvers._common import (
    DEFICITS,
    has_no_scale,
    lacks_barrier,
    needs_low,
    not_phase_type,
)
from ruinlab.plugins.solvers._corrections import BLURRED_DISCOUNT, RARE_RUIN_IN_TIME
from ruinlab.plugins.solvers._strategies import with_hint_of_bands
from ruinlab.toolkit import Accuracy, Array, lift, limits

FORMULAS: dict[str, Callable[[Setting], Array | Solution]] = {
    formula.__name__: formula
    for formula in (
        ruin.ruin_probability,
        ruin.ruin_time_transform,
        ruin.ruin_time_density,
        ruin.adjustment_coefficient,
        ruin.deficit_survival,
        ruin.deficit_density,
        ruin.deficit_moment,
        time_moments.ruin_time_moment,
        measure.surplus_density,
        measure.surplus_deficit_density,
        measure.surplus_deficit_survival,
        measure.surplus_deficit_cdf,
        measure.gerber_shiu_density,
        measure.minimum_density,
        measure.minimum_atom,
        measure.minimum_time_cdf,
        penalties.gerber_shiu,
        passage.passage_transform,
        passage.reach_before_ruin,
        passage.ruin_before_reach,
        passage.recovery_transform,
        passage.max_severity_cdf,
        passage.expected_time_in_red,
        scale.scale_function,
        scale.second_scale_function,
        dividends.dividend_moment,
        dividends.total_dividends_cdf,
        dividends.total_dividends_mgf,
        dividends.optimal_barrier,
        dividends.expected_bailouts,
    )
} | {"expected_dividends": dividends.dividend_moment}
_EFFORT = {"optimal_barrier": 300, "gerber_shiu": 2000}


def _has_matrices_by_cell(payoff: Payoff) -> bool:
    """Whether the formula needs a matrix for each cell, as it does between two levels, where a vector serves others."""
    between = payoff.stops_at_b or payoff.limits_deficit or ("x" in payoff.variables and not payoff.sees_low)
    return between or payoff.penalised or payoff.power == "t" or payoff.of in ("dividends", "scale", "time_in_red")


def run_formula(setting: Setting) -> Solution:
    """The formula for the quantity, without the spare axis."""
    result = FORMULAS[setting.asked.quantity](setting)
    solution = result if isinstance(result, Solution) else Solution(result)

    def cells(values: Array) -> Array:
        return np.asarray(lift(values, 0, setting.ndim)[0])

    solution, delta = solution.reshaped(cells), discount_of(setting.asked)
    if not np.iscomplexobj(delta):
        return solution
    noise = horizon.noise_at_nodes(setting, np.broadcast_to(solution.values, setting.problem.shape), delta)
    return replace(solution, error=noise if solution.error is None else solution.error + noise)


class FirstPassageSolver(Solver):
    quantities = frozenset(FORMULAS) - {"expected_bailouts"}
    splits_regimes = True
    corrections = (BLURRED_DISCOUNT, RARE_RUIN_IN_TIME)
    complex_discounts = DEFICITS | {"ruin_time_transform"}
    _slowness: ClassVar[float] = 1.0
    _breakdown: ClassVar[str | None] = None

    @abstractmethod
    def method(self) -> Method: ...

    def refusal(self, problem: Problem) -> str | None:
        process = problem.process
        if process.debit_rate is not None:
            return "it does not handle debit interest"
        if process.barrier is not None and payoff_of(problem.quantity).of == "decay":
            return "there is no adjustment coefficient under a barrier, where ruin is certain"
        if process.barrier is not None and needs_low(problem):
            return "it does not follow the lowest surplus under a barrier"
        if reason := lacks_barrier(problem) or has_no_scale(problem) or not_phase_type(process.streams):
            return reason
        phases = phase_count(problem)
        return (
            f"the model has {phases} phases, and the limit is {limits.PHASES}" if phases > limits.PHASES + 2 else None
        )

    def accuracy(self) -> Accuracy:
        return Accuracy()

    def estimates_error(self, problem: Problem) -> bool:
        payoff = payoff_of(problem.quantity)
        return payoff.penalised or payoff.statistic == "best_barrier" or has_horizon(problem.quantity)

    def cost(self, problem: Problem) -> Cost:
        asked, size, payoff = problem.quantity, phase_count(problem), payoff_of(problem.quantity)
        size *= int(np.max(asked.order)) + 2 if payoff.power == "t" else 1
        inverts = has_horizon(asked)
        repeats = _EFFORT.get(asked.quantity, 1) * (100 if inverts else 1)
        matrices = problem.process.barrier is not None or _has_matrices_by_cell(payoff)
        per_cell = 60 * size**2 if matrices else 20 if payoff.sees_only_time else 40 * size
        held = 30 if inverts and not matrices else 8 if repeats > 1 else 1
        if payoff.penalised:
            held = 60 if problem.process.is_free and size <= 9 and not needs_low(problem) else 500
        seconds = self._slowness * repeats * (5e-7 + 3e-9 * size**3)
        return Cost(seconds, repeats * per_cell * 2e-10, 60 * size**2, per_cell * held)

    def solve(self, problem: Problem) -> Solution:
        return with_hint_of_bands(problem, by_motion(problem, self._solve_alike))

    def _solve_alike(self, problem: Problem) -> Solution:
        solution = run_formula(Setting(problem, self.method()))
        if self._breakdown is None:
            return solution
        return solution.failing(np.isnan(solution.values), AccuracyError(f"solver: {self._breakdown}"))


def phase_count(problem: Problem) -> int:
    process = problem.process
    jumps = sum(len(each.phases.exits) for each in process.streams if each.phases is not None)
    return process.regime_count * (2 if process.volatility.any() else 1) + jumps


class Doubling(FirstPassageSolver):
    """Subtraction-free doubling: exact to rounding for every phase-type model, zero drift included."""

    solver = "doubling"
    priority = 100

    def method(self) -> Method:
        return DoublingMethod()

    def _shortcut(self, problem: Problem, compiled: bool) -> ClassicalRuin | None:
        return ClassicalRuin.of(problem, compiled) if type(self) is Doubling else None


class Breuer(FirstPassageSolver):
    """Breuer's successive approximation, kept only where its residual bounds the error. Slow near zero drift."""

    solver = "breuer"
    stands_in = False
    priority = 80
    _slowness = 2000.0
    _breakdown = "breuer did not converge to 1e-10 within max_iterations, or the drift is too near 0 for its formulas"
    meanings = {"max_iterations": "The most steps of the approximation"}
    max_iterations: Annotated[int, Field(ge=1)] = 200_000

    def method(self) -> Method:
        return SuccessiveApproximation(self.max_iterations)


class Lundberg(FirstPassageSolver):
    """The roots of the generalised Lundberg equation, kept only where the residual bounds the error."""

    solver = "lundberg"
    stands_in = False
    priority = 90
    _slowness = 100.0
    _breakdown = "lundberg cannot reach 1e-10 here, since its roots are repeated, clustered or too near 0"

    def method(self) -> Method:
        return LundbergRoots()
