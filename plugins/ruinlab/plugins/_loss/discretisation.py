"""What the loss needs to know of its claim laws, and the bound below the loss that follows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np

from ruinlab.plugins._laplace.claims import Claims
from ruinlab.plugins._laplace.laplace import Split
from ruinlab.plugins._laplace.rows import flat
from ruinlab.plugins._loss.book import Book, Points, Read
from ruinlab.plugins._loss.exponent import Losses
from ruinlab.toolkit import Array, Series, cached_property

DAMPING = 20.0
# The values of s that are tried in Chernoff's bound, times the scale of the loss.
TRIALS = 2.0 ** np.arange(8, -24, -2)
# The loss is below its floor with a chance of exp(-this).
_UNLIKELY = 50.0
# The schemes cap the claims, so the floor must hold without the size of any one claim, whose change of regime may
# bring a gain. It does if it holds when claims are 0 with this chance.
_WAIVED = 1e-9
# Of the mean loss, relative to the sums that it is the difference of.
_ROUNDING = 1e-15


@cache
def nodes(terms: int) -> Array:
    """Those of the series for the loss, times its half period."""
    return Series(terms, DAMPING, 0.5).line


@dataclass(frozen=True)
class Discretisation(ABC):
    """A scheme that gives the transforms of the claims' survival functions. It serves series of these `lengths`.

    If it has its `own_means`, they have the same faults as the transforms, and a shift cancels in a tail mean.
    """

    book: Book
    lengths: ClassVar[tuple[int, ...]]
    own_means: ClassVar[bool]
    few_claims: ClassVar[float] = -1

    @abstractmethod
    def typical(self, claims: Claims) -> Array:
        """For each distinct law, a size not far from its median."""

    @abstractmethod
    def at_trials(self, claims: Claims, owner: Array, scale: Array) -> Array:
        """[row, k]: the transform at TRIALS / scale, or a little less; NaN where the law cannot be read."""

    @abstractmethod
    def on_line(
        self, terms: int, sloped: bool, losses: Losses, claims: Claims, count: Array, rows: Array, period: Array
    ) -> Read:
        """At the nodes of a series, for a law of which each cell expects `count` claims; with its slope if `sloped`."""

    @abstractmethod
    def mean_size(self, claims: Claims) -> tuple[Array, Array]:
        """For each distinct law: the mean that goes with the transforms, and how far it may be from that."""

    def outgo(self, losses: Losses) -> Array:
        """A line's expected claims, their error, and its income."""
        total = np.zeros((2, len(losses.t)))
        for claims, count in zip(losses.claims, losses.counts, strict=True):
            total += np.where(count > 0, count * np.array(self.mean_size(claims))[:, claims.owner], 0.0)
        return np.vstack([total, losses.income])

    @cached_property
    def mean(self) -> Array:
        """The expected loss and its error."""
        (outgo, doubt, income), errors = self.book.mean(self.outgo)
        ceded, unsure = self.book.ceded()
        mean = outgo - income - ceded
        return np.array([mean, doubt + unsure + np.atleast_2d(errors).sum(axis=0) + _ROUNDING * (np.abs(mean) + outgo)])

    @cached_property
    def floor(self) -> tuple[Array, Array]:
        """A loss that is all but never undercut, by Chernoff's bound P(L <= x) <= exp(s x) E[exp(-s L)].

        Also _UNLIKELY / s at the best s, which is about ten standard deviations of the loss, large claims left out.
        Where the claims are few and only premiums come in, the floor is the loss without a claim, and s is infinite.
        """
        book = self.book.lower_bound
        few, plain = (
            book.is_compound & (book.counts <= self.few_claims),
            (-book.most_income, np.zeros(len(book.counts))),
        )
        return plain if np.count_nonzero(few) == len(few) else tuple(np.where(few, plain, self.bound))

    @cached_property
    def bound(self) -> tuple[Array, Array]:
        """The `floor` by Chernoff's bound alone."""
        book = self.book.lower_bound

        def read(_: Losses, claims: Claims, __: Array, rows: Array, scale: Array) -> Read:
            nothing = np.zeros((1, 1))
            return Read(Split(self.at_trials(claims, claims.owner[rows], scale) * (1 - _WAIVED), nothing, nothing))

        points = Points(TRIALS, self._scale(book), read)
        logarithm = book.logarithm(np.arange(len(points.length)), points).value
        bounds = np.fmax((-_UNLIKELY - logarithm.real) / points.s, -np.inf)
        return bounds.max(axis=1), _UNLIKELY * points.length / TRIALS[bounds.argmax(axis=1)]

    def _scale(self, book: Book) -> Array:
        """A power of two near the spread of the ordinary loss. Claims much rarer than others have no say in it."""
        frequent = np.minimum(book.total(lambda line: np.maximum.reduce([0 * line.t, *line.counts]), np.maximum), 10)

        def spread(line: Losses) -> Array:
            scale, usual = np.sqrt(line.variance.max(axis=1) * line.t), np.resize(frequent, len(line.t))
            for claims, count in zip(line.claims, line.counts, strict=True):
                scale += self.typical(claims)[claims.owner] * np.sqrt(1 + count) * np.fmin(count / usual, 1) ** 4
            return np.asarray(sum((flat(each.size.mean_size(), line.shape) for each in line.process.injections), scale))

        scale = book.total(spread)
        if not scale.all():
            income = book.total(lambda line: np.abs(line.premium).max(axis=1) * line.t)
            scale = np.where(scale > 0, scale, income + (income == 0))
        return np.asarray(2.0 ** np.frexp(scale)[1])
