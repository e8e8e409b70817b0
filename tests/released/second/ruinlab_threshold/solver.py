"""A solver written for one model at a time, and one that is a built-in under another name."""

from typing import Any

import numpy as np

import ruinlab as rl
from ruinlab.plugins.solvers import Galerkin


class Tax(rl.OneModelSolver):
    """The tax identity of Albrecher and Hipp: the chance of survival is the untaxed one to the power 1 / (1 - rate)."""

    solver = "tax"
    quantities = frozenset({"ruin_probability"})

    def refusal(self, problem: rl.Problem) -> str | None:
        if problem.model.kind != "loss_carry_forward_tax":
            return "the model pays no tax"
        if np.isfinite(problem.quantity.t).any() or problem.quantity.cause != "any":
            return "the identity holds for ruin at any time and by any cause"
        return None

    def solve_one(self, problem: rl.Problem) -> rl.Solution:
        model: Any = problem.model
        levels, which = np.unique(problem.quantity.u, return_inverse=True)
        untaxed, power = rl.evaluate(model.base, "ruin_probability", u=levels), 1 / (1 - model.rate)
        error = power * untaxed.attrs.get("error_estimate", 0.0)
        return rl.Solution(-np.expm1(power * np.log1p(-untaxed.values[which])), error)


class Threshold(Galerkin):
    """The built-in method for bands, for threshold dividends alone."""

    solver = "threshold"
    automatic = "never"

    def refusal(self, problem: rl.Problem) -> str | None:
        return super().refusal(problem) if problem.model.kind == "threshold_dividends" else "it has no threshold"
