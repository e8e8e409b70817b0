"""The prices of an annual treaty, along the dimension `layer`. A stop-loss comes last."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ruinlab import Argument, Condition, Quantity, RiskModel
from ruinlab.plugins._shared.payoff import Payoff
from ruinlab.plugins.quantities._base import PROBABILITY, UNSIGNED, Paying, with_dimension


class _OfLayers(Paying):
    has_end_regime = False
    is_expectation = True
    bounds = UNSIGNED
    meanings = {"layer": "The number of one layer; by default all, along a dimension"}
    layer: Argument | None = None

    def for_model(self, model: RiskModel) -> Quantity:
        return with_dimension(self, model, "layer", "model", "an annual_treaty")

    def model_conditions(self, model: RiskModel) -> Iterator[Condition]:
        count = len(model.labels_along("layer"))
        demand = f"must be the number of one of the model's {count} layers, from 0"
        yield Condition("layer", np.isin(np.asarray(self.layer), range(count)), demand, self.layer)


class TreatyPremium(_OfLayers):
    """The premium that is paid for each layer at the outset, before any for reinstatements."""

    quantity = "treaty_premium"
    _payoff = Payoff("premium")


class ExpectedRecoveries(_OfLayers):
    """The mean of what the reinsurer pays in the year, for each layer."""

    quantity = "expected_recoveries"
    _payoff = Payoff("recoveries")


class ExhaustionProbability(_OfLayers):
    """The chance that the year's cover of each layer is used up."""

    quantity = "exhaustion_probability"
    _payoff = Payoff("exhaustion")
    bounds = PROBABILITY
