"""The solver for the loss over a horizon."""

from __future__ import annotations

import numpy as np

from ruinlab import Cost, Problem, Solution, UndefinedError
from ruinlab.plugins._laplace.rows import flat
from ruinlab.plugins._loss.exponent import Losses
from ruinlab.plugins._loss.measures import Measure
from ruinlab.plugins.solvers._common import LOSSES, Tolerant, is_controlled, not_phase_type


class Loss(Tolerant):
    """The law of the loss up to a horizon, by inverting its transform, for any claim law and any number of claims.

    `tolerance` is relative, and by default 1e-5.
    """

    solver = "loss"
    priority = 69
    splits_regimes = True
    quantities = LOSSES

    def refusal(self, problem: Problem) -> str | None:
        exact = problem.quantity.quantity == "expected_profit"
        return is_controlled(problem) or (None if exact else not_phase_type(problem.process.injections))

    def estimates_error(self, problem: Problem) -> bool:
        return bool(problem.quantity.quantity != "expected_profit")

    def cost(self, problem: Problem) -> Cost:
        size = problem.process.regime_count**2
        return (
            Cost(1e-5, 1e-6, 1e3, 200 * size)
            if not self.estimates_error(problem)
            else Cost(5e-4, 5e-4 * size, 1e5, 2e4 * size)
        )

    def solve(self, problem: Problem) -> Solution:
        asked, shape = problem.quantity, problem.shape
        losses = Losses(problem.process, shape, flat(problem.start_law, shape, 1), flat(asked.t, shape))
        if asked.quantity == "expected_profit":
            profit = losses.income - losses.outgo
            found = Solution(profit).failing(~np.isfinite(profit), _ENDLESS)
        else:
            accuracy = self.accuracy()
            argument = flat(asked.x if asked.quantity == "loss_survival" else asked.probability, shape)
            endless = np.zeros(len(argument), bool)
            if asked.quantity == "tail_value_at_risk":
                endless = np.isinf(losses.outgo)
            found, met = Measure(losses, asked.quantity, argument, accuracy).solve((~endless).nonzero()[0])
            found = accuracy.judged(self.solver, found.failing(endless, _ENDLESS), met | endless)
        return found.reshaped(lambda values: values.reshape(shape))


_ENDLESS = UndefinedError(
    "the expectation is infinite, as the claims have no finite mean; cap them with a retained law"
)
