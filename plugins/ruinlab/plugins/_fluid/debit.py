"""A fluid under debit interest: a stack of thin layers, each with the premium of its own level.

Put x = u + premium / rate. Below 0 the surplus rises at rate * x, and the equation is singular at x = 0, where every
homogeneous solution vanishes. So nothing is marched up from there: the layers are capped by the free process at
u = 0, which makes it a boundary-value problem.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ruinlab.plugins._fluid.embedding import Fluid
from ruinlab.plugins._fluid.free import Free
from ruinlab.plugins._kernels.layers import layer, stack
from ruinlab.plugins._kernels.products import dot, product
from ruinlab.toolkit import Array, identity, join

_MOST_EVEN_CELLS = 200
_LOWEST = 1e-13


def _scan(layers: Array, rising: int, upwards: bool) -> Array:
    """Each layer along axis 2 stacked with all below it, or with all above it."""
    result, span = layers.copy(), 1
    while span < layers.shape[2]:
        stacked = stack(result[:, :, :-span], result[:, :, span:], rising)[0]
        result[:, :, slice(span, None) if upwards else slice(-span)] = stacked
        span *= 2
    return result


@dataclass(frozen=True)
class Debit:
    """One model, whose cells lie along the last axis, and whose discounts may lie along the one before.

    Each cell of the coarse mesh is cut in 2 ** `refinement`; the error has even powers of the width.
    """

    free: Free
    depth: float
    typical_claim: float
    refinement: int

    def _coarse_mesh(self, levels: Array) -> tuple[Array, float, Array]:
        """Even in a variable that is x for large x and log x near 0, with a node at each level."""
        scale = max(min(self.typical_claim, self.depth), self.depth / _MOST_EVEN_CELLS)

        def stretched(x: Any) -> Any:
            return x / scale + np.log(-np.expm1(-x / scale))

        lowest, top = (
            stretched(min(_LOWEST * min(self.typical_claim, self.depth), levels.min() / 2)),
            stretched(self.depth),
        )
        even = np.concatenate([np.arange(lowest, -8, 2.0), np.arange(-8, top, 0.7), [top]])
        nodes = np.union1d(even, stretched(levels))
        return nodes, scale, np.searchsorted(nodes, stretched(levels))

    def _layers(self, nodes: Array, scale: float) -> Array:
        fluid, parts = self.free.fluid, 2**self.refinement
        edges = scale * np.logaddexp(
            0, np.interp(np.arange((len(nodes) - 1) * parts + 1) / parts, range(len(nodes)), nodes)
        )
        widths, times = np.diff(edges), self.depth * np.log1p(np.diff(edges) / edges[:-1])
        spans = np.where(np.arange(fluid.size)[:, None] < fluid.rising, times, widths)
        layers = layer(fluid.generator[:, :, None] * spans[:, None, :, None, None], fluid.rising, 1.0)
        for _ in range(self.refinement):
            layers = stack(layers[:, :, ::2], layers[:, :, 1::2], fluid.rising)[0]
        return layers

    def ruin_law(self, u: Any) -> Array:
        """The discounted law of the claim phase in which the surplus passes -premium / rate."""
        free, r, n = self.free, self.free.fluid.rising, self.free.fluid.size
        nodes, scale, position = self._coarse_mesh(self.depth + np.minimum(u, 0).ravel())
        layers = self._layers(nodes, scale)
        # The free process above 0 is a layer that nothing comes down through.
        cap = join([0 * identity(r, 2), free.passage.law], 1, 2)
        cap = join([cap, identity(n + 1, 2)[[n] * (n - r)]], 0, 2)[:, :, None]
        below, above = _scan(layers, r, upwards=True), _scan(np.concatenate([layers, cap], axis=2), r, upwards=False)
        exits = stack(below[:, :, position - 1], above[:, :, position], r)[1][:, r:n, :, :, 0]
        arrival = join([np.zeros((r, 1, 1)), free.ruin_law(np.maximum(u, 0))], 0, 1)
        return np.asarray(product(np.where(u < 0, free.start, arrival)[None], np.swapaxes(exits, 2, 3))[0])

    def at_ruin(self, u: Any, weights: Array) -> Array:
        return dot(self.ruin_law(u), weights)

    @property
    def fluid(self) -> Fluid:
        return self.free.fluid
