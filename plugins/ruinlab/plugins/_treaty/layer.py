"""One layer of one treaty, and the lattice that holds its year's total Z.

Each claim's part in the layer is spread between two lattice points so that its mean is kept. Whole widths then stay
exact, and what is left of the error falls with the square of the step, where the terms have their kinks on the lattice.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ruinlab.plugins._laplace.claims import Claims
from ruinlab.plugins._loss.book import Book
from ruinlab.plugins._loss.lattice import Lattice
from ruinlab.plugins._loss.steps import common_span
from ruinlab.plugins._shared.legendre import gauss
from ruinlab.plugins.models import AnnualLayer, AnnualTreaty
from ruinlab.toolkit import SAME, Array, cached_property

# The lattice is this many times as long as the part that is used, and what wraps round is damped by exp(-_DAMPING).
_LENGTH, _DAMPING = 3, 22.0
WRAPPED = math.exp(-_DAMPING)
_NODES, _WEIGHTS = gauss(4)


@lru_cache(maxsize=8)
def _span(amounts: bytes) -> float:
    """Remembered, since the treaties of a sweep mostly have the same kinks."""
    return float(common_span(np.frombuffer(amounts)[None])[0])


@dataclass(frozen=True)
class Layer:
    """The `terms` of a layer of the `treaty`, and its first `premium`."""

    treaty: AnnualTreaty
    terms: AnnualLayer
    premium: float = 0.0

    @cached_property
    def is_limited(self) -> bool:
        return math.isfinite(self.terms.cover)

    @cached_property
    def last_kink(self) -> float:
        """Beyond this Z, the insurer keeps a fixed share of any more. At 0, the year plays no part."""
        return float(self.terms.aggregate_deductible + (self.terms.cover if self.is_limited else 0.0))

    @cached_property
    def width(self) -> float:
        """What one claim has beyond all the year's cover might as well lie above the layer."""
        return float(min(self.terms.width, self.last_kink) if self.is_limited else self.terms.width)

    @cached_property
    def far_share(self) -> float:
        return 1.0 if self.is_limited else float(1 - self.terms.share)

    def kept(self, total: Array) -> Array:
        """What a year's total in the layer costs the insurer, beyond the first premium."""
        terms = self.terms
        return np.asarray(total - terms.share * terms.recovered(total) + self.premium * terms.reinstated(total))

    def alignment(self, book: Book, most: int) -> tuple[int, bool, bool]:
        """The fewest cells in a width, up to `most`, that put the kinks and if possible the atoms on the lattice.

        Also whether the kinks are, and whether the atoms are too. The error is then a power series in the step.
        """
        kinks = np.array([self.width, self.terms.aggregate_deductible, self.last_kink], float)
        atoms = (sizes[masses > 0] for sizes, masses in (each.atoms for line in book.lines() for each in line.claims))
        parts = np.concatenate([kinks, *(np.clip(each - self.terms.attachment, 0, self.width) for each in atoms)])
        for amounts in (parts, kinks):
            if self.width <= most * (span := _span(np.unique(amounts).tobytes())):
                return round(self.width / span), True, amounts is parts
        return 1, False, False

    def tails(self, claims: Claims, laws: Array, cells: int, evenly: bool = False) -> Array:
        """[law, j]: P(a claim's part exceeds j steps), the mean of its survival function over that cell.

        If `evenly`, each atom is spread as widely as a density is, wherever it lies, so that the error stays regular.
        The `laws` are distinct and in rising order.
        """
        step, (sizes, masses) = self.width / cells, (each[laws] for each in claims.atoms)
        law, atom = np.nonzero((sizes > self.terms.attachment) & (masses > 0))
        place, mass = np.minimum((sizes[law, atom] - self.terms.attachment) / step, cells), masses[law, atom]

        def by_cell(cell: Array, amounts: Array, count: int = cells + 1) -> Array:
            return np.bincount(law * count + cell.astype(int), amounts, len(laws) * count).reshape(len(laws), count)

        def beyond(amounts: Array) -> Array:
            return np.asarray(np.cumsum(amounts[:, :0:-1], axis=1)[:, ::-1])

        tails = np.zeros((len(laws), cells))
        if len(law):
            tails = beyond(by_cell(place, mass)) + by_cell(place, mass * (place % 1))[:, :-1]
        if evenly:
            # Nearer an end, the spread would need a negative mass, which many claims amplify without bound.
            inside = (place > 0.5) & (place < cells - 0.5)
            lacking = inside * mass * (1 / 6 - place % 1 * (1 - place % 1)) / 2
            tails = tails - np.diff(by_cell(np.round(place), lacking))
        if np.all(masses.sum(axis=1) > 1 - SAME):
            return tails
        # The steps of the atoms are taken out of the quadrature.
        x = (np.arange(cells)[:, None] + _NODES).ravel()
        chosen = claims.law if len(laws) == claims.count else claims.laws(laws)
        values = (chosen.survival(self.terms.attachment + step * x[:, None]) + np.zeros(len(laws))).T
        if len(law):
            values = values - beyond(by_cell(x.searchsorted(place), mass, len(x) + 1))
        return np.asarray(tails + values.reshape(len(laws), cells, -1) @ _WEIGHTS)


@lru_cache(maxsize=16)
def lattice_for(points: int, half: bool) -> Lattice:
    """One whose first `points` are accurate."""
    from scipy import fft

    return Lattice(fft.next_fast_len(_LENGTH * points, real=half), _DAMPING, half)
