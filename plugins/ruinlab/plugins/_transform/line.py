"""Transforms in money along the line of their inversion, where the matrix exponent K(s) is solved."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from ruinlab.plugins._kernels.products import batch_first, batch_last
from ruinlab.plugins._kernels.tiles import ONE_TILE, Tiles
from ruinlab.plugins._laplace.book import Exponent
from ruinlab.plugins._laplace.laplace import Laplace, Split
from ruinlab.plugins._laplace.rows import inverse_by_entries, paired, times, times_by_entries
from ruinlab.toolkit import EPSILON, Array, cached_property

if TYPE_CHECKING:
    from ruinlab.plugins._transform.query import Query

# The kernel squares a determinant of three such entries.
_LARGEST_IN_LANES = 1e50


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

    def _over_k(self, upper: Array) -> Array:
        """[row, 1, k], from the values at the nodes above the real axis."""
        return with_conjugates(upper)[:, None]

    def over_discounts(self, values: Array) -> Array:
        """From [row, node, ...] at the query's discounts to the same at the line's."""
        return values

    def summed(self, values: Array) -> Array:
        """A term of an image, as `solve` would give it."""
        return values

    @cached_property
    def s(self) -> Array:
        return self._over_k(self._upper)

    @cached_property
    def delta(self) -> Array:
        return self.over_discounts(self.query["delta"])

    def transform(self, laplace: Laplace, owner: Array) -> Split:
        """[row, 1, k]. Many models may share a law."""
        _, first, which = np.unique(paired(owner, self.period), return_index=True, return_inverse=True)
        if len(first) == len(owner) or self.tilt.any():
            return Split(*map(self._over_k, laplace.on_line(owner, self._upper)))
        return Split(*(self._over_k(each[which]) for each in laplace.on_line(owner[first], self._upper[first])))

    @cached_property
    def claims(self) -> list[Split]:
        return [self.transform(each.laplace, each.owner[self.query["model"]]) for each in self.query.book.claims]

    @cached_property
    def _exponent(self) -> Exponent:
        claims = [Split(*(part[:, 0] for part in each)) for each in self.claims]
        return self.query.book.exponent(self.query["model"], self.s[:, 0], claims)

    @cached_property
    def _discount(self) -> Array:
        return np.asarray(self.delta[:, :, None, None, None] * self.query.book.discounted)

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
        first = (values[:, :, lowest] * self.s[:, :, lowest, None, None]).sum(axis=2) / 2
        rounding = EPSILON * np.sqrt(np.einsum("rdkic,rdkic->rdic", size, size))
        return np.ascontiguousarray(np.moveaxis(values, 2, -1)), rounding, first


class SummedLine(Line):
    """Its values are summed over the discounts, by each row of the query's `weights`, and only their real part counts.

    So the conjugates of the discounts can stand for those of the nodes in money, which halves the table.
    """

    def _over_k(self, upper: Array) -> Array:
        return upper[:, None]

    def over_discounts(self, values: Array) -> Array:
        return with_conjugates(values)

    @cached_property
    def _weights(self) -> Array:
        """[row, sum, discount]"""
        return with_conjugates(self.query["weights"].mT).mT

    def summed(self, values: Array) -> Array:
        return np.asarray(self._weights @ values.reshape(*values.shape[:2], -1)).reshape(
            len(values), -1, *values.shape[2:]
        )

    def solve(self, *terms: tuple[Array, Array]) -> tuple[Array, Array]:
        """Of two terms in one column: one for each k, and one for each discount. The size is that of the first sum."""
        if self.query.resolution.compiled and self._exponent.size.max() < _LARGEST_IN_LANES:
            return self._in_lanes(*terms)
        values, size = super().solve(*terms)
        squares = np.einsum("rd,rdkic,rdkic->ric", np.abs(self._weights[:, 0]) ** 2, size, size)
        return self.summed(values), np.sqrt(squares)[:, None, None]

    def _in_lanes(self, by_k: tuple[Array, Array], by_discount: tuple[Array, Array]) -> tuple[Array, Array]:
        from ruinlab.plugins._kernels.compiled_line import ROWS_OF_WORK, Terms, summed_solutions

        (rows, sums, discounts), count, n = self._weights.shape, self.s.shape[-1], self.query.book.size
        tiles = Tiles((count,), np.dtype(complex))

        def along_k(values: Array, size: Array) -> tuple[Array, Array]:
            # As both parts of a complex number, a size lies twice in the lanes.
            values, size = (each.reshape(rows, -1, math.prod(each.shape[-2:])).mT for each in (values, size * (1 + 1j)))
            return tiles.pack(values), tiles.pack(size).view(float)

        matrix, shape = self._discount, (rows, discounts, -1)
        own = (np.ascontiguousarray(each.reshape(shape)) for each in (-matrix, np.abs(matrix), *by_discount))
        values, squares = tiles.empty(rows, sums * n), ONE_TILE.scratch(rows, n)
        values[:], squares[:] = 0, 0
        summed_solutions(
            Terms(*along_k(self._exponent.value, self._exponent.size), *along_k(*by_k)),
            Terms(*own),
            np.ascontiguousarray(self._weights),
            values,
            squares,
            tiles.scratch(ROWS_OF_WORK, n),
            ONE_TILE.scratch(2, n),
            (0,) * n,
        )
        values = tiles.unpack(values).reshape(rows, sums, n, count).mT
        return values[..., None], np.sqrt(squares.sum(axis=-1) / 2)[:, None, None, :, None]


def with_conjugates(values: Array) -> Array:
    return np.concatenate([values, values.conj()], axis=1)


def _entries(matrices: Array) -> Array:
    """From [..., row, column] to [row, column, ...]."""
    return np.ascontiguousarray(batch_last(matrices))
