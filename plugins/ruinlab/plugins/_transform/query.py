"""Cells in a row, each with its discounts, and the inversion in money of the transforms that formulas ask for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ruinlab.plugins._laplace.book import Book
from ruinlab.plugins._laplace.kinks import between_atoms
from ruinlab.plugins._laplace.rows import Memo, times
from ruinlab.plugins._transform.line import Image, Line, SummedLine
from ruinlab.plugins._transform.roots import Roots, known_roots
from ruinlab.toolkit import Array, Series, cached_property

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
    With `summed` terms in time, a transform is summed over the nodes by the query's `weights` before it is inverted,
    and that may be `compiled`.
    """

    terms: int = 40
    damping: float = 20.0
    alias: float = 30.0
    stretch: int = 0
    degree: int = 0
    timed: bool = False
    summed: int = 0
    compiled: bool = False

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

    def with_half_period(self, x: Array) -> tuple[Array, Array]:
        """Amounts, with 0 moved just above it, and the power of two that the series for each takes as its U."""
        x = np.maximum(x, 2.0**-70 * self.book.typical[self["model"]])
        return x, 2.0 ** (np.frexp(x / _FURTHEST_POSITION)[1] + self.resolution.stretch)

    def invert(self, image: Image, x: Array, slope: bool = False) -> Array:
        """[variant, cell, node, state, column]: the function at x, or its derivative. 0 means just above 0."""
        resolution, (x, period) = self.resolution, self.with_half_period(x)
        tilt = np.minimum(self["tilt"], _LARGEST_TILT / period)
        depends, line = ((*image.depends, "damping"), SummedLine) if resolution.summed else (image.depends, Line)
        values, rounding, size = self.memo(
            (image.name, slope, resolution, self["delta"].shape[1], self.book.claims[0].detail),
            [self["model"], self["delta"][:, 0], period, tilt, *(self[name] for name in depends)],
            lambda at: line(self.take(at), period[at], tilt[at]).tabulate(image, slope),
        )
        weights = resolution.series.weights_at(x / period)
        weights = weights if resolution.summed else np.concatenate([weights, weights.conj()], axis=-1)
        sums = values.reshape(len(x), -1, values.shape[-1]) @ weights.mT
        growth = (np.exp((resolution.damping / 2 / period - tilt) * x) / (2 * period))[:, None, None, None]
        best, cut, cut_too = np.moveaxis(sums, -1, 0).reshape(3, *size.shape) * growth
        kinks = between_atoms(self.book, self["model"], x, period / resolution.terms, slope) * np.exp(-tilt * x)
        aliased = best * (np.exp(-resolution.damping) * resolution.alias * (-1) ** slope)
        phases = np.exp(2.4j * (np.arange(size[0, 0].size).reshape(size.shape[2:]) + 0.4 * slope + len(image.depends)))
        moved = 0 * best, cut, cut_too, size * kinks[:, None, None, None], aliased, rounding * growth * phases
        return np.array([best + each for each in moved])
