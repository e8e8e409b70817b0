"""A fluid between 0 and an upper level, which either stops it or pays out what lies above."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ruinlab.plugins._fluid.embedding import Fluid
from ruinlab.plugins._fluid.free import Method
from ruinlab.plugins._kernels.layers import stack
from ruinlab.plugins._kernels.products import apply, dot, inverse, product
from ruinlab.toolkit import Array, absorb, as_generator, cached_property, identity, join

_RARE = 1e-250


@dataclass(frozen=True)
class Band:
    """The levels from 0 to `height`, entered at `u`."""

    fluid: Fluid
    method: Method
    u: Any
    height: Any

    @cached_property
    def _stacked(self) -> tuple[Array, Array]:
        generator, r, height = self.fluid.generator, self.fluid.rising, self.height
        if len(self.fluid.diffusive_rises) and np.any(height == 0):
            # A band of no height is the limit of thin ones, where a diffusion leaves at once.
            height = np.maximum(height, 1e-18 / np.abs(generator).max())
        u = self.u if np.all(self.u <= np.min(height)) else np.minimum(self.u, height)
        return stack(self.method.layer(generator, r, u), self.method.layer(generator, r, height - u), r)

    def exits(self, start: Array) -> tuple[Array, Array]:
        """The laws of leaving at the top, by rising phase, and at the bottom, by falling phase."""
        used = np.flatnonzero(start.reshape(len(start), -1).any(axis=1))
        rows = slice(used.min(initial=0), used.max(initial=0) + 1)
        law = product(start[None, rows], self._stacked[1][rows, :-1])[0]
        return law[: self.fluid.rising], law[self.fluid.rising :]

    @property
    def from_top(self) -> Array:
        """The exits of the falling phases that enter at the top."""
        return self._stacked[0][self.fluid.rising :]

    @cached_property
    def touching(self) -> Array:
        """The exits of the surplus itself when it is at the top, by rising phase.

        A diffusion at the top has just begun a fall, whereas the fluid leaves at the top in a rise. The first columns
        convert between the two.
        """
        r, fluid = self.fluid.rising, self.fluid
        rows = identity(fluid.size + 1, fluid.ndim)[:r]
        if len(fluid.diffusive_rises):
            rows = rows + np.zeros_like(self.from_top[:1, :1])
            rows[fluid.diffusive_rises] = self.from_top[fluid.diffusive_falls - r]
        return rows

    @cached_property
    def untouching(self) -> Array:
        return inverse(self.touching[:, : self.fluid.rising])

    def first_exits(self, start: Array) -> tuple[Array, Array]:
        """As `exits`, for the surplus itself: it stops when it first touches the top."""
        top, bottom = self.exits(start)
        touched = product(top[None], self.untouching)
        return touched[0], bottom - product(touched, self.touching[:, self.fluid.rising : -1])[0]


@dataclass(frozen=True)
class Barrier:
    """A fluid under a dividend barrier. At the barrier it runs on, with the dividends paid in place of the level."""

    fluid: Fluid
    method: Method
    start: Array
    level: Any
    may_be_lowered: bool = True

    def band(self, u: Any) -> Band:
        return Band(self.fluid, self.method, u, self.level)

    @cached_property
    def _lid(self) -> Array:
        """The rates per unit of dividends. A diffusion is reflected: its rise turns into its fall."""
        fluid = self.fluid
        rates = fluid.generator[: fluid.rising].copy()
        rates[fluid.diffusive_rises] = 0
        rates[fluid.diffusive_rises, fluid.diffusive_falls] = fluid.generator[
            fluid.diffusive_falls, fluid.diffusive_rises
        ]
        return rates

    def circuit(self, band: Band) -> Array:
        """The rates per unit of dividends of coming back to the barrier, of ruin, and of being killed."""
        r = self.fluid.rising
        rates = product(self._lid[:, r:-1], band.from_top)
        rates[:, :r] += self._lid[:, :r]
        rates[:, -1] += self._lid[:, -1]
        return rates

    def paid(self, band: Band, rewards: Array) -> Array:
        """What each phase at the barrier collects until ruin, at `rewards` per unit paid; inf if it never ends."""
        r, circuit = self.fluid.rising, self.circuit(band)
        law = absorb(circuit[:, :r], circuit[:, r:].sum(axis=1, keepdims=True), rewards)
        return np.where(np.abs(law[:, :1]) < 1 - 1e-6, np.inf, law[:, 1:])

    def _near(self, u: Any) -> tuple[Barrier, Band]:
        """Without discount the state at ruin has long stopped depending on a barrier so high that ruin underflows."""
        barrier, band = self, self.band(u)
        for _ in range(64 if self.may_be_lowered and np.any(self.fluid.delta == 0) else 0):
            distant = (
                np.abs(barrier.circuit(band)[:, self.fluid.rising :]).sum(axis=(0, 1)) < _RARE * np.abs(self._lid).max()
            )
            if not distant.any():
                break
            barrier = replace(barrier, level=np.where(distant, barrier.level / 2, barrier.level))
            band = barrier.band(u)
        return barrier, band

    def _from_rises(self, band: Band, top: Array, bottom: Array) -> Array:
        """The law of the falling phase at ruin and of being killed, for rows that leave the band as given."""
        r, circuit = self.fluid.rising, self.circuit(band)
        return np.asarray(bottom + product(top, absorb(circuit[:, :r], circuit[:, r:])))

    def ruin_law(self, u: Any) -> Array:
        barrier, band = self._near(u)
        top, bottom = band.exits(self.start)
        return np.asarray(barrier._from_rises(band, top[None], np.zeros(()))[0, :-1] + bottom)

    def at_ruin(self, u: Any, weights: Array) -> Array:
        return dot(self.ruin_law(u), weights)

    def crossings(self, u: Any, x: Any) -> Array:
        fluid, r = self.fluid, self.fluid.rising
        level = self._near(u)[0].level
        u, inside, x = np.minimum(u, level), x < level, np.minimum(x, level)
        above = replace(self, level=level - x)
        up = Band(fluid, self.method, u, x).exits(self.start)[0] * (x >= u)
        down = above.ruin_law(np.maximum(u - x, 0)) * (x < u)
        band = above.band(0.0)
        rises = band._stacked[0][:r]
        returns, below = (
            above._from_rises(band, rises[:, :r], rises[:, r:]),
            self.method.layer(fluid.generator, r, x)[r:],
        )
        loop = product(returns[:, :-1], below)
        lost = loop[:, r:].sum(axis=1, keepdims=True) + returns[:, -1:]
        visits = absorb(loop[:, :r], lost, identity(r, fluid.ndim))[:, 1:]
        up = product(up[None] + product(down[None], below[:, :r]), visits)
        return np.asarray(join([up[0], down + product(up, returns[:, :-1])[0]], 0, 1) * inside)

    def claim_atoms(self, u: Any, at_start: Array) -> list[tuple[Any, Array]]:
        barrier, band = self._near(u)
        rates = self.fluid.claim_rates[: self.fluid.rising].copy()
        rates[self.fluid.diffusive_rises] = 0
        counts = np.nan_to_num(barrier.paid(band, rates), nan=np.nan, posinf=0.0)
        return [
            (np.minimum(u, barrier.level), at_start),
            (barrier.level, product(band.exits(self.start)[0][None], counts)[0]),
        ]

    def dividend_generator(self, band: Band) -> Array:
        """The generator of the phase at the barrier, as the undiscounted dividends add up."""
        r, circuit = self.fluid.rising, self.circuit(band)
        fluid_rates = as_generator(join([circuit[:, :r], circuit[:, r:].sum(axis=1, keepdims=True)], 1, 2))
        rates = product(fluid_rates[:, :r], band.untouching)
        ruin = fluid_rates[:, r] - apply(rates, band.touching[:, r:].sum(axis=1))
        return as_generator(join([rates, ruin[:, None]], 1, 2))
