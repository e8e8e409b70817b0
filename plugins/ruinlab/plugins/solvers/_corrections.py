"""The wrong results of earlier releases, from which stored cubes learn. Revision 1 is release 0.2; 2 to 4 are 0.3."""

from __future__ import annotations

from typing import Any

import numpy as np

from ruinlab import Correction, Problem
from ruinlab.plugins._shared.asked import horizon_of
from ruinlab.plugins._shared.payoff import payoff_of
from ruinlab.plugins._shared.rules import ceilings_of, earliest_ruin, stays_up
from ruinlab.toolkit import money_scale, pace

# Three times beyond the sizes at which each fault was seen to pass the stated accuracy.
_MANY_CLAIMS_OF_SURPLUS, _MANY_EVENTS, _MANY_LUMPS, _ATOMS_OF_SURPLUS = 300, 3e5, 1000, 30
_MOSTLY, _MANY_REGIMES = 0.9, 4
# Values of a survival function.
_FAR, _SEEN, _LOST = 1e-8, 1e-12, 1e-18
# So many means out, a tail shows the power by which it falls.
_OUT = 1e12


def _horizon(problem: Problem) -> Any:
    return horizon_of(problem.quantity)


def _long_horizon(problem: Problem) -> Any:
    return np.isfinite(_horizon(problem)) & (pace(problem.process) * _horizon(problem) > _MANY_EVENTS)


def _long_mesh(problem: Problem) -> Any:
    """A search may have tried any surplus."""
    process, asked = problem.process, problem.quantity
    exact = process.debit_rate is not None and all(each.phases is not None for each in process.claims)
    if exact or asked.quantity == "adjustment_coefficient":
        return False
    levels = getattr(asked, "u", np.inf), getattr(asked, "b", 0.0), 0.0 if process.barrier is None else process.barrier
    return (sum(map(np.abs, levels)) - process.ruin_level) / money_scale(process) > _MANY_CLAIMS_OF_SURPLUS


def _many_lumps(problem: Problem) -> Any:
    """The smooth parts of the laws would blur the steps, so that no lattice was used."""
    if problem.quantity.quantity not in ("loss_survival", "value_at_risk", "tail_value_at_risk"):
        return False
    lumpy: Any = False
    for each in problem.process.claims:
        lumpy = lumpy | (each.size.atoms()[1].sum(axis=0) > _MOSTLY)
    return lumpy & (pace(problem.process) * _horizon(problem) > _MANY_LUMPS)


def _near_atoms(problem: Problem) -> Any:
    """A search may have tried any surplus."""
    process, near = problem.process, np.False_
    height = getattr(problem.quantity, "u", 0.0) - np.nan_to_num(process.ruin_level, neginf=0.0)
    for sizes, masses in (each.size.atoms() for each in process.claims):
        largest = np.where(masses > 0, sizes, 0.0).max(axis=0, initial=0.0)
        near = near | ((largest > 0) & ((height < _ATOMS_OF_SURPLUS * largest) | (process.grace is not None)))
    return near


def _many_regimes_in_time(problem: Problem) -> Any:
    return np.isfinite(_horizon(problem)) & (problem.process.regime_count >= _MANY_REGIMES)


def _steep_tail(problem: Problem) -> Any:
    """Where S(2x) / S(x), taken as the ratio of all later octaves, makes a tail that is not there."""
    steep: Any = False
    for each in problem.process.claims:
        mean = each.size.mean_size()
        for x in 2 ** np.arange(-1, 12, 0.25):
            first, middle, last = (each.size.survival(x * times * mean) for times in (1, 2, 4))
            steep = steep | ((middle**2 > _SEEN * first) & (last < _LOST) & (last > 0))
    return steep


def _far_deficit(problem: Problem) -> Any:
    y = np.asarray(getattr(problem.quantity, "y", 0.0))
    return np.any(np.broadcast_arrays(False, *(each.size.survival(y) < _FAR for each in problem.process.claims)), 0)


def _at_the_end_of_grace(problem: Problem) -> Any:
    """From 0, a diffusion too was solved by a series."""
    process, u = problem.process, getattr(problem.quantity, "u", 0.0)
    at_once = ~stays_up(process, u) | ((u == 0) & process.volatility.any(axis=0))
    return (earliest_ruin(process) > 0) & (_horizon(problem) == earliest_ruin(process)) & at_once


def _injected_above_a_barrier(problem: Problem) -> Any:
    paid = payoff_of(problem.quantity).of == "dividends" and bool(problem.process.injections)
    return paid and np.isfinite(ceilings_of(problem.process)).any(axis=0)


def _moment_of_a_power_tail(problem: Problem) -> Any:
    order, heavy = getattr(problem.quantity, "order", 0), np.False_
    for each in problem.process.claims:
        heavy = heavy | (each.size.survival(_OUT * each.size.mean_size()) > _OUT ** -(order + 2.0))
    return heavy & (order > 1) & (payoff_of(problem.quantity).of != "dividends")


def _is_conditional(problem: Problem) -> bool:
    return bool(getattr(problem.quantity, "given_ruin", False)) or problem.quantity.quantity == "deficit_quantile"


def _conditional_in_time(problem: Problem) -> Any:
    """Only the quantities with a later horizon are divided by the probability of ruin within it."""
    return (_is_conditional(problem) and "t" in problem.quantity.later_arguments) & np.isfinite(_horizon(problem))


_RARE_RUIN = "a value given ruin may have been divided by a probability that was below its own error"

BLURRED_DISCOUNT = Correction(1, "rounding over a horizon of very many claims passed the error estimate", _long_horizon)
COARSE_MESH = Correction(1, "a mesh over very many claims lost a little of each claim", _long_mesh)
SUNKEN_LATTICE = Correction(2, "many claims that were rounded down may have left their lattice", _many_lumps)
RARE_RUIN_IN_TIME = Correction(2, _RARE_RUIN, _conditional_in_time)
RARE_RUIN = Correction(2, _RARE_RUIN, _is_conditional)
LUCKY_DEGREES = Correction(3, "atoms of the claims may have put a value beyond its error estimate", _near_atoms)
BLURRED_ROOTS = Correction(3, "small roots beside a large one may have lost digits", _many_regimes_in_time)
PHANTOM_TAIL = Correction(3, "a tail that falls steeply may have been continued as a heavy one", _steep_tail)
HALVED_JUMP = Correction(3, "a jump at the end of a grace period may have been halved", _at_the_end_of_grace)
FAR_DEFICIT = Correction(3, "the claims beyond a very rare deficit were taken as flat", _far_deficit)
LARGE_LUMP_SUMS = Correction(4, "the rounding of large injections may have swamped a value", _injected_above_a_barrier)
CUT_TAIL = Correction(4, "a moment may have lost the far tail of the claims, or be infinite", _moment_of_a_power_tail)
