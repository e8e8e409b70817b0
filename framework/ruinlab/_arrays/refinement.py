"""The parts of a numerical error, and the one loop that refines whichever of them is too large."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from ruinlab._arrays.layout import Array

# A part is worth refining if it takes a third of what is allowed, and is not dwarfed by another. Both are choices.
_LARGE_SHARE, _DWARFED = 1 / 3, 1 / 8
_RIVAL = 4

Effort = TypeVar("Effort", bound=Hashable)


@dataclass(frozen=True)
class ErrorBudget:
    """The absolute errors of some values, by their cause. Each is a number, or an array over the cells.

    `money` is the error of the mesh or the series in money, `time` that of ending the series in time, and `cutoff`
    that of ending an endless range of levels. `rounding` includes the aliasing that a longer period would lessen.
    No effort lessens the rest: the `aliasing` that is left, and the `fit` of the claim laws.

    >>> ErrorBudget(money=1e-6, time=1e-9).wanting(allowed=1e-7).money
    np.True_
    """

    money: Any = 0.0
    time: Any = 0.0
    cutoff: Any = 0.0
    rounding: Any = 0.0
    aliasing: Any = 0.0
    fit: Any = 0.0

    @property
    def total(self) -> Any:
        return self.money + self.time + self.cutoff + self.rounding + self.aliasing + self.fit

    @property
    def lasting(self) -> Any:
        return self.aliasing + self.fit

    def take(self, rows: Array) -> ErrorBudget:
        """Of some cells, counted through all the axes."""
        parts = (getattr(self, each.name) for each in fields(self))
        return ErrorBudget(*(np.ravel(each)[rows] if np.ndim(each) else each for each in parts))

    def wanting(self, allowed: Any) -> ErrorBudget:
        """In place of each part that effort can lessen, whether it should be."""
        parts = np.array(np.broadcast_arrays(self.money, self.time, self.cutoff, self.rounding))
        large = (parts > _LARGE_SHARE * (allowed - self.lasting)) & (parts >= _DWARFED * parts.max(axis=0))
        worthwhile = (self.total > allowed) & (self.lasting < np.maximum(allowed, parts.max(axis=0)))
        money, time, cutoff, rounding = large & worthwhile
        return ErrorBudget(money, time, cutoff, rounding, False, False)


def refine(
    cells: Array,
    first: Effort,
    measure: Callable[[Effort, Array], tuple[Array, ErrorBudget]],
    harder: Callable[[Effort, Array, Array, ErrorBudget], Iterable[tuple[Effort, Array]]],
) -> tuple[Array, Array]:
    """The best value found for each cell, and its error. They are NaN and inf outside the mask `cells`.

    `measure(effort, rows)` gives the values of some cells and their errors, beginning with the effort `first`.
    `harder(effort, rows, values, errors)` names the efforts to try next, each with a mask of those rows. Cells that
    come to an equal effort are measured together.

    >>> def measure(terms, rows):
    ...     return np.array([sum(0.5**k for k in range(terms))]), ErrorBudget(money=2 * 0.5**terms)
    >>> def harder(terms, rows, values, errors):
    ...     yield 2 * terms, np.array([errors.total > 1e-9])
    >>> values, error = refine(np.array([True]), 4, measure, harder)
    >>> values.round(8).tolist(), bool(error < 1e-9)
    ([2.0], True)
    """
    values, error = np.full(len(cells), np.nan), np.full(len(cells), np.inf)
    waiting = {first: np.flatnonzero(cells)} if cells.any() else {}
    while waiting:
        rows = waiting.pop(effort := next(iter(waiting)))
        found, budget = measure(effort, rows)
        total = budget.total + np.zeros(len(rows))
        better = total < error[rows]
        if not better.all():
            # Where more effort gains nothing, the scatter of the values is a better guide than the luckiest estimate.
            rival = ~better & (total < _RIVAL * error[rows])
            error[rows[rival]] = np.fmax(error[rows], np.abs(found - values[rows]))[rival]
        values[rows[better]], error[rows[better]] = found[better], total[better]
        for following, chosen in harder(effort, rows, found, budget):
            if chosen.any() and following != effort:
                waiting[following] = np.concatenate([waiting.get(following, rows[:0]), rows[chosen]])
    return values, error


def refine_along(
    efforts: Sequence[Effort],
    cells: Array,
    measure: Callable[[Effort, Array], tuple[Array, ErrorBudget]],
    is_short: Callable[[Effort, Array, Array, ErrorBudget], Any],
) -> tuple[Array, Array]:
    """`refine`, where the rows for which `is_short` holds go on to the next of the `efforts`.

    >>> def measure(terms, rows):
    ...     return np.array([sum(0.5**k for k in range(terms))]), ErrorBudget(money=2 * 0.5**terms)
    >>> refine_along([2, 4, 8], np.array([True]), measure, lambda terms, rows, values, errors: errors.total > 0.2)
    (array([1.875]), array([0.125]))
    """
    following = dict(pairwise(efforts))

    def harder(effort: Effort, rows: Array, values: Array, errors: ErrorBudget) -> Iterable[tuple[Effort, Array]]:
        if effort in following:
            yield following[effort], np.zeros(len(rows), dtype=bool) | is_short(effort, rows, values, errors)

    return refine(cells, efforts[0], measure, harder)


def richardson(values: Sequence[Array], ratio: Any) -> list[Array]:
    """From values on steps that halve, the next column of Romberg's table: an error that falls by `ratio` is removed.

    >>> richardson([np.array(1 + h**2) for h in (1, 0.5, 0.25)], ratio=4)
    [np.float64(1.0), np.float64(1.0)]
    """
    return [fine + (fine - coarse) / (ratio - 1) for coarse, fine in pairwise(values)]
