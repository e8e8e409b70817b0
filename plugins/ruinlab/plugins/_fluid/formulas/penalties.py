"""Any penalty, integrated against the Gerber-Shiu measure on meshes that all the cells share."""

from __future__ import annotations

from typing import Any

import numpy as np

from ruinlab import AccuracyError, Solution
from ruinlab.plugins._fluid.embedding import Fluid
from ruinlab.plugins._fluid.formulas.crossings import claim_atoms, crossings
from ruinlab.plugins._fluid.formulas.measure import excursion_claims
from ruinlab.plugins._fluid.formulas.ruin import ending_weights
from ruinlab.plugins._fluid.formulas.sources import penalty_by_level
from ruinlab.plugins._fluid.setting import Setting
from ruinlab.plugins._kernels.exponential import exponential
from ruinlab.plugins._kernels.products import apply, dot, product
from ruinlab.plugins._shared.penalties import Penalty
from ruinlab.plugins._shared.penalty_integrals import ClaimPenalty, PenaltyJumps
from ruinlab.toolkit import Array, Extent, extent_of, integrate, integrate_beyond, join, lift

_TOLERANCES = {2: 1e-10, 3: 1e-7}
_ACCEPTED = {2: 1e-7, 3: 1e-5}
Pair = tuple[Array, Array]


class _Claims:
    """The expected penalty of a claim of each stream, begun at given levels."""

    def __init__(self, setting: Setting, fluid: Fluid, penalty: Penalty) -> None:
        self.ndim, self.endings = setting.ndim, fluid.claim_endings(setting.end)
        tolerance = _TOLERANCES[penalty.arity] / 4
        extents = [extent_of(each.size) for each in fluid.claims]
        self.typical = min(each.scale for each in extents)
        self.extent = Extent(self.typical, max(each.reach for each in extents), goes_on=True)
        self.jumps = PenaltyJumps.of(penalty, self.extent)
        self.each = [ClaimPenalty(each.size, penalty, self.jumps, tolerance, setting.ndim - 1) for each in fluid.claims]

    def __call__(self, x: Array, z: Any) -> Pair:
        known: list[tuple[ClaimPenalty, Pair]] = []
        for each in self.each:
            same = next((pair for other, pair in known if other.law == each.law), None)
            known.append((each, same or each(x, z)))
        values, errors = (join([pair[part][None] for _, pair in known], 0, 1) * self.endings for part in (0, 1))
        return values, errors

    def at(self, levels: Any, counts: Array) -> Pair:
        """The penalty of `counts` claims begun at a level that differs from cell to cell, and is the low there."""
        if not counts.any():
            return np.zeros(()), np.zeros(())
        distinct = np.unique(levels)
        chosen = lift(distinct, 1, self.ndim - 1) == levels
        value, error = (np.where(chosen, dot(counts, each), 0).sum(axis=0) for each in self(distinct, distinct))
        return value, error


def gerber_shiu(setting: Setting) -> Solution:
    """The integral over x of n(u, x) C E[w(x, size - x); size > x], plus the atoms in X and creeping times w(0, 0)."""
    asked, penalty = setting.asked, Penalty(setting.asked.penalty)
    if not setting.is_plain:
        return Solution(penalty_by_level(setting, penalty))
    solved = setting.until_ruin(asked.delta)
    fluid, claims = solved.fluid, _Claims(setting, solved.fluid, penalty)
    atoms = claim_atoms(setting, solved)
    parts = [claims.at(level, counts) for level, counts in atoms]
    if fluid.creeping:
        creeping = solved.at_ruin(asked.u, ending_weights(fluid, setting.end, "creeping"))
        parts.append((creeping * penalty(0, 0, 0), np.zeros(())))

    def at_surplus(_: Array, x: Array) -> Pair:
        begun = product(crossings(setting, solved, asked.u, lift(x, 1, setting.ndim - 1))[None], fluid.claim_rates)[0]
        values, errors = claims(x, 0.0)
        return dot(begun, values), dot(begun, errors)

    if penalty.arity == 2:
        breaks = np.unique(
            np.concatenate([claims.jumps.surpluses, claims.jumps.claims, *(np.ravel(level) for level, _ in atoms)])
        )
        parts.append(integrate_beyond(at_surplus, 1, claims.extent, _TOLERANCES[2], breaks))
    else:
        parts += _over_lows(setting, claims)
    value, error = (sum(part[which] for part in parts) for which in (0, 1))
    size = np.maximum(np.abs(value), 1e-3 * _typical_size(setting, claims, penalty))
    missed = ~(error <= _ACCEPTED[penalty.arity] * size) & ~np.isnan(value)
    message = f"penalty: its integral reached an error of {np.max(error):.1e} only; it may be too rough, or diverge"
    return Solution(value, error).failing(missed | np.isinf(value), AccuracyError(message))


def _typical_size(setting: Setting, claims: _Claims, penalty: Penalty) -> Array:
    """A yardstick for the error where a penalty of both signs cancels."""
    solved, sizes = setting.until_ruin(setting.asked.delta), claims.typical * np.array([0.3, 1.1, 2.3])
    chance = solved.at_ruin(setting.asked.u, ending_weights(solved.fluid, setting.end))
    return np.asarray(chance * np.abs(penalty(sizes[:, None], sizes, 0.3 * sizes[0])).mean())


def _over_lows(setting: Setting, claims: _Claims) -> list[Pair]:
    """For w(x, y, z): the excursion from the start, and those from each later low."""
    u, free = setting.asked.u, setting.free(setting.asked.delta)
    fluid, passage, ndim = free.fluid, free.passage, setting.ndim - 1
    begun = excursion_claims(free)

    def excursions(z: Array) -> Pair:
        def at_height(owner: Array, height: Array) -> Pair:
            distinct, which = np.unique(height, return_inverse=True)
            reaching = product(exponential(passage.ascent, lift(distinct, 1, ndim)), begun)[:, :, which]
            values, errors = (np.moveaxis(apply(reaching, each), 0, 1) for each in claims(z[owner] + height, z[owner]))
            return values, errors

        values, errors = integrate_beyond(
            at_height, len(z), claims.extent, _TOLERANCES[3] / 2, claims.jumps.surpluses - z[:, None]
        )
        return np.moveaxis(values, 1, 0), np.moveaxis(errors, 1, 0)

    def at_low(_: Array, z: Array) -> Pair:
        low = lift(z, 1, ndim)
        law, direct = free.ruin_law(np.maximum(u - low, 0)) * (low < u), fluid.claim_rates[fluid.rising :]
        pairs = [apply(passage.turns, each) for each in excursions(z)]
        if direct.any():
            pairs = [pair + apply(direct, each) for pair, each in zip(pairs, claims(z, z), strict=True)]
        return dot(law, pairs[0]), dot(law, pairs[1])

    starts = np.unique(u)
    chosen = lift(starts, 1, ndim) == u
    first = [np.where(chosen, dot(free.start[: fluid.rising], each), 0).sum(axis=0) for each in excursions(starts)]
    parts = [(first[0], first[1])]
    if starts[-1] > 0:
        ladder = np.append(claims.typical * 4.0 ** np.arange(30), claims.jumps.lows)
        parts.append(integrate(at_low, np.unique([0, *starts, *ladder[ladder < starts[-1]]])[None], _TOLERANCES[3]))
    return parts
