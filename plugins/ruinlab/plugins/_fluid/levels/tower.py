"""The slabs and edges of a course, solved together."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from ruinlab.plugins._fluid.embedding import Fluid
from ruinlab.plugins._fluid.free import Method
from ruinlab.plugins._fluid.levels.course import Course
from ruinlab.plugins._fluid.levels.curved import FEWER_TERMS, Curved
from ruinlab.plugins._fluid.levels.grace import grace_returns
from ruinlab.plugins._fluid.levels.junction import Junction
from ruinlab.plugins._fluid.levels.straight import Straight, is_shut, returns_from_below, started, valued
from ruinlab.plugins._kernels.layers import capped
from ruinlab.plugins._kernels.products import dot, product
from ruinlab.toolkit import Array, cached_property, identity, join, lift

_MOST_ROUNDS = 60


@dataclass(frozen=True)
class Effort:
    """What curved slabs `aim` at, relative to the value but no less than `least`. `kept` holds their panels.

    A `rough` solution has fewer terms on the same panels, and its distance from the other is the error estimate.
    Panels follow only the first `nodes` of an inversion. They damp the higher ones, which smooths a jump in time.
    """

    models: int = 1
    aim: float = 1e-10
    least: Any = 1e-290
    nodes: int = 12
    rough: bool = False
    kept: dict[Any, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Storey:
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
    """The values in a tower whose falling phases are worth `weights` [phase, column] below the floor."""

    course: Course
    storeys: dict[int, Storey]
    lid: Array | None
    weights: Array
    spoilt: Any = False

    @cached_property
    def _bases(self) -> dict[int, tuple[Array, Array]]:
        """By band: the values of the falling phases below the edge that it stands on, and above that edge."""
        bases, below = {}, self.weights
        for band, storey in self.storeys.items():
            fluid = storey.slab.fluid
            if storey.junction is None:
                below = lift(np.zeros((fluid.size - fluid.rising, 1)), 2, fluid.ndim)
            bases[band] = (
                below,
                valued(storey.at_edge[0][fluid.states[fluid.rising :]], below) if storey.stops else below,
            )
            if band + 1 in self.storeys:
                below = valued(storey.descent[1][fluid.rising :], bases[band][1])
        return bases

    @cached_property
    def coefficients(self) -> dict[int, Array]:
        """Of the curved slabs."""
        found = {}
        for band, storey in self.storeys.items():
            if isinstance(slab := storey.slab, Curved):
                falling = self._bases[band][1]
                rising = valued(storey.descent[1][: slab.fluid.rising], falling)
                found[band] = slab.panels.coefficients(join([rising, falling], 0, 2)[:, 0])
        return found

    def _inside(self, band: int, x: Array, start: Array) -> Array:
        storey = self.storeys[band]
        if isinstance(slab := storey.slab, Straight):
            return valued(slab.laws(x, start, storey.returns), self._bases[band][1])
        return started(slab.fluid_at(x), start, slab.panels.at(self.coefficients[band], x)[:, None].__getitem__)

    def in_slab(self, band: int, x: Array) -> Array:
        """By regime."""
        process = self.course.rules.process
        return np.asarray(self._inside(band, x, identity(process.regime_count, process.ndim))[:, 0])

    def at_edge(self, edge: int) -> Array:
        """By state."""
        if edge + 1 in self.storeys:
            return valued(self.storeys[edge + 1].at_edge[0], self._bases[edge + 1][0])[:, 0]
        assert self.lid is not None
        storey = self.storeys[edge]
        return valued(self.lid, valued(storey.descent[1][storey.slab.fluid.rising :], self._bases[edge][1]))[:, 0]

    def at(self, u: Any, start: Array) -> Array:
        """By column, from the law `start` of the regime. A surplus above the lid counts as on it."""
        edges, ndim = self.course.rules.edges, self.course.rules.process.ndim
        u, found = lift(u, 0, ndim), None
        if self.lid is not None and not self.course.rules.alike and np.any(u > np.min(edges[-1])):
            u = np.minimum(u, edges[-1])
        for band in self.storeys:
            above = True if band == min(self.storeys) else u >= edges[band - 1]
            if np.any(above & (band == max(self.storeys) or u < edges[band])):
                inside = self._inside(band, u, start[None])[0]
                found = inside if found is None else np.where(above, inside, found)
        assert found is not None
        if self.lid is not None and not self.course.rules.alike and (there := u == edges[-1]).any():
            found = np.where(there, dot(start, self.at_edge(len(edges) - 1)[: len(start)]), found)
        for band, storey in reversed(self.storeys.items()):
            if (storey.stops or isinstance(storey.slab, Curved)) and (there := u == edges[band - 1]).any():
                regimes = valued(storey.at_edge[0][: len(start)], self._bases[band][0])
                found = np.where(there, product(start[None], regimes)[0], found)
        return np.where(self.spoilt, np.nan, found) if np.any(self.spoilt) else found

    def endless(self) -> Array:
        """Where some rewards never end, or are beyond double precision."""
        laws = [each.descent[1] for each in self.storeys.values()] + [
            each.at_edge[0] for each in self.storeys.values() if each.stops
        ]
        beyond = [(np.isinf(law[:, -1])).any(axis=0) for law in laws]
        return np.asarray(reduce(np.logical_or, beyond))


@dataclass(frozen=True)
class Tower:
    """A course from the law `start` of the regime."""

    course: Course
    method: Method
    start: Array
    effort: Effort = field(default_factory=Effort)
    thins: bool = True

    @cached_property
    def fluid(self) -> Fluid:
        """Just below the floor: its falling phases are the ways of passing it."""
        return self.course.fluid(0, self.course.rules.edges[0], earning=False)

    @property
    def _bands(self) -> range:
        rules = self.course.rules
        return range(rules.floored, len(rules.edges) + (not rules.lidded))

    @cached_property
    def _straight(self) -> dict[int, Straight]:
        course, rules = self.course, self.course.rules
        discounted = bool(np.all(course.delta != 0))
        ends, slabs = [None, *rules.edges, None], {}
        for band in self._bands:
            if not course.is_curved(band):
                fluid = course.fluid(band, rules.edges[0])
                floor = None if band else self._from_below(fluid)
                slabs[band] = Straight(fluid, self.method, ends[band], ends[band + 1], discounted, self.thins, floor)
        return slabs

    def _from_below(self, fluid: Fluid) -> Array:
        if self.course.rules.process.grace is None:
            return returns_from_below(fluid, self.course.payoff.by_depth)
        return grace_returns(self.course, fluid, self.effort.rough)

    def _values(self, curved: dict[int, Curved], weights: Array, spoilt: Any = False) -> Values:
        course, slabs = self.course, self._straight | curved
        top, lid, storeys = self._bands[-1], None, {}
        if course.rules.lidded:
            lid, returns = Junction(course, top, slabs[top].fluid, None).solved(None)
        else:
            returns = slabs[top].top_returns
            returns = join(
                [returns, np.zeros((len(returns), int(course.earns and not _earns(slabs[top], returns))))], 1, 2
            )
        for band in reversed(self._bands):
            lower = slabs[band - 1].fluid if band - 1 in slabs else None if course.rules.process.bailout else self.fluid
            junction = Junction(course, band - 1, lower, slabs[band].fluid) if band else None
            storeys[band] = storey = Storey(slabs[band], returns, junction)
            if band - 1 in slabs:
                returns = storey.at_edge[1] if storey.stops else storey.descent[0]
        weights = weights[:0] if course.rules.process.bailout else weights
        return Values(course, dict(reversed(storeys.items())), lid, weights, spoilt)

    def solved(self, u: Any, weights: Array | None = None) -> Values:
        """With the `weights` [phase, column] of passing the floor, on panels that suit a start at u."""
        course, effort, fluid = self.course, self.effort, self.fluid
        weights = lift(np.zeros((fluid.size - fluid.rising, 1)) if weights is None else weights, 2, fluid.ndim)
        if not (bands := [band for band in self._bands if band not in self._straight]):
            return self._values({}, weights)
        u, kept = lift(u, 0, fluid.ndim), effort.kept
        if "slabs" not in kept or not effort.rough:
            first = kept.get("slabs") or {band: Curved.of(course, band, u, effort.models) for band in bands}
            kept["slabs"], kept["values"] = self._refined(first, u, weights)
        if not effort.rough:
            found: Values = kept["values"]
            return found
        if kept.get("rough for") is not kept["slabs"]:
            kept["rough for"] = kept["slabs"]
            kept["rough"] = {band: slab.with_terms(course, FEWER_TERMS) for band, slab in kept["slabs"].items()}
        return self._values(kept["rough"], weights)

    def _refined(self, slabs: dict[int, Curved], u: Array, weights: Array) -> tuple[dict[int, Curved], Values]:
        # Without claims, the last phase is that of a stream that never fires.
        aim, entered = self.effort.aim, slice(None if self.course.rules.process.claims else -1)
        for round_ in range(_MOST_ROUNDS):
            values = self._values(slabs, weights)
            # The first axis holds the nodes of an inversion, whose errors count against the largest.
            size = np.abs(values.at(u, self.start)[0]).max(axis=0)
            least = np.where(size == 0, np.inf, np.maximum(size, self.effort.least))
            lowest = {band: each[entered, :, :, : self.effort.nodes] for band, each in values.coefficients.items()}
            found = {band: slab.improved(lowest[band], u, least, aim) for band, slab in slabs.items()}
            if round_ + 1 == _MOST_ROUNDS or not any(better for better, _ in found.values()):
                break
            slabs = {band: better or slabs[band] for band, (better, _) in found.items()}
        doubt = join([each[None] for _, each in found.values()], 0, 1).max(axis=0)
        return slabs, self._values(slabs, weights, doubt > 100 * aim) if doubt.max() > 100 * aim else values

    def at_ruin(self, u: Any, weights: Array) -> Array:
        return np.asarray(self.solved(u, weights[:, None]).at(u, self.start)[0])

    def ruin_law(self, u: Any) -> Array:
        """The discounted law of the falling phase at ruin, where no slab is curved."""
        return self.solved(u, np.eye(self.fluid.size - self.fluid.rising)).at(u, self.start)


def _earns(slab: Straight | Curved, returns: Array) -> bool:
    return bool(returns.shape[1] > slab.fluid.size - slab.fluid.rising + 1)
