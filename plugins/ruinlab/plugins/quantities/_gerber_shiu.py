"""The state of the surplus at ruin: the generalised Gerber-Shiu measure and its marginals."""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from ruinlab import InputError, SurplusProcess, Threshold, TimeTransform
from ruinlab.plugins._shared.payoff import Payoff
from ruinlab.plugins._shared.penalties import arity
from ruinlab.plugins.quantities._base import (
    PROBABILITY,
    Amount,
    Discount,
    FromSurplus,
    Horizon,
    Level,
    Order,
    Probability,
)
from ruinlab.plugins.quantities._ruin import AtRuin, RuinProbability
from ruinlab.toolkit import lookup, money_scale


class _ByTime(AtRuin):
    """A discounted expectation at ruin, restricted to T <= t. Given ruin, it is divided by P(T <= t)."""

    later_arguments = ("t",)
    t: Horizon = np.inf

    @property
    def _condition_horizon(self) -> Any:
        return self.t

    def time_transform(self) -> TimeTransform | None:
        return TimeTransform(self.replace_bound(t=np.inf), self.t) if np.any(np.isfinite(self.t)) else None


class DeficitSurvival(_ByTime):
    """E[exp(-delta T); Y > y, T <= t]."""

    quantity = "deficit_survival"
    _payoff = Payoff("ruin", above="y")
    bounds = PROBABILITY
    y: Amount
    delta: Discount = 0.0


class DeficitDensity(_ByTime):
    """The discounted density of the deficit Y at `y`, on T <= t, apart from the atom at 0 that creeping gives."""

    quantity = "deficit_density"
    _payoff = Payoff("ruin", density="y")
    y: Amount
    delta: Discount = 0.0


class DeficitMoment(_ByTime):
    """E[exp(-delta T) Y ** order; T <= t]."""

    quantity = "deficit_moment"
    _payoff = Payoff("ruin", power="y")
    order: Order = 1.0
    delta: Discount = 0.0


class DeficitQuantile(FromSurplus):
    """The least y with P(Y <= y | T <= t) >= `probability`. It is always given ruin, whatever `given_ruin` says."""

    quantity = "deficit_quantile"
    _payoff = Payoff("ruin", "quantile")
    has_end_regime = False
    meanings = {"probability": "The share of the deficits that are at most the result", "given_ruin": "Ignored"}
    probability: Probability
    given_ruin: bool = True
    t: Horizon = np.inf
    later_arguments = ("t",)

    def threshold(self, process: SurplusProcess | None) -> Threshold:
        def guess() -> Any:
            return 0.0 if process is None else -np.log1p(-self.probability) * money_scale(process)

        beyond, ruin = DeficitSurvival(u=self.u, y=0.0, t=self.t), RuinProbability(u=self.u, t=self.t)
        return Threshold(beyond, "y", 1 - self.probability, ruin, guess=guess)


class SurplusDensity(AtRuin):
    """The discounted density of the surplus before ruin X at `x`, apart from atoms; at x = u, its limit from above."""

    quantity = "surplus_density"
    _payoff = Payoff("ruin", density="x")
    x: Level
    delta: Discount = 0.0


class _Joint(AtRuin):
    x: Level
    y: Amount
    delta: Discount = 0.0


class SurplusDeficitDensity(_Joint):
    """The discounted density of (X, Y) at (`x`, `y`)."""

    quantity = "surplus_deficit_density"
    _payoff = Payoff("ruin", density="xy")


class SurplusDeficitSurvival(_Joint):
    """E[exp(-delta T); X > x, Y > y]."""

    quantity = "surplus_deficit_survival"
    _payoff = Payoff("ruin", above="xy")
    bounds = PROBABILITY


class SurplusDeficitCdf(_Joint):
    """E[exp(-delta T); X <= x, Y <= y], creeping included."""

    quantity = "surplus_deficit_cdf"
    _payoff = Payoff("ruin", at_most="xy")
    bounds = PROBABILITY


class GerberShiuDensity(AtRuin):
    """E[exp(-gamma S - gamma_star (T - S)); X in dx, Y in dy, Z in dz], which is 0 outside z < u, x >= z."""

    quantity = "gerber_shiu_density"
    _payoff = Payoff("ruin", density="xyz")
    x: Amount
    y: Amount
    z: Amount
    gamma: Discount = 0.0
    gamma_star: Discount = 0.0


class MinimumDensity(AtRuin):
    """E[exp(-gamma S - gamma_star (T - S)); Z in dz], the part with X = Z included; 0 for z > u."""

    quantity = "minimum_density"
    _payoff = Payoff("ruin", density="z")
    z: Amount
    gamma: Discount = 0.0
    gamma_star: Discount = 0.0


class MinimumAtom(AtRuin):
    """E[exp(-gamma_star T); Z = u]: ruin with no earlier fall below u. With `x` and `y`, its density in them."""

    quantity = "minimum_atom"
    _payoff = Payoff("ruin", from_the_start=True)
    gamma_star: Discount = 0.0
    x: Amount | None = None
    y: Amount | None = None

    def check_structure(self) -> None:
        if (self.x is None) != (self.y is None):
            raise InputError("x" if self.x is None else "y", "give both x and y, or neither")


class MinimumTimeCdf(AtRuin):
    """P(S <= t), the atom at 0 included."""

    quantity = "minimum_time_cdf"
    _payoff = Payoff("ruin", at_most="s")
    bounds = PROBABILITY
    t: Horizon = np.inf


def _to_penalty(value: Any) -> Callable[..., Any]:
    try:
        function: Callable[..., Any] = value if callable(value) else lookup("penalty", value)
    except InputError as error:
        raise InputError("", error.problem) from None
    arity(function)
    return function


class GerberShiu(_ByTime):
    """E[exp(-delta T) w; T <= t], for a `penalty` w(x, y) or w(x, y, z): a function, or a registered name."""

    quantity = "gerber_shiu"
    _payoff = Payoff("ruin", penalised=True)
    bounds = (-np.inf, np.inf)
    meanings = {
        "penalty": "A function of the surplus before ruin, the deficit, and perhaps the lowest surplus; or its name"
    }
    penalty: Annotated[Any, PlainValidator(_to_penalty)]
    delta: Discount = 0.0
