"""Regimes that never reach each other: the closed classes of the chain, each of which is a model of its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ruinlab import Jumps, Model, Problem, RiskModel, Solution, SurplusProcess
from ruinlab.toolkit import Array, reachable


def closed_classes(process: SurplusProcess) -> list[Array]:
    """Masks of the regimes that reach each other and no others, by the changes that any model of the batch has."""
    count = process.regime_count
    reach = reachable(np.abs(process.regime_generator).reshape(count, count, -1).sum(axis=-1))
    return list(np.unique(reach[(reach <= reach.T).all(axis=1)], axis=0))


def restricted(process: SurplusProcess, regimes: Array) -> SurplusProcess:
    """The process within a closed class, apart from any rules that differ by regime."""

    def within(streams: tuple[Jumps, ...]) -> tuple[Jumps, ...]:
        return tuple(
            Jumps(each.rates[regimes], each.to[regimes], each.size) for each in streams if each.rates[regimes].any()
        )

    return replace(
        process,
        premium=process.premium[regimes],
        volatility=process.volatility[regimes],
        switching=process.switching[regimes][:, regimes],
        initial=process.initial[regimes],
        claims=within(process.claims),
        injections=within(process.injections),
    )


class _Class(RiskModel):
    kind = "class of regimes"
    base: Model
    regimes: tuple[bool, ...]

    def process(self) -> SurplusProcess:
        return restricted(Problem(self.base, None, (1,) * self.batch_ndim).process, np.array(self.regimes))


def falls_apart(process: SurplusProcess) -> bool:
    """Whether it is several models side by side, each with claims and one long-run law."""
    classes = closed_classes(process) if np.isnan(process.stationary).any() else []
    parts = [restricted(process, each) for each in classes]
    sound = all(each.claims and not np.isnan(each.stationary).any() for each in parts)
    return len(classes) > 1 and bool(np.any(classes, axis=0).all()) and sound


def by_class(problem: Problem, solve: Callable[[Problem], Solution]) -> Solution:
    """An expectation for a process that `falls_apart`: the mean over its classes, by the chance of starting in each."""
    total = Solution(0.0, 0.0)
    for at, regimes in enumerate(closed_classes(problem.process)):
        start = problem.start_law[regimes]
        if not (weight := start.sum(axis=0)).any():
            continue
        found = solve(
            replace(
                problem,
                model=_Class.model_construct(base=problem.model, regimes=tuple(regimes.tolist())),
                start=np.where(weight > 0, start / weight, 1 / len(start)),
                end=None if problem.end is None else problem.end[regimes],
                shared=problem.shared.setdefault((_Class, at), {}),
                target=None,
            )
        )
        values, error = (np.where(weight > 0, weight * each, 0.0) for each in (found.values, found.error))
        total = replace(total, values=total.values + values, error=total.error + error)
        for failure in found.failures:
            total = total.failing(failure.cells & (weight > 0), failure.error)
    return total
