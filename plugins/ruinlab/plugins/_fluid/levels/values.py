"""The values at each level, once the laws of returning are known from the top down."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ruinlab.plugins._fluid.levels.curved import Curved
from ruinlab.plugins._fluid.levels.junction import Junction
from ruinlab.plugins._fluid.levels.rewards import RewardProcess
from ruinlab.plugins._fluid.levels.straight import Straight, is_shut, started, valued
from ruinlab.plugins._kernels.layers import capped
from ruinlab.plugins._kernels.products import dot, product
from ruinlab.toolkit import Array, cached_property, identity, join, lift


@dataclass(frozen=True)
class Stratum:
    """A slab under the law of `returns` from its top, and the edge that it stands on."""

    slab: Straight | Curved
    returns: Array
    junction: Junction | None

    @cached_property
    def descent(self) -> tuple[Array, Array]:
        slab = self.slab
        if isinstance(slab, Straight):
            return slab.descend(self.returns)
        layer = slab.panels.layer
        return capped(np.where(is_shut(layer, self.returns), np.nan, layer), self.returns)

    @cached_property
    def at_edge(self) -> tuple[Array, Array]:
        assert self.junction is not None
        return self.junction.solved(self.descent[0])

    @property
    def stops(self) -> bool:
        return self.junction is not None and not self.junction.is_open


@dataclass(frozen=True)
class Values:
    """The values in a multilayer whose falling phases are worth `weights` [phase, column] below the floor."""

    rewarded: RewardProcess
    layers: dict[int, Stratum]
    lid: Array | None
    weights: Array
    spoilt: Any = False

    @cached_property
    def _bases(self) -> dict[int, tuple[Array, Array]]:
        """By band: the values of the falling phases below the edge that it stands on, and above that edge."""
        bases, below = {}, self.weights
        for band, stratum in self.layers.items():
            fluid = stratum.slab.fluid
            if stratum.junction is None:
                below = lift(np.zeros((fluid.size - fluid.rising, 1)), 2, fluid.ndim)
            bases[band] = (
                below,
                valued(stratum.at_edge[0][fluid.states[fluid.rising :]], below) if stratum.stops else below,
            )
            if band + 1 in self.layers:
                below = valued(stratum.descent[1][fluid.rising :], bases[band][1])
        return bases

    @cached_property
    def coefficients(self) -> dict[int, Array]:
        """Of the curved slabs."""
        found = {}
        for band, stratum in self.layers.items():
            if isinstance(slab := stratum.slab, Curved):
                falling = self._bases[band][1]
                rising = valued(stratum.descent[1][: slab.fluid.rising], falling)
                found[band] = slab.panels.coefficients(join([rising, falling], 0, 2)[:, 0])
        return found

    def _inside(self, band: int, x: Array, start: Array) -> Array:
        stratum = self.layers[band]
        if isinstance(slab := stratum.slab, Straight):
            return valued(slab.laws(x, start, stratum.returns), self._bases[band][1])
        return started(slab.fluid_at(x), start, slab.panels.at(self.coefficients[band], x)[:, None].__getitem__)

    def in_slab(self, band: int, x: Array) -> Array:
        """By regime."""
        process = self.rewarded.rules.process
        return np.asarray(self._inside(band, x, identity(process.regime_count, process.ndim))[:, 0])

    def at_edge(self, edge: int) -> Array:
        """By state."""
        if edge + 1 in self.layers:
            return valued(self.layers[edge + 1].at_edge[0], self._bases[edge + 1][0])[:, 0]
        assert self.lid is not None
        stratum = self.layers[edge]
        return valued(self.lid, valued(stratum.descent[1][stratum.slab.fluid.rising :], self._bases[edge][1]))[:, 0]

    def at(self, u: Any, start: Array) -> Array:
        """By column, from the law `start` of the regime. A surplus above the lid counts as on it."""
        edges, ndim = self.rewarded.rules.edges, self.rewarded.rules.process.ndim
        u, found = lift(u, 0, ndim), None
        if self.lid is not None and not self.rewarded.rules.alike and np.any(u > np.min(edges[-1])):
            u = np.minimum(u, edges[-1])
        for band in self.layers:
            above = True if band == min(self.layers) else u >= edges[band - 1]
            if np.any(above & (band == max(self.layers) or u < edges[band])):
                inside = self._inside(band, u, start[None])[0]
                found = inside if found is None else np.where(above, inside, found)
        assert found is not None
        if self.lid is not None and not self.rewarded.rules.alike and (there := u == edges[-1]).any():
            found = np.where(there, dot(start, self.at_edge(len(edges) - 1)[: len(start)]), found)
        for band, stratum in reversed(self.layers.items()):
            if (stratum.stops or isinstance(stratum.slab, Curved)) and (there := u == edges[band - 1]).any():
                regimes = valued(stratum.at_edge[0][: len(start)], self._bases[band][0])
                found = np.where(there, product(start[None], regimes)[0], found)
        return np.where(self.spoilt, np.nan, found) if np.any(self.spoilt) else found

    def endless(self) -> Array:
        """Where some rewards never end, or are beyond double precision."""
        laws = [each.descent[1] for each in self.layers.values()] + [
            each.at_edge[0] for each in self.layers.values() if each.stops
        ]
        beyond = [(np.isinf(law[:, -1])).any(axis=0) for law in laws]
        return np.asarray(reduce(np.logical_or, beyond))
