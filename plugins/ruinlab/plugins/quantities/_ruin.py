"""Whether and when ruin comes."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from ruinlab._interfaces.fields import POSITIVE, Argument
from ruinlab._interfaces.quantity import Quantity
from ruinlab.plugins.quantities._base import PROBABILITY, UNSIGNED, AtRuin, Cause, Discount, Horizon, Order, Probability


class RuinProbability(AtRuin):
    """P(T <= t): the probability of ruin by time `t`, by any `cause`, by a claim, or by creeping down to 0."""

    quantity = "ruin_probability"
    bounds = PROBABILITY
    t: Horizon = np.inf
    cause: Cause = "any"


class RuinTimeTransform(AtRuin):
    """E[exp(-delta T)]: the Laplace transform of the ruin time, by `cause`."""

    quantity = "ruin_time_transform"
    bounds = PROBABILITY
    delta: Discount = 0.0
    cause: Cause = "any"


class RuinTimeDensity(AtRuin):
    """The density of T at `t`, apart from any atom."""

    quantity = "ruin_time_density"
    t: Annotated[Argument, POSITIVE]


class RuinTimeMoment(AtRuin):
    """E[T ** order; T < inf], which is infinite at zero drift."""

    quantity = "ruin_time_moment"
    order: Order = 1.0


class AdjustmentCoefficient(Quantity):
    """The rate at which the ruin probability decays in u; refused when there is none."""

    quantity = "adjustment_coefficient"
    has_end_regime = False
    bounds = UNSIGNED


class RequiredCapital(Quantity):
    """The least u with P(T <= t) <= `probability`; inf when no capital is enough."""

    quantity = "required_capital"
    has_end_regime = False
    probability: Probability
    t: Horizon = np.inf
