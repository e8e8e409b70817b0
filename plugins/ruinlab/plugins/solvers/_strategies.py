"""The solver for the best of all dividend strategies, and the hint that a barrier is not that."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from ruinlab import AccuracyError, Cost, OneModelSolver, Problem, Solution, SurplusProcess, evaluate
from ruinlab.plugins._shared.groups import alike, groups
from ruinlab.plugins._shared.payoff import payoff_of
from ruinlab.plugins._strategy.bands import best_bands, has_bands_solution
from ruinlab.plugins._strategy.strategy import best_strategy, why_no_strategy
from ruinlab.plugins.solvers._common import ALL_RULES
from ruinlab.toolkit import CAVEAT_NOTE, Array, lift

# The hint looks at so many models and discounts of a block, on so many cells, for a gain of this share.
_MODELS_HINTED, _CELLS_HINTED, _WORTH_A_HINT = 32, 2048, 1e-4
# Where the tail is looked at, in units of a typical claim.
_SIZES = 2.0 ** np.arange(-8, 8.5, 0.5)


class Bellman(OneModelSolver):
    """Finds the best dividend strategy by its optimality equation, and has the other solvers value it."""

    solver = "bellman"
    priority = 50
    splits_regimes = True
    handles = ALL_RULES
    quantities = frozenset({"optimal_dividends"})

    def refusal(self, problem: Problem) -> str | None:
        return why_no_strategy(problem.model)

    def cost(self, problem: Problem) -> Cost:
        return Cost(0.2 * problem.process.regime_count**3, 1e-5)

    def solve_one(self, problem: Problem) -> Solution:
        return Solution.gather(problem.shape, ((index, _valued(part)) for index, part in groups(problem, "u")))


def _valued(problem: Problem) -> Solution:
    asked = problem.quantity
    if (best := best_strategy(problem.model, asked.delta)).doubt:
        advice = "ruinlab.plugins.strategies.optimal_strategy gives those barriers"
        return Solution(np.nan).failing(True, AccuracyError(f"optimal_dividends: {best.doubt}; {advice}"))
    u = xr.DataArray(asked.u, dims="cell")
    found = evaluate(best.model, "expected_dividends", u=u, delta=asked.delta, by_regime=True)
    values, error = (
        (np.transpose(np.asarray(each)) * problem.start_law).sum(axis=0)
        for each in (found, found.coords.get("error_estimate", 0 * found))
    )
    return Solution(values, error + best.shortfall * values)


def _has_log_convex_tails(process: SurplusProcess) -> Array:
    """Where the claims' hazard rate never rises, so that a barrier is best (Loeffen and Renaud 2010)."""
    convex = np.ones((), dtype=bool)
    for stream in process.claims:
        sizes = lift(np.append(0, _SIZES), 1, process.ndim) * stream.size.extent()[0]
        hazard = -np.diff(np.log(stream.size.survival(sizes)), axis=0) / np.diff(sizes, axis=0)
        # NaN, from a survival function that has underflowed or ended, counts as a rise only the first time.
        convex = convex & ~(hazard[1:] > hazard[:-1] * (1 + 1e-6)).any(axis=0)
    return convex


def with_hint_of_bands(problem: Problem, solution: Solution) -> Solution:
    """The best barriers, with a caveat if more bands are worth more from some surplus that was asked about."""
    process = problem.process
    if (
        payoff_of(problem.quantity).statistic != "best_barrier"
        or problem.needed is not None
        or not has_bands_solution(process)
    ):
        return solution
    suspects = np.broadcast_to(~_has_log_convex_tails(process), problem.shape)
    if not suspects.any():
        return solution
    cells = problem.cells(suspects)
    keys = [cells.quantity.delta, *(array for path, array in cells.model.arrays() if path != "level")]
    kinds = alike([np.broadcast_to(each, cells.shape) for each in keys])
    for kind in np.unique(np.linspace(0, len(kinds) - 1, _MODELS_HINTED).astype(int)):
        if hint := _hint(cells.take(kinds[kind])):
            return replace(solution, notes={**solution.notes, CAVEAT_NOTE: hint})
    return solution


def _hint(problem: Problem) -> str | None:
    """For cells of one model and one discount."""
    process = problem.model.map_arrays(lambda array: float(array.flat[0])).process()
    assert process is not None
    found = best_bands(process.lifted(1), float(np.ravel(problem.quantity.delta)[0]), _CELLS_HINTED)
    u = np.ravel(problem.quantity.u)
    best, barrier = (u + np.interp(u, found.nodes, each - found.nodes) for each in (found.values, found.under_barrier))
    at = int(np.argmax(best - barrier))
    if len(found.waits) == 1 or best[at] <= barrier[at] * (1 + _WORTH_A_HINT):
        return None
    return (
        f"a strategy with several bands does better than any barrier: from u={u[at]:g} it is worth about "
        f"{best[at]:.4g}, against {barrier[at]:.4g}. Ask for optimal_dividends, or see ruinlab.plugins.strategies"
    )
