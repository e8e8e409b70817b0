"""The solver for phase-type models whose rules depend on the level."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ruinlab import Cost, Problem, SizeLaw, Solution
from ruinlab.plugins._fluid.levels.curved import TERMS
from ruinlab.plugins._fluid.levels.grace import rates_for_grace
from ruinlab.plugins._fluid.levels.tower import Effort
from ruinlab.plugins._fluid.methods import DoublingMethod
from ruinlab.plugins._fluid.setting import Setting
from ruinlab.plugins._shared.groups import by_pattern
from ruinlab.plugins._shared.rules import Rule, Rules, all_bands, by_regime
from ruinlab.plugins.solvers._common import DEFICITS, Tolerant, has_no_such_thing, needs_low, not_phase_type
from ruinlab.plugins.solvers._corrections import RARE_RUIN_IN_TIME
from ruinlab.plugins.solvers._first_passage import phase_count, run_formula
from ruinlab.toolkit import Accuracy, Array, join, lift, money_scale

IN_TIME = frozenset({"ruin_probability", "ruin_time_transform", "ruin_time_density"})
_TARGETS = frozenset({"reach_before_ruin", "ruin_before_reach"})
_PAYMENTS = frozenset({"expected_dividends", "dividend_moment", "expected_bailouts"})
_MOST_PHASES = {False: 500, True: 100}
# Panels aim at this share of the tolerance, and then at the second for the models that missed it.
_AIMS = (1e-3, 1e-6)


class Strata(Tolerant):
    """Any stack of rules by level for phase-type models, in batches. Without interest it is exact to rounding.

    `tolerance` is relative: by default 1e-7, and 1e-5 for a finite horizon.
    """

    solver = "strata"
    priority = 60
    splits_regimes = True
    corrections = (RARE_RUIN_IN_TIME,)
    knows_bands = True
    complex_discounts = DEFICITS | {"ruin_time_transform"}
    quantities = IN_TIME | DEFICITS | _TARGETS | _PAYMENTS | {"gerber_shiu"}

    def refusal(self, problem: Problem) -> str | None:
        process, name = problem.process, problem.quantity.quantity
        if reason := has_no_such_thing(problem) or not_phase_type(process.streams):
            return reason
        if not process.has_bands and process.debit_rate is None:
            return "the model has no bands"
        if needs_low(problem):
            return "it does not follow the lowest surplus"
        endless = np.any(np.isinf(process.ruin_level))
        if name in DEFICITS | {"gerber_shiu"} and (reason := _late_ruin_refusal(problem)):
            return reason
        lowest = Rule.above(process, -np.inf)
        if endless and (lowest.slope.any() or (name == "dividend_moment" and lowest.dividends.any())):
            return "it needs a floor under interest or dividends"
        most = _MOST_PHASES[_is_curved(problem)]
        return f"it takes at most {most} phases here" if phase_count(problem) > most else _grace_refusal(problem)

    def is_slow_for(self, problem: Problem) -> bool:
        """Regimes make sharp fronts in time, and each term of a long series needs its own panels under interest."""
        process = problem.process
        interest = any(by_regime(process, each.interest).any() for each in process.bands)
        return bool(interest and process.regime_count > 1 and _is_timed(problem).any())

    def cost(self, problem: Problem) -> Cost:
        size, slabs = phase_count(problem), 1 + len(all_bands(problem.process)) + len(problem.process.ceilings or ())
        nodes = 40 if _is_timed(problem).any() else 1
        seconds, memory = slabs * (5e-7 + 3e-9 * size**3), slabs * 200 * size**2
        if _is_curved(problem):
            seconds, memory = 2e-4 + 2e-9 * (TERMS * size) ** 3, 3000 * TERMS * size**2
        if rates_for_grace(problem.process).grace is not None:
            seconds, memory = 80 * seconds, 80 * memory
        per_cell = 60 * size**2 + 20 * TERMS * size
        return Cost(nodes * seconds, nodes * per_cell * 2e-10, nodes * memory, nodes * per_cell)

    def solve(self, problem: Problem) -> Solution:
        return solve_by_level(self.solver, self.accuracy(), problem)


def solve_by_level(solver: str, accuracy: Accuracy, problem: Problem) -> Solution:
    return by_pattern(problem, _pattern, partial(_solve_alike, solver, accuracy))


def _is_timed(problem: Problem) -> Array:
    return np.asarray(np.isfinite(getattr(problem.quantity, "t", np.inf)))


def _is_curved(problem: Problem) -> bool:
    process, name = problem.process, problem.quantity.quantity
    return name in ("gerber_shiu", "dividend_moment") or any(
        by_regime(process, each.interest).any() for each in all_bands(process)
    )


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
    if problem.quantity.quantity == "gerber_shiu":
        return "it takes a penalty only where ruin comes at once"
    even = _is_even_below_zero(problem) and all(np.all(each.upper <= 0) for each in rated)
    return None if even else "it gives the deficit of a late ruin only if one rule holds below 0"


def _grace_refusal(problem: Problem) -> str | None:
    grace = rates_for_grace(problem.process).grace
    if grace is not None and not _is_even_below_zero(problem):
        return "it takes a grace period that is not exponential only if one rule holds below 0"
    return "the grace period is 0" if not isinstance(grace, SizeLaw) and np.any(grace == 0) else None


def _pattern(problem: Problem) -> Array:
    process, name = problem.process, problem.quantity.quantity
    entries = [Rules.of(rates_for_grace(process), problem.quantity.b if name in _TARGETS else None).pattern()]
    if name == "gerber_shiu":
        fields = [process.ruin_level, *(array for each in process.claims for _, array in each.size.arrays())]
        entries += [lift(each, 0, process.ndim)[None] for each in fields]
    return join(entries, 0, 1)


def _rounding(problem: Problem, rules: Rules) -> Array:
    """Relative. Rounding a rate changes the drift, which tells over as many claims as the levels span."""
    span = np.abs(join([lift(each, 0, rules.process.ndim)[None] for each in (problem.quantity.u, *rules.edges)], 0, 1))
    return np.asarray(3e-14 + 4e-16 * span.max(axis=0)[0] / money_scale(problem.process))


def _panel_noise(problem: Problem, rounding: Array, values: Array) -> Array:
    """Relative. A panel subtracts, so its rounding tells again for each factor of e by which the value has fallen.

    It also grows with the claims that come while interest changes a drift by its own size. The factors and the cap
    are fitted to the scatter of books of up to a million claims a year under changes in the last bit.
    """
    process = problem.process
    slope = sum((np.abs(by_regime(process, each.interest)).max(axis=0) for each in all_bands(process)), np.zeros(()))
    claims = np.where(slope > 0, np.abs(process.premium).max(axis=0) / money_scale(process) / slope, 0.0)
    falls = 1 - np.log(np.clip(np.abs(values), 1e-300, 1))
    return np.asarray(np.minimum(2 * falls * np.maximum(rounding, 4e-16 * claims), 3e-8))


def _solve_alike(solver: str, accuracy: Accuracy, problem: Problem, aims: tuple[float, ...] = _AIMS) -> Solution:
    timed, delta = _is_timed(problem), getattr(problem.quantity, "delta", 0.0)
    inverted = np.iscomplexobj(delta)
    least = np.maximum(
        1e-12 if (timed.all() or inverted) and not problem.rare else 1e-290,
        0 if problem.target is None else 1e-3 * problem.target,
    )
    kept = {} if problem.needed is None else problem.shared.setdefault(Effort, {})
    aim = max(aims[0] * accuracy.relative * (1e-2 if inverted else 1), 1e-14)
    setting = Setting(
        problem,
        DoublingMethod(),
        Effort(
            aim=aim, least=least, nodes=12 if len(aims) > 1 else 40, searching=problem.needed is not None, kept=kept
        ),
    )
    found = run_formula(setting)
    values = np.broadcast_to(found.values, problem.shape)
    error = np.zeros(()) if found.error is None else found.error
    curved, rounding = _is_curved(problem), _rounding(problem, setting.rules)
    if curved or setting.rules.process.grace is not None:
        rough = run_formula(replace(setting, effort=replace(setting.effort, rough=True))).values
        # The mixture for a grace period amplifies rounding, of which one difference is only a sample.
        times, share = (1, aim) if setting.rules.process.grace is None else (3, max(aim, 1e-9))
        error = error + times * np.abs(values - rough) + share * np.maximum(np.abs(values), least) * (not inverted)
    if curved and not inverted:
        error = error + _panel_noise(problem, rounding, values) * np.abs(values)
    scale = 1 / problem.quantity.t if problem.quantity.quantity == "ruin_time_density" else 1.0
    allowed = np.where(
        timed | inverted,
        np.maximum(accuracy.in_time * np.abs(values), accuracy.floor_in_time * scale),
        accuracy.relative * np.maximum(np.abs(values), least),
    )
    met = (error <= allowed) | found.failed(problem.shape)
    error = error + rounding * np.abs(values) * (not inverted)
    judged = accuracy.judged(solver, Solution(values, error, found.failures), met)
    missed = ~met & np.isfinite(error) & (True if problem.needed is None else problem.needed)
    if problem.target is not None:
        missed = missed & (np.abs(values - problem.target) <= 20 * error)
    if len(aims) == 1 or not curved or not missed.any():
        return judged
    again = missed.reshape(-1, problem.shape[-1]).any(axis=0)
    rest, index = np.flatnonzero(~again), np.flatnonzero(again)
    parts = [
        ((..., rest), judged.reshaped(lambda each: np.broadcast_to(each, problem.shape)[..., rest])),
        ((..., index), _solve_alike(solver, accuracy, problem.take(index), aims[1:])),
    ]
    return Solution.gather(problem.shape, parts[not len(rest) :])
