"""Cells in a row, each with its discounts, and the inversion in money of the transforms that formulas ask for."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from ruinlab.plugins._kernels.products import batch_first, batch_last
from ruinlab.plugins._laplace.book import Book, Exponent
from ruinlab.plugins._laplace.kinks import between_atoms
from ruinlab.plugins._laplace.laplace import Laplace, Split
from ruinlab.plugins._laplace.rows import Memo, inverse_by_entries, times, times_by_entries
from ruinlab.plugins._transform.roots import Roots, known_roots
from ruinlab.toolkit import EPSILON, Array, Series, cached_property

# An inverted value comes in variants along its first axis. Each goes through the formula like the value itself, and
# its distance from that is then one part of the error: two for the window, then kinks, aliasing and rounding.
BEST, CUT, CUT_TOO, KINKED, ALIASED, ROUNDED = range(6)
_FURTHEST_POSITION = 1.25
_LARGEST_TILT = 1300.0


@dataclass(frozen=True)
class Resolution:
    """How hard to try. With each `stretch` the half period doubles, which amplifies rounding less
    and allows more damping.

    `alias` bounds the function at three times the surplus, in units of its value. See `Roots` for `degree`.
    With `summed` terms in time, a transform is summed over the nodes by the query's `weights` before it is inverted.
    """

    terms: int = 40
    damping: float = 20.0
    alias: float = 30.0
    stretch: int = 0
    degree: int = 0
    timed: bool = False
    summed: int = 0

    @property
    def series(self) -> Series:
        return Series(self.terms, self.damping, 0.5)

    def harder(self, terms: int, stretch: int) -> Resolution:
        return replace(self, terms=terms, stretch=stretch, damping=self.damping + 3 * stretch)


@dataclass(frozen=True)
class Query:
    """`cells` has a row for each cell: its arguments, `model`, `start` and `end` by state, and `delta[cell, node]`."""

    book: Book
    asked: Any
    cells: Mapping[str, Array]
    resolution: Resolution = Resolution()
    memo: Memo = field(default_factory=Memo)
    rare: bool = False

    def __getitem__(self, name: str) -> Array:
        return self.cells[name]

    def __len__(self) -> int:
        return len(self["model"])

    def take(self, rows: Array) -> Query:
        return replace(self, cells={name: values[rows] for name, values in self.cells.items()})

    def given(self, **cells: Array) -> Query:
        return replace(self, cells={**self.cells, **cells})

    @cached_property
    def roots(self) -> Roots:
        return known_roots(self.book, self["model"], self["delta"], self.resolution.degree)

    def averaged(self, columns: Array) -> Array:
        """From [..., cell, node, state, 1] to [..., cell, node], over the law of the first regime."""
        return np.asarray(times(self["start"][:, None, None], columns)[..., 0, 0])

    def invert(self, image: Image, x: Array, slope: bool = False) -> Array:
        """[variant, cell, node, state, column]: the function at x, or its derivative. 0 means just above 0."""
        resolution, x = self.resolution, np.maximum(x, 2.0**-70 * self.book.typical[self["model"]])
        period = 2.0 ** (np.frexp(x / _FURTHEST_POSITION)[1] + resolution.stretch)
        tilt = np.minimum(self["tilt"], _LARGEST_TILT / period)
        depends = image.depends + ("damping",) * bool(resolution.summed)
        values, rounding, size = self.memo(
            (image.name, slope, resolution, self["delta"].shape[1], self.book.claims[0].detail),
            [self["model"], self["delta"][:, 0], period, tilt, *(self[name] for name in depends)],
            lambda at: Line(self.take(at), period[at], tilt[at]).tabulate(image, slope),
        )
        weights = resolution.series.weights_at(x / period)
        sums = values.reshape(len(x), -1, 2 * resolution.terms) @ np.concatenate([weights, weights.conj()], axis=-1).mT
        growth = (np.exp((resolution.damping / 2 / period - tilt) * x) / (2 * period))[:, None, None, None]
        best, cut, cut_too = np.moveaxis(sums, -1, 0).reshape(3, *size.shape) * growth
        kinks = between_atoms(self.book, self["model"], x, period / resolution.terms, slope) * np.exp(-tilt * x)
        aliased = best * (np.exp(-resolution.damping) * resolution.alias * (-1) ** slope)
        phases = np.exp(2.4j * (np.arange(size[0, 0].size).reshape(size.shape[2:]) + 0.4 * slope + len(image.depends)))
        return np.asarray(
            best
            + np.array([0 * best, cut, cut_too, size * kinks[:, None, None, None], aliased, rounding * growth * phases])
        )


@dataclass(frozen=True)
class Image:
    """A transform in money, which `depends` on these entries of a query besides the model and the discount.

    `on(line, slope)` gives [row, node, k, state, column], and the size of the terms that were rounded in it.
    """

    name: Hashable
    depends: tuple[str, ...]
    on: Callable[[Line, bool], tuple[Array, Array]]


@dataclass(frozen=True)
class Line:
    """The nodes of an inversion for each row of a query. A `tilt` moves them left, to follow a light tail."""

    query: Query
    period: Array
    tilt: Array

    @cached_property
    def _upper(self) -> Array:
        return np.asarray(self.query.resolution.series.line / self.period[:, None] - self.tilt[:, None])

    @cached_property
    def s(self) -> Array:
        """[row, 1, k]"""
        return np.concatenate([self._upper, self._upper.conj()], axis=1)[:, None]

    def transform(self, laplace: Laplace, owner: Array) -> Split:
        """[row, 1, k]"""
        return Split(
            *(np.concatenate([each, each.conj()], axis=1)[:, None] for each in laplace.on_line(owner, self._upper))
        )

    @cached_property
    def claims(self) -> list[Split]:
        return [self.transform(each.laplace, each.owner[self.query["model"]]) for each in self.query.book.claims]

    @cached_property
    def _exponent(self) -> Exponent:
        claims = [Split(*(part[:, 0] for part in each)) for each in self.claims]
        return self.query.book.exponent(self.query["model"], self.s[:, 0], claims)

    @cached_property
    def _discount(self) -> Array:
        return np.asarray(self.query["delta"][:, :, None, None, None] * self.query.book.discounted)

    def solve(self, *terms: tuple[Array, Array]) -> tuple[Array, Array]:
        """The inverse of K(s) times the sum of some `terms`, each with the size of what was rounded in it; and
        that size for the result. The work is done with the indices first, which gives NumPy long loops.
        """
        exponent, discount = self._exponent, _entries(self._discount)
        right, size = (reduce(np.add, map(_entries, each)) for each in zip(*terms, strict=True))
        solver = inverse_by_entries(_entries(exponent.value[:, None]) - discount)
        values = times_by_entries(solver, right)
        size = times_by_entries(_entries(exponent.size[:, None]) + np.abs(discount), np.abs(values)) + size
        size = times_by_entries(np.abs(solver), size)
        # The columns of K are `summed_first`.
        values[1:] += values[:1]
        size[1:] += size[:1]
        return batch_first(values), batch_first(size)

    def solve_slope(self, at_zero: Array, forcing: Array, size: Array) -> tuple[Array, Array]:
        """The transform s f^(s) - f(0) of a derivative, where K f^ = (C + s V / 2) f(0) + `forcing`.

        The terms in C and V cancel, and are left out: K (s f^ - f(0)) = s forcing - (K - s C - s^2 V / 2) f(0).
        """
        summed = np.concatenate([at_zero[..., :1, :], at_zero[..., 1:, :] - at_zero[..., :1, :]], axis=-2)[:, :, None]
        jumps, s = self._exponent.jumps[:, None] - self._discount, self.s[..., None, None]
        return self.solve(
            (s * forcing, np.abs(s) * size), (-times(jumps, summed), times(np.abs(jumps), np.abs(summed)))
        )

    def tabulate(self, image: Image, slope: bool) -> tuple[Array, Array, Array]:
        """The values with k last, the rounding in their sum, and the function's size near 0."""
        (values, size), lowest = image.on(self, slope), slice(None, None, self.query.resolution.terms)
        first = (values[:, :, lowest] * self.s[:, :, lowest, None, None]).mean(axis=2)
        rounding, values = EPSILON * np.sqrt(np.einsum("rdkic,rdkic->rdic", size, size)), np.moveaxis(values, 2, -1)
        if self.query.resolution.summed:
            weights = self.query["weights"]
            values = np.moveaxis(weights[:, None, None] @ np.moveaxis(values, 1, -2), -2, 1)
            first = np.einsum("rwd,rdic->rwic", weights, first)
            rounding = np.sqrt(np.einsum("rwd,rdic->rwic", np.abs(weights) ** 2, rounding**2))
        return np.ascontiguousarray(values), rounding, first


def _entries(matrices: Array) -> Array:
    """From [..., row, column] to [row, column, ...]."""
    return np.ascontiguousarray(batch_last(matrices))
