"""Where a large book with light tails dwells before a ruin that is all but impossible within the horizon t.

With the matrix cumulant F(r) = K(-r), its largest eigenvalue k(r), and interest at the rate i, the surplus U has

    E[exp(-r U(t))] = exp(the integral of k(r e^(i s)) over s < t, less r e^(i t) u) l(r),

where l is the law of the first regime, projected onto the eigenvector of k at each time. Near 0, the time spent at the
level x before ruin has the density

    g(x) = the integral over Re r = constant of E[exp(-r U(t))] (e^(r x) - the sum of a_j e^(-rho_j x)) / k(r),

up to a factor, where the rho_j are the roots for the discount k(r), and the a_j make g(0) = 0 in every regime. Along
the line through the saddle point the integrand is a narrow bell, which the trapezoidal rule sums (Rice 1980). The
factor is left out, and cancels given ruin, so the probability may be far below the smallest float.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ruinlab.plugins._laplace.book import Book
from ruinlab.plugins._laplace.kinks import ripple_in_time
from ruinlab.plugins._shared.legendre import gauss
from ruinlab.plugins._transform.roots import find_roots
from ruinlab.plugins._transform.tilt import FASTEST, SLOWEST, cumulant
from ruinlab.toolkit import Array, bisect, cached_property

# The nodes on the line, in widths of the bell, and their weights: all of them, and every other one.
_NODES = np.arange(0, 9.5, 0.5)
_WEIGHTS = np.array([np.ones(len(_NODES)), 2.0 * (_NODES % 1 == 0)]) / (1 + (_NODES == 0))
# The Gauss nodes in time, the halvings that find the saddle, and the share of it by which slopes are taken.
_TIMES, _HALVINGS, _NUDGE = 6, 32, 1e-3
# The effects of interest count so many times. On 100 books that `galerkin` can solve, the worst needed 2.4.
_MARGIN = 8
_ONE_MODEL = np.zeros(1, dtype=int)


@dataclass(frozen=True)
class Occupation:
    """g(x)[rule, regime] is the real part of the sum of `sizes`[rule, mode, regime] exp(`rates`[mode] x).

    The second rule has half the nodes. `doubt` is the share of a result that the neglected terms may change.
    """

    rates: Array
    sizes: Array
    doubt: float

    def __call__(self, x: Array) -> Array:
        """[point, rule, regime]"""
        return np.tensordot(np.exp(x[:, None] * self.rates), self.sizes, (1, 1)).real


@dataclass(frozen=True)
class Saddle:
    """One model, as a deepened `book` whose regimes all rise. Its exponential moments end at the `tail_rate`."""

    book: Book
    start: Array
    u: float
    t: float
    interest: float
    tail_rate: float

    @cached_property
    def _growth(self) -> Array:
        """e^(i s) at t, at the Gauss nodes from the last to the first, and at 0."""
        return np.asarray(np.exp(self.interest * self.t * np.concatenate([[1], gauss(_TIMES)[0][::-1], [0]])))

    def _spectrum(self, r: Array) -> tuple[Array, Array]:
        """[node, time, ...]: the eigenvalues of F, the largest first, and the projection onto its eigenvector."""
        rates = np.outer(r, self._growth)
        matrix = cumulant(self.book, _ONE_MODEL.repeat(rates.size), rates.ravel(), np.zeros(1))
        values, right = np.linalg.eig(np.nan_to_num(matrix).reshape(*rates.shape, self.book.size, -1))
        order = np.argsort(-values.real)
        right = np.take_along_axis(right, order[..., None, :], -1)
        return np.take_along_axis(values, order, -1), right[..., :1] * np.linalg.inv(right)[..., :1, :]

    def _exponent(self, r: Array) -> Array:
        largest = self._spectrum(r)[0][:, 1:-1, 0]
        return np.asarray(self.t * largest @ gauss(_TIMES)[1] - r * self._growth[0] * self.u)

    def occupation(self) -> Occupation | None:
        """None where the saddle point is too near a singularity, as it is for a ruin that is not rare."""
        typical, end = self.book.typical, self.tail_rate / self._growth[0]

        def falls(r: Array) -> Array:
            return np.asarray(np.diff(self._exponent(r * np.array([1 - _NUDGE**2, 1])).real) < 0)

        (point,), _ = bisect(falls, SLOWEST**0.5 / typical, np.minimum(end, FASTEST / typical), _HALVINGS)
        middle, aside = self._exponent(point * np.array([1, 1 + 1j * _NUDGE]))
        width = _NUDGE * point / np.sqrt(2 * (middle - aside).real)
        reach = _NODES[-1] * width
        if not reach < min(2 * point, end - point):
            return None
        # The pole of 1 / k(r) is where k falls to 0.
        if self._spectrum(np.array([point - reach / 2]))[0][0, -1, 0].real <= 0:
            return None
        r = point + 1j * width * _NODES
        (values, projections), bell = self._spectrum(r), np.exp(self._exponent(r) - middle.real)
        left, discount = self.start[None, None] + 0j, values[:, -1, 0]
        for projection in np.swapaxes(projections, 0, 1):
            left = left @ projection
        roots = find_roots(self.book, _ONE_MODEL.repeat(len(r)), discount[:, None])
        modes = np.concatenate([left, -(left @ roots.from_left[:, 0]).mT * roots.left[:, 0]], axis=1)
        sizes = (_WEIGHTS * bell / discount)[..., None, None] * modes
        rates = np.column_stack([r, -roots.values[:, 0]])
        doubt = abs(bell[-1]) + self._neglected(point, values[0].real, projections[0].real)
        return Occupation(rates.ravel(), sizes.reshape(2, rates.size, -1), float(doubt))

    def _neglected(self, point: float, values: Array, projections: Array) -> float:
        """The shares of the next eigenvalue, of the waves of claims on a lattice, and of two effects of interest."""
        book, discount, gap = self.book, values[-1, 0], (values[:, :1] - values[:, 1:]).min(initial=np.inf)
        # A start that reaches the largest eigenvalue only by a change of regime gives it a smaller weight.
        others = np.exp(-gap * self.t) * (1 + discount * self.t) ** book.size
        waves = ripple_in_time(book, _ONE_MODEL, np.array([self.t]), 1)[0] * discount
        # The law of the regime lags behind an eigenvector that turns, and the premium changes over a claim.
        lag = np.abs(projections[0] - projections[-1]).max() / np.abs(projections[-1]).max() / (gap * self.t)
        laws = (each.laplace.moments for each in book.claims)
        claim = max((each.beyond(_ONE_MODEL, None, 1) / each.beyond(_ONE_MODEL, None, 0))[0] for each in laws)
        return float(others + waves + _MARGIN * (lag + self.interest / discount * point * claim))
