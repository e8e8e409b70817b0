"""Risk measures of the loss: by a series of growing length, and on a lattice where that does not settle."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ruinlab import Solution
from ruinlab.plugins._loss.book import Book
from ruinlab.plugins._loss.exponent import Losses
from ruinlab.plugins._loss.lattice import Lattice, lattices, laws_of
from ruinlab.plugins._loss.profiled import Profiled
from ruinlab.plugins._loss.reading import Reading
from ruinlab.plugins._loss.sampled import Sampled
from ruinlab.plugins._loss.spectrum import BELOW, FURTHEST, SHORTFALL, Spectrum
from ruinlab.plugins._shared.payoff import Statistic
from ruinlab.toolkit import Accuracy, Array, cached_property, pulse

# The points of the first lattice, and the most entries of any.
_FIRST_POINTS, _MOST_ENTRIES = 2**12, 2**22
_ENTRIES_AT_ONCE = 200_000
# A series goes on while it is cheap to be this much better than asked.
_MARGIN, _MOSTLY = 30, 0.8
# A tail mean is taken to be at least this share of a period, when rules are refined for it.
_LEAST_TAIL = 0.05
# With few claims, a series of this length that is still so many times too coarse gives way to the lattice.
_FEW_CLAIMS, _FAIR, _HOPELESS = 10, 512, 30


def is_smooth(book: Book) -> bool:
    """Whether no claim law has an atom, so that the quick reading may serve."""
    lines = book.lower_bound.lines()
    return book.lower_bound is book and not any(
        np.any(np.multiply(*each.atoms)) for line in lines for each in line.claims
    )


def refined(book: Book, doubts: dict[Any, Array], allowed: Array) -> bool:
    """Whether the rules of a book were made finer, as their `doubts` together were more than is `allowed`."""
    open_ = sum(doubts.values()) > allowed
    return sum(book.refined(key) for key, each in doubts.items() if np.any(open_ & (each * len(doubts) > allowed))) > 0


@dataclass(frozen=True)
class Measure:
    """A statistic of the loss. The `argument` is an amount for a survival or an excess, and else a probability."""

    book: Book
    statistic: Statistic
    argument: Array
    accuracy: Accuracy

    def solve(self, going: Array) -> tuple[Solution, Array]:
        """The solution in the cells `going`, and where it meets the accuracy."""
        count = len(self.argument)
        found = np.array([[np.nan], [np.inf], [0.0]]).repeat(count, axis=1)
        if is_smooth(self.book):
            going = self._improve(found, going, Sampled(self.book))[0]
        if len(going):
            reading = Profiled(self.book)
            going, reach = self._improve(found, going, reading)
            for row in going[(self._has_lattice & np.isfinite(reading.floor[0]))[going]]:
                found[:, row] = self._on_lattices(row, reading.floor[0][row], reach[row], found[:, row])
        return Solution(found[0], found[1]), found[1] <= found[2]

    def _improve(self, found: Array, going: Array, reading: Reading) -> tuple[Array, Array]:
        """Puts what the series give into `found`. It returns the cells that are still open, and each cell's reach."""
        reach, readable = self._first_reach(*reading.floor), np.isfinite(reading.floor[0])
        for terms in filter(self.book.affords, reading.lengths):
            chosen, most = going[readable[going]], 1 + _ENTRIES_AT_ONCE // (terms * self._regimes**2)
            for first in range(0, len(chosen), most):
                pulse()
                rows = chosen[first : first + most]
                better, known = self._by_series(reading, rows, reach, terms), found[:, rows]
                found[:, rows] = np.where(better[1] < known[1], better, known)
            going = going[
                ~(found[1] * (_MARGIN if terms < 2048 and self._is_cheap else 1) <= found[2])[going]
                & ~self._stuck[going]
            ]
            if terms >= _FAIR and np.all((found[1] > _HOPELESS * found[2])[going] & self._is_stepped[going]):
                break
        return going, reach

    @property
    def _is_at_amount(self) -> bool:
        return self.statistic in ("survival", "excess")

    @cached_property
    def _stuck(self) -> Array:
        """Where the error is that of the book's finest rules, so that a longer series is of no use."""
        return np.zeros(len(self.argument), bool)

    @property
    def _is_cheap(self) -> bool:
        """Whether the series is all that there is to refine."""
        return self.book.lower_bound is self.book and not self.book.is_drawn

    @cached_property
    def _regimes(self) -> int:
        return max(int(line.start.shape[1]) for line in self.book.lines())

    @cached_property
    def _has_lattice(self) -> Array:
        return np.asarray(self.book.has_fixed_income & (self.book.lower_bound is self.book))

    @cached_property
    def _is_stepped(self) -> Array:
        """Where a lattice is cheap, since the claims are few."""
        return np.asarray(self._has_lattice & (self.book.counts < _FEW_CLAIMS) & (not self.book.is_drawn))

    def _first_reach(self, floor: Array, width: Array) -> Array:
        """How far above the floor the answer may lie: the bulk of the loss, and one large claim."""
        if self._is_at_amount:
            return np.asarray(np.maximum(self.argument - floor, width))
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
                chances[1] = np.minimum(np.resize(self.argument, len(count)) / count, 0.5)
                usual, large = claims.laws(claims.owner).inverse_survival(chances)
                amounts[0], amounts[1] = amounts[0] + count * usual, np.maximum(amounts[1], large)
            return amounts

        return self.book.lower_bound.total(
            of_line, lambda one, other: [one[0] + other[0], np.maximum(one[1], other[1])]
        )

    def _by_series(self, reading: Reading, rows: Array, reach: Array, terms: int) -> Array:
        """The values, their errors and the errors allowed.

        It widens `reach` until that holds the quantile, and for the next series where rounding is the larger error.
        """
        asked, floor, tolerance = self.argument[rows], reading.floor[0][rows], self.accuracy.in_time
        spectrum, position = self._located(reading, rows, reach, terms)
        value, error, density, cramped = spectrum.survival(position)
        reach[rows[cramped]] *= 2
        if spectrum.found.doubts:
            self._stuck[rows] = sum(spectrum.doubts(position).values()) > _MOSTLY * error
        if self.statistic == "survival":
            value, error = np.where(asked < floor, 1.0, value), np.where(asked < floor, 0.0, error)
            return np.array([value, error, np.maximum(tolerance * value, self.accuracy.floor_in_time)])
        if self.statistic == "excess":
            excess, doubt = spectrum.excess(position)
            excess = excess + np.maximum(floor - asked, 0)
            return np.array(
                [excess, doubt, np.maximum(tolerance * excess, self.accuracy.floor_in_time * spectrum.period)]
            )
        error, rarer, above = error + np.abs(value - asked), np.minimum(asked, 1 - asked), position * spectrum.period
        # A slope that the series does not resolve says nothing of how far the quantile may be.
        shift = np.where((density > 0) & (error < 0.01 * rarer), error / density, np.inf)
        value, scale = floor + above, np.minimum(rarer / np.abs(density), above)
        if self.statistic == "tail_mean":
            excess, doubt = spectrum.excess(position)
            value, shift = value + excess / asked, (doubt + error * np.minimum(shift, spectrum.period)) / asked
        found = np.array([value, shift, tolerance * np.maximum(np.abs(value), scale)])
        if terms >= _FAIR and not np.all(found[1] <= found[2]):
            at_atom = self._at_atom(spectrum, position, floor, asked)
            found = np.where(at_atom[1] < found[1], at_atom, found)
        return found

    def _at_atom(self, spectrum: Spectrum, position: Array, floor: Array, asked: Array) -> Array:
        """As `_by_series`, if the probability falls within the jump of an atom; otherwise the error is infinite."""
        rest, position, mass, doubt = spectrum.without_atom(position)
        with_atom, error, *_ = rest.survival(position)
        error, value = error + doubt, floor + position * spectrum.period
        inside = (with_atom - mass + error < asked) & (asked < with_atom - error) & (doubt < 0.1 * mass)
        shift = (
            doubt / mass * spectrum.period / spectrum.values.shape[1]
            + spectrum.found.shift
            + self.accuracy.floor_in_time * spectrum.period
        )
        if self.statistic == "tail_mean":
            excess, unsure = rest.excess(position)
            value, shift = value + excess / asked, (unsure + shift * mass) / asked
        allowed = self.accuracy.in_time * np.maximum(np.abs(value), position * spectrum.period / _FAIR)
        return np.array([value, np.where(inside, shift, np.inf), allowed])

    def _located(self, reading: Reading, rows: Array, reach: Array, terms: int) -> tuple[Spectrum, Array]:
        """A series that reaches the point in question, under rules that are fine enough, and the position of that."""
        asked, tolerance = self.argument[rows], self.accuracy.in_time
        for _ in range(40):
            spectrum = Spectrum.of(reading, rows, 2.0 ** np.frexp(reach[rows] / FURTHEST)[1], terms)
            if self._is_at_amount:
                position = np.maximum(asked - reading.floor[0][rows], 0) / spectrum.period
            elif np.count_nonzero(short := np.isinf(position := spectrum.quantile(asked))):
                reach[rows[short]] *= 2
                continue
            if not spectrum.found.doubts:
                break
            chance = 1 - spectrum.sums(position)[BELOW].real if self._is_at_amount else asked
            allowed = np.maximum(tolerance * np.minimum(chance, 1 - chance), self.accuracy.floor_in_time) / 2
            doubts = spectrum.doubts(position)
            if self.statistic in ("tail_mean", "excess"):
                of_means = spectrum.doubts(position, SHORTFALL)
                doubts = {key: np.maximum(each, of_means[key] / _LEAST_TAIL) for key, each in doubts.items()}
            if not refined(self.book, doubts, allowed):
                break
        return spectrum, position

    def _on_lattices(self, row: int, floor: float, reach: float, found: Array) -> Array:
        """A coarse lattice says where the answer lies, and how fine a step it needs."""
        drawn = max(len(line.t) for line in self.book.lines()) / len(self.argument) / 2
        reach *= 1 if self._is_at_amount else 2
        step, most = (
            reach / _FIRST_POINTS,
            _MOST_ENTRIES / self._regimes**2 / max(1, len(laws_of(self.book, row)) / 4, drawn),
        )
        for _ in range(4):
            pulse()
            low, high = lattices(self.book, row, floor, reach, step)
            better = self._enclosed(row, low, high, reach)
            found = better if better[1] < found[1] else found
            if found[1] <= found[2] or reach / step >= 0.99 * most:
                break
            if not self._is_at_amount:
                reach = min(reach, high.quantile(self.argument[row] - high.noise) - floor + step)
            step = max(step * np.clip(np.nan_to_num(0.8 * better[2] / better[1]), 1e-3, 0.5), reach / most)
        return found

    def _enclosed(self, row: int, low: Lattice, high: Lattice, reach: float) -> Array:
        """The middle between the answers of two lattices, its error, and the error allowed."""
        asked, tolerance = self.argument[row], self.accuracy.in_time
        if self.statistic == "survival":
            ends = low.survival(asked) - low.noise, high.survival(asked) + high.noise
            allowed = max(tolerance * ends[0], self.accuracy.floor_in_time)
        elif self.statistic == "excess":
            slack = low.noise * reach
            ends = low.excess(asked) - slack, high.excess(asked) + slack
            allowed = max(tolerance * ends[0], self.accuracy.floor_in_time * reach)
        else:
            read = Lattice.quantile if self.statistic == "quantile" else Lattice.tail_mean
            ends = read(low, asked + low.noise), read(high, asked - high.noise)
            allowed = tolerance * max(abs(ends[0]), min(ends[0] - low.points[0], reach))
        return np.array([np.mean(ends), abs(ends[1] - ends[0]) / 2, allowed])
