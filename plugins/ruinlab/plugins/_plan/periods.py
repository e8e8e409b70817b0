"""The law of the loss in each period of one plan."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ruinlab import Problem, RiskModel
from ruinlab.plugins._loss.assembly import Assembly, units_of
from ruinlab.plugins._plan.tabulated import Mapped, Tabulated
from ruinlab.plugins._treaty.year import Year
from ruinlab.plugins.models import Plan
from ruinlab.plugins.models._annual import treaty_of
from ruinlab.toolkit import Accuracy, Array, Mixture, PeriodLoss, pulse


def period_loss(model: RiskModel, t: float, accuracy: Accuracy) -> PeriodLoss:
    """The model's own if it gives one, and otherwise that of its process, lines, draws and treaty."""
    if (own := model.period_loss(t)) is not None:
        return own
    count = len(model.regime_labels())
    start, end = (None, None) if count == 1 else (np.eye(count).repeat(count, axis=1), np.tile(np.eye(count), count))
    if treaty_of(model) is None:
        return Tabulated(Assembly((count**2,), t, start, end).book(units_of(Mixture.of(model))), count)
    year = Year.of(model, accuracy)
    law = Tabulated(year.net(count**2, start, end), count)
    if year.treaty.stop_loss is None:
        return law
    kinks = year.after_stop(year.stop[1][np.isfinite(year.stop[1])])
    return Mapped(law, year.before_stop, kinks, float(year.after_stop(np.array(law.floor))))


def first_regime(model: RiskModel) -> Array:
    """Its law, for a model with a process somewhere within."""
    while len(model.regime_labels()) > 1 and model.process() is None and "base" in vars(model):
        model = vars(model)["base"]
    if len(model.regime_labels()) == 1 or model.process() is None:
        return np.eye(len(model.regime_labels()), 1)
    return Problem(model, None, (1,)).process.initial


@dataclass(frozen=True)
class Periods:
    """Each law is worked out once. They are in the money of period 0, which `prices` turns into that of their own."""

    plan: Plan
    accuracy: Accuracy
    laws: dict[int, PeriodLoss] = field(default_factory=dict)

    def law(self, k: int, rough: bool = False) -> PeriodLoss:
        key = k if self.plan.growth else k % self.plan.cycle
        if key not in self.laws:
            pulse(f"period {k + 1}")
            self.laws[key] = period_loss(self.plan.in_period(key), self.plan.period, self.accuracy)
        return self.laws[key].rough() if rough else self.laws[key]

    def prices(self, k: int) -> float:
        return float((1 + self.plan.inflation) ** k)

    def refined(self) -> bool:
        """Whether any law could be made finer."""
        finer = {key: better for key, law in self.laws.items() if (better := law.refined()) is not None}
        self.laws.update(finer)
        return bool(finer)
