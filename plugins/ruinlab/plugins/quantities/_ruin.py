"""Whether and when ruin comes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import StrictBool

from ruinlab import Argument, Condition, Part, Problem, RiskModel, SurplusProcess, Threshold, TimeTransform
from ruinlab.plugins._shared.payoff import Payoff
from ruinlab.plugins._shared.rules import ceilings_of
from ruinlab.plugins.quantities._base import (
    PROBABILITY,
    UNSIGNED,
    AtConfidence,
    Cause,
    Discount,
    FromSurplus,
    Horizon,
    Order,
    Paying,
)
from ruinlab.plugins.quantities._capital_guess import capital_guess
from ruinlab.toolkit import POSITIVE, TINY, Array, money_scale

# A density in time is held to an absolute error this many times that of a probability, over t.
_DENSITY_SLACK = 10
_ENDLESS = (
    "no capital is enough, since ruin stays likelier than is accepted however much there is. Without a horizon, every "
    "draw that makes a loss ends in ruin: give a t. Or dividends pay out all above some level: raise that"
)


class AtRuin(FromSurplus):
    """A law restricted to ruin. With `given_ruin` it is divided by the probability of ruin."""

    is_expectation = True

    given_ruin: StrictBool = False

    def model_conditions(self, model: RiskModel) -> Iterator[Condition]:
        yield from super().model_conditions(model)
        if (x := getattr(self, "x", None)) is not None and np.any(x < 0):
            process = model.process()
            in_debt = process is not None and bool(np.any(process.ruin_level < 0))
            yield Condition("x", (x >= 0) | in_debt, "must not be negative without debit interest", x)

    def magnitude(self, model: RiskModel) -> Any:
        if not self._payoff.density or (process := model.process()) is None:
            return super().magnitude(model)
        return money_scale(process) ** -float(len(self._payoff.density))

    def parts(self) -> Sequence[Part]:
        return self._conditioned("any") if self.given_ruin else ()

    @property
    def _condition_horizon(self) -> Any:
        return np.inf

    def _conditioned(self, cause: Cause, **plain: bool) -> Sequence[Part]:
        ruin = RuinProbability(u=self.u, cause=cause, t=self._condition_horizon)
        return Part(self.replace_bound(given_ruin=False, **plain)), Part(ruin, by_end_regime=False)

    def combine(self, *values: Array) -> Array:
        return np.where(values[1] > TINY, values[0] / values[1], np.nan)


class RuinProbability(AtRuin):
    """P(T <= t): the probability of ruin by time `t`, by any `cause`, by a claim, or by creeping down to 0."""

    quantity = "ruin_probability"
    _payoff = Payoff("ruin")
    bounds = PROBABILITY
    t: Horizon = np.inf
    cause: Cause = "any"

    def time_transform(self) -> TimeTransform:
        return TimeTransform(RuinTimeTransform(u=self.u, cause=self.cause), self.t)


class RuinTimeTransform(AtRuin):
    """E[exp(-delta T)]: the Laplace transform of the ruin time, by `cause`."""

    quantity = "ruin_time_transform"
    _payoff = Payoff("ruin")
    bounds = PROBABILITY
    delta: Discount = 0.0
    cause: Cause = "any"


class RuinTimeDensity(AtRuin):
    """The density of T at `t`, apart from any atom."""

    quantity = "ruin_time_density"
    _payoff = Payoff("ruin", density="t")
    t: Annotated[Argument, POSITIVE]

    def magnitude(self, model: RiskModel) -> Any:
        return _DENSITY_SLACK / self.t

    def time_transform(self) -> TimeTransform:
        return TimeTransform(RuinTimeTransform(u=self.u), self.t, cumulative=False)


class RuinTimeMoment(AtRuin):
    """E[T ** order; T < inf], which is infinite at zero drift."""

    quantity = "ruin_time_moment"
    _payoff = Payoff("ruin", power="t")
    order: Order = 1.0


class AdjustmentCoefficient(Paying):
    """The rate at which the ruin probability decays in u; refused when there is none."""

    quantity = "adjustment_coefficient"
    _payoff = Payoff("decay")
    has_end_regime = False
    bounds = UNSIGNED


def _sure_ruin(problem: Problem) -> Array:
    return np.asarray(1.0 * (problem.process.ruin_is_certain & np.isinf(problem.quantity.t)))


class RequiredCapital(AtConfidence):
    """The least u with P(T <= t) <= `probability`; inf when no capital is enough."""

    quantity = "required_capital"
    _payoff = Payoff("ruin", "capital")
    t: Horizon = np.inf

    def threshold(self, process: SurplusProcess | None) -> Threshold:
        lowest = 0.0
        if process is not None and process.debit_rate is not None:
            lowest = (1 - 1e-9) * process.ruin_level
        guess = partial(capital_guess, process, self.probability, self.t)
        highest = np.inf if process is None else ceilings_of(process).max(axis=0)
        ruin = RuinProbability(u=0.0, t=self.t)
        limit = _sure_ruin if process is not None and process.is_free and np.isinf(self.t).any() else None
        return Threshold(
            ruin, "u", self.probability, lowest=lowest, guess=guess, highest=highest, endless=_ENDLESS, limit=limit
        )
