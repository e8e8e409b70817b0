"""Splitting a problem by what a method cannot vary at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ruinlab import Problem, Solution
from ruinlab.plugins._shared.motions import motions
from ruinlab.toolkit import Array


def alike(keys: Any) -> list[Array]:
    """The positions of the cells that agree in all the `keys` [entry, cell], for each such group."""
    keys = np.asarray(keys)
    if (keys == keys[:, :1]).all():
        return [np.arange(keys.shape[1])]
    which = np.unique(keys, axis=1, return_inverse=True)[1]
    return [np.flatnonzero(which == group) for group in range(which.max() + 1)]


def groups(problem: Problem, *free: str) -> Iterator[tuple[Array, Problem]]:
    """The cells of one model, split so that only the arguments `free` and the start vary; the rest become floats."""
    asked, count = problem.quantity, problem.shape[0]
    names = [name for name, value in asked if isinstance(value, np.ndarray) and name not in free]
    keys = np.array(
        [
            np.zeros(count),
            *(getattr(asked, name) + np.zeros(count) for name in names),
            *(() if problem.end is None else problem.end),
        ]
    )
    for index in alike(keys):
        part = problem if len(index) == count else problem.take(index)
        single = {name: float(getattr(part.quantity, name)[0]) for name in names}
        yield index, replace(part.asking(part.quantity.replace_bound(**single)), shared=problem.shared)


def by_pattern(problem: Problem, pattern: Callable[[Problem], Array], solve: Callable[[Problem], Solution]) -> Solution:
    """Solve apart the cells whose `pattern` [entry, batch] differs."""
    entries = pattern(problem)
    flat = entries.reshape(len(entries), -1)
    if (flat == flat[:, :1]).all():
        return solve(problem)
    if flat.shape[1] > entries.shape[-1]:
        everywhere = np.ones(problem.shape, dtype=bool)
        return Solution.gather(problem.shape, [(everywhere, by_pattern(problem.cells(everywhere), pattern, solve))])

    def part(index: Array) -> tuple[Any, Solution]:
        own = replace(problem.take(index), shared=problem.shared.setdefault(index.tobytes(), {}))
        return (..., index), by_pattern(own, pattern, solve)

    return Solution.gather(problem.shape, map(part, alike(flat)))


def by_motion(problem: Problem, solve: Callable[[Problem], Solution]) -> Solution:
    """Solve apart the models whose regimes move differently: up, down, by diffusion, or not at all."""
    if problem.shape[-1] == 1 and not problem.model.cheap_fields:
        return solve(problem)
    return by_pattern(problem, lambda each: motions(each.process), solve)
