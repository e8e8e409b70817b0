"""The error of `strata`, and its second attempt at the models that miss their accuracy.

Slabs with a constant drift are exact. The error comes from the polynomials on a curved slab and from the mixture for a
grace period, and is the distance from a rougher solution; from the series in time, which the formula reports; and from
rounding.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ruinlab import Problem, Solution
from ruinlab.plugins._fluid.levels.multilayer import Effort
from ruinlab.plugins._fluid.methods import DoublingMethod
from ruinlab.plugins._fluid.setting import Setting
from ruinlab.plugins._shared.asked import discount_of, horizon_of
from ruinlab.plugins._shared.payoff import payoff_of
from ruinlab.plugins._shared.rules import Rules, all_bands, by_regime
from ruinlab.plugins.solvers._first_passage import run_formula
from ruinlab.toolkit import EPSILON, TELLS_APART, Accuracy, Array, ErrorBudget, join, lift, money_scale


class Attempt(NamedTuple):
    """Panels aim at this `share` of the tolerance, and follow this many `nodes` of an inversion."""

    share: float
    nodes: int


_FIRST, _SECOND = Attempt(1e-3, 12), Attempt(1e-6, 40)
# An inversion amplifies the errors of its transform, which therefore aims this much lower; but never below the second.
_FOR_INVERSION, _LOWEST_AIM = 1e-2, 1e-14
# Values below these need no digits: in an inversion, at all, and as a share of a search's target.
_LEAST_IN_TIME, _LEAST, _LEAST_OF_TARGET = 1e-12, 1e-290, 1e-3
# The mixture for a grace period amplifies rounding, of which one difference is only a sample. Fitted to its scatter.
_GRACE_MARGIN, _GRACE_NOISE = 3, 1e-9
# Fitted to the scatter of books of up to a million claims a year, under changes in the last bit: the rounding of any
# value, that for each mean claim of distance, and the most that panels were seen to add.
_ROUNDING, _ROUNDING_A_CLAIM, _MOST_PANEL_NOISE = 3e-14, 2 * EPSILON, 3e-8


def is_timed(problem: Problem) -> Array:
    return np.asarray(np.isfinite(horizon_of(problem.quantity)))


def is_curved(problem: Problem) -> bool:
    process, payoff = problem.process, payoff_of(problem.quantity)
    return (
        payoff.penalised
        or payoff.power == "sum"
        or any(by_regime(process, each.interest).any() for each in all_bands(process))
    )


def solve_alike(solver: str, accuracy: Accuracy, problem: Problem, attempt: Attempt = _FIRST) -> Solution:
    """For models whose equations have the same form."""
    # Complex discounts are the nodes of somebody else's inversion, who adds up the rounding.
    inverted = np.iscomplexobj(discount_of(problem.quantity))
    setting = Setting(problem, DoublingMethod(), _effort(accuracy, problem, attempt, inverted))
    found = run_formula(setting)
    values = np.broadcast_to(found.values, problem.shape)
    errors = _errors(setting, values, 0.0 if found.error is None else found.error, inverted)
    allowed = _allowed(accuracy, problem, values, setting.effort.least, inverted)
    met = (errors.total - errors.fit <= allowed) | found.failed(problem.shape)
    judged = accuracy.judged(solver, Solution(values, errors.total + np.zeros(()), found.failures), met)

    missed = ~met & np.isfinite(errors.total) & (True if problem.needed is None else problem.needed)
    if problem.target is not None:
        missed = missed & (np.abs(values - problem.target) <= TELLS_APART * errors.total)
    if attempt is _SECOND or not is_curved(problem) or not missed.any():
        return judged
    again = np.flatnonzero(missed.reshape(-1, problem.shape[-1]).any(axis=0))
    kept = np.setdiff1d(np.arange(problem.shape[-1]), again)
    parts = [((..., again), solve_alike(solver, accuracy, problem.take(again), _SECOND))]
    if len(kept):
        parts.append(((..., kept), judged.reshaped(lambda each: np.broadcast_to(each, problem.shape)[..., kept])))
    return Solution.gather(problem.shape, parts)


def _effort(accuracy: Accuracy, problem: Problem, attempt: Attempt, inverted: bool) -> Effort:
    least = _LEAST_IN_TIME if (is_timed(problem).all() or inverted) and not problem.rare else _LEAST
    searching = problem.needed is not None
    return Effort(
        aim=max(attempt.share * accuracy.relative * (_FOR_INVERSION if inverted else 1), _LOWEST_AIM),
        least=np.maximum(least, 0 if problem.target is None else _LEAST_OF_TARGET * problem.target),
        nodes=attempt.nodes,
        searching=searching,
        kept=problem.shared.setdefault(Effort, {}) if searching else {},
    )


def _errors(setting: Setting, values: Array, in_time: Any, inverted: bool) -> ErrorBudget:
    """`fit` is what rounding the model's own rates does, which is not held against the method."""
    problem, effort, graced = setting.problem, setting.effort, setting.rules.process.grace is not None
    curved, size, in_money = is_curved(problem), np.abs(values) * (not inverted), np.zeros(())
    if curved or graced:
        rough = run_formula(replace(setting, effort=replace(effort, rough=True))).values
        margin, share = (_GRACE_MARGIN, max(effort.aim, _GRACE_NOISE)) if graced else (1, effort.aim)
        in_money = margin * np.abs(values - rough) + share * np.maximum(size, effort.least) * (not inverted)
    rounding = _rounding(problem, setting.rules)
    noise = _panel_noise(problem, rounding, values) if curved else 0.0
    return ErrorBudget(money=in_money, time=in_time, rounding=noise * size, fit=rounding * size)


def _allowed(accuracy: Accuracy, problem: Problem, values: Array, least: Any, inverted: bool) -> Array:
    unit = 1.0 if payoff_of(problem.quantity).is_cumulative else 1 / problem.quantity.t
    return np.where(
        is_timed(problem) | inverted,
        np.maximum(accuracy.in_time * np.abs(values), accuracy.floor_in_time * unit),
        accuracy.relative * np.maximum(np.abs(values), least),
    )


def _rounding(problem: Problem, rules: Rules) -> Array:
    """Relative. Rounding a rate changes the drift, which tells over as many claims as the levels span."""
    span = np.abs(join([lift(each, 0, rules.process.ndim)[None] for each in (problem.quantity.u, *rules.edges)], 0, 1))
    return np.asarray(_ROUNDING + _ROUNDING_A_CLAIM * span.max(axis=0)[0] / money_scale(problem.process))


def _panel_noise(problem: Problem, rounding: Array, values: Array) -> Array:
    """Relative. A panel subtracts, so its rounding tells again for each factor of e by which the value has fallen.

    It also grows with the claims that come while interest changes a drift by its own size.
    """
    process = problem.process
    slope = sum((np.abs(by_regime(process, each.interest)).max(axis=0) for each in all_bands(process)), np.zeros(()))
    claims = np.where(slope > 0, np.abs(process.premium).max(axis=0) / money_scale(process) / slope, 0.0)
    falls = 1 - np.log(np.clip(np.abs(values), _LEAST, 1))
    return np.asarray(np.minimum(2 * falls * np.maximum(rounding, _ROUNDING_A_CLAIM * claims), _MOST_PANEL_NOISE))
