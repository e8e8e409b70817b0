"""The solver for the loss over a horizon."""

from __future__ import annotations

import numpy as np

from ruinlab import Cost, Problem, Solution, Solver, UndefinedError
from ruinlab.plugins._loss.exponent import Losses, amounts, occupation
from ruinlab.plugins._loss.measures import Measure
from ruinlab.plugins._shared.accuracy import Accuracy
from ruinlab.plugins._transform.rows import flat
from ruinlab.plugins.solvers._common import LOSSES, Tolerance, is_controlled, not_phase_type


class Loss(Solver):
    """The law of the loss up to a horizon, by inverting its transform, for any claim law and any number of claims.

    `tolerance` is relative, and by default 1e-5.
    """

    solver = "loss"
    priority = 69
    splits_regimes = True
    quantities = LOSSES
    meanings = {"tolerance": "The relative error that is accepted"}
    tolerance: Tolerance | None = None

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
        process, asked, shape = problem.process, problem.quantity, problem.shape
        if asked.quantity == "expected_profit":
            stays = occupation(process, problem.start_law, asked.t, shape)
            income = (stays * flat(process.premium, shape, 1)).sum(axis=1)
            injected, claimed = (amounts(process, each, stays, shape) for each in (process.injections, process.claims))
            found = Solution(income + injected - claimed).failing(np.isinf(injected + claimed), _ENDLESS)
        else:
            losses, accuracy = (
                Losses(process, shape, flat(problem.start_law, shape, 1), flat(asked.t, shape)),
                Accuracy(self.tolerance),
            )
            argument = flat(asked.x if asked.quantity == "loss_survival" else asked.probability, shape)
            endless = (
                np.isinf(losses.outgo) if asked.quantity == "tail_value_at_risk" else np.zeros(len(argument), bool)
            )
            found, met = Measure(losses, asked.quantity, argument, accuracy).solve(~endless)
            found = accuracy.judged(self.solver, found.failing(endless, _ENDLESS), met | endless)
        return found.reshaped(lambda values: np.broadcast_to(values, np.prod(shape, dtype=int)).reshape(shape))


_ENDLESS = UndefinedError(
    "the expectation is infinite, as the claims have no finite mean; cap them with a retained law"
)
