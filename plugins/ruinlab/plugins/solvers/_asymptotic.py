"""Approximations for a large initial surplus."""

from __future__ import annotations

from functools import reduce

import numpy as np

from ruinlab import OneModelSolver, Problem, Solution, UnsupportedError
from ruinlab.plugins._mesh.equations.sources import Source
from ruinlab.plugins._mesh.question import MeshQuestion
from ruinlab.plugins._shared.asked import cause_of, discount_of, has_horizon
from ruinlab.plugins._shared.groups import groups
from ruinlab.plugins._shared.lundberg_exponent import lundberg_exponent
from ruinlab.plugins.solvers._common import has_no_ruin_level, not_phase_type
from ruinlab.plugins.solvers._mesh_solver import mesh_refusal
from ruinlab.toolkit import Array, integrate_beyond

_FAR = np.array([1e-40, 1e-80])


class Asymptotic(OneModelSolver):
    """The leading term as u grows, with no bound on its error.

    For heavy tails it is Theorem 3 of Zhang, Yang and Yang: ruin by one big claim. For light tails it is the
    Cramer-Lundberg approximation.
    """

    solver = "asymptotic"
    priority = 20
    automatic = "never"
    splits_regimes = True
    quantities = frozenset({"ruin_probability", "ruin_time_transform", "deficit_survival", "gerber_shiu"})

    def refusal(self, problem: Problem) -> str | None:
        process, asked = problem.process, problem.quantity
        if process.barrier is not None or has_horizon(asked):
            return "it covers neither a barrier nor a finite horizon"
        if not ((process.premium > 0) | (process.volatility > 0)).all():
            return "a regime has neither a positive premium nor a volatility"
        if np.any((process.drift <= 0) & (discount_of(asked) == 0)):
            return "it assumes a profit in the long run"
        heavy = reduce(np.logical_or, (each.size.tail_rate() == 0 for each in process.claims), np.False_)
        if process.debit_rate is not None and (not np.all(heavy) or process.volatility.any()):
            return "under debit interest it assumes heavy-tailed claims and no diffusion"
        if np.any(heavy) and cause_of(asked) == "creeping":
            return "creeping is of a smaller order than its leading term for heavy tails"
        return has_no_ruin_level(problem) or not_phase_type(process.injections) or mesh_refusal(problem)

    def solve_one(self, problem: Problem) -> Solution:
        heavy = any(each.size.tail_rate() == 0 for each in problem.process.claims if each.rates.any())
        formula, name = (_one_big_claim, "one big claim") if heavy else (_cramer_lundberg, "Cramer-Lundberg")
        parts = ((index, Solution(formula(MeshQuestion(part, 1e-7)))) for index, part in groups(problem, "u"))
        values = np.clip(Solution.gather(problem.shape, parts).values, *problem.quantity.bounds)
        return Solution(values, notes={"approximation": f"{name}: the leading term for large u, with no error bound"})


def _one_big_claim(question: MeshQuestion) -> Array:
    """(a): a big claim's payoff, discounted over the regimes; (b): its integral over the level, over the drift."""
    problem, process, delta = question.problem, question.problem.process, discount_of(question.asked)
    levels = question.u + question.depth
    endings = [float(each.to[:, 0] @ problem.end_weights[:, 0]) for each in process.claims]
    _check_assumptions(question, endings)
    if delta > 0:
        times = np.linalg.solve(
            (delta * np.eye(process.regime_count) - process.regime_generator[..., 0]).T, problem.start_law
        )
        payoffs = [source.function(levels) for source in question.sources if source.function]
    else:
        times = process.stationary / process.drift
        payoffs = [_integral_above(source, levels) for source in question.sources]
    terms = zip(process.claims, endings, payoffs, strict=True)
    return np.asarray(sum((times * each.rates).sum(axis=0) * ending * paid for each, ending, paid in terms))


def _integral_above(source: Source, levels: Array) -> Array:
    function = source.function
    assert function is not None
    return integrate_beyond(lambda at, x: function(levels[at] + x), len(levels), source.extent, 1e-9)[0]


def _check_assumptions(question: MeshQuestion, endings: list[float]) -> None:
    """Far out, the payoff must be a positive and finite multiple of the heaviest tail (kappa in the paper)."""
    laws = [each.size for each in question.problem.process.claims]
    rates = [
        float((question.problem.process.stationary * each.rates).sum()) for each in question.problem.process.claims
    ]
    far = np.max([law.inverse_survival(_FAR) for law, rate in zip(laws, rates, strict=True) if rate], axis=0)
    tail = sum(rate * law.survival(far) for law, rate in zip(laws, rates, strict=True))
    terms = zip(rates, endings, question.sources, strict=True)
    ratio = (
        np.asarray(sum(rate * ending * source.function(far) for rate, ending, source in terms if source.function))
        / tail
    )
    if not (ratio[1] > 0 and 0.7 < ratio[1] / ratio[0] < 1.4):
        raise UnsupportedError(
            "solver: asymptotic assumes that the expected penalty of a very large claim tends to a positive, finite "
            "limit in every ending regime asked for, and here it does not; use renewal or volterra"
        )


def _cramer_lundberg(question: MeshQuestion) -> Array:
    """The residue of the transform in u at its rightmost pole, minus the Lundberg exponent."""
    delta = discount_of(question.asked)
    ladder, rate = question.ladder(delta), lundberg_exponent(question.problem.process, delta)
    forcing, r = question.forcing(ladder), ladder.fluid.rising
    signs = np.where(np.arange(len(ladder.rates)) < r, 1.0, -1.0)

    def matrix(at: float) -> Array:
        moments = np.array([1 + at * each.size.tail_transform(at) for each in ladder.fluid.claims])
        result = ladder.rates - at * np.diag(signs)
        result[:r] += ladder.claim_rates * moments @ ladder.entries
        return np.asarray(result)

    left, _, right = np.linalg.svd(matrix(rate))
    step = 1e-5 * min(
        rate, *(float(each.size.tail_rate()) - rate for each in ladder.fluid.claims if each.rates.any()), np.inf
    )
    slope = left[:, -1] @ (matrix(rate - step) - matrix(rate + step)) @ right[-1] / (2 * step)
    paid = sum(
        (ladder.beyond(source, 0.0)[0] - _grown(source, rate) * np.eye(r)) @ columns
        for source, columns in forcing.terms
    )
    at_zero = np.concatenate([paid + ladder.returns @ forcing.creeping, -forcing.creeping])[:, 0]
    return np.asarray(right[-1] @ question.starts * (left[:, -1] @ at_zero / slope) * np.exp(-rate * question.u))


def _grown(source: Source, rate: float) -> float:
    """The integral of exp(rate v) source(v)."""
    function = source.function
    if function is None:
        return 0.0

    def integrand(_: Array, v: Array) -> Array:
        values = function(v)
        return np.asarray(np.sign(values) * np.exp(rate * v + np.log(np.abs(values))))

    return float(integrate_beyond(integrand, 1, source.extent, 1e-10, source.breaks)[0][0])
