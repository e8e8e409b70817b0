"""The steps in the law of a period's loss, where all the claims are multiples of one amount."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ruinlab.plugins._laplace.claims import Claims
from ruinlab.plugins._laplace.laplace import Split
from ruinlab.plugins._loss.book import Book, Points, Read
from ruinlab.plugins._loss.exponent import Losses
from ruinlab.plugins._loss.lattice import Lattice
from ruinlab.plugins._loss.steps import common_span
from ruinlab.plugins._shared.grid import node_below
from ruinlab.toolkit import SAME, Array, PeriodLoss, cached_property

# Nothing wraps round a lattice that holds the whole law, so it needs only enough damping to keep its nodes off 0.
_DAMPING = 1.0
# It holds the law if its last quarter has less than this, which is about the rounding of that sum.
_NEGLIGIBLE = 2e-12
# The law of a period's claims is at least this many spreads wide.
WIDTH = 24


@dataclass(frozen=True)
class Steps(PeriodLoss):
    """The loss of the `book` is a multiple of `span`, less the `income`. It has a cell for each pair of regimes."""

    book: Book
    span: float
    income: float
    floor: float
    spread: float
    _masses: dict[float, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, book: Book, floor: float, spread: float) -> Steps | None:
        atoms = [each.atoms for line in book.lines() for each in line.claims]
        discrete = atoms and all(np.all(masses.sum(axis=1) > 1 - SAME) for _, masses in atoms)
        if not (discrete and book.lower_bound is book and book.has_fixed_income.all()):
            return None
        span = common_span(np.unique(np.concatenate([sizes[masses > 0] for sizes, masses in atoms]))[None])[0]
        return cls(book, float(span), float(book.most_income[0]), floor, spread) if span else None

    def middle(self, x: Array) -> Array:
        """The middle of the flat step that x is on, where a smooth law is right to the second order in the span."""
        return np.asarray((node_below((x + self.income) / self.span) + 0.5) * self.span - self.income)

    def masses(self, span: float) -> tuple[int, Array]:
        """In a `span` that divides its own: the least sum of claims, and [regime, regime, n] the chance of n more."""
        first = max(0, math.floor((self.floor + self.income) / span))
        count = 2 ** math.ceil(WIDTH * self.spread / span).bit_length()
        while span not in self._masses:
            masses, count = self._on_lattice(Lattice(count, _DAMPING), span, first), 2 * count
            kept, rest = np.split(masses, [masses.shape[1] * 3 // 4], axis=1)
            if np.abs(rest.sum(axis=1)).max() < _NEGLIGIBLE * max(1, self.book.counts[0] / count):
                self._masses[span] = kept.reshape(math.isqrt(len(kept)), -1, kept.shape[1])
        return first, self._masses[span]

    @cached_property
    def _tails(self) -> tuple[float, Array, Array]:
        """A step below the least loss; and from there, P(L > x) on each step and its integral up to the step."""
        first, masses = self.masses(self.span)
        tails = np.cumsum(np.pad(masses, [(0, 0), (0, 0), (0, 1)])[..., ::-1], axis=-1)[..., ::-1]
        return (first - 1) * self.span - self.income, tails, (np.cumsum(tails, axis=-1) - tails) * self.span

    def _step_of(self, x: Array) -> Array:
        start, tails, _ = self._tails
        return np.asarray(node_below(np.clip((x - start) / self.span, 0, tails.shape[-1] - 1)))

    def survival(self, x: Array) -> Array:
        return self._tails[1][..., self._step_of(x)]

    def mean_survival(self, edges: Array) -> Array:
        (start, tails, integrals), at = self._tails, self._step_of(edges)
        return np.asarray(
            np.diff(integrals[..., at] + tails[..., at] * (edges - start - at * self.span)) / np.diff(edges)
        )

    def _on_lattice(self, lattice: Lattice, span: float, first: int) -> Array:
        def read(_: Losses, claims: Claims, __: Array, rows: Array, ___: Array) -> Read:
            owners, which = np.unique(claims.owner[rows], return_inverse=True)
            sizes, masses = (each[owners] for each in claims.atoms)
            counted = np.zeros((len(owners), round(sizes.max() / span) + 2))
            np.add.at(counted, (np.arange(len(owners))[:, None], np.round(sizes / span).astype(int)), masses)
            transform = (lattice.transform(np.cumsum(counted[:, :0:-1], axis=1)[:, ::-1]) / lattice.unit)[which]
            return Read(Split(np.zeros((1, 1)), transform, transform))

        cells = len(self.book.counts)
        found = self.book.logarithm(np.arange(cells), Points(lattice.unit, np.ones(cells), read, claims_only=True))
        return lattice.masses(np.exp(found.value + lattice.moved(first)), lattice.count)
