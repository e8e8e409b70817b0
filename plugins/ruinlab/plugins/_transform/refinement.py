"""Inverting a formula with as many terms as each cell needs.

A value is a double sum (`sums`): over the nodes of a series in money, and over the discounts of a `Contour` in time.
That is the method of Choudhury, Lucantoni and Whitt (1994) for transforms in two variables. Each round lessens a cell's
largest errors:

- of the series in money or in time, by more terms;
- of rounding, by a tilt if the tail is light, which inverts exp(R u) f(u) in place of a tiny f(u);
- of rounding otherwise, by a longer period, which amplifies it less.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ruinlab.plugins._laplace.kinks import ripple_in_time
from ruinlab.plugins._laplace.profile import FIT
from ruinlab.plugins._transform.contours import Contour
from ruinlab.plugins._transform.query import Query
from ruinlab.plugins._transform.sums import Sums
from ruinlab.plugins._transform.tilt import decay_rate
from ruinlab.toolkit import TELLS_APART, Array, ErrorBudget, cached_property

# The period is doubled at most so often. Each time that needs twice the terms, beginning with twice these.
_MOST_STRETCH, _TERMS_TO_STRETCH = 3, 160
# Kinks that so many terms in time cannot tell apart are left to another solver.
_FAIR = 128
# Beyond this, the FFT finds a law's transform much faster than the kernel does.
_LONGEST_IN_A_KERNEL = 2560
# The profiles of the laws are good to this share of a value: three times the tolerance of their fit.
_FIT = 3 * FIT


class Effort(NamedTuple):
    """The numbers of terms, how often the period in money is doubled, and whether the function is tilted."""

    money_terms: int
    time_terms: int
    stretch: int = 0
    tilted: bool = False


def _following(terms: int, choices: tuple[int, ...]) -> int:
    return next((each for each in choices if each > terms), terms)


@dataclass(frozen=True)
class Refinement:
    """The two steps of `refine`, for the cells of a `query`, in which it sets the `tilt`.

    `sums` gives the values of some cells for so many terms in time. A cell owes the relative
    `tolerance` or its `floor`, and has the error `aliased` whatever the effort. It may take `most_work` entries of K.
    For `classical` ruin, an effort is only where a kernel begins to lengthen the series in money.
    """

    query: Query
    contour: Contour
    sums: Callable[[Query, Contour, int], Sums]
    money_terms: tuple[int, ...]
    tolerance: float
    floor: Array
    aliased: Array
    most_work: float
    classical: bool = False
    _ripples: dict[int, Array] = field(default_factory=dict)

    @cached_property
    def crossing(self) -> Array:
        """That of each cell's last sums."""
        return np.full((2, len(self.query)), np.nan)

    def measure(self, effort: Effort, rows: Array) -> tuple[Array, ErrorBudget]:
        return self.summed(effort, rows)[:2]

    def summed(self, effort: Effort, rows: Array) -> Sums:
        """With the errors that the sums cannot see."""
        query = self.query
        part = replace(query.take(rows), resolution=query.resolution.harder(effort.money_terms, effort.stretch))
        part = replace(part, book=query.book.deepened) if effort.tilted else part
        values, errors, change, cuts, self.crossing[:, rows] = self._sums(part, effort, rows)
        now, lasting = (
            self._ripple(each)[rows] * change for each in (effort.time_terms, max(effort.time_terms, _FAIR))
        )
        fit = _FIT * np.abs(values) + lasting
        errors = replace(errors, time=errors.time + now - lasting, aliasing=self.aliased[rows], fit=fit)
        return Sums(values, errors, change, cuts)

    def _sums(self, part: Query, effort: Effort, rows: Array) -> Sums:
        if not self.classical or effort.money_terms > _LONGEST_IN_A_KERNEL:
            return self.sums(part, self.contour, effort.time_terms)
        from ruinlab.plugins._transform import classical

        lengths = tuple(each for each in self.money_terms if effort.money_terms <= each <= _LONGEST_IN_A_KERNEL)
        target = part.cells.get("target", np.full(len(rows), np.nan))
        part = part.given(floor=self.floor[rows], lasting=self.aliased[rows], target=target)
        return classical.summed(part, self.contour, effort.time_terms, lengths, self.tolerance)

    def harder(self, effort: Effort, rows: Array, values: Array, errors: ErrorBudget) -> Iterator[tuple[Effort, Array]]:
        allowed = np.maximum(self.tolerance * np.abs(values), self.floor[rows])
        if "target" in self.query.cells:
            allowed = np.fmax(allowed, np.abs(values - self.query["target"][rows]) / TELLS_APART)
        if np.all(errors.total <= allowed):
            return
        wanting = errors.wanting(allowed)
        # The differences between windows hold rounding too, which more terms only add to.
        in_money = wanting.money & (errors.money > errors.rounding)
        in_time = wanting.time & (errors.time > errors.rounding)
        noisy = wanting.rounding | ((errors.total > allowed) & ~in_money & ~in_time & (errors.lasting < allowed))
        tilted = np.zeros(len(rows), dtype=bool)
        # A tilt costs a deeper look at the laws, which a horizon needs only for a rare event.
        if not effort.tilted and (self.query.rare or not self.query.resolution.timed):
            noisy |= ~np.isfinite(errors.total)
            self._tilt(rows[noisy])
            yield effort._replace(tilted=True), (tilted := self.query["tilt"][rows] > 0)
        wishes = np.array([in_money, in_time, noisy]) & ~tilted
        for wish in np.unique(wishes[:, wishes.any(axis=0)], axis=1).T:
            yield self._granted(effort, *wish), (wishes == wish[:, None]).all(axis=0)

    def _granted(self, now: Effort, in_money: bool, in_time: bool, noisy: bool) -> Effort:
        """With more terms, or a longer period, which needs a long series; or the same if that is too much work."""
        money_terms = _following(now.money_terms, self.money_terms) if in_money else now.money_terms
        time_terms = _following(now.time_terms, self.contour.terms) if in_time else now.time_terms
        stretch = min(now.stretch + int(noisy), _MOST_STRETCH)
        if stretch > now.stretch:
            money_terms = max(money_terms, min(_TERMS_TO_STRETCH << stretch, self.money_terms[-1]))
        too_much = 2 * money_terms * time_terms * self.query.book.size**2 > self.most_work
        return now if too_much else Effort(money_terms, time_terms, stretch, now.tilted)

    def _ripple(self, terms: int) -> Array:
        """The time by which kinks may shift each cell's law of the ruin time, unseen by a series of this length."""
        query = self.query
        if not query.resolution.timed:
            return np.zeros(len(query))
        if terms not in self._ripples:
            self._ripples[terms] = ripple_in_time(query.book, query["model"], query["t"], terms)
        return self._ripples[terms]

    def _tilt(self, rows: Array) -> None:
        """By the rate at which each function falls with u, at the real part of its discounts; 0 for a heavy tail."""
        if len(part := self.query.take(rows)):
            pairs, which = np.unique(part["model"] + 1j * self.contour.real_part(part), return_inverse=True)
            self.query["tilt"][rows] = decay_rate(part.book.deepened, pairs.real.astype(int), pairs.imag)[which]
