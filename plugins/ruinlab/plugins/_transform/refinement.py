"""A formula in transforms, inverted with as many terms as each cell needs.

A value is a double sum: over the nodes in money (`series`), and over the discounts of a `Contour` in time. A formula
carries the errors of the first sum along, as the variants of `query`. `refine` then lessens the largest error:

- of the series in money or in time, by more terms;
- of rounding, by a tilt if the tail is light, which inverts exp(R u) f(u) in place of a tiny f(u);
- of rounding otherwise, by a longer period, which amplifies it less.

The method is that of Choudhury, Lucantoni and Whitt (1994) for transforms in two variables.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ruinlab import AccuracyError, Solution
from ruinlab.plugins._laplace.kinks import ripple_in_time
from ruinlab.plugins._transform.contours import ROWS, Bromwich, Contour, Discounted
from ruinlab.plugins._transform.query import ALIASED, BEST, CUT, CUT_TOO, KINKED, ROUNDED, Plan, Query
from ruinlab.plugins._transform.tilt import decay_rate
from ruinlab.toolkit import (
    EPSILON,
    SADDLE_DISCOUNTS,
    TELLS_APART,
    Accuracy,
    Array,
    ErrorBudget,
    pulse,
    refine,
    saddle_damping,
)

# query -> [variant, cell, node]
Formula = Callable[[Query], Array]

# The lengths of the series. The first of each serves only a tolerance of _LOOSE or more.
_MONEY_TERMS = (20, 40, 80, 160, 320, 640, 1280, 2560, 5120, 10240)
_TIME_TERMS = (16, 24, 48, 128, 256, 512, 1024, 2048)
_LOOSE = 1e-3
# The period is doubled at most so often. Each time that needs twice the terms, beginning with twice these.
_MOST_STRETCH, _TERMS_TO_STRETCH = 3, 160
# Kinks that so many terms in time cannot tell apart are left to another solver.
_FAIR = 128
# In entries of matrices, for one cell.
_MOST_WORK = 5e7
# Fewer would fit the cache better, but then threads spend their time handing over the GIL.
_ENTRIES_AT_ONCE, _NODES_AT_ONCE = 1_200_000, 64
# The error is this many times the root mean square of the rounding. Under a barrier, the rounding of a nearly singular
# system can add up over the nodes; that margin is fitted to the worst of about 500 disguised books.
_ROUNDING_MARGIN, _MARGIN_UNDER_A_BARRIER = 3.0, 7.0
# The profiles of the laws are good to this share of a value: three times the tolerance of their fit.
_FIT = 3e-11
# No damping aims at a smaller alias than this, since it would amplify rounding by more.
_LEAST_ALIAS = 1e-12


class Effort(NamedTuple):
    """The numbers of terms, how often the period in money is doubled, and whether the function is tilted."""

    money_terms: int
    time_terms: int
    stretch: int = 0
    tilted: bool = False


def _following(terms: int, choices: tuple[int, ...], most: float = np.inf) -> int:
    return next((each for each in choices if terms < each <= most), terms)


@dataclass(frozen=True)
class Task:
    """A formula and its accuracy. An error up to `floor` is accepted however small the value.

    `alias` and `degree` are as in `Plan`. A formula is `linear` if, without a barrier, it only inverts one transform.
    """

    formula: Formula
    accuracy: Accuracy
    floor: Any = 0.0
    alias: float = 30.0
    degree: int = 0
    most_terms: int = _MONEY_TERMS[-1]
    linear: bool = False

    def discounted(self, query: Query, name: str = "discount") -> Solution:
        """At the real discount that the query has under this `name`."""
        return self.refined(query, Discounted(name), self.accuracy.relative)

    def within(self, query: Query, cumulative: bool = True) -> Solution:
        """At the query's finite and positive `t`."""
        tolerance, floor = self.accuracy.in_time, self.accuracy.floor_in_time
        damping = math.log(3 / max(floor, _LEAST_ALIAS))
        size = query.cells.get("unit", 1.0) if cumulative else 10 / query["t"]
        dampings, allowed = np.full(len(query), damping), floor * size
        if query.rare and cumulative:
            dampings, size = saddle_damping(self._on_real_axis(query), damping)
            allowed = floor * size
        contour = Bromwich(cumulative, _TIME_TERMS[tolerance < _LOOSE :])
        task = replace(self, floor=allowed)
        return task.refined(query.given(damping=dampings), contour, tolerance, math.exp(-damping) * size)

    def _on_real_axis(self, query: Query) -> Array:
        """[discount, cell]: an upper bound of the transform in time at SADDLE_DISCOUNTS / t."""
        rows = query.take(np.tile(np.arange(len(query)), len(SADDLE_DISCOUNTS)))
        rows = rows.given(node=np.outer(SADDLE_DISCOUNTS, 1 / query["t"]).ravel(), target=np.full(len(rows), np.nan))
        found = replace(self, accuracy=Accuracy(1e-2), floor=0.0, most_terms=320).discounted(rows, "node")
        return np.reshape(np.nan_to_num(np.abs(found.values) + found.error, nan=np.inf), (-1, len(query)))

    def refined(self, query: Query, contour: Contour, tolerance: float, aliased: Any = 0.0) -> Solution:
        """With the error `aliased` from the series in time. Cells with a `target` need only be told from it."""
        book, timed, zeros = query.book, isinstance(contour, Bromwich), np.zeros(len(query))
        damping = math.log(8 * self.alias / max(tolerance, _LEAST_ALIAS))
        plan, query = Plan(0, damping, self.alias, 0, self.degree, timed), query.given(tilt=zeros.copy())
        floor, aliased = self.floor + zeros, aliased + zeros

        @cache
        def ripple(terms: int) -> Array:
            return ripple_in_time(book, query["model"], query["t"], terms) if timed else zeros

        # A tilt costs a deeper look at the laws, which a horizon needs only for a rare event.
        may_tilt, loose = query.rare or not timed, tolerance >= _LOOSE

        def measure(effort: Effort, rows: Array) -> tuple[Array, ErrorBudget]:
            part = replace(query.take(rows), plan=plan.harder(effort.money_terms, effort.stretch))
            part = replace(part, book=book.deepened) if effort.tilted else part
            values, errors, change = self._sums(part, contour, effort.time_terms)
            now, lasting = (ripple(each)[rows] * change for each in (effort.time_terms, max(effort.time_terms, _FAIR)))
            fit = _FIT * np.abs(values) + lasting
            return values, replace(errors, time=errors.time + now - lasting, aliasing=aliased[rows], fit=fit)

        def harder(effort: Effort, rows: Array, values: Array, errors: ErrorBudget) -> Iterator[tuple[Effort, Array]]:
            allowed = np.maximum(tolerance * np.abs(values), floor[rows])
            if "target" in query.cells:
                allowed = np.fmax(allowed, np.abs(values - query["target"][rows]) / TELLS_APART)
            if np.all(errors.total <= allowed):
                return
            wanting = errors.wanting(allowed)
            # The differences between windows hold rounding too, which more terms only add to.
            in_money, in_time = (
                wanting.money & (errors.money > errors.rounding),
                wanting.time & (errors.time > errors.rounding),
            )
            noisy = wanting.rounding | ((errors.total > allowed) & ~in_money & ~in_time & (errors.lasting < allowed))
            if may_tilt and not effort.tilted:
                noisy |= ~np.isfinite(errors.total)
                query["tilt"][rows[noisy]] = _decay_rates(query.take(rows[noisy]), contour)
                yield effort._replace(tilted=True), (tilted := query["tilt"][rows] > 0)
                in_money, in_time, noisy = in_money & ~tilted, in_time & ~tilted, noisy & ~tilted
            wishes = np.array([in_money, in_time, noisy])
            for wish in np.unique(wishes[:, wishes.any(axis=0)], axis=1).T:
                yield self._harder(effort, contour, book.size, *wish), (wishes == wish[:, None]).all(axis=0)

        first, rough = (
            Effort(_MONEY_TERMS[not loose], contour.terms[0]),
            book.rough[query["model"]],
        )
        values, error = refine(~rough, first, measure, harder)
        cause = AccuracyError("solver: transform cannot follow this claim law, whose survival function is too rough")
        met = error <= np.maximum(tolerance * np.abs(values), floor)
        return self.accuracy.judged("transform", Solution(values, error).failing(rough, cause), met)

    def _harder(self, now: Effort, contour: Contour, states: int, in_money: bool, in_time: bool, noisy: bool) -> Effort:
        """With more terms, or a longer period, which needs a long series; or the same if that is too much work."""
        money_terms = _following(now.money_terms, _MONEY_TERMS, self.most_terms) if in_money else now.money_terms
        time_terms = _following(now.time_terms, contour.terms) if in_time else now.time_terms
        stretch = min(now.stretch + int(noisy), _MOST_STRETCH)
        if stretch > now.stretch:
            money_terms = max(money_terms, min(_TERMS_TO_STRETCH << stretch, self.most_terms))
        too_much = 2 * money_terms * time_terms * states**2 > _MOST_WORK
        return now if too_much else Effort(money_terms, time_terms, stretch, now.tilted)

    def _sums(self, query: Query, contour: Contour, terms: int) -> tuple[Array, ErrorBudget, Array]:
        """The values, their errors, and the rate at which they change with time."""
        entries = 2 * query.plan.terms * query.book.size**2
        nodes = int(np.clip(2 ** int(math.log2(max(1, _ENTRIES_AT_ONCE // entries))), 1, _NODES_AT_ONCE))
        step, order = (
            max(1, _ENTRIES_AT_ONCE // (entries * min(terms, nodes))),
            np.argsort(query["model"], kind="stable"),
        )
        if self.linear and query.plan.timed and "barrier" not in query.cells and query["u"].all():
            # That leaves a table so small that a search can keep it.
            query = replace(query, plan=replace(query.plan, summed=terms))
        # [variant of the sum in money, row of the contour's weights, cell]
        sums, noise = np.zeros((ROUNDED + 1, ROWS, len(query))), np.zeros(len(query))
        for rows in (order[first : first + step] for first in range(0, len(query), step)):
            part = query.take(rows)
            delta, weights = contour.nodes(part, terms)
            for some in (slice(at, at + nodes) for at in range(0, terms, nodes)):
                pulse()
                found = self.formula(part.given(delta=delta[:, some], weights=weights[..., some]))
                left = np.eye(ROWS)[None] if query.plan.summed else weights[..., some]
                sums[..., rows] += (left @ np.moveaxis(found, 0, -1)).real.T
                rounded = np.abs(found[ROUNDED] - found[BEST]) + EPSILON * np.abs(found[BEST])
                noise[rows] = np.hypot(noise[rows], np.hypot.reduce(np.abs(left[:, 0]) * rounded, axis=1))
        (values, cut, cut_too, change), moved = sums[BEST], sums[:, 0] - sums[BEST, 0]
        margin = _MARGIN_UNDER_A_BARRIER if "barrier" in query.cells else _ROUNDING_MARGIN
        errors = ErrorBudget(
            money=np.hypot(moved[CUT], moved[CUT_TOO]) + np.abs(moved[KINKED]),
            time=np.hypot(cut, cut_too),
            rounding=margin * noise + np.abs(moved[ALIASED]),
        )
        return values, errors, np.abs(change)


def _decay_rates(query: Query, contour: Contour) -> Array:
    """The rate at which each cell's function falls with u, at the real part of its discounts; 0 for a heavy tail."""
    if not len(query):
        return np.zeros(0)
    pairs, which = np.unique(query["model"] + 1j * contour.real_part(query), return_inverse=True)
    return np.asarray(decay_rate(query.book.deepened, pairs.real.astype(int), pairs.imag)[which])
