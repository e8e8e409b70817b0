"""One question about one model, for many initial surpluses, put to the mesh equations."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._arrays.quadrature import Extent
from ruinlab._base.caching import cached_property
from ruinlab._base.errors import AccuracyError, UndefinedError
from ruinlab._interfaces.problem import Problem, Solution
from ruinlab.plugins._fluid.embedding import Fluid
from ruinlab.plugins._mesh.equations.convolution import MOST_GROWTH, at_end
from ruinlab.plugins._mesh.equations.debit_equation import claim_kernel, solve_in_debt
from ruinlab.plugins._mesh.equations.ladder import Ladder
from ruinlab.plugins._mesh.equations.renewal_equation import Forcing, RenewalEquation
from ruinlab.plugins._mesh.equations.sources import Source
from ruinlab.plugins._mesh.horizon import TERMS, Ripple, inverted
from ruinlab.plugins._mesh.interpolation import interpolate
from ruinlab.plugins._mesh.lattice import Lattice
from ruinlab.plugins._mesh.payoffs import Payoff, creeping_payoff, payoff
from ruinlab.plugins._mesh.refinement import Measure, Measurement, coarse_cells, converge_by_range
from ruinlab.plugins._shared.lundberg_exponent import lundberg_exponent

# In finite time the aim is this multiple of the tolerance, and an absolute error of the second multiple is accepted.
_HORIZON_AIM, _HORIZON_ACCEPTED = 30, 100
_CAUTION = 5.0
# In mean claims, on the first of at least three meshes.
_WIDEST_CELL = 4.0
# A mesh over more claims than this is tried only if memory allows three of them.
_MANY_CLAIMS = 8192
_MOST_UNKNOWNS = 2**21
_MOST_IN_DEBT = 2**18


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
    def _plain(self) -> Ladder:
        return self.ladder(0.0)

    @cached_property
    def starts(self) -> Array:
        return np.asarray(self._plain.fluid.start(self.problem.start_law) + np.zeros(self.problem.shape))

    @cached_property
    def _end(self) -> Array:
        return self.problem.end_weights[:, :1]

    @cached_property
    def _payoff(self) -> Payoff:
        return payoff(self.asked, self.depth)

    @cached_property
    def sources(self) -> list[Source]:
        return [
            self._payoff.source(each.size, tail)
            for each, tail in zip(self._plain.fluid.claims, self._plain.tails, strict=True)
        ]

    def forcing(self, ladder: Ladder) -> Forcing:
        fluid = ladder.fluid
        weights = ladder.claim_rates * fluid.claim_endings(self._end)[:, 0]
        creeping = fluid.ending(self._end)[fluid.rising :] * (
            creeping_payoff(self.asked, self._payoff) if fluid.creeping else 0
        )
        terms = [(source, weights[:, at, None]) for at, source in enumerate(self.sources) if weights[:, at].any()]
        return Forcing(terms, creeping, self.depth)

    @cached_property
    def _typical(self) -> float:
        return min(tail.extent.scale for tail in self._plain.tails)

    @cached_property
    def _marks(self) -> Array:
        """A few heights above the ruin level at which the solution has a kink or a jump, to put nodes on."""
        return np.array(
            [
                *self._payoff.marks,
                *(size for tail in self._plain.tails if len(tail.breaks) <= 4 for size in tail.breaks),
            ]
        )

    @cached_property
    def _breaks(self) -> Array:
        """All such heights, however many, in order."""
        sources = (*self._plain.tails, *self.sources)
        return np.unique(np.concatenate([part for each in sources for part in (each.breaks, each.points)]))

    def _cells(self, length: float, points: Array, offset: float = 0.0) -> int:
        marks = np.append(self._marks - offset, np.unique(points))
        return coarse_cells(length, 2 * self._typical, _WIDEST_CELL * self._mean_claim, marks)

    @cached_property
    def _mean_claim(self) -> float:
        """Of the smallest kind, counting no claim for more than a thousand typical ones."""
        if not any(each.rates.any() for each in self.problem.process.claims):
            return np.inf
        return min(float(each.moments(0.0, 1e3 * each.extent.scale, 1)[0, 0]) for each in self._plain.tails)

    @property
    def _ceiling(self) -> float | None:
        """The level that the surplus is not followed beyond."""
        level = getattr(self.asked, "b", self.problem.process.barrier)
        return None if level is None else max(float(level), 1e-10 * self._typical)

    @cached_property
    def _has_atoms(self) -> bool:
        return any(len(tail.breaks) for tail in self._plain.tails)

    def solve(self) -> tuple[Solution, Array]:
        """Also says which cells met the tolerance."""
        if np.isfinite(t := getattr(self.asked, "t", np.inf)):
            return self._within(t)

        def plan(index: Array) -> tuple[Measure, int]:
            transform, levels = self._transform(index)
            return transform(getattr(self.asked, "delta", 0.0)), self._affordable(index, levels)

        return self._converged(plan, self.tolerance, accepted=0.0)

    def _within(self, t: float) -> tuple[Solution, Array]:
        cumulative, ripple = self.asked.quantity == "ruin_probability", Ripple(self.problem.process, t)
        tolerance = _HORIZON_AIM * self.tolerance
        accepted = _HORIZON_ACCEPTED * self.tolerance / (1 if cumulative else t)
        if cumulative and self._has_lattice and ripple.missed(TERMS[0]) > tolerance / 10:
            income = self.problem.process.premium[0, 0] * t
            stepped = Lattice(self._plain, self.forcing(self._plain), self.starts, self.u, income).solve(tolerance)
            if stepped and stepped.error.max() <= max(accepted, ripple.missed(TERMS[-1])):
                return stepped, stepped.error <= accepted

        def plan(index: Array) -> tuple[Measure, int]:
            transform, levels = self._transform(index)
            return inverted(transform, ripple, cumulative, tolerance, accepted), self._affordable(index, levels - 5)

        return self._converged(plan, tolerance, accepted)

    def _affordable(self, index: Array, levels: int) -> int:
        length = max(self._ceiling or self.u[index].max(), self.depth)
        return max(levels, 1) if levels > 2 or length <= _MANY_CLAIMS * self._mean_claim else 0

    def _converged(
        self, plan: Callable[[Array], tuple[Measure, int]], tolerance: float, accepted: float
    ) -> tuple[Solution, Array]:
        found, met = converge_by_range(plan, np.maximum(self.u, 0) * (self._ceiling is None), tolerance, accepted)
        # Atoms off the nodes make convergence uneven, so an estimate far below the tolerance may be luck.
        return replace(found, error=np.fmax(found.error, self._has_atoms * tolerance / 2 * np.abs(found.values))), met

    @property
    def _has_lattice(self) -> bool:
        process = self.problem.process
        linear = not (process.volatility.any() or process.injections or np.ptp(process.premium))
        return linear and not self.depth and self._ceiling is None

    def _transform(self, index: Array) -> tuple[Callable[[complex], Measure], int]:
        """For some cells: the measure at any discount, and the number of levels that memory allows."""
        u, phases = self.u[index], len(self._plain.rates)
        length = self._ceiling or max(float(u.max()), self.depth / 4) or self._typical
        cells = self._cells(length, u, self.depth)
        levels = math.log2(_MOST_UNKNOWNS / (cells * phases**2))
        if self.depth:
            below = self._cells(self.depth, u + self.depth)
            # Both meshes are halved equally often, so the one above 0 must not begin far coarser.
            cells *= max(1, min(int(length / cells * below / self.depth / 2), below // cells))
            levels = min(levels, math.log2(_MOST_IN_DEBT / (below * phases)))
            return partial(self._in_debt, index, length, cells, below), int(levels) + 1
        return partial(self._free if self._ceiling is None else self._capped, index, length, cells), int(levels) + 1

    def _seen(
        self, index: Array, nodes: Array, width: float, points: Array, offset: float = 0.0
    ) -> tuple[Array, Array]:
        """The values in each column for the cells' own starts, and their roughness. The mesh begins at `offset`."""
        starts = self.starts[:, index]
        values, roughness = interpolate(nodes, width, points, self._breaks - offset)
        return np.einsum("ic,ijc->jc", starts, values), np.einsum("ic,ijc->jc", np.abs(starts), roughness)

    def _measured(self, values: Array, noise: Array, roughness: Array, width: float) -> Measurement:
        """Three things leave a first-order error: a point mass in the payoff, the thin layer of a small volatility,
        and an atom close to a node in the slope at a barrier or in the fall into debt.
        """
        jumps = any(source.masses.any() for source in self.sources)
        controlled = self.depth > 0 or self.problem.process.barrier is not None
        erratic = jumps or np.any(self._plain.falls * width > 1) or (self._has_atoms and controlled)
        return Measurement(values, noise, roughness=roughness, caution=_CAUTION if erratic else 1.0)

    def _free(self, index: Array, length: float, cells: int, delta: complex) -> Measure:
        equation, u = RenewalEquation(self.ladder(delta), self.forcing(self.ladder(delta)), length), self.u[index]

        def measure(level: int) -> Measurement:
            solution, width = equation.solve(cells << level), length / (cells << level)
            (values,), (roughness,) = self._seen(index, solution.nodes, width, u)
            noise = solution.noise[np.ceil(u / width - 1e-9).astype(int)] * (u > 0)
            return self._measured(values, noise, roughness, width)

        return measure

    @cached_property
    def _decay(self) -> float:
        """The rate at which the answer falls above 0; or 0, if there is none or only absolute errors count."""
        if np.isfinite(getattr(self.asked, "t", np.inf)) or self.u.max() <= 0:
            return 0.0
        process, delta = self.problem.process, getattr(self.asked, "delta", 0.0)
        known: dict[float, float] = self.problem.shared.setdefault("decays", {})
        if delta not in known:
            try:
                known[delta] = lundberg_exponent(process, delta, np.ones(process.regime_count))
            except (UndefinedError, AccuracyError):
                known[delta] = 0.0
        return known[delta]

    def _in_debt(self, index: Array, length: float, cells: int, below: int, delta: complex) -> Measure:
        ladder, u = self.ladder(delta), self.u[index]
        equation = RenewalEquation(ladder, self.forcing(ladder), length)
        growth = min(self._decay, MOST_GROWTH / (self.depth + length))

        def measure(level: int) -> Measurement:
            debt = solve_in_debt(ladder, equation.forcing, below << level)
            (values,), (roughness,) = self._seen(index, debt.nodes, debt.width, np.minimum(u, 0) + self.depth)
            in_debt = debt.noise[((np.minimum(u, 0) + self.depth) / debt.width).astype(int)]
            if u.max() <= 0:
                return self._measured(values, in_debt, roughness, debt.width)
            width = length / (cells << level)
            solution = equation.solve(cells << level, debt.falls_into_debt(ladder, width, cells << level, growth))
            (above,), (rough_above,) = self._seen(index, solution.nodes, width, np.maximum(u, 0), self.depth)
            # An error in debt reaches a higher start only through the chance of falling into debt.
            shrink = np.minimum(1, np.abs(above) / np.maximum(np.abs(values), 1e-300))
            noise = solution.noise[np.ceil(np.maximum(u, 0) / width - 1e-9).astype(int)] + in_debt * shrink
            values, noise, roughness = np.where(u > 0, [above, noise, rough_above], [values, in_debt, roughness])
            return self._measured(values, noise.real, roughness.real, width)

        return measure

    def _capped(self, index: Array, length: float, cells: int, delta: complex) -> Measure:
        """The solution without a ceiling, corrected by the crossing counts of the ceiling, which vanish at ruin."""
        ladder, u, name = self.ladder(delta), self.u[index], self.asked.quantity
        fluid, r = ladder.fluid, ladder.fluid.rising
        ceiling = Source(None, Extent(self._typical, length), points=np.array([length]), masses=np.ones(1))
        counts = RenewalEquation(ladder, Forcing([(ceiling, np.eye(r))], np.zeros((fluid.creeping, r))), length)
        pays_at_ruin = name not in ("reach_before_ruin", "expected_dividends")
        free = RenewalEquation(ladder, self.forcing(ladder), length) if pays_at_ruin else None
        edge = _touching if hasattr(self.asked, "b") else _slope

        def measure(level: int) -> Measurement:
            width, points = length / (cells << level), np.minimum(u, length)
            crossings = counts.solve(cells << level)
            conditions = edge(counts, crossings.nodes, crossings.means)
            crossed, rough_crossed = self._seen(index, crossings.nodes, width, points)
            conditioning = np.linalg.norm(np.linalg.inv(conditions), 1) * (
                1 if edge is _touching else np.abs(ladder.rates[:r]).max()
            )
            if free is None:
                worth = np.linalg.solve(conditions, fluid.ending(self._end)[:r, 0] if edge is _touching else np.ones(r))
                values = worth @ crossed
                noise = conditioning * (
                    crossings.noise[np.ceil(points / width - 1e-9).astype(int)] + crossings.noise[-1] * np.abs(values)
                )
                return self._measured(
                    values + (u - points) * (edge is _slope), noise, np.abs(worth) @ rough_crossed, width
                )
            solution = free.solve(cells << level)
            worth = np.linalg.solve(conditions, edge(free, solution.nodes, solution.means)[:, 0])
            (values,), (roughness,) = self._seen(index, solution.nodes, width, points)
            correction, roughness = worth @ crossed, roughness + np.abs(worth) @ rough_crossed
            noise = solution.noise.max() * (1 + conditioning * (edge is _slope)) + conditioning * crossings.noise[
                -1
            ] * np.abs(correction)
            return self._measured(values - correction, noise * (points > 0), roughness, width)

        return measure


def _touching(equation: RenewalEquation, nodes: Array, _: Array) -> Array:
    """The values of the surplus itself at the ceiling, by rising phase."""
    fluid = equation.ladder.fluid
    rows = np.arange(fluid.rising)
    rows[fluid.diffusive_rises] = fluid.diffusive_falls
    return np.asarray(nodes[rows, :, -1])


def _slope(equation: RenewalEquation, nodes: Array, means: Array) -> Array:
    """Their derivatives, from the integro-differential equation."""
    ladder, cells = equation.ladder, means.shape[-1]
    fluid, top = ladder.fluid, np.array([equation.length])
    paid = sum(columns * source.function(top) for source, columns in equation.forcing.terms if source.function)
    slopes = -(
        ladder.rates[: fluid.rising] @ nodes[..., -1]
        + at_end(claim_kernel(ladder, equation.length / cells, cells), means)
        + paid
    )
    slopes[fluid.diffusive_rises] = ladder.rates[fluid.rising :] @ nodes[..., -1]
    return np.asarray(slopes)
