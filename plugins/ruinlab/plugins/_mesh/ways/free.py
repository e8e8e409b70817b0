"""With nothing above the surplus and no debt below: the renewal equation itself."""

from __future__ import annotations

from ruinlab.plugins._mesh.equations.renewal_equation import RenewalEquation
from ruinlab.plugins._mesh.question import MeshQuestion
from ruinlab.plugins._mesh.refinement import Measure, Measurement
from ruinlab.plugins._shared.grid import node_above
from ruinlab.toolkit import Array


def measure_free(question: MeshQuestion, index: Array, length: float, cells: int, delta: complex) -> Measure:
    equation, u = (
        RenewalEquation(question.ladder(delta), question.forcing(question.ladder(delta)), length),
        question.u[index],
    )

    def measure(level: int) -> Measurement:
        solution, width = equation.solve(cells << level), length / (cells << level)
        (values,), (roughness,) = question.seen(index, solution.nodes, width, u)
        noise = solution.noise[node_above(u / width)] * (u > 0)
        return question.measured(values, noise, roughness, width)

    return measure
