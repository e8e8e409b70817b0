"""The law of the loss in each period of one plan."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ruinlab import Problem, RiskModel
from ruinlab.plugins._loss.assembly import Assembly, units_of
from ruinlab.plugins._loss.steps import common_span
from ruinlab.plugins._plan.steps import Steps
from ruinlab.plugins._plan.tabulated import Mapped, Tabulated
from ruinlab.plugins._treaty.year import Year
from ruinlab.plugins.models import Plan
from ruinlab.plugins.models._annual import treaty_of
from ruinlab.toolkit import TINY, Accuracy, Array, Mixture, PeriodLoss, pulse

# A law's steps are summed exactly if its spread is at most this many of them.
_MOST_STEPS = 2**13
# Steps below this share of the spread are lost in the rounding of a table.
_SLIGHT = 1e-8
# What a pass takes in a rough form, to see how far that moves the result.
Doubt = Literal["laws", "steps"] | None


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
    steps = law.steps and law.steps.under(year.after_stop, *year.stop)
    return Mapped(law, year.before_stop, kinks, float(year.after_stop(np.array(law.floor))), steps)


def _table_within(law: PeriodLoss) -> Tabulated | None:
    table = law.law if isinstance(law, Mapped) else law
    return table if isinstance(table, Tabulated) else None


def first_regime(model: RiskModel) -> Array:
    """Its law, for a model with a process somewhere within."""
    while len(model.regime_labels()) > 1 and model.process() is None and "base" in vars(model):
        model = vars(model)["base"]
    if len(model.regime_labels()) == 1 or model.process() is None:
        return np.eye(len(model.regime_labels()), 1)
    return Problem(model, None, (1,)).process.initial


@dataclass(frozen=True)
class Periods:
    """Each law is worked out once. They are in the money of period 0, which `prices` turns into that of their own.

    If `stepped`, each has `Steps`, and stands as those. Else it is a table, which may smooth over them.
    """

    plan: Plan
    accuracy: Accuracy
    laws: dict[int, PeriodLoss] = field(default_factory=dict)
    stepped: bool = False

    def _table(self, k: int) -> PeriodLoss:
        key = k if self.plan.growth else k % self.plan.cycle
        if key not in self.laws:
            pulse(f"period {k + 1}")
            self.laws[key] = period_loss(self.plan.in_period(key), self.plan.period, self.accuracy)
        return self.laws[key]

    def law(self, k: int, rough: bool = False) -> PeriodLoss:
        law = (self.stepped and self.steps(k)) or self._table(k)
        return law.rough() if rough else law

    def steps(self, k: int) -> Steps | None:
        return table.steps if isinstance(table := self._table(k), Tabulated | Mapped) else None

    def span(self, closes: int) -> float:
        """The amount of which all the claims are multiples, if their law can be summed exactly; else 0."""
        spans = [each.span if (each := self.steps(k)) and each.can_be_summed else 0.0 for k in range(closes)]
        return float(common_span(np.array([spans]))[0]) if all(spans) else 0.0

    def survival(self, k: int, x: Array, doubt: Doubt, exact: Array) -> Array:
        """P(L > x), in the money of period k.

        A start or the dividend level is an `exact` amount, for which it matters where on a step of the law it lies. Any
        other stands for all those near it, whose places on the steps even out as far as interest spreads them. For
        the `doubt` of the steps, a value is moved by what a table leaves open of either.
        """
        law, steps, x = self.law(k), self.steps(k), x / self.prices(k)
        # Under a stop-loss the span is finer than the steps are apart, so the middle of one is not known.
        steps = steps if isinstance(law, Tabulated) else None
        table, rough = _table_within(law), doubt == "laws"
        if table is None or not (steps or doubt == "steps"):
            return self.law(k, rough).survival(x)
        moved = np.where(exact, steps.middle(x), x) if steps else x
        if doubt == "steps":
            half = np.minimum(table.unseen(x), steps.span / 2 if steps else np.inf)
            # The steps' first harmonic fades like a normal law's, but round interest keeps one of a higher order.
            turn = abs(self.plan.interest - self.plan.inflation)
            uneven = np.exp(-((np.pi * turn * law.spread / (half + TINY)) ** 2) / 2) + turn
            moved = moved - half * np.minimum(np.where(exact, half / law.spread if steps else 1, uneven), 1)
        values = self.law(k, rough).survival(moved)
        if steps and exact.any() and steps.spread <= _MOST_STEPS * steps.span and steps.can_be_summed:
            values[..., exact] = steps.survival(x[exact])
        return values

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        """Each takes a pass of its own, lest they cancel."""
        tables = [each for each in map(_table_within, self.laws.values()) if each and not self.stepped]
        unseen = any(each.most_unseen > _SLIGHT * each.spread for each in tables)
        return ("laws", "steps") if unseen else ("laws",)

    def prices(self, k: int) -> float:
        return float((1 + self.plan.inflation) ** k)

    def refined(self) -> bool:
        """Whether any law could be made finer."""
        finer = {
            key: better for key, law in self.laws.items() if not self.stepped and (better := law.refined()) is not None
        }
        self.laws.update(finer)
        return bool(finer)
