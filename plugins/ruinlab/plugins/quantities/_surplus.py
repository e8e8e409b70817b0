"""The surplus of a plan after the last close up to `t`, and its dividend. A ruined insurer counts as 0."""

from __future__ import annotations

from typing import Annotated

from ruinlab import Argument, SurplusProcess, Threshold
from ruinlab.plugins._shared.payoff import Payoff
from ruinlab.plugins.quantities._base import PROBABILITY, Amount, FromSurplus, Probability
from ruinlab.toolkit import NON_NEGATIVE


class _OfSurplus(FromSurplus):
    has_end_regime = False
    t: Annotated[Argument, NON_NEGATIVE]


class SurplusSurvival(_OfSurplus):
    """P(a plan's surplus after the close at `t` exceeds `y`)."""

    quantity = "surplus_survival"
    _payoff = Payoff("surplus", "survival")
    is_expectation = True
    bounds = PROBABILITY
    meanings = {"y": "An amount of surplus"}
    y: Amount


class SurplusQuantile(_OfSurplus):
    """The least y with P(a plan's surplus after the close at `t` is at most y) >= `probability`."""

    quantity = "surplus_quantile"
    _payoff = Payoff("surplus", "quantile")
    meanings = {"probability": "The chance that the surplus is at most the result"}
    probability: Probability

    def threshold(self, process: SurplusProcess | None) -> Threshold:
        return Threshold(SurplusSurvival(u=self.u, t=self.t, y=0.0), "y", 1 - self.probability, guess=lambda: self.u)
