"""The loss L up to time `t`: claims less injections and the net premium, diffusion included, ruin ignored."""

from __future__ import annotations

from functools import reduce
from typing import Annotated, Any

import numpy as np
from pydantic import StrictBool

from ruinlab import Argument, InputError, Quantity, RiskModel, SurplusProcess, Threshold
from ruinlab.plugins._shared.payoff import Payoff
from ruinlab.plugins.quantities._base import PROBABILITY, UNSIGNED, Amount, AtConfidence, Level, Paying, with_dimension
from ruinlab.toolkit import POSITIVE


class _OfLoss(Paying):
    has_end_regime = False
    meanings = {"t": "The time horizon"}
    t: Annotated[Argument, POSITIVE] = 1.0


class _Allocated(_OfLoss):
    """With `by_line` it has a dimension `line`, along which the shares of a portfolio's lines add up to the whole."""

    later_arguments = ("by_line", "stand_alone")
    meanings = {
        "by_line": "Whether to give each line's share, along a dimension `line`",
        "stand_alone": "Whether to give each line's own value, as if it were the whole book, along `line`",
        "line": "Set by by_line: the position of the line",
    }
    by_line: StrictBool = False
    stand_alone: StrictBool = False
    line: Argument | None = None

    def for_model(self, model: RiskModel) -> Quantity:
        if "line" in self.model_fields_set and self.line is not None and not hasattr(self.line, "dims"):
            raise InputError("line", 'is not to be given; ask by_line=True, and then select with .sel(line="name")')
        if self.by_line and self.stand_alone:
            raise InputError("stand_alone", "give it or by_line, not both")
        field = "by_line" if self.by_line else "stand_alone"
        return with_dimension(self, model, "line", field, "a portfolio") if self.by_line or self.stand_alone else self


class LossSurvival(_OfLoss):
    """P(L > x), for the loss L up to `t`: claims less injections and the net premium, ruin ignored."""

    quantity = "loss_survival"
    _payoff = Payoff("loss", "survival")
    is_expectation = True
    bounds = PROBABILITY
    meanings = {"x": "An amount of loss; negative for a profit"}
    x: Level


class ValueAtRisk(AtConfidence, _Allocated):
    """The least x with P(L > x) <= `probability`, for the loss L up to `t`."""

    quantity = "value_at_risk"
    _payoff = Payoff("loss", "quantile")


class TailValueAtRisk(AtConfidence, _Allocated):
    """x + E[max(L - x, 0)] / `probability`, where x is the value at risk of the loss L up to `t`."""

    quantity = "tail_value_at_risk"
    _payoff = Payoff("loss", "tail_mean")


class ExpectedProfit(_Allocated):
    """-E[L]: the net premium and injections less the claims up to `t`, ruin ignored."""

    quantity = "expected_profit"
    _payoff = Payoff("loss")
    is_expectation = True


class LargestClaimSurvival(_OfLoss):
    """P(some claim by `t` exceeds `x`)."""

    quantity = "largest_claim_survival"
    _payoff = Payoff("largest_claim", "survival")
    is_expectation = True
    bounds = PROBABILITY
    meanings = {"x": "The size of a claim"}
    x: Amount


class LargestClaimQuantile(AtConfidence, _OfLoss):
    """The least x that some claim by `t` exceeds with at most this `probability`: the occurrence curve."""

    quantity = "largest_claim_quantile"
    _payoff = Payoff("largest_claim", "quantile")
    bounds = UNSIGNED

    def threshold(self, process: SurplusProcess | None) -> Threshold:
        def guess() -> Any:
            """The largest of the sizes that each stream alone would give."""
            streams = () if process is None else process.claims
            chances = (np.minimum(self.probability / (self.t * each.rates.max(axis=0)), 0.5) for each in streams)
            sizes: Any = (each.size.inverse_survival(chance) for each, chance in zip(streams, chances, strict=True))
            return reduce(np.maximum, sizes, np.zeros(()))

        return Threshold(LargestClaimSurvival(x=0.0, t=self.t), "x", self.probability, guess=guess)
