"""A mesh of levels, and how a function on it is stored.

A function is one block of numbers for each face: its value at the face, and then its Legendre coefficients on the panel
above. The last face has no panel, and zeros in its place. A linear form at a face, such as a limit from one side, is a
window: the block below the face, and the face's own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from ruinlab.plugins._shared.legendre import legendre_at
from ruinlab.toolkit import Array, cached_property

TERMS = 11
BLOCK = 1 + TERMS
_GROWTH = 4.0
SIGNS = (-1.0) ** np.arange(TERMS)
# From Legendre coefficients to those of the derivative, on -1 to 1.
DERIVATIVE = np.pad(legendre.legder(np.eye(TERMS)), [(0, 1), (0, 0)])
NORMS = 1 / (2 * np.arange(TERMS) + 1)
# The window of the value at a face.
POINT = np.eye(2 * BLOCK)[BLOCK]
# By Markov's inequality, a polynomial changes by its own size over no less than this share of its panel.
_NEAR = 1 / (2 * TERMS**2)
# A point that is less than this far `away` from a face gets no face of its own, which would leave a sliver of a panel.
_ON_FACE = 0.1
# A kink gets a face only if it is this share of its panel from both ends.
_INSIDE = 1e-3
# In shares of their level: no two faces begin closer than this, and no narrower panel than that is split.
_CLOSEST, _NARROWEST = 1e-9, 1e-11


def basis(share: Array, terms: int = TERMS) -> Array:
    """The Legendre polynomials at these shares of a panel, along a last axis."""
    return legendre_at(share, terms)


def blocks_of(values: Array) -> Array:
    """From [..., position] to [..., face, place in its block]."""
    return values.reshape(*values.shape[:-1], -1, BLOCK)


@dataclass(frozen=True)
class Places:
    """Points on a mesh, each at a `share` of its `panel`. `away` says how little the nearest `face` tells of a point:
    from 0 on it, to 1 further off or beside a mark.
    """

    panel: Array
    share: Array
    face: Array
    away: Array

    @cached_property
    def _weights(self) -> Array:
        ends, away = np.where((self.face > self.panel)[:, None], 1.0, SIGNS), self.away[:, None]
        return np.asarray((basis(self.share) - (1 - away) * ends) * (away > 0))

    def read(self, values: Array) -> Array:
        """From [..., position] to [..., point]. Close to a face, a polynomial is joined to the better value there."""
        blocks = blocks_of(values)
        inside = (blocks[..., self.panel, 1:] * self._weights).sum(axis=-1)
        return np.asarray(inside + (1 - self.away) * blocks[..., self.face, 0])


@dataclass(frozen=True, eq=False)
class Mesh:
    """`marks` are the faces at which a rule changes, and the solution may be singular."""

    faces: Array
    marks: Array

    @classmethod
    def graded(cls, marks: Array, low: float, high: float, finest: Array, bulk: float) -> Mesh:
        """Panels that widen from each mark's `finest`: fourfold up to the distance `bulk`, and then tenfold."""
        order = np.lexsort((finest, marks))
        marks, first = np.unique(marks[order], return_index=True)
        within = (marks >= low) & (marks <= high)
        marks, finest, faces = marks[within], finest[order][first][within], [np.array([low, high]), marks[within]]
        for at, mark in enumerate(marks):
            near = finest[at] * _GROWTH ** np.arange(max(1, np.ceil(np.log(bulk / finest[at]) / np.log(_GROWTH))))
            distances = np.append(near, near[-1] * 10.0 ** np.arange(1, 110))
            below = (mark - marks[at - 1]) / 2 if at else mark - low
            above = (marks[at + 1] - mark) / 2 if at + 1 < len(marks) else high - mark
            usable = distances[distances > _CLOSEST * abs(mark)]
            faces += [mark - usable[usable < 0.7 * below], mark + usable[usable < 0.7 * above]]
        return cls(np.unique(np.concatenate(faces)), marks)

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.faces)

    @property
    def count(self) -> int:
        return len(self.faces) - 1

    @property
    def size(self) -> int:
        return len(self.faces) * BLOCK

    def joined(self, by_panel: Array, by_face: Array) -> Array:
        """[position], from [panel, degree] or one entry for each panel, and one for each face."""
        blocks = np.zeros((len(self.faces), BLOCK), np.result_type(by_panel, by_face))
        blocks[:, 0], blocks[:-1, 1:] = by_face, by_panel.reshape(self.count, -1)
        return blocks.ravel()

    @cached_property
    def mass(self) -> Array:
        return self.joined(np.outer(self.widths, NORMS), np.ones(1))

    @cached_property
    def one(self) -> Array:
        """The constant function 1."""
        return self.joined(np.tile(np.eye(TERMS)[0], self.count), np.ones(1))

    def windows(self, weights: Array, below: bool) -> Array:
        """[face, window]: the `weights` on the coefficients of the panel below each face, or above it."""
        rows = np.zeros((len(self.faces), 2, BLOCK))
        rows[(slice(1, None), 0, slice(1, None)) if below else (slice(-1), 1, slice(1, None))] = weights
        return rows.reshape(len(rows), -1)

    @cached_property
    def below(self) -> Array:
        """The limits from below at the faces."""
        return self.windows(np.ones(TERMS), True)

    @cached_property
    def above(self) -> Array:
        return self.windows(SIGNS, False)

    def placed(self, windows: Array, chosen: Array) -> Array:
        """[chosen face, position]: some windows as forms on the whole mesh."""
        faces = np.flatnonzero(chosen)[:, None]
        rows = np.zeros((len(faces), BLOCK + self.size))
        np.put_along_axis(rows, faces * BLOCK + np.arange(2 * BLOCK), windows[chosen], axis=1)
        return rows[:, BLOCK:]

    def at(self, x: Array) -> Places:
        panel = np.searchsorted(self.faces[1:-1], x, side="right")
        share = (x - self.faces[panel]) / self.widths[panel]
        face = panel + (share > 0.5)
        away = np.abs(x - self.faces[face]) / (_NEAR * self.widths[panel])
        return Places(panel, share, face, np.where(self._is_mark[face], 1.0 * (away > 0), np.minimum(away, 1)))

    @cached_property
    def _is_mark(self) -> Array:
        return np.asarray((self.faces[:, None] == self.marks).any(axis=1))

    def through(self, x: Array) -> Mesh:
        """With faces at these points too."""
        mesh = self
        for point in x[(x > self.faces[0]) & (x < self.faces[-1]), None]:
            if mesh.at(point).away > _ON_FACE and np.abs(point - mesh.faces).min() > _CLOSEST * abs(point):
                mesh = replace(mesh, faces=np.union1d(mesh.faces, point))
        return mesh

    def split(self, chosen: Array, kinks: Array) -> Mesh:
        """Each chosen panel in two: near a mark that it touches, or evenly in the log of the distance from one.

        The cut moves to the nearest of the sorted `kinks` that is well inside the panel, if there is one.
        """
        chosen = chosen & (self.widths > _NARROWEST * np.abs(self.faces[1:]))
        low, high = self.faces[:-1][chosen], self.faces[1:][chosen]
        mark = self.marks[np.abs((low + high)[:, None] / 2 - self.marks).argmin(axis=1)]
        near, far = np.sort(np.abs([low - mark, high - mark]), axis=0)
        side = np.where(low >= mark, 1, -1)
        touching = near == 0
        cuts, kinks = mark + side * np.where(touching, far / 3, np.sqrt(near * far)), np.r_[-np.inf, kinks, np.inf]
        beside = kinks[np.searchsorted(kinks, cuts) - np.array([[1], [0]])]
        inside = np.minimum(beside - low, high - beside) > _INSIDE * (high - low)
        nearest = np.where(inside, np.abs(beside - cuts), np.inf).argmin(axis=0)
        cuts = np.where(inside.any(axis=0), np.choose(nearest, beside), cuts)
        return Mesh(np.unique(np.concatenate([self.faces, cuts, (mark + side * far / 12)[touching]])), self.marks)

    def mirrored(self) -> tuple[Mesh, Array, Array]:
        """The mesh of minus the level, with the position and the sign that each entry has there."""
        positions = blocks_of(np.arange(self.size))[::-1]
        order, signs = self.joined(positions[1:, 1:], positions[:, 0]), np.tile(SIGNS, self.count)
        return Mesh(-self.faces[::-1], -self.marks), order, self.joined(signs, np.ones(1))
