"""What the owners get until ruin, and what they pay in."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated

import numpy as np

from ruinlab import Argument, Condition, RiskModel
from ruinlab.plugins._shared.payoff import Payoff
from ruinlab.plugins.quantities._base import PROBABILITY, Amount, Discount, FromSurplus, Horizon, Level, Order
from ruinlab.toolkit import POSITIVE


class _Dividends(FromSurplus):
    has_end_regime = False
    is_expectation = True


class ExpectedDividends(_Dividends):
    """The mean of the dividends until ruin, or for a plan until ruin or `t`, discounted at the force `delta`."""

    quantity = "expected_dividends"
    _payoff = Payoff("dividends")
    example = {"delta": 0.05}
    later_arguments = ("t",)
    delta: Discount = 0.0
    t: Horizon = float("inf")

    def model_conditions(self, model: RiskModel) -> Iterator[Condition]:
        yield from super().model_conditions(model)
        if np.any(np.isfinite(self.t)) and model.process() is not None:
            yield Condition("t", np.isinf(self.t), "is for plans; under a barrier the dividends run until ruin", self.t)


class ExpectedBailouts(_Dividends):
    """The mean of all that the owners pay in under a `bailout`, discounted at the force `delta`."""

    quantity = "expected_bailouts"
    _payoff = Payoff("bailouts")
    example = {"delta": 0.05}
    delta: Discount = 0.0


class DividendMoment(_Dividends):
    """A moment of the dividends until ruin, discounted at the force `delta`."""

    quantity = "dividend_moment"
    _payoff = Payoff("dividends", power="sum")
    example = {"delta": 0.05}
    order: Order = 1.0
    delta: Discount = 0.0


class TotalDividendsCdf(_Dividends):
    """P(the undiscounted dividends until ruin are at most `x`)."""

    quantity = "total_dividends_cdf"
    _payoff = Payoff("dividends", "cdf")
    bounds = PROBABILITY
    meanings = {"x": "An amount of dividends"}
    x: Amount


class TotalDividendsMgf(_Dividends):
    """E[exp(s D)], for the undiscounted dividends D until ruin. It is finite only up to some positive `s`."""

    quantity = "total_dividends_mgf"
    _payoff = Payoff("dividends", "mgf")
    example = {"s": -0.1}
    meanings = {"s": "The argument of the moment generating function"}

    s: Level


class OptimalBarrier(_Dividends):
    """The barrier level that maximises `expected_dividends`. The model's own level is ignored."""

    quantity = "optimal_barrier"
    _payoff = Payoff("dividends", "best_barrier")
    is_expectation = False
    example = {"delta": 0.05}
    delta: Discount = 0.0

    def model_conditions(self, model: RiskModel) -> Iterator[Condition]:
        yield from super().model_conditions(model)
        demand = "must be positive, since undiscounted dividends of a profitable model grow with the barrier for ever"
        yield Condition("delta", self.delta > 0, demand, self.delta)


class OptimalDividends(_Dividends):
    """The most that any dividend strategy is worth. The model's own dividends are ignored."""

    quantity = "optimal_dividends"
    is_expectation = False
    example = {"delta": 0.05}

    delta: Annotated[Argument, POSITIVE]
