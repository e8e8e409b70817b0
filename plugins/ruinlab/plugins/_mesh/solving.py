"""Choosing the way to solve a mesh question, and refining it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ruinlab import Solution
from ruinlab.plugins._mesh.horizon import TERMS, Ripple, inverted
from ruinlab.plugins._mesh.question import MeshQuestion
from ruinlab.plugins._mesh.refinement import Measure, converge_by_range
from ruinlab.plugins._mesh.stepping import Stepping
from ruinlab.plugins._mesh.ways.capped import measure_capped
from ruinlab.plugins._mesh.ways.free import measure_free
from ruinlab.plugins._mesh.ways.in_debt import measure_in_debt
from ruinlab.plugins._shared.asked import discount_of, horizon_of
from ruinlab.plugins._shared.payoff import payoff_of
from ruinlab.toolkit import Array

# In finite time the aim is this multiple of the tolerance, and an absolute error of the second multiple is accepted.
_HORIZON_AIM, _HORIZON_ACCEPTED = 30, 100
# A mesh over more claims than this is tried only if memory allows three of them.
_MANY_CLAIMS = 8192
_MOST_UNKNOWNS = 2**21
_MOST_IN_DEBT = 2**18


def solve_on_mesh(question: MeshQuestion) -> tuple[Solution, Array]:
    """Also says which cells met the tolerance."""
    if np.isfinite(t := horizon_of(question.asked)):
        return _within(question, t)

    def plan(index: Array) -> tuple[Measure, int]:
        transform, levels = _transform(question, index)
        return transform(discount_of(question.asked)), _affordable(question, index, levels)

    return _converged(question, plan, question.tolerance, accepted=0.0)


def _within(question: MeshQuestion, t: float) -> tuple[Solution, Array]:
    cumulative, ripple = payoff_of(question.asked).is_cumulative, Ripple(question.problem.process, t)
    tolerance = _HORIZON_AIM * question.tolerance
    accepted = _HORIZON_ACCEPTED * question.tolerance / (1 if cumulative else t)
    if cumulative and _has_lattice(question) and ripple.missed(TERMS[0]) > tolerance / 10:
        income = question.problem.process.premium[0, 0] * t
        stepped = Stepping(question.plain, question.forcing(question.plain), question.starts, question.u, income).solve(
            tolerance
        )
        if stepped and stepped.error.max() <= max(accepted, ripple.missed(TERMS[-1])):
            return stepped, stepped.error <= accepted

    def plan(index: Array) -> tuple[Measure, int]:
        transform, levels = _transform(question, index)
        return inverted(transform, ripple, cumulative, tolerance, accepted), _affordable(question, index, levels - 5)

    return _converged(question, plan, tolerance, accepted)


def _affordable(question: MeshQuestion, index: Array, levels: int) -> int:
    length = max(question.ceiling or question.u[index].max(), question.depth)
    return max(levels, 1) if levels > 2 or length <= _MANY_CLAIMS * question.mean_claim else 0


def _converged(
    question: MeshQuestion, plan: Callable[[Array], tuple[Measure, int]], tolerance: float, accepted: float
) -> tuple[Solution, Array]:
    found, met = converge_by_range(plan, np.maximum(question.u, 0) * (question.ceiling is None), tolerance, accepted)
    # Atoms off the nodes make convergence uneven, so an estimate far below the tolerance may be luck.
    return replace(found, error=np.fmax(found.error, question.has_atoms * tolerance / 2 * np.abs(found.values))), met


def _has_lattice(question: MeshQuestion) -> bool:
    process = question.problem.process
    linear = not (process.volatility.any() or process.injections or np.ptp(process.premium))
    return linear and not question.depth and question.ceiling is None


def _transform(question: MeshQuestion, index: Array) -> tuple[Callable[[complex], Measure], int]:
    """For some cells: the measure at any discount, and the number of levels that memory allows."""
    u, phases = question.u[index], len(question.plain.rates)
    length = question.ceiling or max(float(u.max()), question.depth / 4) or question.typical
    cells = question.cells(length, u, question.depth)
    levels = math.log2(_MOST_UNKNOWNS / (cells * phases**2))
    if question.depth:
        below = question.cells(question.depth, u + question.depth)
        # Both meshes are halved equally often, so the one above 0 must not begin far coarser.
        cells *= max(1, min(int(length / cells * below / question.depth / 2), below // cells))
        levels = min(levels, math.log2(_MOST_IN_DEBT / (below * phases)))
        return partial(measure_in_debt, question, index, length, cells, below), int(levels) + 1
    return partial(measure_free if question.ceiling is None else measure_capped, question, index, length, cells), int(
        levels
    ) + 1
