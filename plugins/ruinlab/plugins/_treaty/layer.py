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
from ruinlab.toolkit import SAME, Array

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

    @property
    def is_limited(self) -> bool:
        return math.isfinite(self.terms.cover)

    @property
    def last_kink(self) -> float:
        """Beyond this Z, the insurer keeps a fixed share of any more. At 0, the year plays no part."""
        return float(self.terms.aggregate_deductible + (self.terms.cover if self.is_limited else 0.0))

    @property
    def width(self) -> float:
        """What one claim has beyond all the year's cover might as well lie above the layer."""
        return float(min(self.terms.width, self.last_kink) if self.is_limited else self.terms.width)

    @property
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
        step = self.width / cells
        edges = self.terms.attachment + step * np.arange(cells + 1)
        x = (edges[:-1, None] + step * _NODES).ravel()
        chosen = claims.law if len(laws) == claims.count else claims.laws(laws)
        values, exact = (chosen.survival(x[:, None]) + np.zeros(len(laws))).T, np.zeros((len(laws), cells))
        # The steps of the atoms are taken out of the quadrature.
        for law in np.flatnonzero(claims.atoms[1][laws].any(axis=1)):
            order = np.argsort(claims.atoms[0][laws[law]])
            sizes, masses = (each[laws[law], order] for each in claims.atoms)
            beyond, below = np.append(np.cumsum(masses[::-1])[::-1], 0.0), np.append(0.0, np.cumsum(masses * sizes))
            values[law] -= beyond[sizes.searchsorted(x, side="right")]
            at = sizes.searchsorted(edges, side="right")
            exact[law] = np.diff(below[at] + edges * beyond[at]) / step
            if evenly:
                inside = (sizes > edges[0] * (1 + SAME)) & (sizes < edges[-1] * (1 - SAME))
                place = (sizes[inside] - edges[0]) / step
                nearest, fraction = np.clip(np.round(place), 1, cells - 1).astype(int), place % 1
                lacking = np.bincount(nearest, masses[inside] * (1 / 6 - fraction * (1 - fraction)) / 2, cells + 1)
                exact[law] -= np.diff(lacking)
        return np.asarray(values.reshape(len(laws), cells, -1) @ _WEIGHTS + exact)


@lru_cache(maxsize=16)
def lattice_for(points: int, half: bool) -> Lattice:
    """One whose first `points` are accurate."""
    from scipy import fft

    return Lattice(fft.next_fast_len(_LENGTH * points, real=half), _DAMPING, half)
