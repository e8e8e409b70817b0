"""The Laplace transform of a profile, anywhere in the right half-plane or along a whole vertical line."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ruinlab.plugins._kernels.taylor import cell_sums, horner, polynomial
from ruinlab.plugins._kernels.tiles import are_many
from ruinlab.plugins._laplace.moments import CELL_TERMS, WIDEST, Moments
from ruinlab.toolkit import Array

# The integral is cut where the exponential has fallen by this many factors of e.
_FADED = 33.0
_MOST_CELLS = 2**15
_ENTRIES_AT_ONCE = 400_000
_FEWEST_IN_LANES = 8


class Split(NamedTuple):
    """A transform as `base` + `rest`. The base is the transform at 0 where s is small, and 0 elsewhere.

    With many claims, premium - rate * transform nearly cancels. The base then goes first, always with the same
    rounding, and what changes with s keeps its own digits. `slope` is the derivative.
    """

    base: Array
    rest: Array
    slope: Array


def _level(s: Array) -> Array:
    """For each row, the widest cells that its Taylor series allow."""
    return np.asarray(np.frexp(WIDEST / np.abs(s).max(axis=1))[1] - 1)


@dataclass(frozen=True)
class Laplace:
    """The transform of the function f of `moments`; or with an `order` k, of k! times its k-fold integral beyond x.

    For a survival function, that integral is E[max(size - x, 0) ** k]. Every `s` has a row for each `owner`.
    """

    moments: Moments
    order: int = 0

    def total(self, owner: Array) -> Array:
        """The transform at 0."""
        return np.asarray(math.factorial(self.order) * self.moments.beyond(owner, None, self.order))

    def at(self, owner: Array, s: Array, roughly: bool = False) -> Split:
        """At points that are 0 or have a positive real part. NaN for a row that comes too near the imaginary axis."""
        zero = s == 0
        largest = np.abs(s).max(axis=1, keepdims=True)
        usable = (((s.real > 0) | zero) & np.isfinite(s)).all(axis=1)
        s = np.where(zero | ~usable[:, None], np.where(usable[:, None] & (largest > 0), largest, 1.0), s)
        level = _level(s)
        reach = (
            np.minimum(_FADED / (4 if roughly else 1) / s.real.min(axis=1), 2.0 ** self.moments.profile.span.top[owner])
            * 0.5**level
        )
        usable &= reach <= _MOST_CELLS
        counts = 2 ** np.ceil(np.log2(np.clip(np.where(usable, reach, 0), 16, _MOST_CELLS))).astype(int)
        far = np.empty((2, *s.shape), dtype=complex)
        for count in np.unique(counts).tolist():
            rows = np.flatnonzero(counts == count)
            for part in np.array_split(
                rows, min(len(rows), 1 + len(rows) * count * (s.shape[1] + 20) // _ENTRIES_AT_ONCE)
            ):
                far[:, part] = self._far(owner[part], level[part], s[part], count)
        base, rest, slope = self._joined(owner, level, s, np.where(usable[:, None], far, np.nan), self._is_compiled(s))
        return Split(
            np.where(zero, self.total(owner)[:, None], base), np.where(zero, 0, rest), np.where(zero, 0, slope)
        )

    def _far(self, owner: Array, level: Array, s: Array, count: int) -> Array:
        """The integrals of exp(-s x) f(x) and of exp(-s x) f(x) x / h beyond the first cell."""
        return cell_sums(self.moments.cells(owner, level, count), -s * 2.0 ** level[:, None], self._is_compiled(s))

    def _is_compiled(self, s: Array) -> bool:
        return s.shape[1] >= _FEWEST_IN_LANES and are_many(laws=self.moments.profile.count)

    def on_line(self, owner: Array, s: Array, with_slope: bool = False) -> Split:
        """At s = shift + i pi (k + 1/2) / U for k = 0, 1, ..., where U is a power of two: by FFT over the cells."""
        level, span = _level(s), np.round(np.pi / 2 / s[:, 0].imag * 0.5 ** _level(s)).astype(int)
        far = np.empty((1 + with_slope, *s.shape), dtype=complex)
        for cells in np.unique(span).tolist():
            rows, terms = span == cells, np.arange(s.shape[1])
            step = -s[rows] * 2.0 ** level[rows, None]
            first = step[:, :1] * (np.arange(4 * cells) + 0.5)
            damped = (
                self.moments.cells(owner[rows], level[rows], 4 * cells).mT
                * np.exp(np.minimum(first.real, 690) + 1j * first.imag)[:, None]
            )
            both = np.array([damped, damped * (np.arange(4 * cells) + 0.5)]) if with_slope else damped[None]
            sums = np.fft.fft(both[..., : 2 * cells] + both[..., 2 * cells :])[..., : len(terms)]
            if with_slope:
                sums[1, :, :-1] += np.arange(1, CELL_TERMS)[:, None] * sums[0, :, 1:]
            far[:, rows] = [horner(np.swapaxes(each, 0, 1), step) for each in sums] * np.exp(
                -0.5j * np.pi * terms / cells
            )
        return self._joined(owner, level, s, far, compiled=False)

    def _joined(self, owner: Array, level: Array, s: Array, far: Array, compiled: bool) -> Split:
        """Adds the first cell, by its Taylor series about 0. Terms are left out rather than subtracted."""
        width, order = 2.0 ** level[:, None], self.order
        head, step = self.moments.head(owner, level), -s * width
        if order:
            outer = far[0] - sum((-s) ** n * self.moments.beyond(owner, level, n)[:, None] for n in range(order))
            inner = polynomial(head[:, order:], step, False, compiled)[0] * width**order
            return Split(
                np.zeros(s.shape), math.factorial(order) * (inner + outer / (-s) ** order), np.full(s.shape, np.nan)
            )
        first = head[:, :1].copy()
        head[:, 0] = 0
        near = polynomial(head, step, len(far) > 1, compiled)
        whole, change = first + near[0] + far[0], near[0] + (far[0] - self.moments.beyond(owner, level, 0)[:, None])
        small = np.abs(change) < np.abs(whole)
        slope = -width * (near[1] + far[1]) if len(far) > 1 else far[0]
        return Split(np.where(small, self.total(owner)[:, None], 0.0), np.where(small, change, whole), slope)

    def near_zero(self, owner: Array, s: Array, degree: int) -> Split:
        """The Taylor polynomial about 0, which has the transform's derivatives there and goes on to its left."""
        moments = np.array([self.moments.beyond(owner, None, n)[:, None] for n in range(1, degree + 1)])
        slope = -horner(np.arange(1, degree + 1)[:, None, None] * moments, -s)
        return Split(self.total(owner)[:, None] + np.zeros(s.shape), -s * horner(moments, -s), slope)
