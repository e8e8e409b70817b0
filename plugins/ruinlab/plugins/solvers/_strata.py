"""The solver for phase-type models whose rules depend on the level: what it takes, and what that costs."""

from __future__ import annotations

from functools import partial

import numpy as np

from ruinlab import Cost, Problem, SizeLaw, Solution
from ruinlab.plugins._fluid.levels.curved import TERMS
from ruinlab.plugins._fluid.levels.grace import rates_for_grace
from ruinlab.plugins._shared.groups import by_pattern
from ruinlab.plugins._shared.payoff import payoff_of
from ruinlab.plugins._shared.rules import Rule, Rules, all_bands, by_regime, without_ruin
from ruinlab.plugins.solvers._common import (
    ALL_RULES,
    DEFICITS,
    PAYMENTS,
    TO_A_LEVEL,
    Tolerant,
    has_no_such_thing,
    has_unbounded_moment,
    needs_low,
    not_phase_type,
)
from ruinlab.plugins.solvers._corrections import HALVED_JUMP, RARE_RUIN_IN_TIME
from ruinlab.plugins.solvers._first_passage import phase_count
from ruinlab.plugins.solvers._strata_errors import is_curved, is_timed, solve_alike
from ruinlab.toolkit import Accuracy, Array, join, lift, money_scale, pace

IN_TIME = frozenset({"ruin_probability", "ruin_time_transform", "ruin_time_density"})
# With this many claims within the horizon, or a loss of as many, the time of ruin has sharp fronts. Fitted to timings.
_SHARP = 3000
_MOST_PHASES = {False: 500, True: 100}


class Strata(Tolerant):
    """Any stack of rules by level for phase-type models, in batches. Without interest it is exact to rounding.

    `tolerance` is relative: by default 1e-7, and 1e-5 for a finite horizon.
    """

    solver = "strata"
    priority = 60
    splits_regimes = True
    corrections = (RARE_RUIN_IN_TIME, HALVED_JUMP)
    knows_bands = True
    handles = ALL_RULES
    complex_discounts = DEFICITS | {"ruin_time_transform"}
    quantities = IN_TIME | DEFICITS | TO_A_LEVEL | PAYMENTS | {"gerber_shiu", "expected_time_in_red"}

    def refusal(self, problem: Problem) -> str | None:
        process, payoff = problem.process, payoff_of(problem.quantity)
        if reason := has_no_such_thing(problem) or has_unbounded_moment(problem) or not_phase_type(process.streams):
            return reason
        if not process.has_bands and process.debit_rate is None:
            return "the model has no bands"
        if needs_low(problem):
            return "it does not follow the lowest surplus"
        endless = np.any(np.isinf(process.ruin_level))
        if payoff.sees_deficit and (reason := _late_ruin_refusal(problem)):
            return reason
        lowest = Rule.above(process, -np.inf)
        if endless and (lowest.slope.any() or (payoff.power == "sum" and lowest.dividends.any())):
            return "it needs a floor under interest or dividends"
        most = _MOST_PHASES[is_curved(problem)]
        return f"it takes at most {most} phases here" if phase_count(problem) > most else _grace_refusal(problem)

    def is_slow_for(self, problem: Problem) -> bool:
        """Regimes, or a steady loss, make sharp fronts in time. Each term of their long series needs its own panels
        under interest, and its own mixture under a grace period.
        """
        process, timed = problem.process, is_timed(problem)
        if not timed.any():
            return False
        t, regimes = np.where(timed, problem.quantity.t, 0), process.regime_count > 1
        if any(by_regime(process, each.interest).any() for each in process.bands):
            return bool(regimes or np.any(-process.drift * t / money_scale(process) > _SHARP))
        is_large = process.regime_count > 2 or (regimes and np.any(pace(process) * t > _SHARP))
        return bool(is_large and rates_for_grace(process).grace is not None)

    def cost(self, problem: Problem) -> Cost:
        size, slabs = phase_count(problem), 1 + len(all_bands(problem.process)) + len(problem.process.ceilings or ())
        nodes = 40 if is_timed(problem).any() else 1
        seconds, memory = slabs * (5e-7 + 3e-9 * size**3), slabs * 200 * size**2
        if is_curved(problem):
            seconds, memory = 2e-4 + 2e-9 * (TERMS * size) ** 3, 3000 * TERMS * size**2
        if rates_for_grace(problem.process).grace is not None:
            seconds, memory = 80 * seconds, 80 * memory
        per_cell = 60 * size**2 + 20 * TERMS * size
        return Cost(nodes * seconds, nodes * per_cell * 2e-10, nodes * memory, nodes * per_cell)

    def solve(self, problem: Problem) -> Solution:
        return solve_by_level(self.solver, self.accuracy(), problem)


def solve_by_level(solver: str, accuracy: Accuracy, problem: Problem) -> Solution:
    return by_pattern(problem, _pattern, partial(solve_alike, solver, accuracy))


def _is_even_below_zero(problem: Problem) -> bool:
    """Whether the levels below 0 are one endless band, which the surplus does not start in."""
    process = problem.process
    ends = (end for band in all_bands(process) for end in (band.lower, band.upper))
    cut = np.any(np.isfinite(process.ruin_level)) or any(np.any(np.isfinite(end) & (end < 0)) for end in ends)
    return not (cut or np.any(problem.quantity.u < 0))


def _late_ruin_refusal(problem: Problem) -> str | None:
    process = rates_for_grace(problem.process)
    rated = [each for each in process.bands if by_regime(process, each.ruin_rate).any()]
    if not (rated or process.grace is not None or np.any(np.isinf(process.ruin_level))):
        return None
    if payoff_of(problem.quantity).penalised:
        return "it takes a penalty only where ruin comes at once"
    even = _is_even_below_zero(problem) and all(np.all(each.upper <= 0) for each in rated)
    return None if even else "it gives the deficit of a late ruin only if one rule holds below 0"


def _grace_refusal(problem: Problem) -> str | None:
    grace = rates_for_grace(problem.process).grace
    if grace is not None and not _is_even_below_zero(problem):
        return "it takes a grace period that is not exponential only if one rule holds below 0"
    return "the grace period is 0" if not isinstance(grace, SizeLaw) and np.any(grace == 0) else None


def _pattern(problem: Problem) -> Array:
    process, payoff = problem.process, payoff_of(problem.quantity)
    process = without_ruin(process) if payoff.outlives_ruin else rates_for_grace(process)
    entries = [Rules.of(process, problem.quantity.b if payoff.stops_at_b else None).pattern()]
    if payoff.penalised:
        fields = [process.ruin_level, *(array for each in process.claims for _, array in each.size.arrays())]
        entries += [lift(each, 0, process.ndim)[None] for each in fields]
    return join(entries, 0, 1)
