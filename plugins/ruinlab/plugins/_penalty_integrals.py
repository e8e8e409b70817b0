"""The expected penalty of the claim that causes ruin."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ruinlab._core.arrays import Array, lift
from ruinlab._core.law import SizeLaw
from ruinlab._core.quadrature import integrate_beyond

_POINTS_AT_ONCE = 4000


class ClaimPenalty:
    """x -> E[w(x, C - x); C > x] for claims C of one law, which may be a batch with `ndim` axes."""

    def __init__(self, law: SizeLaw, penalty: Callable[..., Array], tolerance: float, ndim: int = 0) -> None:
        self.law, self.penalty, self.tolerance, self.ndim = law, penalty, tolerance, ndim
        self.typical, self.reach = law.extent()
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

        value = error = lift(np.zeros(len(x)), 1, self.ndim)
        if self.masses.sum() < 1 - 1e-14:
            value, error = integrate_beyond(integrand, len(x), self.typical, self.reach, self.tolerance)
        for at in range(0, len(self.sizes), 500):
            owner, atom = np.nonzero(self.sizes[at : at + 500] > x[:, None])
            terms = self.masses[at + atom] * self.penalty(x[owner], self.sizes[at + atom] - x[owner], z[owner])
            value = value + np.bincount(owner, terms, len(x))
        return value, error
