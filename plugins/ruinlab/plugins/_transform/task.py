"""A formula in transforms, and the accuracy that it owes: at one discount, within a horizon, or on any contour."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ruinlab import AccuracyError, Solution
from ruinlab.plugins._transform.contours import Bromwich, Contour, Discounted
from ruinlab.plugins._transform.query import Query, Resolution
from ruinlab.plugins._transform.refinement import Effort, Refinement
from ruinlab.plugins._transform.sums import Formula, is_one_table, suits_the_kernel, summed
from ruinlab.toolkit import SADDLE_DISCOUNTS, Accuracy, Array, refine, saddle_damping

# The lengths of the series. The first of each serves only a tolerance of _LOOSE or more.
_MONEY_TERMS = (20, 40, 80, 160, 320, 640, 1280, 2560, 5120, 10240)
_TIME_TERMS = (16, 24, 48, 128, 256, 512, 1024, 2048, 4096)
_LOOSE = 1e-3
_TRUNCATED = (Effort(40, 24), Effort(80, 48), Effort(320, 48, stretch=1))
# The aliases in time and in money take a third and an eighth of the error allowed. No damping aims at less than the
# last, since it would amplify rounding by more.
_SHARES_IN_TIME, _SHARES_IN_MONEY, _LEAST_ALIAS = 3, 8, 1e-12
# In entries of K, for one cell.
_MOST_WORK, _MOST_COMPILED_WORK = 5e7, 1e9
# A barrier takes four inversions, with a column for each state. Beyond this, `galerkin` is faster.
_MOST_WORK_UNDER_A_BARRIER = 4e6
# A density is taken to be at most this over t.
_PEAK = 10
# A saddle point needs two digits of the transform, which this many terms give.
_FOR_SADDLE, _TERMS_FOR_SADDLE = Accuracy(1e-2), 320


def _is_classical(query: Query) -> bool:
    """The kernel knows nothing of diffusion, of the ripple between atoms, or of the tilt for a rare ruin."""
    book = query.book
    return book.is_many_of_one_state and not (
        book.diffusive.any() or query.rare or book.claims[0].atoms[0].shape[1] > 1
    )


@dataclass(frozen=True)
class Task:
    """An error up to `floor` is accepted however small the value. `alias` and `degree` are as in `Resolution`.

    A formula is `linear` if, without a barrier, it only inverts one transform. It is `classical` if that is the
    chance of any ruin.
    """

    formula: Formula
    accuracy: Accuracy
    floor: Any = 0.0
    alias: float = 30.0
    degree: int = 0
    most_terms: int = _MONEY_TERMS[-1]
    linear: bool = False
    classical: bool = False

    def discounted(self, query: Query, name: str = "discount") -> Solution:
        """At the real discount that the query has under this `name`."""
        return self.refined(query, Discounted(name), self.accuracy.relative)

    def within(self, query: Query, cumulative: bool = True) -> Solution:
        """At the query's finite and positive `t`."""
        return self._settled(self._in_time(query, cumulative))

    def truncated(self, query: Query, step: int) -> tuple[Array, Array]:
        """As `within`, but for one fixed effort: the values followed by their `cuts`, and their other errors."""
        found = replace(self, classical=False)._in_time(query, True).summed(_TRUNCATED[step], np.arange(len(query)))
        others = found.errors.total - np.hypot(*found.cuts[:2]) - np.hypot(*found.cuts[2:])
        return np.vstack([found.values, found.cuts]), np.where(query.book.rough[query["model"]], np.inf, np.abs(others))

    def _in_time(self, query: Query, cumulative: bool) -> Refinement:
        tolerance, floor = self.accuracy.in_time, self.accuracy.floor_in_time
        damping = math.log(_SHARES_IN_TIME / max(floor, _LEAST_ALIAS))
        dampings, size = (
            np.full(len(query), damping),
            query.cells.get("unit", 1.0) if cumulative else _PEAK / query["t"],
        )
        if query.rare and cumulative:
            dampings, size = saddle_damping(self._on_real_axis(query), damping)
        contour, task = Bromwich(cumulative, _TIME_TERMS[tolerance < _LOOSE :]), replace(self, floor=floor * size)
        return task._steps(query.given(damping=dampings), contour, tolerance, math.exp(-damping) * size)

    def _on_real_axis(self, query: Query) -> Array:
        """[discount, cell]: an upper bound of the transform in time at SADDLE_DISCOUNTS / t."""
        rows = query.take(np.tile(np.arange(len(query)), len(SADDLE_DISCOUNTS)))
        rows = rows.given(node=np.outer(SADDLE_DISCOUNTS, 1 / query["t"]).ravel(), target=np.full(len(rows), np.nan))
        found = replace(self, accuracy=_FOR_SADDLE, floor=0.0, most_terms=_TERMS_FOR_SADDLE).discounted(rows, "node")
        return np.reshape(np.nan_to_num(np.abs(found.values) + found.error, nan=np.inf), (-1, len(query)))

    def refined(self, query: Query, contour: Contour, tolerance: float, aliased: Any = 0.0) -> Solution:
        """With the error `aliased` from the series in time. Cells with a `target` need only be told from it."""
        return self._settled(self._steps(query, contour, tolerance, aliased))

    def _steps(self, query: Query, contour: Contour, tolerance: float, aliased: Any) -> Refinement:
        zeros = np.zeros(len(query))
        damping = math.log(_SHARES_IN_MONEY * self.alias / max(tolerance, _LEAST_ALIAS))
        resolution = Resolution(0, damping, self.alias, 0, self.degree, timed=isinstance(contour, Bromwich))
        query = replace(query.given(tilt=zeros.copy()), resolution=resolution)
        terms = tuple(each for each in _MONEY_TERMS[tolerance < _LOOSE :] if each <= self.most_terms)
        sums = partial(summed, self.formula, linear=self.linear)
        work = _MOST_COMPILED_WORK if is_one_table(query, self.linear) and suits_the_kernel(query) else _MOST_WORK
        work = _MOST_WORK_UNDER_A_BARRIER if "barrier" in query.cells else work
        classical = self.classical and is_one_table(query, self.linear) and _is_classical(query)
        return Refinement(query, contour, sums, terms, tolerance, self.floor + zeros, aliased + zeros, work, classical)

    def _settled(self, steps: Refinement) -> Solution:
        rough = steps.query.book.rough[steps.query["model"]]
        first = Effort(steps.money_terms[0], steps.contour.terms[0])
        values, error = refine(~rough, first, steps.measure, steps.harder)
        cause = AccuracyError("solver: transform cannot follow this claim law, whose survival function is too rough")
        met = error <= np.maximum(steps.tolerance * np.abs(values), steps.floor)
        found = Solution(values, error, _crossing=tuple(steps.crossing) if steps.classical else ())
        return self.accuracy.judged("transform", found.failing(rough, cause), met)
