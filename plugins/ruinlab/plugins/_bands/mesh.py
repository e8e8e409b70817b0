"""A mesh of levels. A function on it is Legendre coefficients on each panel, and then a value at each face."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from ruinlab.plugins._shared.legendre import legendre_at
from ruinlab.toolkit import Array, cached_property

TERMS = 11
_GROWTH = 4.0
SIGNS = (-1.0) ** np.arange(TERMS)
# From Legendre coefficients to those of the derivative, on -1 to 1.
DERIVATIVE = np.pad(legendre.legder(np.eye(TERMS)), [(0, 1), (0, 0)])
NORMS = 1 / (2 * np.arange(TERMS) + 1)


def basis(share: Array, terms: int = TERMS) -> Array:
    """The Legendre polynomials at these shares of a panel, along a last axis."""
    return legendre_at(share, terms)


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
            usable = distances[distances > 1e-9 * abs(mark)]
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
        return self.count * TERMS + len(self.faces)

    @cached_property
    def at_faces(self) -> Array:
        """The positions of the values at the faces."""
        return self.count * TERMS + np.arange(len(self.faces))

    def spread(self, by_panel: Array, by_face: Array) -> Array:
        """One entry for each position, from one for each panel and each face."""
        return np.concatenate([np.repeat(by_panel, TERMS, axis=0), by_face])

    @cached_property
    def mass(self) -> Array:
        return np.concatenate([np.outer(self.widths, NORMS).ravel(), np.ones(len(self.faces))])

    @cached_property
    def one(self) -> Array:
        """The constant function 1."""
        return np.concatenate([np.tile(np.eye(TERMS)[0], self.count), np.ones(len(self.faces))])

    @cached_property
    def point(self) -> Array:
        """[face, position]: the values at the faces."""
        return np.eye(len(self.faces), self.size, self.count * TERMS)

    def traces(self, weights: Array, below: bool) -> Array:
        """[face, position]: the `weights` on the coefficients of the panel below each face, or above it."""
        rows = np.zeros((len(self.faces), self.size))
        rows[np.arange(self.count)[:, None] + below, np.arange(self.count * TERMS).reshape(-1, TERMS)] = weights
        return rows

    @cached_property
    def below(self) -> Array:
        """The limits from below at the faces."""
        return self.traces(np.ones(TERMS), True)

    @cached_property
    def above(self) -> Array:
        return self.traces(SIGNS, False)

    def panel_of(self, x: Array) -> Array:
        return np.asarray(np.clip(np.searchsorted(self.faces, x, side="right") - 1, 0, self.count - 1))

    def evaluate(self, values: Array, x: Array) -> Array:
        """From [..., position] to [..., point]."""
        panel = self.panel_of(x)
        own = values[..., panel[:, None] * TERMS + np.arange(TERMS)]
        inside = (own * basis((x - self.faces[panel]) / self.widths[panel])).sum(axis=-1)
        face = np.minimum(np.searchsorted(self.faces, x), self.count)
        return np.where(self.faces[face] == x, values[..., self.at_faces[face]], inside)

    def split(self, chosen: Array) -> Mesh:
        """Each chosen panel in two: near a mark that it touches, or evenly in the log of the distance from one."""
        chosen = chosen & (self.widths > 1e-11 * np.abs(self.faces[1:]))
        low, high = self.faces[:-1][chosen], self.faces[1:][chosen]
        mark = self.marks[np.abs((low + high)[:, None] / 2 - self.marks).argmin(axis=1)]
        near, far = np.sort(np.abs([low - mark, high - mark]), axis=0)
        side = np.where(low >= mark, 1, -1)
        touching = near == 0
        cuts = [mark + side * np.where(touching, far / 3, np.sqrt(near * far)), (mark + side * far / 12)[touching]]
        return Mesh(np.unique(np.concatenate([self.faces, *cuts])), self.marks)

    def mirrored(self) -> tuple[Mesh, Array, Array]:
        """The mesh of minus the level, with the position and the sign that each entry has there."""
        order = np.append(np.arange(self.count * TERMS).reshape(-1, TERMS)[::-1], self.at_faces[::-1])
        return (
            Mesh(-self.faces[::-1], -self.marks),
            order,
            np.append(np.tile(SIGNS, self.count), np.ones(len(self.faces))),
        )
