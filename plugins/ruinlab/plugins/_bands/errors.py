"""The errors of a solution on a mesh, and the size below which a value need have no digits.

Within a panel the error is the distance between the fine and a coarse solution, and the last two Legendre
coefficients. At a face a Galerkin solution converges twice as fast (Douglas and Dupont 1974), and only that distance
counts. Lest it vanish by luck, it is taken as no less than at the better of the two neighbouring faces.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ruinlab.plugins._bands.equations import Equation
from ruinlab.plugins._bands.mesh import Mesh, blocks_of
from ruinlab.plugins._bands.solution import Solved, Starts, tails_of
from ruinlab.toolkit import EPSILON, SMALL_PROBABILITY, Array, ErrorBudget, pace

# Beside an atom or a thin layer two more degrees gain little, and the error at a face exceeds what they change. Fitted
# to 400 disguised books, as twice what the worst of them needs.
_MARGIN_AT_FACES = 4
# For degree 7, as a kink within a panel leaves all degrees with much the same error. Fitted to 800 books with atoms.
_MARGIN_IF_ROUGH = 2
# Without a horizon, values below this share of the largest are held to an absolute error.
_SLIGHT = 1e-7
# Under a fixed grace period, so are probabilities below this: its inversion leaves an absolute noise.
_SLIGHT_IN_GRACE, _NOISE_IN_GRACE = 1e-6, 3e-14
# Fitted to the errors of disguised phase-type books: the share of a value that rounding takes, and the error of a
# law's mean, which counts for more the thinner the margin, but for no more than so many times the claims in u.
_ROUNDING, _MEAN_FIT, _CLAIMS_IN_U = 2e-10, 2e-13, 30
# Under a barrier, rounding acts as a discount of this share of the claim rate. Fitted likewise, up to the most seen.
_BLUR, _MOST_BLUR = EPSILON / 8, 2e-8
# In a moment of the ruin time, which has no discount to hide behind, the share is taken as this.
_BLUR_OF_TIMES = 4 * EPSILON
# The value near the top of the mesh is read this many times lower.
_BELOW_TOP = 30


def errors_of(equation: Equation, mesh: Mesh, solved: Solved, starts: Starts, scale: float) -> ErrorBudget:
    """`scale` is the size of the solution up to the starts."""
    noise = _rounding(equation, starts.u, starts.read(mesh, solved.fine), scale)
    noise = noise + _NOISE_IN_GRACE * _if_ruin_were_sure(equation, scale) * equation.has_fixed_grace
    margins = zip((1, _MARGIN_IF_ROUGH), solved.coarse, strict=False)
    money = np.max([margin * _of_mesh(mesh, solved.fine, each, starts) for margin, each in margins], axis=0)
    cutoff = _of_top(equation, mesh, solved.fine)
    return replace(solved.errors, money=money, cutoff=cutoff, fit=solved.errors.fit + noise)


def scale_of(mesh: Mesh, solved: Solved, lowest: float, highest: float) -> float:
    """The size of the solution between two levels."""
    between = (mesh.faces[1:] > lowest) & (mesh.faces[:-1] <= highest)
    return float(tails_of(solved.fine, mesh)[1][between].max(initial=0.0))


def slight(equation: Equation, scale: float) -> float:
    """The value below which an absolute error is accepted."""
    if np.isfinite(equation.t):
        return SMALL_PROBABILITY * _if_ruin_were_sure(equation, scale)
    return _SLIGHT_IN_GRACE * _if_ruin_were_sure(equation, scale) if equation.has_fixed_grace else _SLIGHT * scale


def _if_ruin_were_sure(equation: Equation, scale: float) -> float:
    """The size that a value at ruin would then have, and no less than the `scale` that was found."""
    unit = equation.money_scale**equation.order if equation.payoff.power == "y" else 0.0
    return max(scale, 1.0 if equation.is_probability else unit)


def _of_mesh(mesh: Mesh, fine: Array, coarse: Array, starts: Starts) -> Array:
    change, places = fine - coarse, starts.on(mesh)
    face, away = places.face, places.away
    around = np.array([face, np.abs(face - 1), mesh.count - np.abs(mesh.count - face - 1)])
    changes, sizes = (
        (np.abs(blocks_of(each)[:, around, 0]) * starts.law[:, None]).sum(axis=0) for each in (change, fine)
    )
    # Beside a larger value, a change counts by its share of that.
    own, *beside = changes * np.fmin(sizes[0] / sizes, 1) * (sizes[0] > 0)
    at_face = _MARGIN_AT_FACES * np.maximum(own, np.minimum(*beside))
    within = tails_of(fine, mesh)[0][places.panel]
    return np.asarray(np.abs(starts.read(mesh, change)) + away * within + (1 - away) * at_face)


def _of_top(equation: Equation, mesh: Mesh, fine: Array) -> float:
    """What the top of the mesh may change: the value near it, less any that the surplus would keep there."""
    if equation.is_bounded or not (equation.open_top.any() or equation.levels.escapes):
        return 0.0
    near, top = mesh.at(mesh.faces[-1] / np.array([_BELOW_TOP, 1])).read(fine).T
    return float(np.abs(near - top).max())


def _rounding(equation: Equation, u: Array, value: Array, scale: float) -> Array:
    """An error in the mean claim counts for more, the thinner the margin and the more claims the surplus holds."""
    process = equation.process
    falls = 1 + np.abs(np.log(np.abs(value) / scale))
    thinness = np.abs(process.premium).max() / np.abs(process.drift).item() * falls
    claims = np.fmin(thinness, _CLAIMS_IN_U * np.abs(u) / equation.money_scale)
    delta = equation.delta if equation.is_bounded else 0.0
    blur: Array | float = min(_BLUR * pace(process).item() / delta, _MOST_BLUR) if delta else 0.0
    if equation.payoff.power == "t" and equation.order:
        blur = _BLUR_OF_TIMES * pace(process).item() * equation.order * np.abs(value) ** (1 / equation.order)
    return np.asarray(np.abs(value) * (_ROUNDING + _MEAN_FIT * claims + blur))
