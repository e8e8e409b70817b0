"""Reasons for refusing, and options, that several solvers share."""

from __future__ import annotations

from typing import Annotated

import numpy as np
from pydantic import Field

from ruinlab import Band, Jumps, Problem, Solver
from ruinlab.plugins._shared.asked import cause_of
from ruinlab.plugins._shared.payoff import payoff_of
from ruinlab.plugins._shared.penalties import arity
from ruinlab.plugins._shared.rules import ceilings_of
from ruinlab.plugins.models import Plan
from ruinlab.toolkit import Accuracy, Mixture, limits

Tolerance = Annotated[float, Field(gt=0, lt=1)]


class Tolerant(Solver):
    """A solver that refines until it meets a relative `tolerance`."""

    meanings = {"tolerance": "The relative error that is accepted"}

    tolerance: Tolerance | None = None

    def accuracy(self) -> Accuracy:
        return Accuracy(self.tolerance if "tolerance" in self.model_fields_set else None)


# Families of quantities, for the lists of what a solver computes.
TO_A_LEVEL = frozenset({"reach_before_ruin", "ruin_before_reach"})
PAYMENTS = frozenset({"expected_dividends", "dividend_moment", "expected_bailouts"})
DEFICITS = frozenset({"deficit_survival", "deficit_density", "deficit_moment"})
SURPLUSES = frozenset({"surplus_density", "surplus_deficit_density", "surplus_deficit_survival", "surplus_deficit_cdf"})
# What the solvers for rules by level honour of a process.
ALL_RULES = frozenset(
    {"diffusion", "injections", "barrier", "debit_rate", "bands", "ceilings", "floor", "bailout", "grace", "lump_sums"}
)
SCALES = frozenset({"scale_function", "second_scale_function"})
LOSSES = frozenset({"loss_survival", "value_at_risk", "tail_value_at_risk", "expected_profit"})
PRICES = frozenset({"treaty_premium", "expected_recoveries", "exhaustion_probability"})


def needs_low(problem: Problem) -> bool:
    """Whether the question involves the lowest surplus before ruin."""
    payoff = payoff_of(problem.quantity)
    return payoff.sees_low or (payoff.penalised and arity(problem.quantity.penalty) == 3)


def not_phase_type(streams: tuple[Jumps, ...]) -> str | None:
    general = next((each.size for each in streams if each.phases is None), None)
    return None if general is None else f"the {general.law} law is not phase-type"


def has_no_ruin_level(problem: Problem) -> str | None:
    premium = problem.process.premium
    if problem.process.debit_rate is not None and not ((premium == premium[0]) & (premium > 0)).all():
        return "absolute ruin is at -premium / rate, so the premium must be positive and the same in every regime"
    return None


def lacks_barrier(problem: Problem) -> str | None:
    if payoff_of(problem.quantity).of == "dividends" and problem.process.barrier is None:
        return "the model pays no dividends; wrap it in a dividend_barrier"
    return None


def has_no_scale(problem: Problem) -> str | None:
    """Why the model has no scale function, if that is what is asked."""
    process = problem.process
    if payoff_of(problem.quantity).of != "scale":
        return None
    if not process.is_free:
        return "a scale function belongs to the surplus without dividends or interest; ask the base model"
    if any(each.rates.any() for each in process.injections):
        return "a surplus with upward jumps has no scale function"
    if np.any((process.premium <= 0) & (process.volatility == 0)):
        return "there is no scale function unless the surplus can rise in every regime, by a premium or a diffusion"
    return None


def is_controlled(problem: Problem) -> str | None:
    if not problem.process.is_free:
        return "the loss leaves out dividends and interest, which depend on the surplus; ask the base model"
    return None


def has_no_such_thing(problem: Problem) -> str | None:
    """For a solver that knows bands: why the quantity has no meaning for this model."""
    process, subject = problem.process, payoff_of(problem.quantity).of
    if process.bailout and process.grace is not None:
        return "a surplus that is bailed out has no use for a grace period"
    if np.any(process.ruin_level > 0):
        return "the floor of the process must not be above 0"
    if subject == "time_in_red" and process.debit_rate is not None:
        return "the surplus does not go on after absolute ruin, so it has no time below 0 that ignores ruin"
    if subject == "bailouts":
        return None if process.bailout else "the model has no bailouts; wrap it in a bailout"
    if subject == "dividends":
        return None if process.ceilings or any(map(_pays, process.bands)) else lacks_barrier(problem)
    if process.bailout and subject != "arrival" and not any(map(_ruins, process.bands)):
        return "there is no ruin under a bailout; ask for expected_bailouts"
    return None


def has_unbounded_moment(problem: Problem) -> str | None:
    """A regime without a barrier can carry the surplus to any height, at which another pays a power of it."""
    if payoff_of(problem.quantity).power != "sum" or np.all(problem.quantity.order < 2):
        return None
    finite = np.isfinite(ceilings_of(problem.process))
    mixed = np.any(finite.any(axis=0) & ~finite.all(axis=0))
    return "it has no higher moments of dividends unless all regimes have a barrier, or none" if mixed else None


def _pays(band: Band) -> bool:
    """A rate that was set counts, even if it is 0."""
    return band.dividends is not Band.dividends


def _ruins(band: Band) -> bool:
    return isinstance(band.ruin_rate, tuple) or bool(np.any(band.ruin_rate))


def why_no_plan(problem: Problem) -> str | None:
    """Why this is no question for a plan."""
    plan, asked = Mixture.of(problem.model).model, problem.quantity
    if not isinstance(plan, Plan):
        return "the model is no plan"
    if not np.all(np.isfinite(asked.t)):
        return "a plan needs a horizon t, since its growth, inflation and interest have no long run"
    if np.any(plan.closes(asked.t) > limits.PERIODS):
        return f"t spans {np.max(plan.closes(asked.t)):,.0f} periods, and the limit is {limits.PERIODS:,}"
    if cause_of(asked) != "any" or problem.end is not None:
        return "a plan is looked at only at its closes, so its ruin has no cause and no regime"
    if payoff_of(asked).is_sum and plan.dividends_above is None:
        return "the plan pays no dividends; give it dividends_above"
    return None
