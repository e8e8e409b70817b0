"""One question about one model, for many initial surpluses, made ready for the mesh equations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ruinlab import Problem
from ruinlab.plugins._fluid.embedding import Fluid
from ruinlab.plugins._mesh.equations.ladder import Ladder
from ruinlab.plugins._mesh.equations.renewal_equation import SourceTerms
from ruinlab.plugins._mesh.equations.sources import Source
from ruinlab.plugins._mesh.interpolation import interpolate
from ruinlab.plugins._mesh.payoffs import creeping_payoff, marks_of, source_of
from ruinlab.plugins._mesh.refinement import Measurement, coarse_cells
from ruinlab.toolkit import Array, cached_property

_CAUTION = 5.0
# In mean claims, on the first of at least three meshes.
_WIDEST_CELL = 4.0


@dataclass(frozen=True)
class MeshQuestion:
    """`problem` is one of the `groups` with u free."""

    problem: Problem
    tolerance: float

    @property
    def asked(self) -> Any:
        return self.problem.quantity

    @cached_property
    def u(self) -> Array:
        return np.asarray(self.asked.u + np.zeros(self.problem.shape))

    @cached_property
    def depth(self) -> float:
        process = self.problem.process
        return 0.0 if process.debit_rate is None else float(process.premium[0, 0] / process.debit_rate)

    def ladder(self, delta: complex) -> Ladder:
        known = self.problem.shared.setdefault("ladders", {})
        if delta not in known:
            fluid = Fluid(self.problem.process, delta, claim_phases=False)
            tails = (
                known[next(iter(known))].tails if known else tuple(Source.survival(each.size) for each in fluid.claims)
            )
            known[delta] = Ladder(fluid, tails)
        ladder: Ladder = known[delta]
        return ladder

    @property
    def plain(self) -> Ladder:
        return self.ladder(0.0)

    @cached_property
    def starts(self) -> Array:
        return np.asarray(self.plain.fluid.start(self.problem.start_law) + np.zeros(self.problem.shape))

    @cached_property
    def end(self) -> Array:
        return self.problem.end_weights[:, :1]

    @cached_property
    def sources(self) -> list[Source]:
        return [
            source_of(self.asked, self.depth, each.size, tail)
            for each, tail in zip(self.plain.fluid.claims, self.plain.tails, strict=True)
        ]

    def forcing(self, ladder: Ladder) -> SourceTerms:
        fluid = ladder.fluid
        weights = ladder.claim_rates * fluid.claim_endings(self.end)[:, 0]
        creeping = fluid.ending(self.end)[fluid.rising :] * (
            creeping_payoff(self.asked, self.depth) if fluid.creeping else 0
        )
        terms = [(source, weights[:, at, None]) for at, source in enumerate(self.sources) if weights[:, at].any()]
        return SourceTerms(terms, creeping, self.depth)

    @cached_property
    def typical(self) -> float:
        return min(tail.extent.scale for tail in self.plain.tails)

    @cached_property
    def _marks(self) -> Array:
        """A few heights above the ruin level at which the solution has a kink or a jump, to put nodes on."""
        return np.array(
            [
                *marks_of(self.asked, self.depth),
                *(size for tail in self.plain.tails if len(tail.breaks) <= 4 for size in tail.breaks),
            ]
        )

    @cached_property
    def _breaks(self) -> Array:
        """All such heights, however many, in order."""
        sources = (*self.plain.tails, *self.sources)
        return np.unique(np.concatenate([part for each in sources for part in (each.breaks, each.points)]))

    def cells(self, length: float, points: Array, offset: float = 0.0) -> int:
        marks = np.append(self._marks - offset, np.unique(points))
        return coarse_cells(length, 2 * self.typical, _WIDEST_CELL * self.mean_claim, marks)

    @cached_property
    def mean_claim(self) -> float:
        """Of the smallest kind, counting no claim for more than a thousand typical ones."""
        if not any(each.rates.any() for each in self.problem.process.claims):
            return np.inf
        return min(float(each.moments(0.0, 1e3 * each.extent.scale, 1)[0, 0]) for each in self.plain.tails)

    @property
    def ceiling(self) -> float | None:
        """The level that the surplus is not followed beyond."""
        level = getattr(self.asked, "b", self.problem.process.barrier)
        return None if level is None else max(float(level), 1e-10 * self.typical)

    @cached_property
    def has_atoms(self) -> bool:
        return any(len(tail.breaks) for tail in self.plain.tails)

    def seen(self, index: Array, nodes: Array, width: float, points: Array, offset: float = 0.0) -> tuple[Array, Array]:
        """The values in each column for the cells' own starts, and their roughness. The mesh begins at `offset`."""
        starts = self.starts[:, index]
        values, roughness = interpolate(nodes, width, points, self._breaks - offset)
        return np.einsum("ic,ijc->jc", starts, values), np.einsum("ic,ijc->jc", np.abs(starts), roughness)

    def measured(self, values: Array, noise: Array, roughness: Array, width: float) -> Measurement:
        """Three things leave a first-order error: a point mass in the payoff, the thin layer of a small volatility,
        and an atom close to a node in the slope at a barrier or in the fall into debt.
        """
        jumps = any(source.masses.any() for source in self.sources)
        controlled = self.depth > 0 or self.problem.process.barrier is not None
        erratic = jumps or np.any(self.plain.falls * width > 1) or (self.has_atoms and controlled)
        return Measurement(values, noise, roughness=roughness, caution=_CAUTION if erratic else 1.0)
