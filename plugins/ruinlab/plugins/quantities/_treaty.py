"""The prices of an annual treaty, along the dimension `layer`. A stop-loss comes last."""

from __future__ import annotations

from ruinlab import Argument, Quantity, RiskModel
from ruinlab.plugins.quantities._base import PROBABILITY, UNSIGNED, with_dimension


class _OfLayers(Quantity):
    has_end_regime = False
    is_expectation = True
    bounds = UNSIGNED
    meanings = {"layer": "Set by the model: the position of the layer"}
    layer: Argument | None = None

    def for_model(self, model: RiskModel) -> Quantity:
        return with_dimension(self, model, "layer", "model", "an annual_treaty")


class TreatyPremium(_OfLayers):
    """The premium that is paid for each layer at the outset, before any for reinstatements."""

    quantity = "treaty_premium"


class ExpectedRecoveries(_OfLayers):
    """The mean of what the reinsurer pays in the year, for each layer."""

    quantity = "expected_recoveries"


class ExhaustionProbability(_OfLayers):
    """The chance that the year's cover of each layer is used up."""

    quantity = "exhaustion_probability"
    bounds = PROBABILITY
