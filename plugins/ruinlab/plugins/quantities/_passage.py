"""Reaching a level, recovering from ruin, and how deep ruin goes."""

from __future__ import annotations

from collections.abc import Sequence

from pydantic import StrictBool

from ruinlab import Part
from ruinlab.plugins._shared.payoff import Payoff
from ruinlab.plugins.quantities._base import PROBABILITY, Amount, Discount, FromSurplus
from ruinlab.plugins.quantities._ruin import AtRuin


class _Target(FromSurplus):
    is_expectation = True
    bounds = PROBABILITY
    b: Amount
    delta: Discount = 0.0


class PassageTransform(_Target):
    """E[exp(-delta T_b)], ruin ignored."""

    quantity = "passage_transform"
    _payoff = Payoff("arrival", outlives_ruin=True)


class ReachBeforeRuin(_Target):
    """E[exp(-delta T_b); T_b < T]."""

    quantity = "reach_before_ruin"
    _payoff = Payoff("arrival", stops_at_b=True)


class RuinBeforeReach(_Target):
    """E[exp(-delta T); T < T_b], discounted to ruin and not to recovery."""

    quantity = "ruin_before_reach"
    _payoff = Payoff("ruin", stops_at_b=True)


class RecoveryTransform(AtRuin):
    """E[exp(-delta T_0)], for the first return T_0 to 0 after ruin. That is T itself when a diffusion creeps."""

    quantity = "recovery_transform"
    _payoff = Payoff("recovery", outlives_ruin=True)
    bounds = PROBABILITY
    delta: Discount = 0.0


class MaxSeverityCdf(AtRuin):
    """P(ruin by a claim, and the deficit stays at most `z` until recovery). It ends in the regime at recovery.

    With `given_claim` it is divided by the probability of ruin by a claim.
    """

    quantity = "max_severity_cdf"
    _payoff = Payoff("recovery", outlives_ruin=True, limits_deficit=True)
    bounds = PROBABILITY
    meanings = {
        "z": "The largest deficit before recovery",
        "given_claim": "Whether to divide by the probability of ruin by a claim",
    }
    z: Amount
    given_claim: StrictBool = False

    def parts(self) -> Sequence[Part]:
        return self._conditioned("claim", given_claim=False) if self.given_claim else super().parts()


class ExpectedTimeInRed(FromSurplus):
    """The mean time that the surplus spends below 0, discounted at the force `delta`. Ruin does not stop it."""

    quantity = "expected_time_in_red"
    _payoff = Payoff("time_in_red", outlives_ruin=True)
    is_expectation = True
    has_end_regime = False

    delta: Discount = 0.0
