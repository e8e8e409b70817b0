"""The effect of one jump on a function of the level, from the survival function S of its size Y alone:

    E f(x - Y) - f(x) = -(the integral over y > 0 of S(y) df(x - y)),

where df holds the steps of f at the faces. That form keeps its digits on panels a billion claims wide.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ruinlab import SizeLaw
from ruinlab.plugins._bands.panels import DERIVATIVE, SIGNS, TERMS, Panels, basis
from ruinlab.plugins._shared.legendre import gauss
from ruinlab.plugins._transform.laws.claims import Claims, Detail
from ruinlab.plugins._transform.laws.profile import Profile
from ruinlab.plugins._transform.rows import Memo, ragged
from ruinlab.toolkit import Array, cached_property, pulse

_DEGREES = 2 * TERMS
_POINTS_AT_ONCE = 200_000


def _ragged(first: Array, last: Array) -> list[tuple[Array, Array]]:
    """Each row with each position from its `first` up to its `last`, in portions."""
    row, position = ragged(first, np.maximum(last - first, 0))
    return [
        (row[at : at + _POINTS_AT_ONCE // 20], position[at : at + _POINTS_AT_ONCE // 20])
        for at in range(0, len(row), _POINTS_AT_ONCE // 20)
    ]


@cache
def _to_weights() -> Array:
    """From Legendre moments to weights at the Gauss nodes."""
    nodes, weights = gauss(_DEGREES)
    return np.asarray((basis(nodes, _DEGREES) * weights[:, None] * (2 * np.arange(_DEGREES) + 1)).T)


@cache
def _within_a_panel() -> Array:
    """[node, a, b]: the integral of P_a(z + y) P_b'(z) over a unit panel, for y at each Gauss node."""
    y, (nodes, weights) = gauss(_DEGREES)[0][:, None], gauss(TERMS)
    z = (1 - y) * nodes
    return np.asarray((basis(z + y) * ((1 - y) * weights)[..., None]).mT @ (2 * basis(z) @ DERIVATIVE))


