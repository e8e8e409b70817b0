"""A fluid in several slabs of levels, solved by one pass down and one pass up (Bean and O'Reilly 2008).

The edges of the rules cut the levels into slabs, numbered from the lowest. A slab is `Straight` if the fluid is the
same all through it, and `Curved` if interest or a reward changes with the level.

1. Down: a law of returning says, for each rising phase, in which falling phase the surplus first comes back to a level,
   and what it earns on the way. It is known above the top. Each slab, and the `Junction` below it, turns the law at
   its top into the law at its bottom. A `Stratum` keeps these.
2. Up: `Values` starts from what passing the floor is worth, and reads the value at any level from the strata.

Only curved slabs are approximate. Both passes are repeated on finer panels until their polynomials have settled.
Arrays are [phase, column, batch].
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ruinlab.plugins._fluid.embedding import Fluid
from ruinlab.plugins._fluid.free import Method
from ruinlab.plugins._fluid.levels.curved import FEWER_TERMS, Curved
from ruinlab.plugins._fluid.levels.grace import grace_returns
from ruinlab.plugins._fluid.levels.junction import Junction
from ruinlab.plugins._fluid.levels.rewards import RewardProcess
from ruinlab.plugins._fluid.levels.straight import Straight, returns_from_below
from ruinlab.plugins._fluid.levels.values import Stratum, Values
from ruinlab.toolkit import Array, cached_property, join, lift

_MOST_ROUNDS = 60
# Panels that end this many times short of their aim give no value.
_SPOILT = 100


@dataclass(frozen=True)
class Effort:
    """What curved slabs `aim` at, relative to the value but no less than `least`. `kept` holds their meshes,
    and while `searching` their solutions too.

    A `rough` solution has fewer terms on the same panels, and its distance from the other is the error estimate.
    Panels follow only the first `nodes` of an inversion. They damp the higher ones, which smooths a jump in time.
    """

    models: int = 1
    aim: float = 1e-10
    least: Any = 1e-290
    nodes: int = 12
    rough: bool = False
    searching: bool = False
    kept: dict[Any, Any] = field(default_factory=dict)


@dataclass
class _Meshes:
    """The curved slabs by band: their `faces` alone, and in a search their `fine` and `rough` solutions."""

    faces: dict[int, Curved]
    fine: dict[int, Curved] | None = None
    rough: dict[int, Curved] | None = None


@dataclass(frozen=True)
class MultilayerFluid:
    """The `rewarded` process, from the law `start` of the regime."""

    rewarded: RewardProcess
    method: Method
    start: Array
    effort: Effort = field(default_factory=Effort)
    thins: bool = True

    @cached_property
    def fluid(self) -> Fluid:
        """Just below the floor: its falling phases are the ways of passing it."""
        return self.rewarded.fluid(0, self.rewarded.rules.edges[0], earning=False)

    @property
    def _bands(self) -> range:
        rules = self.rewarded.rules
        return range(rules.floored, len(rules.edges) + (not rules.lidded))

    @cached_property
    def _straight(self) -> dict[int, Straight]:
        rewarded, rules = self.rewarded, self.rewarded.rules
        discounted = bool(np.all(rewarded.delta != 0))
        ends, slabs = [None, *rules.edges, None], {}
        for band in self._bands:
            if not rewarded.is_curved(band):
                fluid = rewarded.fluid(band, rules.edges[0])
                floor = None if band else self._from_below(fluid)
                slabs[band] = Straight(fluid, self.method, ends[band], ends[band + 1], discounted, self.thins, floor)
        return slabs

    def _from_below(self, fluid: Fluid) -> Array:
        if self.rewarded.rules.process.grace is None:
            return returns_from_below(fluid, self.rewarded.payoff.by_depth)
        return grace_returns(self.rewarded, fluid, self.effort.rough)

    def _values(self, curved: dict[int, Curved], weights: Array, spoilt: Any = False) -> Values:
        """The pass down. The cells that are `spoilt` get no value."""
        rewarded, slabs = self.rewarded, self._straight | curved
        top, lid, layers = self._bands[-1], None, {}
        if rewarded.rules.lidded:
            lid, returns = Junction(rewarded, top, slabs[top].fluid, None).solved(None)
        else:
            returns = slabs[top].top_returns
            if rewarded.earns and not _earns(slabs[top], returns):
                returns = join([returns, np.zeros((len(returns), 1))], 1, 2)
        for band in reversed(self._bands):
            lower = (
                slabs[band - 1].fluid if band - 1 in slabs else None if rewarded.rules.process.bailout else self.fluid
            )
            junction = Junction(rewarded, band - 1, lower, slabs[band].fluid) if band else None
            layers[band] = stratum = Stratum(slabs[band], returns, junction)
            if band - 1 in slabs:
                returns = stratum.at_edge[1] if stratum.stops else stratum.descent[0]
        weights = weights[:0] if rewarded.rules.process.bailout else weights
        return Values(rewarded, dict(reversed(layers.items())), lid, weights, spoilt)

    def solved(self, u: Any, weights: Array | None = None) -> Values:
        """With the `weights` [phase, column] of passing the floor, on panels that suit a start at u."""
        rewarded, effort, fluid = self.rewarded, self.effort, self.fluid
        weights = lift(np.zeros((fluid.size - fluid.rising, 1)) if weights is None else weights, 2, fluid.ndim)
        if not (bands := [band for band in self._bands if band not in self._straight]):
            return self._values({}, weights)
        u, known = lift(u, 0, fluid.ndim), effort.kept.get(_Meshes)
        if known is None or not effort.rough:
            first = (known and known.fine) or {band: Curved.of(rewarded, band, u, effort.models) for band in bands}
            slabs, values = self._refined(first, u, weights)
            if known is None or slabs is not known.fine:
                known = effort.kept[_Meshes] = _Meshes({band: slab.unsolved() for band, slab in slabs.items()})
            known.fine = slabs if effort.searching else None
            if not effort.rough:
                return values
        rough = known.rough or {band: each.with_terms(rewarded, FEWER_TERMS) for band, each in known.faces.items()}
        known.rough = rough if effort.searching else None
        return self._values(rough, weights)

    def _refined(self, slabs: dict[int, Curved], u: Array, weights: Array) -> tuple[dict[int, Curved], Values]:
        """The slabs with their panels split until the values from u have settled, and those values."""
        # Without claims, the last phase is that of a stream that never fires.
        aim, entered = self.effort.aim, slice(None if self.rewarded.rules.process.claims else -1)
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
        return slabs, self._values(slabs, weights, doubt > _SPOILT * aim) if doubt.max() > _SPOILT * aim else values

    def at_ruin(self, u: Any, weights: Array) -> Array:
        return np.asarray(self.solved(u, weights[:, None]).at(u, self.start)[0])

    def ruin_law(self, u: Any) -> Array:
        """The discounted law of the falling phase at ruin, where no slab is curved."""
        return self.solved(u, np.eye(self.fluid.size - self.fluid.rising)).at(u, self.start)


def _earns(slab: Straight | Curved, returns: Array) -> bool:
    return bool(returns.shape[1] > slab.fluid.size - slab.fluid.rising + 1)
