"""The generator of one regime without its jumps, by the discontinuous Galerkin method (Hesthaven and Warburton 2008).

The drift takes its information from the face that it moves to, and a diffusion is held together by interior
penalties. At a face the surplus moves off up or down, or it sticks, and then has an equation of its own. Above a
ceiling, and below 0 under a bailout, it slides back at once: there no time passes, and each unit of the way is paid.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ruinlab.plugins._bands.mesh import BLOCK, DERIVATIVE, POINT, SIGNS, TERMS, Mesh, basis
from ruinlab.plugins._shared.legendre import gauss
from ruinlab.plugins._shared.levels import Levels
from ruinlab.plugins._shared.rules import share_above
from ruinlab.toolkit import Array

_PENALTY = 4.0 * TERMS**2


def _reference() -> Array:
    """On a unit panel: the integrals of P_a P_b', of x P_a P_b', and of P_a' P_b'."""
    nodes, weights = gauss(TERMS + 1)
    values, slopes = basis(nodes), 2 * basis(nodes) @ DERIVATIVE
    tests = values.T * weights, values.T * weights * nodes, slopes.T * weights
    return np.array([np.where(np.abs(each @ slopes) < 1e-11, 0.0, each @ slopes) for each in tests])


_TRANSPORT, _GROWING, _STIFFNESS = _reference()
_TRANSPORT, _STIFFNESS = np.round(_TRANSPORT), np.round(_STIFFNESS)


@dataclass(frozen=True)
class Motion:
    """`terms`[face, window, window] add up to the generator. Time passes in the `timed` rows, and `payments` are the
    rates of dividends and bailouts. A diffusion also pays where it is pushed back, by the traces in `pushes`.

    `creeps` marks the row that takes the payoff of reaching the floor, and `arrives` that of reaching the top.
    """

    terms: Array
    timed: Array
    payments: Array
    pushes: list[Array]
    creeps: Array
    arrives: Array

    @classmethod
    def of(cls, levels: Levels, regime: int, variance: float, mesh: Mesh, ruinous: bool, open_top: bool) -> Motion:
        """The lowest face is the floor if `ruinous`. The highest stops the surplus if `open_top`, or else holds it."""
        faces, widths, n = mesh.faces, mesh.widths, mesh.count
        from_above, from_below = levels.at(faces), levels.at(faces, below=True)
        ceiling, sliding = from_above.capped[regime], from_below.capped[regime]
        over, under = ceiling[:-1], (faces[1:] <= 0) & levels.bailout
        live, (lower, upper) = ~over & ~under, (each.steady_drift(faces)[regime] for each in (from_below, from_above))
        start, end = (np.where(live, each, under - 1.0 * over) for each in (upper[:-1], lower[1:]))
        blocks = start[:, None, None] * _TRANSPORT + (end - start)[:, None, None] * _GROWING
        blocks -= (live * variance / 2 / widths)[:, None, None] * _STIFFNESS
        terms = _outer(mesh.below * np.append(0, end.clip(0))[:, None], POINT - mesh.below)
        terms += _outer(mesh.above * np.append((-start).clip(0), 0)[:, None], POINT - mesh.above)
        terms[:-1, -TERMS:, -TERMS:] += blocks
        # The panel that the last face lacks stays at 0.
        terms[-1, -TERMS:, -TERMS:] = -np.eye(TERMS)

        live_below, live_above = np.append(False, live), np.append(live, False)
        top = np.arange(n + 1) == n
        bailed, bottom = (faces <= 0) & levels.bailout, np.arange(n + 1) == 0
        rises = (bailed & (faces < 0)) | (live_above & (upper > 0))
        falls = ~rises & (sliding | (live_below & (lower < 0)))
        creeps = bottom & ruinous & ((variance > 0) | (~rises & (lower < 0)))
        arrives = top & open_top & (faces <= levels.ceilings[regime])
        if variance > 0:
            rises = (rises | (live_above & ~live_below)) & ~sliding
            falls = falls | ((live_below | sliding) & ~rises)
            terms += _joins(
                mesh, variance, live_below & (live_above | arrives), arrives, (creeps | sliding) & live_above
            )
        fixed = creeps | arrives
        rises, falls = rises & ~fixed, falls & ~fixed
        sticks = ~(rises | falls | fixed)
        terms[:, BLOCK] = rises[:, None] * mesh.above + falls[:, None] * mesh.below - ~sticks[:, None] * POINT

        paid_below, paid_above = from_below.dividends[regime], from_above.dividends[regime]
        share = share_above(lower, upper)
        paid = np.where(ceiling, paid_below + lower.clip(0), paid_below + share * (paid_above - paid_below))
        paid = np.where(top & ~ceiling, paid_below, paid)
        rates = [mesh.joined(np.where(live, paid_above[:-1], over), sticks * paid)]
        rates.append(mesh.joined(1.0 * under, sticks * bailed * (-lower).clip(0)))
        pushed = mesh.placed(mesh.below, ceiling & live_below & ~arrives), mesh.placed(mesh.above, bailed & live_above)
        return cls(
            terms,
            mesh.joined(live, sticks),
            mesh.mass * np.array(rates),
            [np.sqrt(variance / 2) * each for each in pushed],
            mesh.joined(0 * live, creeps),
            mesh.joined(0 * live, arrives),
        )

    def paid(self, kind: int, worth: Array) -> Array:
        """The load of the dividends (0) or bailouts (1), where a unit of them has this `worth`."""
        return np.asarray(self.payments[kind] * worth + self.pushes[kind] @ worth @ self.pushes[kind])


def _joins(mesh: Mesh, variance: float, from_below: Array, at_top: Array, at_floor: Array) -> Array:
    """The terms of a diffusion at the faces. The flux is that from below, so that it is right for each stay below 0."""
    widths = mesh.widths
    slope_below = mesh.windows(2 * DERIVATIVE.sum(axis=0) / widths[:, None], True)
    slope_above = mesh.windows(2 * SIGNS @ DERIVATIVE / widths[:, None], False)
    step = np.where(at_floor[:, None], POINT - mesh.above, mesh.below - np.where(at_top[:, None], POINT, mesh.above))
    step, slope = step * (from_below | at_floor)[:, None], np.where(at_floor[:, None], slope_above, slope_below)
    beside = np.where(at_floor, np.append(widths, widths[-1]), np.append(widths[0], widths))
    terms = _outer(step, slope) + _outer(slope, step) - _outer(step * (_PENALTY / beside)[:, None], step)
    return np.asarray(variance / 2 * terms)


def _outer(rows: Array, columns: Array) -> Array:
    return np.asarray(rows[:, :, None] * columns[:, None])
