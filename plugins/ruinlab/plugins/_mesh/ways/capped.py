"""Under a barrier, or until a level is reached."""

from __future__ import annotations

import numpy as np

from ruinlab.plugins._mesh.equations.convolution import at_end
from ruinlab.plugins._mesh.equations.debit_equation import claim_kernel
from ruinlab.plugins._mesh.equations.renewal_equation import RenewalEquation, SourceTerms
from ruinlab.plugins._mesh.equations.sources import Source
from ruinlab.plugins._mesh.question import MeshQuestion
from ruinlab.plugins._mesh.refinement import Measure, Measurement
from ruinlab.plugins._shared.grid import node_above
from ruinlab.plugins._shared.payoff import payoff_of
from ruinlab.toolkit import Array, Extent


def measure_capped(question: MeshQuestion, index: Array, length: float, cells: int, delta: complex) -> Measure:
    """The solution without a ceiling, corrected by the crossing counts of the ceiling, which vanish at ruin."""
    ladder, u, payoff = question.ladder(delta), question.u[index], payoff_of(question.asked)
    fluid, r = ladder.fluid, ladder.fluid.rising
    ceiling = Source(None, Extent(question.typical, length), points=np.array([length]), masses=np.ones(1))
    counts = RenewalEquation(ladder, SourceTerms([(ceiling, np.eye(r))], np.zeros((fluid.creeping, r))), length)
    free = RenewalEquation(ladder, question.forcing(ladder), length) if payoff.of == "ruin" else None
    edge = _touching if payoff.stops_at_b else _slope

    def measure(level: int) -> Measurement:
        width, points = length / (cells << level), np.minimum(u, length)
        crossings = counts.solve(cells << level)
        conditions = edge(counts, crossings.nodes, crossings.means)
        crossed, rough_crossed = question.seen(index, crossings.nodes, width, points)
        conditioning = np.linalg.norm(np.linalg.inv(conditions), 1) * (
            1 if edge is _touching else np.abs(ladder.rates[:r]).max()
        )
        if free is None:
            worth = np.linalg.solve(conditions, fluid.ending(question.end)[:r, 0] if edge is _touching else np.ones(r))
            values = worth @ crossed
            noise = conditioning * (crossings.noise[node_above(points / width)] + crossings.noise[-1] * np.abs(values))
            return question.measured(
                values + (u - points) * (edge is _slope), noise, np.abs(worth) @ rough_crossed, width
            )
        solution = free.solve(cells << level)
        worth = np.linalg.solve(conditions, edge(free, solution.nodes, solution.means)[:, 0])
        (values,), (roughness,) = question.seen(index, solution.nodes, width, points)
        correction, roughness = worth @ crossed, roughness + np.abs(worth) @ rough_crossed
        noise = solution.noise.max() * (1 + conditioning * (edge is _slope)) + conditioning * crossings.noise[
            -1
        ] * np.abs(correction)
        return question.measured(values - correction, noise * (points > 0), roughness, width)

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
