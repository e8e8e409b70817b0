"""The matrix renewal equation on one mesh.

The unknowns are the means over the cells (Galerkin), which need no continuity of claims or penalties. One more
convolution gives the values at the nodes, with an error in even powers of the width when the data are smooth.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ruinlab.plugins._kernels.products import product
from ruinlab.plugins._mesh.equations.convolution import MOST_GROWTH, at_nodes, hat_weights, renew, slopes
from ruinlab.plugins._mesh.equations.ladder import Ladder, phi_functions
from ruinlab.plugins._mesh.equations.sources import Source
from ruinlab.toolkit import Array

# A tilt is good if the noise at both ends is below this share of the values, and overdone beyond that at 0.
_QUIET, _OVERDONE = 1e-10, 1e-9


@dataclass(frozen=True)
class SourceTerms:
    """What is paid at ruin, in one or more columns.

    Each term is a function of the level, and its weight in each rising phase. `creeping` is paid in each diffusive
    fall at 0. `offset` is where the surplus 0 lies in the sources.
    """

    terms: list[tuple[Source, Array]]
    creeping: Array
    offset: float = 0.0


@dataclass(frozen=True)
class MeshSolution:
    """By phase and column: the values at the nodes and the means over the cells; and the noise at the nodes."""

    nodes: Array
    means: Array
    noise: Array


@dataclass
class RenewalEquation:
    ladder: Ladder
    forcing: SourceTerms
    length: float
    _growth: float = field(default=0.0, init=False)

    def solve(self, cells: int, earlier: Array | None = None) -> MeshSolution:
        """`earlier` adds to the rising phases' forcing at the nodes: what falls into negative surplus brings."""
        ladder, forcing, width = self.ladder, self.forcing, self.length / cells
        r, n = ladder.fluid.rising, len(ladder.rates)
        kernel = np.zeros((2, n, n, cells), dtype=ladder.rates.dtype)
        nodes = np.zeros((n, forcing.creeping.shape[1], cells + 1), dtype=kernel.dtype)
        means, relative = np.zeros_like(nodes[..., 1:]), 0.0
        kernel[:, :r] = ladder.kernel(width, cells)
        for source, columns in forcing.terms:
            at_node, mean, _ = ladder.smoothed(source, columns, forcing.offset, width, cells)
            nodes[:r] += at_node
            means[:r] += mean
            relative = max(relative, ladder.beyond(source, forcing.offset + width * cells)[1])
        if earlier is not None:
            nodes[:r] += earlier
            means[:r] += (earlier[..., 1:] + earlier[..., :-1]) / 2
        for at, (fall, rise) in enumerate(zip(ladder.falls * width, ladder.fluid.diffusive_rises, strict=True)):
            decay, (_, p1, p2, *_) = np.exp(-fall * np.arange(cells + 1)), phi_functions(np.array([[-fall]]))
            kernel[:, r + at, rise] = fall * np.array([p1[0], p1[0] / 2 - p2[0]]) * decay[:-1]
            nodes[r + at] = forcing.creeping[at, :, None] * decay
            means[r + at] = p1[0] * nodes[r + at, :, :-1]
        weights = hat_weights(kernel)
        weights[:r, r:, 0] += ladder.returns
        means, noise = self._renew(weights, means)
        nodes += at_nodes(kernel, means, slopes(means), self._growth / cells)
        nodes[:r] += product(ladder.returns, nodes[r:])
        return MeshSolution(nodes, means, np.append(0.0, noise) + relative * np.abs(nodes).max(axis=(0, 1)))

    def _renew(self, weights: Array, forcing: Array) -> tuple[Array, Array]:
        """Tilt the solution until both ends are of one size, so that neither drowns in the other's rounding."""
        cells, safe = forcing.shape[-1], 0.0
        for _ in range(40):
            means, noise = renew(weights, forcing, self._growth / cells)
            ends = np.maximum(np.abs(means[..., [0, -1]]).max(axis=(0, 1)), noise[[0, -1]] / 10)
            if not (ends > 0).all() or (noise[[0, -1]] < _QUIET * ends).all():
                break
            overdone = self._growth > safe and noise[0] > _OVERDONE * ends[0]
            wanted = (safe + self._growth) / 2 if overdone else np.log(ends[0] / ends[1])
            safe = safe if overdone else self._growth
            wanted = float(np.clip(wanted, -MOST_GROWTH, MOST_GROWTH))
            if abs(wanted - self._growth) < 1:
                break
            self._growth = wanted
        else:
            means, noise = renew(weights, forcing, self._growth / cells)
        return means, noise
