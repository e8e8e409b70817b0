"""Finite horizons for a solver that knows only the transform in time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ruinlab._arrays.inversion import SADDLE_DISCOUNTS, Series, damping_for, saddle_damping
from ruinlab._arrays.layout import Array, lift
from ruinlab._arrays.refinement import ErrorBudget, refine_along
from ruinlab._arrays.rounding import EPSILON, TINY
from ruinlab._interfaces.accuracy import Shortfall, without_shortfalls
from ruinlab._interfaces.problem import Problem, Solution
from ruinlab._interfaces.quantity import TimeTransform

# Nothing is known of the solver, whose transform is taken to lose two digits.
_DAMPING = damping_for(100 * EPSILON)
_TERMS = (40, 96, 384, 1536)
# The error that is aimed at, and that is accepted, as shares of the value without a horizon.
_TARGET, _ACCEPTED = 1e-8, 1e-6
# The discount whose transform is the mass at time 0.
_AT_ONCE = 1e30
_ROUNDING = 2 * EPSILON


def invert(problem: Problem, transform: TimeTransform, solve: Callable[[Problem], Solution]) -> Solution:
    """The Fourier series of the transform along Re(delta) = damping / 2t, with more terms until it settles."""
    discounted, t = problem.asking(transform.discounted), lift(transform.t, 0, len(problem.shape))
    own, timed = getattr(transform.discounted, "delta", 0.0), (t > 0) & np.isfinite(t)

    def at(delta: Array, cells: Problem) -> Solution:
        return solve(cells.asking(cells.quantity.replace_bound(delta=own + delta)))

    whole = at(np.where(t == 0, _AT_ONCE, 0.0), discounted)
    if not timed.any():
        return whole
    times = np.where(timed, t, t[timed].max())[None]
    damping, size = np.asarray(_DAMPING), np.abs(whole.values)
    if problem.rare and transform.cumulative:
        real = lift(SADDLE_DISCOUNTS, 1, times.ndim - 1) / times
        transforms = at(real, discounted.with_first_axis(len(real))).values
        damping, size = saddle_damping(np.broadcast_to(transforms, (len(real), *problem.shape)), _DAMPING)
    timed, size, at_nodes = np.broadcast_to(timed, problem.shape), size + np.zeros(problem.shape), Solution(0.0)

    def measure(terms: int, rows: Array) -> tuple[Array, ErrorBudget]:
        nonlocal at_nodes
        series = Series(terms, damping)
        at_nodes = without_shortfalls(at(series.nodes(times), discounted.with_first_axis(terms)))
        at_nodes = at_nodes.reshaped(lambda each: np.broadcast_to(each, (terms, *problem.shape)))
        # A value of exp(-x) has the rounding of x.
        noise = _ROUNDING * np.abs(at_nodes.values) * (1 + np.abs(np.log(size + TINY)) * problem.rare)
        noise = noise if at_nodes.error is None else noise + at_nodes.error
        value, errors = series.inverted(at_nodes.values, noise, transform.cumulative)
        return value.ravel()[rows], replace(errors, aliasing=np.exp(-_DAMPING) * size).take(rows)

    def is_short(_: int, rows: Array, values: Array, errors: ErrorBudget) -> bool:
        goal = _TARGET * (np.abs(values) if problem.rare else size.ravel()[rows])
        return bool(np.any(errors.time > goal + errors.rounding + errors.aliasing))

    value, error = (each.reshape(problem.shape) for each in refine_along(_TERMS, timed.ravel(), measure, is_short))
    missed = timed & np.isfinite(value) & (error > _ACCEPTED * np.maximum(size, np.abs(value)))
    scale = 1.0 if transform.cumulative else 1 / times[0]
    error = np.where(timed, error * scale, 0.0 if whole.error is None else whole.error)
    result = Solution(np.where(timed, value * scale, whole.values), error, whole.failures, at_nodes.notes)
    for failure in at_nodes.failures:
        result = result.failing(timed & failure.cells.any(axis=0), failure.error)
    message = f"t: the inversion of the solver's transform reached an error of {error.max():.1e} only"
    return result.failing(missed, Shortfall(message))
