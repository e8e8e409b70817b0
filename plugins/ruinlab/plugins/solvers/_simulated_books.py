"""The part of `monte_carlo` for books with draws, lines, a treaty or a plan. Every path has its own draw."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ruinlab import Problem, RiskModel, Solution
from ruinlab.plugins._shared.asked import is_by_line
from ruinlab.plugins._shared.groups import alike
from ruinlab.plugins._shared.payoff import Subject, payoff_of
from ruinlab.plugins._simulation.estimators import mean_and_error, quantile_and_error, statistic_of
from ruinlab.plugins._simulation.events import choose, drawn, expected_events
from ruinlab.plugins._simulation.years import Years
from ruinlab.plugins._treaty.year import Year
from ruinlab.plugins.models import Plan
from ruinlab.plugins.models._annual import treaty_of
from ruinlab.plugins.solvers._book_refusals import line_processes
from ruinlab.toolkit import SAME, Accuracy, Array, Mixture, pulse, settled

_EVENTS_AT_ONCE = 10**6
# Estimates for one cell, from a quantity with single numbers.
Estimator = Callable[[Any], tuple[float, float]]


def premiums_of(model: RiskModel) -> Array:
    """Of a treaty's covers. They are terms of the contract, and so are worked out and not simulated."""
    if treaty_of(model) is None:
        return np.zeros(0)
    return Year.of(model, Accuracy()).by_layer("premium")[:, 0]


@dataclass(frozen=True)
class Books:
    """So many `paths` of one model. `start` is the law of the first regime, if that is not the model's own."""

    model: RiskModel
    paths: int
    seed: int
    start: Array | None

    def _batches(self, t: float) -> Iterator[tuple[np.random.Generator, int]]:
        rng = np.random.default_rng(self.seed)
        most = max(1, int(_EVENTS_AT_ONCE / expected_events(line_processes(self.model, (1,)), t)))
        for done in range(0, self.paths, most):
            pulse(f"simulating path {done + 1:,} of {self.paths:,}")
            yield rng, min(most, self.paths - done)

    def _first(self, rng: np.random.Generator, count: int) -> list[Array] | None:
        return None if self.start is None else [choose(rng, self.start[:, None] + np.zeros(count))]

    def years(self, t: float, read: Callable[[Years], Array]) -> Array:
        """[..., path]"""
        premiums, whole = premiums_of(self.model), self.start is not None
        batches = (
            Years.of(self.model, count, t, rng, premiums, self._first(rng, count), whole)
            for rng, count in self._batches(t)
        )
        return np.concatenate([read(each) for each in batches], axis=-1)

    def closes(self, count: int) -> tuple[Array, Plan]:
        """[period, path]: the losses of a plan, each in the money of its period; and the plan with its own draws."""
        parts, undrawn = [], settled(Mixture.of(self.model).model)
        assert isinstance(undrawn, Plan)
        premiums = [premiums_of(undrawn.in_period(k)) for k in range(count)]
        for rng, paths in self._batches(undrawn.period):
            plan, regimes, losses = drawn(self.model, rng, paths), self._first(rng, paths), np.zeros((count, paths))
            assert isinstance(plan, Plan)
            for k in range(count):
                years = Years.of(
                    plan.in_period(k), paths, plan.period, rng, premiums[k], regimes, self.start is not None
                )
                losses[k], regimes = years.loss() * (1 + plan.inflation) ** k, years.regimes
            parts.append(losses)
        return np.concatenate(parts, axis=1), undrawn

    def estimator(self, asked: Any) -> Estimator:
        """For the cells that share the horizon of this quantity."""
        payoff = payoff_of(asked)
        if isinstance(top := Mixture.of(self.model).model, Plan):
            return _of_plan(*self.closes(int(top.closes(asked.t))))
        if payoff.is_price:
            return self._of_layers(payoff.of)
        if is_by_line(asked):
            each = self.years(asked.t, lambda years: years.net_by_line(len(self.model.labels_along("line"))))
            return lambda cell: _share(each, cell)
        if payoff.of != "ruin":
            amounts = self.years(asked.t, Years.loss if payoff.of == "loss" else Years.largest)
            return lambda cell: statistic_of(amounts, cell)
        worst = self.years(asked.t, Years.worst) if asked.t else np.zeros(self.paths)
        return lambda cell: _ruin(worst, cell)

    def _of_layers(self, subject: Subject) -> Estimator:
        def read(years: Years) -> Array:
            treaty = years.treaty
            assert treaty is not None
            covers, found = [*treaty.layers, *filter(None, [treaty.stop_loss])], years.recoveries(years.totals, treaty)
            ends = [*(each.cover for each in treaty.layers), covers[-1].width]
            extra = [
                *(each.reinstated(total) for each, total in zip(treaty.layers, years.totals[1:], strict=True)),
                0 * found[0],
            ]
            rows = zip(covers, found, ends, extra, strict=False)
            return np.array([[each.share * own, own >= end * (1 - SAME), more] for each, own, end, more in rows])

        found = treaty_of(self.model)
        assert found is not None
        # A price is set on the model that the reinsurer knows.
        book = Books(found[1], self.paths, self.seed, None) if subject == "premium" else self
        samples, covers = book.years(1.0, read), [*found[0].layers, found[0].stop_loss]

        def estimate(cell: Any) -> tuple[float, float]:
            (paid, used_up, extra), terms = samples[int(cell.layer)], covers[int(cell.layer)]
            if subject != "premium":
                return mean_and_error(paid if subject == "recoveries" else used_up, self.paths, 1.0)
            assert terms is not None
            if terms.premium is not None:
                return terms.premium, 0.0
            price = terms.markup * paid.mean() / (1 + extra.mean())
            return price, mean_and_error(terms.markup * paid - price * extra, self.paths, 1.0)[1] / (1 + extra.mean())

        return estimate


