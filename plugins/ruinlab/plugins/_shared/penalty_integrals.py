"""The expected penalty of the claim that causes ruin."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ruinlab import AccuracyError, SizeLaw, UndefinedError
from ruinlab.toolkit import Array, Extent, extent_of, integrate_beyond, jumps, lift

_POINTS_AT_ONCE = 4000
_MOST_JUMPS = 12
# The relative error that integrals aim at, the one that is accepted, and that accepted in the mass of a density.
_AIM, _ACCEPTED, _ACCEPTED_IN_MASS = 1e-10, 1e-8, 1e-7
# Beyond this chance, what a claim pays is of no account.
_NEVER = 1e-30


@dataclass(frozen=True)
class PenaltyJumps:
    """Where a penalty jumps along a few lines. A thin layer, such as 1 < y < 1.01, would slip between the nodes."""

    surpluses: Array
    deficits: Array
    lows: Array
    claims: Array

    @classmethod
    def of(cls, penalty: Callable[..., Array], extent: Extent) -> PenaltyJumps:
        near = Extent(
            extent.scale, min(extent.reach, extent.scale * (1e4 if extent.reach > 1e5 * extent.scale else 60))
        )
        others = extent.scale * np.array([1e-9, 0.61, 2.3, 9.7])

        def along(line: Callable[[Array, float], Array], among: Array) -> list[Array]:
            return [jumps(lambda at, other=other: line(at, other), near, 250)[:_MOST_JUMPS] for other in among]  # type: ignore[misc]

        def shared(found: list[Array]) -> Array:
            every = np.sort(np.concatenate(found))
            return np.asarray(every[np.diff(every, prepend=-np.inf) > 1e-9 * every])

        deficits = along(lambda y, x: penalty(x, y, x / 2), others)
        surpluses = along(lambda x, y: penalty(x, y, np.minimum(x, others[0])), others)
        lows = along(lambda z, y: penalty(z + y, y, z), others[1:3])
        return cls(shared(surpluses), shared(deficits), shared(lows), deficits[0])


class ClaimPenalty:
    """x -> E[w(x, C - x); C > x] for claims C of one law, which may be a batch with `ndim` axes."""

    def __init__(
        self, law: SizeLaw, penalty: Callable[..., Array], known: PenaltyJumps, tolerance: float, ndim: int = 0
    ) -> None:
        self.law, self.penalty, self.tolerance, self.ndim = law, penalty, tolerance, ndim
        self.extent = extent_of(law)
        self.jumps = known
        self.sizes, self.masses = law.atoms()

    def __call__(self, x: Array, z: Any = 0.0) -> tuple[Array, Array]:
        """Values and errors, with the points of the vector `x` on the first axis."""
        z = np.broadcast_to(z, x.shape)
        pieces = [slice(at, at + _POINTS_AT_ONCE) for at in range(0, len(x), _POINTS_AT_ONCE)]
        values, errors = zip(*(self._evaluate(x[piece], z[piece]) for piece in pieces), strict=True)
        return np.concatenate(values), np.concatenate(errors)

    def _evaluate(self, x: Array, z: Array) -> tuple[Array, Array]:
        def integrand(owner: Array, y: Array) -> Array:
            density = self.law.density(lift(x[owner] + y, 1, self.ndim))
            # The penalty is not asked where no claim can reach: it may overflow there.
            possible = density.reshape(len(y), -1).max(axis=1) > 1e-290
            weights = np.zeros(len(y))
            weights[possible] = self.penalty(x[owner][possible], y[possible], z[owner][possible])
            return np.asarray(density * lift(weights, 1, self.ndim))

        breaks = np.hstack(
            [np.broadcast_to(self.jumps.deficits, (len(x), len(self.jumps.deficits))), self.jumps.claims - x[:, None]]
        )
        value = error = lift(np.zeros(len(x)), 1, self.ndim)
        if self.masses.sum() < 1 - 1e-14:
            value, error = integrate_beyond(integrand, len(x), self.extent, self.tolerance, breaks)
        for at in range(0, len(self.sizes), 500):
            owner, atom = np.nonzero(self.sizes[at : at + 500] > x[:, None])
            terms = self.masses[at + atom] * self.penalty(x[owner], self.sizes[at + atom] - x[owner], z[owner])
            value = value + np.bincount(owner, terms, len(x))
        return value, error


def expected_penalty(law: SizeLaw, penalty: Callable[..., Array]) -> tuple[Callable[[Array], Array], Array]:
    """x -> E[w(x, C - x); C > x] for one law, which refuses what it cannot integrate; and where it is known to jump."""
    extent = extent_of(law)
    mass = integrate_beyond(lambda _, x: law.density(x), 1, extent, _AIM, law.atoms()[0])[0][0]
    if abs(mass + law.atoms()[1].sum() - 1) > _ACCEPTED_IN_MASS:
        raise AccuracyError(f"the density and atoms of {law!r} do not add up to 1; define its atoms() or density()")
    known = PenaltyJumps.of(penalty, extent)
    claim = ClaimPenalty(law, penalty, known, _AIM)
    levels = extent.scale * np.array([0.0, 0.3, 1.0, 3.0])
    size = np.abs(claim(levels)[0]).max() + 1e-3 * np.abs(penalty(levels[:, None], levels[1:], 0)).max()

    def expected(x: Array) -> Array:
        (values, errors), survival = claim(x), law.survival(x)
        if np.isinf(errors[survival > _NEVER]).any():
            raise UndefinedError(
                "the expected penalty of a claim is infinite, as its tail is too heavy; lower the order"
            )
        if not np.all((errors <= _ACCEPTED * (np.abs(values) + size * survival)) | (survival < _NEVER)):
            raise AccuracyError("penalty: it is too rough to integrate; smooth it")
        return values

    return expected, np.concatenate([known.surpluses, known.claims])
