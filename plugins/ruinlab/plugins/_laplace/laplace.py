"""The Laplace transform of a profile, anywhere in the right half-plane or along a whole vertical line."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ruinlab.plugins._kernels.taylor import cell_sums, horner, polynomial
from ruinlab.plugins._kernels.tuning import CELL_TERMS, FADED, WIDEST
from ruinlab.plugins._laplace.moments import Moments
from ruinlab.toolkit import Array, cached_property

if TYPE_CHECKING:
    from ruinlab.plugins._kernels.compiled_taylor import Profiles

_MOST_CELLS = 2**15
_ENTRIES_AT_ONCE = 400_000
# Beyond so many cells times points, the FFT beats the compiled sums.
_MOST_IN_LANES = 2**20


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


def _by_fft(cells: Array, z: Array, with_slope: bool) -> Array:
    """As `cell_sums`, where the points z[row, k] turn by 1 + 2 k whole turns over all the cells."""
    count, terms = cells.shape[1], np.arange(z.shape[1])
    middles = np.arange(count) + 0.5
    first = z[:, :1] * middles
    damped = cells.mT * np.exp(np.minimum(first.real, 690) + 1j * first.imag)[:, None]
    both = np.array([damped, damped * middles]) if with_slope else damped[None]
    sums = np.fft.fft(both[..., : count // 2] + both[..., count // 2 :])[..., : len(terms)]
    if with_slope:
        sums[1, :, :-1] += np.arange(1, CELL_TERMS)[:, None] * sums[0, :, 1:]
    return np.asarray([horner(np.swapaxes(each, 0, 1), z) for each in sums] * np.exp(-2j * np.pi * terms / count))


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
            np.minimum(FADED / (4 if roughly else 1) / s.real.min(axis=1), 2.0 ** self.moments.profile.span.top[owner])
            * 0.5**level
        )
        usable &= reach <= _MOST_CELLS
        counts = 2 ** np.ceil(np.log2(np.clip(np.where(usable, reach, 0), 16, _MOST_CELLS))).astype(int)
        if self._is_compiled:
            found = self._in_lanes(owner, level, counts, s, (0.0, 0.0))
        else:
            found = self._with_head(owner, level, s, self._far(owner, level, s, counts))
        np.copyto(found.base, self.total(owner)[:, None], where=zero)
        for part in (found.rest, found.slope):
            part[~usable], part[zero] = np.nan, 0
        return found

    @property
    def _is_compiled(self) -> bool:
        return self.moments.are_many and not self.order

    @cached_property
    def profiles(self) -> Profiles:
        """As the kernels take them."""
        from ruinlab.plugins._laplace.in_lanes import profiles_of

        return profiles_of(self.moments)

    def _in_lanes(self, owner: Array, level: Array, counts: Array, s: Array, far: Any) -> Split:
        from ruinlab.plugins._laplace.in_lanes import transforms

        return Split(*transforms(self.profiles, owner, level, counts, s, far))

    def _far(self, owner: Array, level: Array, s: Array, counts: Array) -> Array:
        """The integrals of exp(-s x) f(x) and of exp(-s x) f(x) x / h beyond the first cell."""
        far = np.empty((2, *s.shape), dtype=complex)
        for count in np.unique(counts).tolist():
            rows = np.flatnonzero(counts == count)
            portions = min(len(rows), 1 + len(rows) * count * (s.shape[1] + 20) // _ENTRIES_AT_ONCE)
            for part in np.array_split(rows, portions):
                cells = self.moments.cells(owner[part], level[part], count)
                far[:, part] = cell_sums(cells, -s[part] * 2.0 ** level[part, None])
        return far

    def on_line(self, owner: Array, s: Array, with_slope: bool = False) -> Split:
        """At s = shift + i pi (k + 1/2) / U for k = 0, 1, ..., where U is a power of two, from the cells up to 4 U."""
        level = _level(s)
        counts = 4 * np.round(np.pi / 2 / s[:, 0].imag * 0.5**level).astype(int)
        z, used = -s * 2.0 ** level[:, None], np.minimum(counts, 2.0 ** (self.moments.profile.span.top[owner] - level))
        if self._is_compiled and (s[:, 0].real > 0).all() and used.mean() * s.shape[1] <= _MOST_IN_LANES:
            return self._in_lanes(owner, level, counts, s, (0.0,) * (1 + with_slope))
        far = np.empty((1 + with_slope, *s.shape), dtype=complex)
        for count in np.unique(counts).tolist():
            rows = counts == count
            cells = self.moments.cells(owner[rows], level[rows], count)
            far[:, rows] = _by_fft(cells, z[rows], with_slope)
        return self._with_head(owner, level, s, far)

    def _with_head(self, owner: Array, level: Array, s: Array, far: Array) -> Split:
        """Adds the first cell, by its Taylor series about 0."""
        if self._is_compiled:
            return self._in_lanes(owner, level, np.ones(len(s)), s, far)
        width, order, step = 2.0 ** level[:, None], self.order, -s * 2.0 ** level[:, None]
        head = self.moments.head(owner, level)
        if order:
            outer = far[0] - sum((-s) ** n * self.moments.beyond(owner, level, n)[:, None] for n in range(order))
            inner = polynomial(head[:, order:], step, False)[0] * width**order
            return Split(
                np.zeros(s.shape), math.factorial(order) * (inner + outer / (-s) ** order), np.full(s.shape, np.nan)
            )
        first = head[:, :1].copy()
        head[:, 0] = 0
        return self._joined(owner, level, first, polynomial(head, step, len(far) > 1), far)

    def _joined(self, owner: Array, level: Array, first: Array, near: Array, far: Array) -> Split:
        """From the integral over the `first` cell, what s adds to it, and the rest. Nothing large is subtracted."""
        whole, change = first + near[0] + far[0], near[0] + (far[0] - self.moments.beyond(owner, level, 0)[:, None])
        small = np.abs(change) < np.abs(whole)
        slope = -(2.0 ** level[:, None]) * (near[1] + far[1]) if len(far) > 1 else far[0]
        return Split(np.where(small, self.total(owner)[:, None], 0.0), np.where(small, change, whole), slope)

    def near_zero(self, owner: Array, s: Array, degree: int) -> Split:
        """The Taylor polynomial about 0, which has the transform's derivatives there and goes on to its left."""
        moments = np.array([self.moments.beyond(owner, None, n)[:, None] for n in range(1, degree + 1)])
        slope = -horner(np.arange(1, degree + 1)[:, None, None] * moments, -s)
        return Split(self.total(owner)[:, None] + np.zeros(s.shape), -s * horner(moments, -s), slope)
