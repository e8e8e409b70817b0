"""A layer as a rule of nodes v and weights: E[exp(-s kept(Z))] is the weighted sum of E[exp(-v Z)].

Beyond its last kink, kept(z) = share * z - gain. That part is the one node v = share * s. The rest of exp(-s kept(z))
ends at the kink, and is a weighted sum over the frequencies of a lattice. A gain that is large beside the period of the
series would cost digits; the lattice then runs on to where the loss is out of reach, and there is no far node.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ruinlab.plugins._loss.lattice import Lattice
from ruinlab.plugins._shared.grid import node_above
from ruinlab.plugins._treaty.layer import Layer, lattice_for
from ruinlab.toolkit import Array

# In periods of the series: the largest gain that may be taken out, and the loss beyond which nothing matters.
_MOST_GAIN, _REACH = 0.5, 1.5


@dataclass(frozen=True)
class LayerRule:
    """A `lattice` with `cells` to a width, of which the points `z` are used. The `far` node comes last."""

    layer: Layer
    cells: int
    lattice: Lattice
    z: Array
    far: bool

    @classmethod
    def of(cls, layer: Layer, cells: int, period: float) -> LayerRule:
        top, step = layer.last_kink, layer.width / cells
        far = layer.far_share * top - layer.kept(np.array(top)) <= _MOST_GAIN * period and layer.far_share >= 0
        if not far and layer.far_share > 0:
            top += max(0.0, _REACH * period - float(layer.kept(np.array(top)))) / layer.far_share
        z = step * np.arange(node_above(top / step) + 1)
        return cls(layer, cells, lattice_for(len(z) - 1, half=False), z, bool(far or layer.far_share == 0))

    @property
    def count(self) -> int:
        return self.lattice.count

    def weights(self, s: Array) -> Array:
        """[k, node]"""
        layer, s = self.layer, s[:, None]
        gain = (
            np.exp(s * (layer.far_share * layer.last_kink - layer.kept(np.array(layer.last_kink))))
            if self.far
            else 0 * s
        )
        near = np.exp(-s * layer.kept(self.z)) - gain * np.exp(-s * layer.far_share * self.z)
        return np.column_stack([np.fft.ifft(near * self.lattice.undamped(len(self.z)), self.count), gain])

    def of_claims(self, tails: Array, s: Array) -> tuple[Array, Array]:
        """[law, k, node] 1 - E[exp(-v z)] for a claim's part z in the layer, and [k, node] exp(-v width)."""
        far = self.layer.far_share * s * self.layer.width / self.cells
        inside = np.empty((len(tails), len(s), self.count + 1), complex)
        inside[..., :-1] = self.lattice.transform(tails)[:, None]
        inside[..., -1] = -np.expm1(-far) * (tails @ np.exp(-np.arange(self.cells)[:, None] * far))
        through = np.broadcast_to(np.exp(-self.lattice.unit * self.cells), (len(s), self.count))
        return inside, np.column_stack([through, np.exp(-far * self.cells)])
