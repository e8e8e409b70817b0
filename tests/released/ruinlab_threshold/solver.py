"""A solver for one model at a time, which joins two classical models at the threshold."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev

import ruinlab as rl

_DEGREE = 40


def _penalty(asked: Any, cell: int) -> Callable[..., Any]:
    if asked.quantity == "gerber_shiu":
        return lambda x, y: asked.penalty(x, y)
    if asked.quantity == "deficit_moment":
        return lambda x, y: y ** asked.order[cell]
    return lambda x, y: 0 * y + (asked.quantity != "expected_dividends")


class Threshold(rl.OneModelSolver):
    """Below the level the surplus is the base model; above it, the base with a smaller premium, until it falls back."""

    solver = "threshold"
    quantities = frozenset(
        {"ruin_probability", "ruin_time_transform", "deficit_moment", "gerber_shiu", "expected_dividends"}
    )

    def refusal(self, problem: rl.Problem) -> str | None:
        asked = problem.quantity
        if problem.model.kind != "threshold_dividends":
            return "the model has no threshold dividends"
        if np.isfinite(getattr(asked, "t", np.inf)).any() or getattr(asked, "cause", "any") == "creeping":
            return "it covers neither a finite horizon nor creeping"
        if asked.quantity == "expected_dividends" and np.any(asked.delta == 0):
            return "its dividends need a positive delta"
        return None

    def cost(self, problem: rl.Problem) -> rl.Cost:
        return rl.Cost(seconds_per_cell=0.5)

    def solve_one(self, problem: rl.Problem) -> rl.Solution:
        asked = problem.quantity
        deltas = getattr(asked, "delta", np.zeros(problem.shape))
        pays = asked.quantity == "expected_dividends"
        found = [
            _value(problem.model, asked.u[at], deltas[at], _penalty(asked, at), pays) for at in range(problem.shape[0])
        ]
        return rl.Solution(*np.transpose(found))


def _value(model: Any, u: float, delta: float, penalty: Callable[..., Any], pays: bool) -> tuple[float, float]:
    """The expected discounted penalty, plus the dividends if it `pays`; and an estimate of the error."""
    level, base = model.level, model.base
    slower = base.model_copy(
        update={"premium": base.process().premium.item() - model.rate, "loading": None, "reinsurer_loading": None}
    )
    errors = []

    def ask(of: rl.RiskModel, quantity: str, **arguments: Any) -> Any:
        result = rl.evaluate(of, quantity, delta=delta, **arguments)
        errors.append(result.attrs.get("error_estimate", 0.0))
        return result.values

    def below(quantity: str, **arguments: Any) -> Chebyshev:
        curve = Chebyshev.interpolate(lambda at: ask(base, quantity, u=at, **arguments), _DEGREE, [0, level])
        errors.append(np.abs(curve.coef[-4:]).sum())
        return curve

    # Below the level, the value is `early` plus the chance of reaching the level times the value there.
    reach, free = below("reach_before_ruin", b=level), below("gerber_shiu", penalty=penalty)
    early = free - reach * free(level)

    def after_fall(curve: Chebyshev, ruined: Callable[..., Any]) -> Any:
        def payoff(x: Any, y: Any) -> Any:
            return np.where(y <= level, curve(np.maximum(level - y, 0)), ruined(x + level, np.maximum(y - level, 0)))

        return ask(slower, "gerber_shiu", u=[0, max(u - level, 0)], penalty=payoff)

    paid = model.rate / delta * (1 - ask(slower, "ruin_time_transform", u=[0, max(u - level, 0)])) if pays else 0
    settled, returned = paid + after_fall(early, penalty), after_fall(reach, lambda x, y: 0.0)
    at_level = settled[0] / (1 - returned[0])
    value = early(u) + reach(u) * at_level if u <= level else settled[1] + returned[1] * at_level
    return float(value), sum(errors) * (1 + abs(at_level)) / (1 - returned[0])
