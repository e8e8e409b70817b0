"""One model's year under its treaty: the prices, and the risk measures of the net loss.

With L the loss after the layers, a stop-loss leaves g(L) = L - share * min(max(L - a, 0), width) + its premium, where
a is its attachment less the income. As g does not fall, quantiles map through it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ruinlab import AccuracyError, RiskModel, Solution, UndefinedError
from ruinlab.plugins._loss.allocation import mean_profit
from ruinlab.plugins._loss.assembly import Assembly, units_of
from ruinlab.plugins._loss.book import Book
from ruinlab.plugins._loss.measures import Measure
from ruinlab.plugins._loss.statistics import Statistics
from ruinlab.plugins._shared.payoff import Statistic, Subject
from ruinlab.plugins._treaty.layer import Layer
from ruinlab.plugins._treaty.net import Net
from ruinlab.plugins._treaty.prices import EXHAUSTED, RECOVERED, REINSTATED, Expected, expected
from ruinlab.plugins.models import AnnualTreaty
from ruinlab.plugins.models._annual import treaty_of
from ruinlab.toolkit import Accuracy, Array, Mixture, cached_property

# The most layers with annual terms whose lattices are multiplied.
MOST_ANNUAL_LAYERS = 3
_FOR_TAILS = 300
# A price has a kink wherever a factor lifts an atom of the claims into the layer, and can afford the finer rule.
_LEVELS_FOR_PRICES = 6
# This share of the income and the loss is more than a lattice takes for rounding.
_JUST_BELOW = 1e-10


@dataclass(frozen=True)
class Year:
    """The `treaty` on the `covered` model. Its prices are worked out on the year of `like`, if that is another.

    `books` holds the last book without draws, since the treaties of a sweep mostly cover the same one.
    """

    treaty: AnnualTreaty
    covered: Mixture
    like: RiskModel | None
    accuracy: Accuracy
    books: dict[Any, Any]

    @classmethod
    def of(cls, model: RiskModel, accuracy: Accuracy, books: dict[Any, Any] | None = None) -> Year:
        found = treaty_of(model)
        assert found is not None
        treaty, like, covered = found
        return cls(
            treaty, covered, None if like is model or like is treaty else like, accuracy, {} if books is None else books
        )

    @cached_property
    def _pricing(self) -> Year:
        return self if self.like is None else replace(Year.of(self.like, self.accuracy), like=None)

    def _gross_for(self, cells: int, start: Array | None = None, end: Array | None = None, spare: int = 0) -> Book:
        return Assembly((cells,), 1.0, start, end, spare=spare).book(units_of(self.covered))

    @cached_property
    def gross(self) -> Book:
        """The book before the treaty, with one cell."""
        if self.covered.draws:
            return self._gross_for(1, spare=_LEVELS_FOR_PRICES)
        if self.books.get(RiskModel) is not self.covered.model:
            self.books.update({RiskModel: self.covered.model, Book: self._gross_for(1)})
        book: Book = self.books[Book]
        return book

    @cached_property
    def expected(self) -> list[Expected]:
        return self._expected(False, self.accuracy.in_time)

    def _expected(self, exhaustion: bool, tolerance: float) -> list[Expected]:
        layers = (Layer(self.treaty, each) for each in self.treaty.layers)
        return [expected(self.gross, each, tolerance, exhaustion) for each in layers]

    @cached_property
    def premiums(self) -> Array:
        """[layer, value or error]. With a loading, P (1 + reinstated) = (1 + loading) share E[R] in the mean."""
        found = np.zeros((len(self.treaty.layers), 2))
        for at, terms in enumerate(self.treaty.layers):
            if terms.premium is not None:
                found[at, 0] = terms.premium
                continue
            values, errors = self._pricing.expected[at]
            if not np.isfinite(values[RECOVERED]):
                raise UndefinedError(f"layers[{at}] has an infinite mean, so it has no price; give it a finite width")
            rate = terms.markup * terms.share / (1 + values[REINSTATED])
            found[at] = rate * values[RECOVERED], rate * (errors[RECOVERED] + values[RECOVERED] * errors[REINSTATED])
        return found

    def net(self, cells: int = 1, start: Array | None = None, end: Array | None = None, free: bool = False) -> Book:
        """The loss after the layers. If they are `free`, it is the claims that they leave less the base's income."""
        # A price may have needed far finer rules for the draws than the loss does.
        is_same = cells == 1 and start is None and not self.gross.is_drawn
        gross = self.gross if is_same else self._gross_for(cells, start, end)
        if not self.treaty.layers:
            return gross
        premiums = self.premiums[:, 0] * (not free)
        layers = [Layer(self.treaty, *each) for each in zip(self.treaty.layers, premiums, strict=True)]
        kind = np.zeros(cells, int) if start is None else np.arange(cells)
        return Net(gross, layers, premiums.sum(), partial(self._gain, premiums), kind)

    @cached_property
    def _precise(self) -> list[Expected]:
        """A tail mean divides the error of the mean by a small probability."""
        return self._expected(False, self.accuracy.in_time / _FOR_TAILS)

    def _gain(self, premiums: Array) -> Array:
        """[value or error, layer]: the expected recoveries less all that is paid for them, at these first premiums."""
        shares = np.array([each.share for each in self.treaty.layers])
        values, errors = np.moveaxis(np.array(self._precise), 0, -1)
        gain = shares * values[RECOVERED] - premiums * (1 + values[REINSTATED])
        return np.array([gain, shares * errors[RECOVERED] + premiums * errors[REINSTATED]])

    def _measure(self, statistic: Statistic, argument: Array, free: bool = False) -> tuple[Array, Array]:
        """Of the loss after the layers, with its error. An infinite argument stands for the limit."""
        going = np.isfinite(argument)
        asked = np.where(going, argument, 0.0)
        found = Measure(self.net(len(asked), free=free), Statistics(statistic, asked, self.accuracy)).solve(going)[0]
        return np.where(np.isinf(argument), 0.0, found.values), np.where(np.isinf(argument), 0.0, found.error)

    @cached_property
    def stop(self) -> tuple[float, Array]:
        """The share of the stop-loss, and the loss after the layers at which it begins and ends."""
        terms = self.treaty.stop_loss
        if terms is None:
            return 0.0, np.full(2, np.inf)
        if not self.gross.has_fixed_income[0]:
            raise AccuracyError("solver: treaty takes a stop_loss only where nothing but the claims is random")
        income = self.gross.most_income[0] - self.premiums[:, 0].sum()
        return terms.share, terms.attachment - income + np.array([0.0, terms.width])

    @cached_property
    def stop_recoveries(self) -> Array:
        """Their mean, and its error."""
        share, ends = self.stop
        if self.treaty.stop_loss is None:
            return np.zeros(2)
        if np.isinf(self.gross.total(lambda line: line.outgo)).any():
            raise UndefinedError(
                "a stop_loss is priced only on claims with a finite mean; cap them with a retained law"
            )
        excess, errors = self._measure("excess", ends - self.premiums[:, 0].sum(), free=True)
        if not np.isfinite(errors).all():
            raise AccuracyError("solver: treaty reached no price for the stop_loss")
        return np.asarray(share * np.array([max(excess[0] - excess[1], 0.0), errors.sum()]))

    @cached_property
    def stop_premium(self) -> Array:
        terms = self.treaty.stop_loss
        if terms is None or terms.premium is not None:
            return np.array([0.0 if terms is None else terms.premium, 0.0])
        return np.asarray(terms.markup * self._pricing.stop_recoveries)

    def before_stop(self, x: Array) -> Array:
        """The largest loss after the layers of which the stop-loss leaves at most x."""
        (share, (low, high)), x = self.stop, x - self.stop_premium[0]
        if not share:
            return np.asarray(x)
        within = np.inf if share == 1 else (x - low) / (1 - share)
        return np.asarray(np.where(x < low, x, np.minimum(low + within, x + share * (high - low))))

    def after_stop(self, loss: Array) -> Array:
        share, (low, high) = self.stop
        return np.asarray(loss + self.stop_premium[0] - (share * np.clip(loss - low, 0, high - low) if share else 0.0))

    def by_layer(self, subject: Subject) -> Array:
        """[layer, value or error]"""
        stop = self.treaty.stop_loss is not None
        if subject == "premium":
            return np.vstack([self.premiums, *([self.stop_premium] if stop else [])])
        which = RECOVERED if subject == "recoveries" else EXHAUSTED
        shares = [each.share if which == RECOVERED else 1.0 for each in self.treaty.layers]
        rows = [
            share * np.array(each)[:, which]
            for share, each in zip(
                shares,
                self.expected if which == RECOVERED else self._expected(True, self.accuracy.in_time),
                strict=True,
            )
        ]
        if stop and which == EXHAUSTED:
            # The cover is used up at its very end too.
            end = self.stop[1][1:] - self.premiums[:, 0].sum()
            below = end - _JUST_BELOW * (np.abs(np.where(np.isinf(end), 0, end)) + np.abs(self.gross.most_income[0]))
            rows.append(np.ravel(self._measure("survival", below, True)))
        return np.array(rows + ([self.stop_recoveries] if stop and which == RECOVERED else []))

    def profit(self) -> Solution:
        profit, error = mean_profit(self.net())
        stop = self.stop_recoveries[0] - self.stop_premium[0]
        return Solution(
            profit + stop, error + self.premiums[:, 1].sum() + self.stop_recoveries[1] + self.stop_premium[1]
        )

    def measure(self, statistic: Statistic, argument: Array) -> Solution:
        unsure = self.premiums[:, 1].sum() + self.stop_premium[1]
        if statistic == "survival":
            return Solution(*self._measure(statistic, self.before_stop(argument)))
        share, ends = self.stop
        if not share:
            value, error = self._measure(statistic, argument)
            return Solution(value + self.stop_premium[0], error + unsure)
        quantile, error = self._measure("quantile", argument)
        if statistic == "quantile":
            return Solution(self.after_stop(quantile), error + unsure)
        levels = np.concatenate([quantile, *(np.maximum(quantile, each) for each in ends)])
        excess, errors = (each.reshape(3, -1) for each in self._measure("excess", levels))
        tail = (excess[0] - share * (excess[1] - excess[2])) / argument
        return Solution(self.after_stop(quantile) + tail, errors.sum(axis=0) / argument + error + unsure)
