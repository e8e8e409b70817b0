"""Under debit interest: the equation below 0, which then forces the renewal equation above it."""

from __future__ import annotations

import numpy as np

from ruinlab import AccuracyError, UndefinedError
from ruinlab.plugins._mesh.equations.convolution import MOST_GROWTH
from ruinlab.plugins._mesh.equations.debit_equation import solve_in_debt
from ruinlab.plugins._mesh.equations.renewal_equation import RenewalEquation
from ruinlab.plugins._mesh.question import MeshQuestion
from ruinlab.plugins._mesh.refinement import Measure, Measurement
from ruinlab.plugins._shared.asked import discount_of, horizon_of
from ruinlab.plugins._shared.grid import node_above
from ruinlab.plugins._shared.lundberg_exponent import lundberg_exponent
from ruinlab.toolkit import TINY, Array


def _decay(question: MeshQuestion) -> float:
    """The rate at which the answer falls above 0; or 0, if there is none or only absolute errors count."""
    if np.isfinite(horizon_of(question.asked)) or question.u.max() <= 0:
        return 0.0
    process, delta = question.problem.process, discount_of(question.asked)
    known: dict[float, float] = question.problem.shared.setdefault("decays", {})
    if delta not in known:
        try:
            known[delta] = lundberg_exponent(process, delta, np.ones(process.regime_count))
        except (UndefinedError, AccuracyError):
            known[delta] = 0.0
    return known[delta]


def measure_in_debt(
    question: MeshQuestion, index: Array, length: float, cells: int, below: int, delta: complex
) -> Measure:
    ladder, u = question.ladder(delta), question.u[index]
    equation = RenewalEquation(ladder, question.forcing(ladder), length)
    growth = min(_decay(question), MOST_GROWTH / (question.depth + length))

    def measure(level: int) -> Measurement:
        debt = solve_in_debt(ladder, equation.forcing, below << level)
        (values,), (roughness,) = question.seen(index, debt.nodes, debt.width, np.minimum(u, 0) + question.depth)
        in_debt = debt.noise[((np.minimum(u, 0) + question.depth) / debt.width).astype(int)]
        if u.max() <= 0:
            return question.measured(values, in_debt, roughness, debt.width)
        width = length / (cells << level)
        solution = equation.solve(cells << level, debt.falls_into_debt(ladder, width, cells << level, growth))
        (above,), (rough_above,) = question.seen(index, solution.nodes, width, np.maximum(u, 0), question.depth)
        # An error in debt reaches a higher start only through the chance of falling into debt.
        shrink = np.minimum(1, np.abs(above) / np.maximum(np.abs(values), TINY))
        noise = solution.noise[node_above(np.maximum(u, 0) / width)] + in_debt * shrink
        values, noise, roughness = np.where(u > 0, [above, noise, rough_above], [values, in_debt, roughness])
        return question.measured(values, noise.real, roughness.real, width)

    return measure