@dataclass(frozen=True)
class Kernel:
    """One law. Its profile reaches far enough for moments up to `order`."""

    law: SizeLaw
    order: int
    memo: Memo = field(default_factory=Memo)

    @cached_property
    def claims(self) -> Claims:
        return Claims.of(self.law, np.ones((1, 1, 1)), (1,), Detail(self.order, deep=True))

    @property
    def profile(self) -> Profile:
        return self.claims.profile

    @property
    def reach(self) -> float:
        return float(2.0 ** self.profile.span.top[0])

    def moments(self, low: Array, width: Array) -> Array:
        """[interval, degree]: the integrals of S times each Legendre polynomial of the interval."""
        profile, result = self.profile, np.zeros((len(low), _DEGREES))
        starts, steps, (nodes, weights) = profile.keys.imag, profile.steps, gauss(20)
        ends, sizes = starts + 2.0**profile.level, steps.keys.imag[:-1]
        for row, panel in _ragged(
            np.searchsorted(ends, low, side="right"), np.searchsorted(starts, low + width, side="right")
        ):
            begin, end = (np.clip(each[panel] - low[row], 0, width[row])[:, None] for each in (starts, ends))
            offset = begin + (end - begin) * nodes
            share = ((low[row] - starts[panel])[:, None] + offset) / (ends - starts)[panel, None]
            smooth = legendre.legval(2 * share - 1, self._coefficients[panel].T[..., None], tensor=False)
            pieces = (smooth * weights * (end - begin))[:, None] @ basis(offset / width[row, None], _DEGREES)
            np.add.at(result, row, pieces[:, 0])
        inside = np.searchsorted(sizes, low, side="right"), np.searchsorted(sizes, low + width, side="right")
        result[:, 0] += width * np.append(np.cumsum(steps.height[::-1])[::-1], 0.0)[inside[1]]
        degree, slopes = np.arange(1, _DEGREES), legendre.legder(np.eye(_DEGREES))[:, 1:]
        for row, step in _ragged(*inside):
            length = np.minimum(sizes[step] - low[row], width[row])
            share = length / width[row]
            # The integral of P_k from the left end, in a form that keeps its digits near that end.
            higher = 2 * (share[:, None] - 1) * (basis(share, _DEGREES - 1) @ slopes) / (degree * (degree + 1))
            pieces = np.column_stack([np.ones(len(row)), higher]) * (steps.height[step] * length)[:, None]
            firsts = np.flatnonzero(np.diff(row, prepend=-1))
            result[row[firsts]] += np.add.reduceat(pieces, firsts)
        return result

    @cached_property
    def _coefficients(self) -> Array:
        count = self.profile.values.shape[1]
        return np.asarray(self.profile.values @ np.linalg.inv(basis(gauss(count)[0], count)).T)

    def _between(self, gap: Array, upper: Array, lower: Array) -> Array:
        """[pair, a, b]: the integral of P_a(x) S(x - z) P_b'(z), for x in a panel and z in one a `gap` below it."""
        pulse()
        (t, _), (nodes, weights), t_ = gauss(_DEGREES), gauss(TERMS), gauss(_DEGREES)[0][:, None]
        result = np.zeros((len(gap), TERMS, TERMS))
        short, long = np.minimum(upper, lower), np.maximum(upper, lower)
        # As x - z grows, the part of the short panel that takes part grows, is all of it, and shrinks.
        for start, length, (first, last) in (
            (0 * gap, short, (0 * t_, t_)),
            (short, long - short, (0 * t_, 1 + 0 * t_)),
            (long, short, (t_, 1 + 0 * t_)),
        ):
            rows = np.flatnonzero((length > 0) & (gap + start < self.reach))
            outer = self.moments((gap + start)[rows], length[rows]) @ _to_weights()
            in_short = first + (last - first) * nodes
            in_long = (
                (start[rows, None] + length[rows, None] * t)[..., None] - short[rows, None, None] * in_short
            ) / long[rows, None, None]
            weighted = basis(in_short) * ((last - first) * weights)[..., None]
            sums = (outer[..., None, None] * weighted).reshape(len(rows), _DEGREES * TERMS, TERMS).mT @ basis(
                in_long.reshape(len(rows), _DEGREES * TERMS)
            )
            result[rows] += np.where((upper <= lower)[rows, None, None], sums, sums.mT)
        return np.asarray((result * SIGNS) @ DERIVATIVE * (2 * short / lower)[:, None, None])

    def beyond(self, panels: Panels, shift: float) -> Array:
        """The load of the function S(x + shift)."""
        tested = self.moments(np.maximum(panels.faces[:-1] + shift, 0), panels.widths)[:, :TERMS]
        return np.append(tested, self.law.survival(np.maximum(panels.faces + shift, 0)))

    def downwards(self, panels: Panels, absorbing: bool) -> Array:
        """The matrix of E f(x - Y) - f(x), tested on each panel and face.

        Below the mesh f is 0 if that is `absorbing`, and otherwise has its value at the lowest face.
        """
        n, faces, widths, inner = panels.count, panels.faces, panels.widths, panels.count * TERMS
        blocks, (upper, lower) = np.zeros((n, n, TERMS, TERMS)), np.tril_indices(n, -1)
        pairs = [faces[upper] - faces[lower + 1], widths[upper], widths[lower]]
        if n > 1:
            blocks[upper, lower] = self.memo("pairs", pairs, lambda at: [self._between(*(each[at] for each in pairs))])[
                0
            ]
        blocks[range(n), range(n)] = np.tensordot(
            self.moments(0 * widths, widths) @ _to_weights(), _within_a_panel(), 1
        )
        matrix, steps = np.zeros((panels.size, panels.size)), np.zeros((panels.size, n + 1))
        matrix[:inner, :inner] = blocks.transpose(0, 2, 1, 3).reshape(inner, inner)
        panel, face = np.tril_indices(n)
        # For a step at a face, seen from a panel above it; and for a panel, seen from a face above it.
        steps[panel[:, None] * TERMS + np.arange(TERMS), face[:, None]] = self._seen(
            faces[panel] - faces[face], widths[panel]
        )
        slopes = (
            (self._seen(faces[panel + 1] - faces[face + 1], widths[face]) * SIGNS)
            @ DERIVATIVE
            * (2 / widths[face, None])
        )
        matrix[inner + panel[:, None] + 1, face[:, None] * TERMS + np.arange(TERMS)] = slopes
        steps[inner + panel + 1, face] = self.law.survival(faces[panel + 1] - faces[face])
        below = panels.below.copy()
        below[0, inner] = not absorbing
        matrix = -(matrix + steps @ (panels.above - below))
        below[range(n + 1), panels.at_faces] -= 1
        matrix[inner:] += self.law.survival(np.zeros(1)) * below
        return np.asarray(matrix)

    def _seen(self, low: Array, width: Array) -> Array:
        return self.memo("seen", [low, width], lambda at: [self.moments(low[at], width[at])[:, :TERMS]])[0]

    def upwards(self, panels: Panels) -> Array:
        """The matrix of E f(x + Y) - f(x). Above the mesh f has its value at the highest face."""
        mirror, order, signs = panels.mirrored()
        return np.asarray(self.downwards(mirror, False)[np.ix_(order, order)] * signs * signs[:, None])
