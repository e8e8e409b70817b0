"""The solver for a year under an annual treaty."""

from __future__ import annotations

from typing import Any

import numpy as np

from ruinlab import Cost, OneModelSolver, Problem, RiskModel, Solution, UndefinedError
from ruinlab.plugins._shared.asked import is_by_line
from ruinlab.plugins._shared.payoff import Payoff, level_of, payoff_of
from ruinlab.plugins._treaty.year import MOST_ANNUAL_LAYERS, Year
from ruinlab.plugins.models._annual import treaty_of
from ruinlab.plugins.solvers._common import LOSSES, PRICES, Tolerant
from ruinlab.plugins.solvers._loss import Loss, expected_profit, has_fixed_income, measured, why_no_book
from ruinlab.toolkit import SMALL_PROBABILITY, Mixture, money_scale


def why_no_net_loss(model: RiskModel, shape: tuple[int, ...], claims_only: bool = False) -> str | None:
    """Why the law of the loss under this model's treaty is out of reach, or even that of the claims that it leaves."""
    found = treaty_of(model)
    assert found is not None
    treaty, _, covered = found
    annual = [each for each in treaty.layers if np.any(np.isfinite(each.cover)) or np.any(each.aggregate_deductible)]
    if len(annual) > MOST_ANNUAL_LAYERS:
        return f"it takes at most {MOST_ANNUAL_LAYERS} layers with annual terms"
    if treaty.stop_loss is not None:
        if not claims_only and any(np.any(rate) for each in annual for rate in each.reinstatements or ()):
            return "with paid reinstatements, the year's result is no function of the claims that a stop_loss sees"
        if not has_fixed_income(covered, shape):
            return "the income is random, so the year's result is no function of the claims that a stop_loss sees"
    return None


def why_no_treaty(model: RiskModel, shape: tuple[int, ...]) -> str | None:
    if (found := treaty_of(model)) is None:
        return "the model has no annual_treaty"
    treaty, _, covered = found
    if len(covered.targets) < len(Mixture.of(model).targets):
        return "a term of the treaty is drawn"
    if any(
        np.any(np.isinf(each.width) & np.isinf(each.cover) & (each.aggregate_deductible > 0)) for each in treaty.layers
    ):
        return "a layer with an aggregate_deductible needs a finite width or an aggregate_limit"
    return why_no_book(Loss(), covered, shape)


class Treaty(Tolerant, OneModelSolver):
    """The prices of an annual treaty and the law of the year's net loss, for any claim law and any number of claims.

    `tolerance` is relative, and by default 1e-5.
    """

    solver = "treaty"
    priority = 68
    knows_draws = True
    quantities = LOSSES | PRICES
    later_arguments = ("by_line",)

    def refusal(self, problem: Problem) -> str | None:
        if reason := why_no_treaty(problem.model, problem.shape):
            return reason
        payoff = payoff_of(problem.quantity)
        if payoff.of == "loss" and np.any(problem.quantity.t != 1):
            return "the term of an annual_treaty is t = 1; for several years, put a plan round it"
        if is_by_line(problem.quantity):
            found = treaty_of(problem.model)
            assert found is not None
            if reason := found[0].why_no_shares():
                return reason
            if payoff.statistic != "mean" and not has_fixed_income(found[2], problem.shape):
                return "it gives the shares of a treaty only where nothing but the claims is random"
        if payoff.statistic != "mean":
            return why_no_net_loss(problem.model, problem.shape)
        stopped = getattr(problem.model, "stop_loss", None) is not None
        return why_no_net_loss(problem.model, problem.shape, claims_only=True) if stopped else None

    def cost(self, problem: Problem) -> Cost:
        layers = len(problem.model.labels_along("layer"))
        return Cost(3e-3 * layers if payoff_of(problem.quantity).is_price else 2e-3 * 15**layers, 1e-4, 1e3, 2e4)

    def solve_one(self, problem: Problem) -> Solution:
        asked, payoff, accuracy = problem.quantity, payoff_of(problem.quantity), self.accuracy()
        if Year not in problem.shared:
            problem.shared[Year] = Year.of(problem.model, accuracy, problem.shared.get("block"))
        year = problem.shared[Year]
        if is_by_line(asked):
            return self._by_line(year, asked)
        if payoff.is_price:
            found = Solution(*year.by_layer(payoff.of)[asked.layer.astype(int)].T)
        elif payoff.statistic == "mean":
            found = year.profit()
        else:
            found = year.measure(payoff.statistic, level_of(asked))
        found = found.reshaped(lambda values: np.broadcast_to(values, problem.shape))
        if payoff.needs_mean and not np.isfinite(found.values).all():
            endless = np.isinf(year.gross.total(lambda line: line.outgo)).any() & ~np.isfinite(found.values)
            found = found.failing(
                endless, UndefinedError("the claims have no finite mean; cap them with a retained law")
            )
        least = SMALL_PROBABILITY if asked.bounds == (0, 1) else self._least_amount(year, payoff)
        return accuracy.judged(
            self.solver, found, found.error <= accuracy.in_time * np.maximum(np.abs(found.values), least)
        )

    def _by_line(self, year: Year, asked: Any) -> Solution:
        lines, line = len(year.treaty.labels_along("line")), asked.line.astype(int)
        if (statistic := payoff_of(asked).statistic) == "mean":
            return expected_profit(year.net(), lines, True).reshaped(lambda values: values[line, 0])
        chances, which = np.unique(asked.probability, return_inverse=True)
        found, met = measured(year.net(len(chances)), statistic, chances, self.accuracy(), lines)
        found = self.accuracy().judged(self.solver, found, met)
        return found.reshaped(lambda values: np.broadcast_to(values, met.shape)[line, which])

    def _least_amount(self, year: Year, payoff: Payoff) -> float:
        """An amount near 0 is held to the error of one claim; a price, to that of a small share of its cover."""
        covers = [*year.treaty.layers, *filter(None, [year.treaty.stop_loss])]
        if payoff.is_price:
            return float(
                SMALL_PROBABILITY * max(each.attachment + np.nan_to_num(each.width, posinf=0) for each in covers)
            )
        book = year.gross
        return float(np.sqrt(1 + book.counts[0]) * max(np.max(money_scale(each.process)) for each in book.lines()))
