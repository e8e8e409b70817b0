"""The solver for a surplus whose rules depend on its level."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ruinlab import AccuracyError, Cost, OneModelSolver, Problem, RangeError, Solution, SurplusProcess, UndefinedError
from ruinlab.plugins._bands.batch import Batch
from ruinlab.plugins._bands.equations import Equation
from ruinlab.plugins._bands.jumps import Kernel
from ruinlab.plugins._bands.refinement import RARE, USUAL, Effort, Refiner
from ruinlab.plugins._bands.solution import Starts
from ruinlab.plugins._shared.asked import has_horizon
from ruinlab.plugins._shared.best_level import best_barrier
from ruinlab.plugins._shared.blas import one_blas_thread
from ruinlab.plugins._shared.groups import groups
from ruinlab.plugins._shared.levels import FOR_EVER, Levels
from ruinlab.plugins._shared.payoff import payoff_of
from ruinlab.plugins._shared.rules import ceilings_of, earliest_ruin, stays_up
from ruinlab.plugins.quantities import ExpectedDividends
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
from ruinlab.plugins.solvers._corrections import CUT_TAIL, LARGE_LUMP_SUMS, LUCKY_DEGREES, RARE_RUIN
from ruinlab.toolkit import Array

_PLAIN = frozenset({"ruin_probability", "ruin_time_transform"})
_OF_TIME = frozenset({"ruin_time_density", "ruin_time_moment"})
_MOST_REGIMES = 10
_CELLS = "most cells of galerkin"
# The exact solvers are checked against this one, so for their models it tries for more digits than it owes.
_PHASE_TYPE_AIM = 1e-9
# A near miss is not worth more than so many seconds for each cell, as a round may double them.
_PATIENCE = 2.0
_WEARY = "this question takes so long that galerkin would settle for a near miss, unless a tolerance is named"
# A moment counts as infinite if the last octave of a law's profile still holds this share of what the fullest does.
_UNFINISHED = 1e-12


class Galerkin(Tolerant, OneModelSolver):
    """Any stack of rules by level, with any laws and volume, by piecewise polynomials on a mesh that adapts itself.

    A model without such rules comes to it where the faster solvers refuse, or miss their accuracy.

    `tolerance` is relative: by default 1e-7, and 1e-5 for a finite horizon.
    """

    solver = "galerkin"
    priority = 45
    splits_regimes = True
    corrections = (RARE_RUIN, LUCKY_DEGREES, LARGE_LUMP_SUMS, CUT_TAIL)
    knows_bands = True
    handles = ALL_RULES
    later_arguments = ("t",)
    quantities = _PLAIN | DEFICITS | TO_A_LEVEL | PAYMENTS | _OF_TIME | {"gerber_shiu", "optimal_barrier"}

    def refusal(self, problem: Problem) -> str | None:
        process, payoff = problem.process, payoff_of(problem.quantity)
        if reason := has_no_such_thing(problem) or has_unbounded_moment(problem):
            return reason
        if process.regime_count > _MOST_REGIMES:
            return f"it takes at most {_MOST_REGIMES} regimes"
        if payoff.statistic == "best_barrier" and process.barrier is None:
            return "the best barrier is one level for all regimes; give the model one, or use optimize"
        if payoff.power == "t" and not (process.grace is None and np.isfinite(ceilings_of(process)).all()):
            return "it has moments of the ruin time only under a barrier, and without a grace period"
        if needs_low(problem):
            return "it does not follow the lowest surplus"
        if "y" in payoff.density and (process.grace is not None or process.floor is not None):
            return "it has no density of the deficit at a ruin that comes later than the claim"
        return None

    def is_slow_for(self, problem: Problem) -> bool:
        return problem.process.is_free and has_horizon(problem.quantity)

    def cost(self, problem: Problem) -> Cost:
        process, timed = problem.process, has_horizon(problem.quantity)
        is_dear = process.grace is not None or process.injections or process.volatility.any()
        return Cost(0.005 * process.regime_count**2 * (2 if timed else 1) * (40 if is_dear else 1), 1e-5, 1e4, 500)

    def solve(self, problem: Problem) -> Solution:
        problem.shared.setdefault("block", {})[Batch] = Batch.of(problem)
        with one_blas_thread():
            return super().solve(problem)

    def solve_one(self, problem: Problem) -> Solution:
        # The saddle point of a rare event depends on u, and the best barrier is sought for one start.
        seeks_barrier = payoff_of(problem.quantity).statistic == "best_barrier"
        free = () if problem.rare or seeks_barrier else ("u",)
        problem.shared[_CELLS] = max(problem.shared.get(_CELLS, 1), problem.shape[-1])
        solve = self._best_barrier if seeks_barrier else self._solve_alike
        return Solution.gather(problem.shape, ((index, solve(part)) for index, part in groups(problem, *free)))

    def _solve_alike(self, problem: Problem) -> Solution:
        # Only the steps of a search share a mesh, so that a cell does not depend on those before it.
        kept = {} if problem.needed is None else problem.shared
        if Levels not in kept:
            kept[Levels] = problem.process, Levels.of(problem.process)
        process, levels = kept[Levels]
        return self._solved(problem, process, levels, kept)

    def _solved(self, problem: Problem, process: SurplusProcess, levels: Levels, kept: dict[Any, Any]) -> Solution:
        asked, zeros, accuracy = problem.quantity, np.zeros(problem.shape), self.accuracy()
        known, batch = kept.setdefault(Kernel, {}), problem.shared.get("block", {}).get(Batch) or Batch()
        end = np.ones(process.regime_count) if problem.end is None else problem.end[:, 0]
        equation = Equation(
            process, levels, asked, end, known, replace(batch, position=problem.shared.get("position", ()))
        )
        u, start = asked.u + zeros, (process.initial if problem.start is None else problem.start) + zeros
        if (certain := _without_solving(equation, u, start)) is not None:
            return certain
        if any(each.profile.rough[0] for each in equation.kernels.values()):
            raise AccuracyError("solver: galerkin cannot follow this law, whose survival function is too rough")
        if _is_endless(equation):
            raise UndefinedError("the expectation is infinite or all but so, as the jumps' tail is too heavy")
        tolerance = accuracy.in_time if np.isfinite(equation.t) else accuracy.relative
        aim = tolerance if self.tolerance or not_phase_type(process.streams) else _PHASE_TYPE_AIM
        key = (Refiner, repr(asked.replace_bound(u=0.0)), end.tobytes(), problem.rare)
        patience = np.inf if accuracy.typed else _PATIENCE * problem.shared[_CELLS]
        refiner = kept.setdefault(key, Refiner(equation, tolerance, aim, RARE if problem.rare else USUAL, patience))
        if refiner.effort is None and (Refiner, "last") in kept:
            # The deficit's quantile asks about one y after another, which nearly the same effort serves.
            last = kept[Refiner, "last"].effort
            refiner.effort = Effort(last.mesh, last.terms) if last and np.isfinite(equation.levels.floor) else None
        kept[Refiner, "last"] = refiner
        arrived = u >= asked.b if equation.payoff.stops_at_b else zeros > 0
        values, error, met = refiner.values(starts := Starts(np.where(arrived, 0.0, u), start), problem.target)
        notes = {"effort": _WEARY} if refiner.is_weary else {}
        values, crossing = (
            np.where(arrived, _on_arrival(equation, start), values),
            refiner.crossing(starts, problem.target),
        )
        found = Solution(values, error * ~arrived, notes=notes, _crossing=crossing)
        return accuracy.judged(self.solver, found, met | arrived)

    def _best_barrier(self, problem: Problem) -> Solution:
        asked, process, kept = problem.quantity, problem.process, dict[Any, Any]()
        # Every digit counts near a maximum, and the levels that are tried share their work.
        worth = replace(
            problem, quantity=ExpectedDividends(u=asked.u, delta=asked.delta), target=None, shared={_CELLS: np.inf}
        )

        def dividends(levels: Array) -> tuple[Array, Array]:
            found = np.empty((2, *np.broadcast_shapes(levels.shape, (1, *problem.shape))))
            for level in np.unique(levels):
                capped = replace(process, barrier=level, ceilings=None)
                one = self._solved(worth, capped, Levels.of(capped), {Kernel: kept})
                found = np.where(levels == level, np.reshape([one.values, one.error], (2, 1, -1)), found)
            return found[0], found[1]

        interest = float(Levels.of(process).rule.slope.max())
        if interest >= asked.delta:
            raise UndefinedError("no barrier is best, since the surplus earns at least as much interest as delta")
        found = best_barrier(dividends, process, asked.u, asked.delta - interest, problem.shape, dense=False)
        return self.accuracy().judged(self.solver, *found)


def _on_arrival(equation: Equation, start: Array) -> Array:
    return np.asarray(equation.end @ start * (equation.payoff.of == "arrival"))


def _is_endless(equation: Equation) -> bool:
    """Whether a moment that is asked for does not converge within the profile of a law."""
    count, levels = len(equation.process.claims), equation.levels
    claims, injections = (
        [each for at, each in equation.kernels.items() if (at < count) == side] for side in (True, False)
    )
    paid = injections if np.isfinite(levels.ceilings).any() else []
    payoff = equation.payoff
    matter = paid if payoff.of == "dividends" else claims if payoff.of == "bailouts" or payoff.power == "y" else []
    return bool(equation.order) and any(_is_unfinished(each, equation.order) for each in matter)


def _is_unfinished(kernel: Kernel, order: int) -> bool:
    """Each octave holds about x ** order times the survival function. That may overflow, so its root is compared."""
    if (span := kernel.profile.span).ends[0]:
        return False
    x = 2.0 ** np.arange(span.low[0], span.top[0])
    held = x * kernel.law.survival(x) ** (1 / order)
    return bool(held[-1] > _UNFINISHED ** (1 / order) * held.max())


def _may_sink(equation: Equation) -> bool:
    """Whether the surplus can go down for ever without being ruined. The mesh has a bottom, and would send it back."""
    process, levels = equation.process, equation.levels
    if np.isfinite(levels.floor) or levels.grace is not None or levels.rule.ruin_rate[:, 0].any():
        return False
    extra = process.stationary.ravel() @ (levels.rule.constant[:, 0] - process.premium.ravel())
    return bool((levels.rule.slope[:, 0] > 0).any() or not process.drift.item() + extra > 0)


def _without_solving(equation: Equation, u: Array, start: Array) -> Solution | None:
    """Where the answer is certain or infinite, and the equations would be singular."""
    process, levels, payoff = equation.process, equation.levels, equation.payoff
    endless = equation.delta == 0 and np.isinf(equation.t)
    if payoff.is_sum and not equation.order:
        return Solution(1.0, 0.0)
    if payoff.stops_at_b and np.all(u >= equation.asked.b):
        return Solution(_on_arrival(equation, start), 0.0)
    if equation.t < (earliest := earliest_ruin(process)):
        return Solution(0.0, 0.0)
    if 0 < equation.t == earliest:
        jump = AccuracyError("t: the law of the ruin time jumps at the end of this grace period; move t a little")
        return Solution(0 * u, 0.0).failing(~stays_up(process, u), jump)
    if equation.t == 0:
        equation = replace(equation, asked=equation.asked.replace_bound(t=np.inf))
        above, below = (levels.drift(np.zeros(1), each)[:, 0] for each in (False, True))
        creeps = (process.volatility.ravel() > 0) | ((above <= 0) & (below < 0))
        paid = equation.loads.penalty(np.zeros(1), np.zeros(1))
        return Solution(paid * (creeps * equation.end) @ start * (u == 0) * (levels.floor == 0), 0.0)
    if levels.bailout and payoff.is_sum and ((levels.ceilings == 0) & (process.volatility.ravel() > 0)).any():
        raise RangeError("a diffusion between a bailout and a barrier at 0 pays without end; raise the barrier")
    if endless and _may_sink(equation):
        raise AccuracyError("solver: galerkin cannot follow a surplus that may sink for ever; give a positive delta")
    if endless and payoff.is_sum and levels.pays_for_ever(payoff.of == "bailouts"):
        raise RangeError(FOR_EVER)
    plain = payoff.is_plain_ruin and equation.asked.cause == "any" and (equation.end == 1).all()
    falls = process.outgo(process.claims).item() > 0 or (process.volatility.any() and process.irreducible.item())
    ends = np.isfinite(levels.floor) or levels.grace is not None
    if endless and plain and falls and ends and not levels.escapes and not levels.bailout:
        return Solution(1.0, 0.0)
    return None
