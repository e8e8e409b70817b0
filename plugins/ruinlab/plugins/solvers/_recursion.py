"""The solver for plans."""

from __future__ import annotations

import numpy as np

from ruinlab import Cost, OneModelSolver, Problem, Solution
from ruinlab.plugins._plan.periods import Periods, first_regime
from ruinlab.plugins._plan.solving import Cells
from ruinlab.plugins._shared.asked import discount_of
from ruinlab.plugins._shared.groups import alike
from ruinlab.plugins._shared.payoff import payoff_of
from ruinlab.plugins.models import Plan
from ruinlab.plugins.models._annual import treaty_of
from ruinlab.plugins.solvers._common import Tolerant, why_no_plan
from ruinlab.plugins.solvers._loss import Loss, why_no_book
from ruinlab.plugins.solvers._treaty import why_no_net_loss, why_no_treaty
from ruinlab.toolkit import Mixture

_MOST_REGIMES = 12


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
            found[:, index] = Cells(
                periods, part.quantity, start[:, index], closes[index], part.target, problem.shared
            ).solve()
        return self.accuracy().judged(self.solver, Solution(found[0], found[1]), found[1] <= found[2])
