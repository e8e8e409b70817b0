"""The exact law of a loss whose claims, net of any treaty, are all multiples of one amount."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ruinlab import AccuracyError
from ruinlab.plugins._laplace.claims import Claims
from ruinlab.plugins._laplace.laplace import Split
from ruinlab.plugins._loss.book import Book, Logarithm, Points, Read
from ruinlab.plugins._loss.exponent import Losses
from ruinlab.plugins._loss.lattice import Lattice
from ruinlab.plugins._loss.steps import common_span
from ruinlab.toolkit import EPSILON, SAME, Array

# The law of the claims is at least this many spreads wide.
WIDTH = 24
# Nothing wraps round a lattice that holds the whole law, so it needs only enough damping to keep its nodes off 0.
_DAMPING = 1.0
# The rounding of the sum of its masses, and what each claim adds to that.
_NEGLIGIBLE, _ROUNDING = 2e-12, 4 * EPSILON
_MOST_POINTS = 2**23
# A law is taken to end within this many times its mean and its largest claim.
_ROOM = 16
# The step of the difference for a line's slope turns each wave by at most this.
_TURN = 2.0**-15


def span_of(book: Book) -> float:
    """The largest amount of which the loss plus the income is always a multiple; 0 if there is none."""
    atoms = [each.atoms for line in book.lines() for each in line.claims]
    if not (
        atoms and all(np.all(masses.sum(axis=1) > 1 - SAME) for _, masses in atoms) and book.has_fixed_income.all()
    ):
        return 0.0
    return book.net_span(float(common_span(np.unique(np.concatenate([x[masses > 0] for x, masses in atoms]))[None])[0]))


def end_chances(book: Book) -> Array:
    """[cell]: the chance of the last regime that is asked for, which is 1 if none is."""
    nothing, cells = np.zeros((1, 1)), len(book.counts)
    points = Points(np.ones(1), np.ones(cells), lambda *_: Read(Split(nothing, nothing, nothing)), claims_only=True)
    return np.asarray(np.exp(book.lower_bound.logarithm(np.arange(cells), points).value[:, 0].real))


@dataclass(frozen=True)
class Multiples:
    """The loss of the `book` is all but never below `floor`, and has about this `spread`."""

    book: Book
    floor: float
    spread: float
    _known: dict[float, tuple[Array, float]] = field(default_factory=dict)

    def fits(self, span: float) -> bool:
        """Whether a lattice can hold the law. The `spread` is blind to a large claim, and to a floor at no claim."""
        largest = max(each.atoms[0].max() for line in self.book.lines() for each in line.claims)
        mean = self.book.total(lambda line: line.outgo)[0] - self.book.most_income[0]
        return bool(_ROOM * (mean - self.floor + largest) <= _MOST_POINTS * span)

    def masses(self, span: float) -> tuple[int, Array, float]:
        """In a `span` that divides the book's: the least claims, [cell, n] the chance of n more, and the noise."""
        first = max(0, math.floor((self.floor + self.book.most_income[0]) / span))
        count = 2 ** math.ceil(WIDTH * self.spread / span).bit_length()
        while span not in self._known:
            whole = end_chances(self.book)
            if count > _MOST_POINTS:
                raise AccuracyError("the claims are multiples of one amount, but too many of them to be summed exactly")
            (masses, noise), count = self._on_lattice(Lattice(count, _DAMPING), span, first), 2 * count
            # What wraps round is damped, and so is missing from the sum.
            noise += _NEGLIGIBLE + _ROUNDING * self.book.counts[0]
            if np.abs(masses.sum(axis=1) - whole).max() < noise:
                self._known[span] = masses, noise
        return first, *self._known[span]

    def claims_by_line(self, span: float) -> dict[int, Array]:
        """For each line, as the `masses`: E[the line's claims; n more than the least]."""
        first, masses, _ = self.masses(span)
        lattice = Lattice(masses.shape[1], _DAMPING)
        # Without regimes the difference is exact for any step, and a long one has less rounding.
        turn = _TURN if any(line.start.shape[1] > 1 for line in self.book.lines()) else 1.0
        found = self._logarithm(lattice, span, turn / (first + lattice.count) / np.abs(lattice.unit))
        transform = np.exp(found.value + lattice.moved(first))
        return {line: lattice.masses(transform * each, lattice.count) for line, each in found.slopes.items()}

    def _on_lattice(self, lattice: Lattice, span: float, first: int) -> tuple[Array, float]:
        found = self._logarithm(lattice, span)
        return lattice.masses(np.exp(found.value + lattice.moved(first)), lattice.count), float(np.max(found.noise))

    def _logarithm(self, lattice: Lattice, span: float, nudge: Array | float = 0.0) -> Logarithm:
        def read(_: Losses, claims: Claims, __: Array, rows: Array, ___: Array) -> Read:
            owners, which = np.unique(claims.owner[rows], return_inverse=True)
            sizes, masses = (each[owners] for each in claims.atoms)
            steps = np.round(sizes * (masses > 0) / span).astype(int)
            counted = np.zeros((len(owners), steps.max() + 2))
            np.add.at(counted, (np.arange(len(owners))[:, None], steps), masses)
            tails = np.cumsum(counted[:, :0:-1], axis=1)[:, ::-1]
            transform = slope = lattice.transform(tails) * span / lattice.unit
            if np.any(nudge):
                # With T = (1 - E[exp(-s X)]) / s, the slope is (E[X exp(-s X)] - T) / s.
                weighted = lattice.transform(counted * np.arange(counted.shape[1])) / lattice.one_step * span
                slope = (weighted - transform) * span / lattice.unit
            return Read(Split(np.zeros((1, 1)), transform[which], slope[which]))

        cells, length = len(self.book.counts), lattice.count * span
        points = Points(lattice.unit * lattice.count, np.full(cells, length), read, claims_only=True, nudge=nudge)
        return self.book.logarithm(np.arange(cells), points)
