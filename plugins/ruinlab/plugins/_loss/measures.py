"""Risk measures of the loss. Each cell goes through the series of `efforts` until its error is small enough, and at
last to a lattice, if that can enclose its loss.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ruinlab import Solution
from ruinlab.plugins._loss.book import Book, refined
from ruinlab.plugins._loss.discretisation import Discretisation
from ruinlab.plugins._loss.enclosure import enclosed, exactly
from ruinlab.plugins._loss.exponent import Losses
from ruinlab.plugins._loss.multiples import WIDTH, Multiples, span_of
from ruinlab.plugins._loss.profiled import Profiled
from ruinlab.plugins._loss.sampled import Sampled
from ruinlab.plugins._loss.spectrum import BELOW, BELOW_CUT, FURTHEST, SHORTFALL, Spectrum
from ruinlab.plugins._loss.statistics import FAIR_TERMS, Estimate, Statistics
from ruinlab.toolkit import NEAR_MISS, Array, ErrorBudget, cached_property, pulse, refine

_ENTRIES_AT_ONCE = 200_000
# Below this length, a series goes on while it is cheap to be so many times better than asked.
_CHEAP_TERMS, _MARGIN = 2048, 30
# A longer series is of no use once this share of the error is that of the book's finest rules.
_MOSTLY = 0.8
# A tail mean is taken to be at least this share of a period, when rules are refined for it.
_LEAST_TAIL = 0.05
# With so few claims, a series of fair length that is still so many times too coarse gives way to the lattice.
_FEW_CLAIMS, _HOPELESS = 10, 30
# A longer series takes seconds. It is for few claims whose loss no lattice encloses, and would else be refused.
LONGEST = 8192
_MOST_WIDENINGS = 40


class Effort(NamedTuple):
    """A series of so many `terms`, for which the claims are discretised by this `scheme`."""

    scheme: type[Discretisation]
    terms: int


_ON_LATTICE = Effort(Profiled, 0)


def is_smooth(book: Book) -> bool:
    """Whether no claim law has an atom, so that the quick scheme may serve."""
    claims = (each for line in book.lower_bound.lines() for each in line.claims)
    return book.lower_bound is book and not any(np.any(np.multiply(*each.atoms)) for each in claims)


def efforts(book: Book) -> list[Effort]:
    schemes = (Sampled, Profiled) if is_smooth(book) else (Profiled,)
    return [Effort(scheme, terms) for scheme in schemes for terms in scheme.lengths]


@dataclass(frozen=True)
class Measure:
    """The statistics that are `asked` of a book."""

    book: Book
    asked: Statistics
    # Each scheme that has been used, and how far above its floor each cell's answer may lie.
    _used: dict[type[Discretisation], tuple[Discretisation, Array]] = field(default_factory=dict)

    def solve(self, going: Array) -> tuple[Solution, Array]:
        """The solution in the mask of cells `going`, and where it meets the accuracy."""
        allowed, stuck, series = np.zeros(len(going)), np.zeros(len(going), dtype=bool), efforts(self.book)

        def measure(effort: Effort, rows: Array) -> tuple[Array, ErrorBudget]:
            found, stuck[rows] = self._estimate(effort, rows)
            allowed[rows] = np.where(np.isfinite(found.errors), found.allowed, allowed[rows])
            return found.values, ErrorBudget(money=found.errors)

        def harder(effort: Effort, rows: Array, values: Array, errors: ErrorBudget) -> Iterator[tuple[Effort, Array]]:
            margin = _MARGIN if effort.terms < _CHEAP_TERMS and self._is_cheap else 1
            if effort is _ON_LATTICE or not (short := ~(errors.total * margin <= allowed[rows]) & ~stuck[rows]).any():
                return
            longer = next((each for each in series[series.index(effort) + 1 :] if self.book.affords(each.terms)), None)
            hopeless = (
                self._is_stepped[rows] & (errors.total > _HOPELESS * allowed[rows]) & (effort.terms >= FAIR_TERMS)
            )
            is_last = longer is None or longer.terms > LONGEST
            to_lattice = self._has_lattice[rows] & (hopeless | is_last)
            yield _ON_LATTICE, short & to_lattice
            if is_last:
                short &= (self.book.counts[rows] < _FEW_CLAIMS) & ~(errors.total <= NEAR_MISS * np.abs(values))
            if longer:
                yield longer, short & ~to_lattice

        values, error = refine(going, series[0], measure, harder)
        return Solution(values, error), error <= allowed

    def _estimate(self, effort: Effort, rows: Array) -> tuple[Estimate, Array]:
        """Also where a longer series is of no use. The error is infinite where the scheme cannot read a law."""
        if effort.scheme not in self._used:
            scheme = effort.scheme(self.book)
            self._used[effort.scheme] = scheme, self._first_reach(*scheme.floor)
        scheme, reach = self._used[effort.scheme]
        found, stuck = np.array([[np.nan], [np.inf], [0.0]]).repeat(len(rows), axis=1), np.zeros(len(rows), dtype=bool)
        readable = np.flatnonzero(np.isfinite(scheme.floor[0][rows]))
        if effort is _ON_LATTICE and self._span:
            claims = Multiples(self.book, float(scheme.floor[0].min()), float(reach[rows].max()) / WIDTH)
            for at, row in zip(readable, rows[readable], strict=True):
                found[:, at] = exactly(claims, self._span, row, self.asked, reach[row])
        elif effort is _ON_LATTICE:
            for at, row in zip(readable, rows[readable], strict=True):
                found[:, at] = enclosed(self.book, row, self.asked, scheme.floor[0][row], reach[row])
        elif self.book.affords(effort.terms):
            most = 1 + _ENTRIES_AT_ONCE // (effort.terms * max(line.start.shape[1] for line in self.book.lines()) ** 2)
            for some in (readable[first : first + most] for first in range(0, len(readable), most)):
                pulse()
                found[:, some], stuck[some] = self._by_series(scheme, rows[some], reach, effort.terms)
        return Estimate(*found), stuck

    @property
    def _is_cheap(self) -> bool:
        """Whether the series is all that there is to refine."""
        return self.book.lower_bound is self.book and not self.book.is_drawn

    @cached_property
    def _has_lattice(self) -> Array:
        return np.asarray(self.book.has_fixed_income & (self.book.lower_bound is self.book or self._span > 0))

    @cached_property
    def _span(self) -> float:
        """Under a treaty no lattice encloses the loss, but one may hold it exactly."""
        if self.book.lower_bound is self.book or self.book.is_drawn or not (span := span_of(self.book)):
            return 0.0
        return span if self.book.affords(math.ceil(self._used[Profiled][1].max() / span)) else 0.0

    @cached_property
    def _is_stepped(self) -> Array:
        """Where a lattice is cheap, since the claims are few."""
        return np.asarray(
            self._has_lattice & ((self.book.counts < _FEW_CLAIMS) | (self._span > 0)) & (not self.book.is_drawn)
        )

    def _first_reach(self, floor: Array, width: Array) -> Array:
        """How far above the floor the answer may lie: the bulk of the loss, and one large claim."""
        if self.asked.is_at_amount:
            return np.asarray(np.maximum(self.asked.argument - floor, width))
        bulk, large = self._rough_amounts
        if self.book.is_drawn:
            # The floor belongs to the best draws, and says little of how far the others lie above it.
            width = np.clip(-floor, width, 8 * width)
        return np.asarray(np.where(width > 0, width, 1.5 * bulk) + 1.5 * large)

    @cached_property
    def _rough_amounts(self) -> Array:
        """The sum of all claims if each were its law's upper quartile, and a claim as rare as the quantile."""

        def of_line(line: Losses) -> Array:
            amounts, chances = np.zeros((2, len(line.t))), np.full((2, len(line.t)), 0.25)
            for claims, count in zip(line.claims, line.counts, strict=True):
                chances[1] = np.minimum(np.resize(self.asked.argument, len(count)) / count, 0.5)
                usual, large = claims.laws(claims.owner).inverse_survival(chances)
                amounts[0], amounts[1] = amounts[0] + count * usual, np.maximum(amounts[1], large)
            return amounts

        return self.book.lower_bound.total(
            of_line, lambda one, other: [one[0] + other[0], np.maximum(one[1], other[1])]
        )

    def _by_series(
        self, scheme: Discretisation, rows: Array, reach: Array, terms: int
    ) -> tuple[Estimate, Array | bool]:
        """Where rounding is the larger error, it widens `reach` for the next series."""
        spectrum, position = self._located(scheme, rows, reach, terms)
        survival, error, density, cramped = spectrum.survival(position)
        reach[rows[cramped]] *= 2
        stuck = bool(spectrum.found.doubts) and sum(spectrum.doubts(position).values()) > _MOSTLY * error
        return self.asked.of_series(spectrum, position, survival, error, density), stuck

    def _located(self, scheme: Discretisation, rows: Array, reach: Array, terms: int) -> tuple[Spectrum, Array]:
        """A series that reaches the point in question, under rules that are fine enough, and the position of that."""
        asked, argument = self.asked, self.asked.argument[rows]
        for _ in range(_MOST_WIDENINGS):
            spectrum = Spectrum.of(scheme, rows, 2.0 ** np.frexp(reach[rows] / FURTHEST)[1], terms)
            if asked.is_at_amount:
                position = np.maximum(argument - spectrum.floor, 0) / spectrum.period
            elif np.count_nonzero(short := np.isinf(position := spectrum.quantile(argument))):
                reach[rows[short]] *= 2
                continue
            if not spectrum.found.doubts:
                break
            chance = 1 - spectrum.sums(position)[BELOW].real if asked.is_at_amount else argument
            allowed = np.maximum(asked.accuracy.in_time * np.minimum(chance, 1 - chance), asked.accuracy.floor_in_time)
            doubts = spectrum.doubts(position)
            if asked.statistic in ("tail_mean", "excess"):
                of_means = spectrum.doubts(position, SHORTFALL)
                doubts = {key: np.maximum(each, of_means[key] / _LEAST_TAIL) for key, each in doubts.items()}
            # While the series is too short, finer rules would be wasted.
            if not refined(self.book, doubts, np.maximum(allowed, np.abs(spectrum.sums(position)[BELOW_CUT])) / 2):
                break
        return spectrum, position
