"""Functions of the surplus, with their jumps and point masses, and their exact moments over the cells of a mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ruinlab import SizeLaw
from ruinlab.plugins._shared.grid import ON_NODE
from ruinlab.plugins._shared.legendre import gauss
from ruinlab.toolkit import Array, Extent, extent_of, half_line, subdivide

Function = Callable[[Array], Array]


def cell_moments(function: Function, edges: Array, width: float, cells: int) -> Array:
    """The integrals of f and of f * (position in the cell - 1/2), for an f that is smooth between the `edges`."""
    nodes, weights = gauss(3)
    values = function(((np.arange(cells) + nodes[:, None]) * width).ravel()).reshape(3, cells)
    moments = np.array([weights, weights * (nodes - 0.5)]) @ values * width
    inner = edges[(edges > 0) & (edges < cells * width)] / width
    split = np.unique(np.minimum(inner.astype(int), cells - 1))
    if len(split):
        cuts = np.unique(np.concatenate([inner, split, split + 1]))
        left, span = cuts[:-1], np.diff(cuts)
        kept = np.isin(left.astype(int), split)
        left, span, cell = left[kept], span[kept], left[kept].astype(int)
        nodes, weights = gauss(5)
        points = left + span * nodes[:, None]
        terms = function((points * width).ravel()).reshape(5, -1) * weights[:, None] * span * width
        moments[:, split] = 0
        np.add.at(moments.T, cell, np.array([terms.sum(axis=0), (terms * (points - cell - 0.5)).sum(axis=0)]).T)
    return np.asarray(moments)


@dataclass(frozen=True, eq=False)
class Source:
    """`function` over its `extent`, smooth between `breaks` as far as is known, plus `masses` at `points`.

    A `costly` function is tabulated once, as a multiple of `envelope`.
    """

    function: Function | None
    extent: Extent
    breaks: Array = field(default_factory=lambda: np.zeros(0))
    points: Array = field(default_factory=lambda: np.zeros(0))
    masses: Array = field(default_factory=lambda: np.zeros(0))
    envelope: Function | None = None
    _known: dict[tuple[float, ...], tuple[Function, Array]] = field(default_factory=dict)
    _moments: dict[tuple[float, ...], Array] = field(default_factory=dict)

    @classmethod
    def survival(cls, law: SizeLaw) -> Source:
        return cls(law.survival, extent_of(law), law.atoms()[0])

    def pieces(self, start: float, end: float) -> tuple[Function, Array]:
        """A quick form of the function on a range, and edges between which a short Gauss rule is exact."""
        key = next((key for key in self._known if key[0] <= start and key[1] >= end), (start, end))
        if key not in self._known:
            self._known[key] = self._tabulate(start, end)
        return self._known[key]

    def _tabulate(self, start: float, end: float) -> tuple[Function, Array]:
        function, envelope, scale = self.function, self.envelope, self.extent.scale
        assert function is not None

        def relative(_: Array, t: Array) -> Array:
            x = start + scale * np.expm1(t)
            values = function(x)
            return values if envelope is None else np.where(values != 0, values / envelope(x), 0.0)

        known = np.log1p((self.breaks[(self.breaks > start) & (self.breaks < end)] - start) / scale)
        panels = subdivide(relative, np.union1d(half_line(scale, end - start), known)[None], 1e-11, floor=1e-2)
        rough = np.ptp(panels.values, axis=1) > 0
        parts = panels.left[rough, None] + (panels.right - panels.left)[rough, None] * np.arange(1, 8) / 8
        edges = start + scale * np.expm1(np.unique(np.concatenate([panels.left, panels.right, parts.ravel()])))
        if envelope is None:
            return function, edges
        return lambda x: panels.interpolate(np.log1p((x - start) / scale)) * envelope(x), edges

    def moments(self, start: float, width: float, cells: int) -> Array:
        if (start, width, cells) not in self._moments:
            if len(self._moments) > 3:
                self._moments.clear()
            moments = np.zeros((2, cells))
            if self.function is not None:
                function, edges = self.pieces(start, start + width * cells)
                moments = cell_moments(lambda x: function(start + x), edges - start, width, cells)
            # A mass on a node counts for that node, so it belongs to the cell that begins there.
            position = (self.points - start) / width + ON_NODE
            inside = (position >= 0) & (position < cells)
            cell, masses = position[inside].astype(int), self.masses[inside]
            np.add.at(moments.T, cell, np.array([masses, masses * (position[inside] - ON_NODE - cell - 0.5)]).T)
            self._moments[start, width, cells] = moments
        return self._moments[start, width, cells]
