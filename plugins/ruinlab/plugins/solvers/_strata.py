"""The solver for phase-type models whose rules are constant within each band of levels."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ruinlab import AccuracyError, Cost, Problem, Solution, Solver
from ruinlab.plugins._fluid.embedding import Fluid
from ruinlab.plugins._fluid.formulas.ruin import claim_outlasts
from ruinlab.plugins._fluid.junctions import Junctions, Rewards
from ruinlab.plugins._fluid.strata import Table, grace_rate
from ruinlab.plugins.solvers._common import DEFICITS, has_no_such_thing, not_phase_type
from ruinlab.toolkit import Array, absorb, lift

_ACCEPTED = 1e-9
_MOST_UNKNOWNS = 1500


class Strata(Solver):
    """Dividend layers, barriers by regime, bailouts and rates of ruin for phase-type models: exact, and batched."""

    solver = "strata"
    priority = 60
    splits_regimes = True
    knows_bands = True
    complex_discounts = True
    quantities = DEFICITS | {"ruin_time_transform", "expected_dividends", "expected_bailouts"}

    def refusal(self, problem: Problem) -> str | None:
        process = problem.process
        if reason := has_no_such_thing(problem) or not_phase_type(process.streams):
            return reason
        if not process.has_bands:
            return "the model has no bands"
        if process.debit_rate is not None or any(
            isinstance(each.interest, tuple) or np.any(each.interest) for each in process.bands
        ):
            return "it does not handle interest"
        if process.grace is not None and grace_rate(process) is None:
            return "it takes only an exponential grace period"
        if process.floor is not None and (
            np.any(np.isfinite(process.floor)) or np.any(getattr(problem.quantity, "u", 0) < 0)
        ):
            return "it takes no floor or surplus below 0"
        rated = np.any(process.ruin_level < 0) or any(
            isinstance(each.ruin_rate, tuple) or np.any(each.ruin_rate) for each in process.bands
        )
        if problem.quantity.quantity in DEFICITS and rated:
            return "it gives the deficit only where ruin comes at once"
        return (
            f"it takes at most {_MOST_UNKNOWNS} phases over all bands" if _unknowns(problem) > _MOST_UNKNOWNS else None
        )

    def cost(self, problem: Problem) -> Cost:
        size = _unknowns(problem)
        return Cost(
            2e-6 * size + 2e-9 * size**3, 1e-7 * size, 60 * size**2, 20 * size**2 / (1 + len(problem.process.bands))
        )

    def solve(self, problem: Problem) -> Solution:
        table = Table.of(problem.process)
        if table.drift.size > np.prod(table.drift.shape[:2]) * table.drift.shape[-1]:
            everywhere = np.ones(problem.shape, dtype=bool)
            return Solution.gather(problem.shape, [(everywhere, self.solve(problem.cells(everywhere)))])
        pattern = table.pattern
        if (pattern == pattern[:, :1]).all():
            return _solve_alike(problem, table)
        which = np.unique(pattern, axis=1, return_inverse=True)[1]
        alike = (np.flatnonzero(which == at) for at in range(which.max() + 1))
        return Solution.gather(problem.shape, (((..., index), self.solve(problem.take(index))) for index in alike))


def _unknowns(problem: Problem) -> int:
    process = problem.process
    phases = 3 * process.regime_count + sum(len(each.phases.exits) for each in process.streams if each.phases)
    return phases * (1 + len(process.bands) + len(process.ceilings or ()) + (process.barrier is not None))


def _at_ruin(problem: Problem) -> Rewards:
    """A claim that has ruined goes on through its phases, and what is left of it is the deficit."""
    asked, end = problem.quantity, problem.end_weights
    fluid, cause = Fluid(problem.process, 0.0), getattr(asked, "cause", "any")
    weights, generator = fluid.ending(end)[fluid.rising + fluid.creeping :], fluid.claim_law[1]
    if asked.quantity == "ruin_time_transform":
        return Rewards(quiet_ruin=end * (cause != "claim"), claim_ruin=weights * (cause != "creeping"))
    if asked.quantity == "deficit_moment":
        order: Array = lift(asked.order, 0, fluid.ndim)
        for power in range(1, int(order.max()) + 1):
            weights = np.where(
                order >= power, absorb(generator[:, :-1], generator[:, -1:], power * weights[:, None])[:, 1], weights
            )
        return Rewards(quiet_ruin=end * (order == 0), claim_ruin=weights)
    return Rewards(claim_ruin=claim_outlasts(fluid, end, asked.y, asked.quantity == "deficit_density"))


def _solve_alike(problem: Problem, table: Table) -> Solution:
    asked = problem.quantity
    paid = {"expected_dividends": Rewards(dividends=1.0), "expected_bailouts": Rewards(bailouts=1.0)}
    junctions = Junctions(
        problem.process, table, lift(asked.delta, 0, len(problem.shape)), paid.get(asked.quantity) or _at_ruin(problem)
    )
    value, error = junctions.value(lift(asked.u, 0, len(problem.shape)), problem.start_law)
    found = Solution(value, error + 2e-14 * np.abs(value) * (not np.iscomplexobj(value)))
    slight = 1e-13 * junctions.scale
    # Without a discount, a payment's equations can be singular.
    unsure = ~(error <= _ACCEPTED * np.abs(value) + slight * (np.iscomplexobj(value) | (np.abs(value) < slight))) | (
        asked.quantity in paid
    ) & (asked.delta == 0)
    found = replace(found, error=np.where(unsure, np.inf, found.error))
    return found.failing(
        unsure, AccuracyError("solver: strata cannot reach 1e-9 here, as its equations are all but singular")
    )
