"""The solver for a surplus whose rules depend on its level."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ruinlab import AccuracyError, Cost, OneModelSolver, Problem, RangeError, Solution, UndefinedError
from ruinlab.plugins._bands.equations import PAYMENTS, TARGETS, Course
from ruinlab.plugins._bands.refinement import Refiner
from ruinlab.plugins._shared.accuracy import Accuracy
from ruinlab.plugins._shared.groups import groups
from ruinlab.plugins._shared.levels import FOR_EVER, Levels
from ruinlab.plugins._shared.rules import earliest_ruin
from ruinlab.plugins.solvers._common import DEFICITS, Tolerance, has_no_such_thing, needs_low, not_phase_type
from ruinlab.toolkit import Array

_PLAIN = frozenset({"ruin_probability", "ruin_time_transform"})
_MOST_REGIMES = 10


class Galerkin(OneModelSolver):
    """Any stack of rules by level, with any laws and volume, by piecewise polynomials on a mesh that adapts itself.

    It also serves a model without such rules whose injections are not phase-type.

    `tolerance` is relative: by default 1e-7, and 1e-5 for a finite horizon.
    """

    solver = "galerkin"
    priority = 45
    splits_regimes = True
    knows_bands = True
    later_arguments = ("t",)
    quantities = _PLAIN | DEFICITS | TARGETS | set(PAYMENTS) | {"ruin_time_density", "gerber_shiu"}
    meanings = {"tolerance": "The relative error that is accepted"}
    tolerance: Tolerance | None = None

    def refusal(self, problem: Problem) -> str | None:
        process, name = problem.process, problem.quantity.quantity
        if reason := has_no_such_thing(problem):
            return reason
        if process.is_free and not not_phase_type(process.injections):
            return "the model has no rule that depends on the level"
        if process.regime_count > _MOST_REGIMES:
            return f"it takes at most {_MOST_REGIMES} regimes"
        if needs_low(problem):
            return "it does not follow the lowest surplus"
        if name == "deficit_density" and (process.grace is not None or process.floor is not None):
            return "it has no density of the deficit at a ruin that comes later than the claim"
        return None

    def cost(self, problem: Problem) -> Cost:
        timed = np.any(np.isfinite(getattr(problem.quantity, "t", np.inf)))
        return Cost(0.2 * problem.process.regime_count**2 * (5 if timed else 1), 1e-5, 1e4, 500)

    def solve_one(self, problem: Problem) -> Solution:
        return Solution.gather(
            problem.shape, ((index, self._solve_alike(part)) for index, part in groups(problem, "u"))
        )

    def _solve_alike(self, problem: Problem) -> Solution:
        asked, zeros = problem.quantity, np.zeros(problem.shape)
        course = Course(problem.process, Levels.of(problem.process), asked, problem.end_weights[:, 0])
        u, start = asked.u + zeros, problem.start_law + zeros
        if (known := _without_solving(course, u, start)) is not None:
            return known
        accuracy = Accuracy(self.tolerance)
        tolerance = accuracy.in_time if np.isfinite(course.t) else accuracy.relative
        aim = tolerance if self.tolerance or not_phase_type(problem.process.streams) else 1e-9
        # Only the steps of a search share a mesh, so that a cell does not depend on those before it.
        kept = {} if problem.needed is None else problem.shared
        key = (Refiner, repr(asked.replace_bound(u=0.0)), course.end.tobytes())
        refiner = kept.setdefault(key, Refiner(course, tolerance, aim, accuracy.floor_in_time))
        if any(each.profile.rough[0] for each in refiner.course.kernels.values()):
            raise AccuracyError("solver: galerkin cannot follow this law, whose survival function is too rough")
        if _is_endless(refiner.course):
            raise UndefinedError("the expectation is infinite or all but so, as the jumps' tail is too heavy")
        arrived = u >= asked.b if asked.quantity in TARGETS else zeros > 0
        found, met = refiner.values(np.where(arrived, 0.0, u) if arrived.any() else u, start, problem.target)
        there = _on_arrival(course, start)
        found = replace(found, values=np.where(arrived, there, found.values), error=found.error * ~arrived)
        return accuracy.judged(self.solver, found, met | arrived)


def _on_arrival(course: Course, start: Array) -> Array:
    return np.asarray(course.end @ start * (course.name == "reach_before_ruin"))


def _is_endless(course: Course) -> bool:
    """Whether a moment that is asked for does not converge within the profile of a law."""
    count, levels = len(course.process.claims), course.levels
    claims, injections = (
        [each for at, each in course.kernels.items() if (at < count) == side] for side in (True, False)
    )
    paid = injections if np.isfinite(levels.ceilings).any() else []
    matter = (
        paid
        if PAYMENTS.get(course.name) == 0
        else claims
        if course.name in ("expected_bailouts", "deficit_moment")
        else []
    )
    return bool(course.order) and any(
        each.law.survival(np.array([each.reach / 2]))[0] * (each.reach / each.law.extent()[0]) ** course.order > 1e-12
        for each in matter
    )


def _may_sink(course: Course) -> bool:
    """Whether the surplus can go down for ever without being ruined. The mesh has a bottom, and would send it back."""
    process, levels = course.process, course.levels
    if np.isfinite(levels.floor) or levels.grace is not None or levels.ruin_rate[0].any():
        return False
    extra = process.stationary.ravel() @ (levels.constant[0] - process.premium.ravel())
    return bool((levels.slope[0] > 0).any() or not process.drift.item() + extra > 0)


def _without_solving(course: Course, u: Array, start: Array) -> Solution | None:
    """Where the answer is certain or infinite, and the equations would be singular."""
    process, levels, name = course.process, course.levels, course.name
    endless = course.delta == 0 and np.isinf(course.t)
    if name == "dividend_moment" and not course.order:
        return Solution(1.0, 0.0)
    if name in TARGETS and np.all(u >= course.asked.b):
        return Solution(_on_arrival(course, start), 0.0)
    if course.t < earliest_ruin(process):
        return Solution(0.0, 0.0)
    if course.t == 0:
        course = replace(course, asked=course.asked.replace_bound(t=np.inf))
        creeps = (process.volatility.ravel() > 0) | (
            (levels.drift(np.zeros(1))[0] <= 0) & (levels.drift(np.zeros(1), True)[0] < 0)
        )
        paid = course.payoff.penalty(np.zeros(1), np.zeros(1)) * (getattr(course.asked, "cause", "any") != "claim")
        return Solution(paid * (creeps * course.end) @ start * (u == 0) * (levels.floor == 0), 0.0)
    if levels.bailout and name in PAYMENTS and ((levels.ceilings == 0) & (process.volatility.ravel() > 0)).any():
        raise RangeError("a diffusion between a bailout and a barrier at 0 pays without end; raise the barrier")
    if endless and _may_sink(course):
        raise AccuracyError("solver: galerkin cannot follow a surplus that may sink for ever; give a positive delta")
    if endless and name in PAYMENTS and levels.pays_for_ever(bool(PAYMENTS[name])):
        raise RangeError(FOR_EVER)
    plain = name in _PLAIN and course.asked.cause == "any" and (course.end == 1).all()
    falls = process.outgo(process.claims).item() > 0 or (process.volatility.any() and process.irreducible.item())
    ends = np.isfinite(levels.floor) or levels.grace is not None
    if endless and plain and falls and ends and not levels.escapes and not levels.bailout:
        return Solution(1.0, 0.0)
    return None
