"""The loss L up to time `t`: claims less injections and the net premium, diffusion included, ruin ignored."""

from __future__ import annotations

from typing import Annotated

from ruinlab import Argument, Quantity
from ruinlab.plugins.quantities._base import PROBABILITY, AtConfidence, Level
from ruinlab.toolkit import POSITIVE


class _OfLoss(Quantity):
    has_end_regime = False
    meanings = {"t": "The time horizon"}
    t: Annotated[Argument, POSITIVE] = 1.0


class LossSurvival(_OfLoss):
    """P(L > x), for the loss L up to `t`: claims less injections and the net premium, ruin ignored."""

    quantity = "loss_survival"
    bounds = PROBABILITY
    meanings = {"x": "An amount of loss; negative for a profit"}
    x: Level


class ValueAtRisk(AtConfidence, _OfLoss):
    """The least x with P(L > x) <= `probability`, for the loss L up to `t`."""

    quantity = "value_at_risk"


class TailValueAtRisk(AtConfidence, _OfLoss):
    """x + E[max(L - x, 0)] / `probability`, where x is the value at risk of the loss L up to `t`."""

    quantity = "tail_value_at_risk"


class ExpectedProfit(_OfLoss):
    """-E[L]: the net premium and injections less the claims up to `t`, ruin ignored."""

    quantity = "expected_profit"
