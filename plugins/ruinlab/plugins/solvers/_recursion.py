"""The solver for plans."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ruinlab import Cost, OneModelSolver, Problem, Solution
from ruinlab.plugins._plan.periods import Periods, first_regime
from ruinlab.plugins._plan.recursion import Recursion, reach
from ruinlab.plugins._shared.asked import discount_of
from ruinlab.plugins._shared.groups import alike
from ruinlab.plugins._shared.payoff import payoff_of
from ruinlab.plugins.models import Plan
from ruinlab.plugins.models._annual import treaty_of
from ruinlab.plugins.solvers._common import Tolerant, why_no_plan
from ruinlab.plugins.solvers._loss import Loss, why_no_book
from ruinlab.plugins.solvers._treaty import why_no_net_loss, why_no_treaty
from ruinlab.toolkit import SMALL_PROBABILITY, TELLS_APART, Array, ErrorBudget, Mixture, refine, richardson

# The first step over a period's spread, and the most points of the first grid and of any.
_FIRST_STEP, _FIRST_POINTS, _MOST_POINTS = 1.0, 2**10, 2**19
_MOST_REGIMES = 12
# So many spreads of surplus are as good as any more, within the rounding of the tables.
_FURTHEST = 2.0**32
# What the tables of a period may add to a probability.
_ROUNDING = 2e-11
# The error counts as a series if extrapolating leaves less than this share of the last change.
_REGULAR = 0.2


class Effort(NamedTuple):
    """The widest of three steps, and how often the laws of the periods have been refined."""

    step: float
    finer_laws: int = 0


class Recursive(Tolerant, OneModelSolver):
    """A plan, by one convolution a period with the law of that period's loss. `tolerance` is by default 1e-5."""

    solver = "recursion"
    priority = 67
    splits_regimes = True
    knows_draws = True
    quantities = frozenset({"ruin_probability", "expected_dividends", "surplus_survival", "surplus_quantile"})
    later_arguments = ("t",)

    def refusal(self, problem: Problem) -> str | None:
        if reason := why_no_plan(problem):
            return reason
        if Mixture.of(problem.model).draws:
            return "it is shown one case at a time"
        base, shape = problem.model.base, problem.shape  # type: ignore[attr-defined]
        if type(base).period_loss is not Plan.period_loss:
            return "a model that gives its own period_loss cannot grow" if np.any(problem.model.growth) else None  # type: ignore[attr-defined]
        if not 0 < len(base.regime_labels()) <= _MOST_REGIMES:
            return f"it takes at most {_MOST_REGIMES} regimes"
        if treaty_of(base) is None:
            return why_no_book(Loss(), Mixture.of(base), shape)
        return why_no_treaty(base, shape) or why_no_net_loss(base, shape)

    def cost(self, problem: Problem) -> Cost:
        return Cost(0.03 * 20 ** len(problem.model.labels_along("layer")), 1e-5, 1e6, 1e3)

    def solve_one(self, problem: Problem) -> Solution:
        plan, asked = problem.model, problem.quantity
        assert isinstance(plan, Plan)
        periods = problem.shared.setdefault(Periods, Periods(plan, self.accuracy()))
        start = (first_regime(plan.in_period(0)) if problem.start is None else problem.start) + np.zeros(problem.shape)
        closes, forwards = plan.closes(asked.t).astype(int), payoff_of(asked).of == "surplus"
        keys = [asked.u, *start] if forwards else [closes, discount_of(asked) + 0 * closes]
        found = np.zeros((3, *problem.shape))
        for index in alike(keys):
            part = problem.take(index)
            found[:, index] = self._of_group(periods, part, start[:, index], closes[index], problem.shared)
        return self.accuracy().judged(self.solver, Solution(found[0], found[1]), found[1] <= found[2])

    def _of_group(self, periods: Periods, problem: Problem, start: Array, closes: Array, kept: dict[Any, Any]) -> Array:
        """The values, their errors, and the errors allowed."""
        asked, count, plan = problem.quantity, int(closes.max()), periods.plan
        at_once = _without_a_close(asked)
        if not count:
            return np.array([at_once, 0 * at_once, 0 * at_once])
        spread = min(periods.law(k).spread * periods.prices(k) for k in range(count))
        if payoff_of(asked).is_plain_ruin:
            asked = asked.replace_bound(u=np.minimum(asked.u, _FURTHEST * spread))
        u, forwards = float(asked.u.max()), payoff_of(asked).of == "surplus"
        # The steps of a search come back to the same grids.
        u = u if forwards else 2.0 ** math.ceil(math.log2(max(u, 32 * spread)))

        def answer(step: float, rough: bool) -> Array:
            recursion = Recursion(periods, count, u, step, rough)
            if forwards:
                return np.where(closes > 0, _forwards(recursion, asked, start[:, 0], closes), at_once)
            discount = math.exp(-asked.delta[0] * plan.period) if payoff_of(asked).is_sum else None
            if (key := (count, u, step, rough, discount, tuple(map(id, periods.laws.values())))) not in kept:
                kept[key] = recursion.backwards(1.0 if discount is None else 0.0, discount), list(periods.laws.values())
            return np.asarray((kept[key][0](asked.u) * start).sum(axis=0))

        tops, cap = reach(periods, count, u), plan.dividends_above
        span = max(u, *tops) if cap is None or not payoff_of(asked).is_plain_ruin else max(min(max(tops), cap), spread)
        step = max(_FIRST_STEP * spread, span / _FIRST_POINTS / math.sqrt(count))
        step = cap / math.ceil(cap / step) if cap else step
        size = 1.0 if asked.bounds == (0, 1) else max(spread, span / 100)
        return self._refined(answer, periods, problem, step, span, _ROUNDING * count * size, SMALL_PROBABILITY * size)

    def _refined(
        self,
        answer: Callable[[float, bool], Array],
        periods: Periods,
        problem: Problem,
        step: float,
        span: float,
        rounding: float,
        least: float,
    ) -> Array:
        """Richardson's method on three steps. The larger error is worked on: that of the grid, or that of the laws."""
        most, on_grid = (
            _MOST_POINTS / len(periods.plan.regime_labels()) ** 2,
            cache(lambda step, _: answer(step, False)),
        )

        def allowed(values: Array) -> Array:
            return np.asarray(self.accuracy().in_time * np.maximum(np.abs(values), least) + rounding)

        def measure(effort: Effort, _: Array) -> tuple[Array, ErrorBudget]:
            values = [on_grid(effort.step / 2**level, effort.finer_laws) for level in range(3)]
            (coarse, fine), change = richardson(values, 4), np.abs(values[2] - values[1])
            # Where the error does not fall fourfold with the step, it is no series, and extrapolation proves little.
            gap = np.abs(fine - coarse)
            of_grid = np.where(gap < _REGULAR * change, gap / 4, gap + change)
            return fine, ErrorBudget(
                money=of_grid, fit=np.abs(answer(effort.step, True) - values[0]), rounding=rounding
            )

        def harder(effort: Effort, rows: Array, values: Array, errors: ErrorBudget) -> Iterator[tuple[Effort, Array]]:
            goal = allowed(values)
            goal = goal if problem.target is None else np.maximum(goal, np.abs(values - problem.target) / TELLS_APART)
            short = errors.total > goal
            if np.any(short & (errors.fit > goal / 4)) and periods.refined():
                yield effort._replace(finer_laws=effort.finer_laws + 1), rows >= 0
            elif np.any(short & (errors.money > errors.fit / 4)) and 8 * span / effort.step <= most:
                yield effort._replace(step=effort.step / 2), rows >= 0

        values, error = refine(np.ones(problem.shape, dtype=bool), Effort(step), measure, harder)
        return np.array([values, error, allowed(values)])


def _without_a_close(asked: Any) -> Array:
    if payoff_of(asked).statistic == "survival":
        return np.asarray(1.0 * (asked.u > asked.y))
    return np.asarray(asked.u * (payoff_of(asked).statistic == "quantile"))


def _forwards(recursion: Recursion, asked: Any, start: Array, closes: Array) -> Array:
    states, values = recursion.forwards(start), np.zeros(len(closes))
    for cell in np.flatnonzero(closes):
        k = closes[cell] - 1
        if payoff_of(asked).statistic == "quantile":
            values[cell] = recursion.quantile_at(states[k], k, asked.probability[cell])
        else:
            values[cell] = recursion.survival_at(states[k], k, asked.y[[cell]])[0]
    return values