def _ruin(needed: Array, cell: Any) -> tuple[float, float]:
    """From the least capital that each path survives with."""
    if payoff_of(cell).statistic == "capital":
        return statistic_of(np.maximum(needed, 0), cell)
    return mean_and_error(1.0 * (needed > cell.u), len(needed), 1.0)


def _share(lines: Array, cell: Any) -> tuple[float, float]:
    """A line's share. That of the quantile is read off a straight line through the paths near it."""
    own, whole = lines[int(cell.line)], lines.sum(axis=0)
    if (statistic := payoff_of(cell).statistic) == "mean":
        return statistic_of(own, cell)
    x, doubt = quantile_and_error(whole, cell.probability)
    near = np.argsort(np.abs(whole - x))[: max(10, int(min(cell.probability, 1 - cell.probability) * len(own) / 2))]
    near = np.flatnonzero(at_atom) if (at_atom := np.isclose(whole, x, rtol=SAME, atol=0)).sum() > 10 else near
    gap = whole[near] - whole[near].mean()
    slope = gap @ own[near] / (gap @ gap) if at_atom.sum() <= 10 else 0.0
    share, error = mean_and_error(own[near] - slope * (whole[near] - x), len(near), 0.0)
    if statistic == "quantile":
        return share, error + abs(slope) * doubt
    excess, unsure = mean_and_error((own - share) * ((whole > x) & ~at_atom), len(own), 0.0)
    return share + excess / cell.probability, unsure / cell.probability


def _of_plan(losses: Array, plan: Plan) -> Estimator:
    cap, growth = np.inf if plan.dividends_above is None else plan.dividends_above, 1 + plan.interest

    def estimate(cell: Any) -> tuple[float, float]:
        if (payoff := payoff_of(cell)).of == "ruin":
            needed = np.zeros(losses.shape[1])
            for loss in losses[::-1]:
                needed = np.where(needed > cap, np.inf, np.maximum(needed + loss, 0) / growth)
            return _ruin(needed, cell)
        after, paid = surpluses(losses, plan, cell.u)
        if payoff.statistic == "quantile":
            return quantile_and_error(np.maximum(after[-1], 0), 1 - cell.probability)
        if payoff.of == "surplus":
            return statistic_of(after[-1], cell)
        return mean_and_error(np.exp(-cell.delta * plan.period * np.arange(len(paid))) @ paid, losses.shape[1], 1.0)

    return estimate


def surpluses(losses: Array, plan: Plan, u: float) -> tuple[Array, Array]:
    """[close, path], from time 0 on: the surplus after each dividend, which stays as it is once ruined; and those."""
    after, paid = np.full((len(losses) + 1, losses.shape[1]), u), np.zeros((len(losses) + 1, losses.shape[1]))
    for k, loss in enumerate(losses):
        before = np.where(after[k] < 0, after[k], after[k] * (1 + plan.interest) - loss)
        after[k + 1] = before if plan.dividends_above is None else np.minimum(before, plan.dividends_above)
        paid[k + 1] = before - after[k + 1]
    return after, paid


def simulated(problem: Problem, paths: int, seed: int) -> Solution:
    """For one model. Cells with the same horizon and start share their paths."""
    asked, zeros = problem.quantity, np.zeros(problem.shape)
    keys = [getattr(asked, "t", 1.0) + zeros, *(() if problem.start is None else problem.start + zeros)]
    found = np.zeros((2, *problem.shape))
    for cells in alike(keys):
        t, *start = (each[cells[0]] for each in keys)
        if (key := (Books, asked.quantity, t, *start)) not in problem.shared:
            books = Books(problem.model, paths, seed, np.array(start) if start else None)
            problem.shared[key] = books.estimator(asked.replace_bound(t=t) if hasattr(asked, "t") else asked)
        for cell in cells:
            one = asked.map_arrays(lambda array, cell=cell: float(array[min(cell, len(array) - 1)]))
            found[:, cell] = problem.shared[key](one)
    return Solution(found[0], np.nan_to_num(found[1], nan=0.0, posinf=np.inf))
