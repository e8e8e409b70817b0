"""The ladder structure of one model with general claims.

`ascent` is minus the matrix P of Zhang, Yang and Yang, over the rising phases of a fluid that has no claim phases.
It solves their fixed-point equation, here by a few steps of their iteration and then by Newton's method.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ruinlab import AccuracyError, UndefinedError
from ruinlab.plugins._fluid.embedding import Fluid
from ruinlab.plugins._kernels.exponential import exponential
from ruinlab.plugins._kernels.products import product, with_leak
from ruinlab.plugins._mesh.equations.sources import Source
from ruinlab.plugins._shared.legendre import gauss
from ruinlab.toolkit import (
    EPSILON,
    SAME,
    TINY,
    Array,
    Extent,
    as_generator,
    cached_property,
    integrate_beyond,
    stationary_law,
)

# The last change of Newton's method; and the residual and the growth that its result may have.
_SETTLED, _MOST_RESIDUAL, _MOST_GROWTH = 1e-13, 1e-11, 1e-10


def phi_functions(matrix: Array) -> list[Array]:
    """phi_j(Z), the sum of Z^i / (i + j)!, for j from 0 to 4."""
    size, largest = len(matrix), np.abs(matrix).sum(axis=1).max()
    if largest > 1:
        chain = np.kron(np.eye(5, k=1), np.eye(size)).astype(matrix.dtype)
        chain[:size, :size] = matrix
        return np.hsplit(exponential(with_leak(chain), 1.0)[:size], 5)
    values = [np.zeros_like(matrix)]
    for order in range(20 if largest else 4, -1, -1):
        values.append(matrix @ values[-1] + np.eye(size) / math.factorial(order))
    return values[:-6:-1]


@dataclass(frozen=True)
class Ladder:
    fluid: Fluid
    tails: tuple[Source, ...]
    _beyond: dict[tuple[Source, float], tuple[Array, float]] = field(default_factory=dict)

    @cached_property
    def rates(self) -> Array:
        return self.fluid.generator[:, :-1, 0]

    @cached_property
    def claim_rates(self) -> Array:
        return self.fluid.claim_rates[: self.fluid.rising, :, 0]

    @cached_property
    def entries(self) -> Array:
        """The phase after a claim of each stream."""
        return np.array([self.fluid.start(each.to)[:, 0].real for each in self.fluid.claims])

    @cached_property
    def falls(self) -> Array:
        """The rate at which each diffusive fall turns into its rise."""
        return -np.diagonal(self.rates)[self.fluid.rising :]

    @cached_property
    def _balance(self) -> Array | None:
        """Without discount and loss, the stationary weights are a left null vector; knowing it keeps the root at 0."""
        if self.fluid.delta != 0 or self.fluid.process.drift < 0:
            return None
        moves = self.rates.copy()
        moves[: self.fluid.rising] += self.claim_rates @ self.entries
        weights = stationary_law(as_generator(moves))
        return np.asarray(weights / weights[: self.fluid.rising].sum())

    @cached_property
    def _rules(self) -> list[tuple[Array, Array]]:
        """For each stream, a quadrature rule for its survival function times any exponential that can occur."""
        process, delta = self.fluid.process, complex(self.fluid.delta)
        horizon = 1e30 * max(each.extent.scale for each in self.tails)
        if delta and not process.injections:
            horizon = 60 * (
                max(process.premium.max(), 0) / delta.real + process.volatility.max() / math.sqrt(delta.real)
            )
        ratio = 1 + 1 / (1 + self.fluid.rising / 4 + (abs(delta.imag) / delta.real if delta else 0))
        rules = []
        for tail in self.tails:
            end, shortest = min(tail.extent.reach, horizon), 0.1 / np.abs(self.rates).max()
            function, edges = tail.pieces(0.0, tail.extent.reach)
            geometric = shortest * ratio ** np.arange(max(0, math.log(end / shortest, ratio)))
            edges = np.unique(np.concatenate([[0, end], edges[edges < end], geometric]))
            nodes, weights = gauss(10 if len(edges) < 3000 else 4)
            x = (edges[:-1] + np.diff(edges) * nodes[:, None]).ravel()
            rules.append((x, (np.diff(edges) * weights[:, None]).ravel() * function(x)))
        return rules

    def _transforms(self, ascent: Array) -> list[Array]:
        """For each stream, the integral of exp(ascent x) dF(x), less the identity."""
        roots, vectors = np.linalg.eig(ascent)
        if np.linalg.cond(vectors) > 1e4:
            return [ascent @ (self.powers(ascent, x) @ weights) for x, weights in self._rules]
        roots = roots - np.maximum(roots.real, 0)
        values = [
            vectors * (roots * (np.exp(np.outer(roots, x)) @ weights)) @ np.linalg.inv(vectors)
            for x, weights in self._rules
        ]
        return [each if np.iscomplexobj(ascent) else each.real for each in values]

    def powers(self, ascent: Array, x: Array) -> Array:
        """exp(ascent x). Far out it has settled, and rounding must not move a root at 0."""
        decays = np.sort(-np.linalg.eigvals(ascent).real)
        settled = 750 / max(decays[0], 1e-200) if self._balance is None else 45 / decays[1] if len(decays) > 1 else 0.0
        return exponential(with_leak(ascent), np.minimum(x, abs(settled)))

    def _iterate(self, unknown: Array) -> Array:
        """One step of the iteration, on [ascent, returns to diffusive falls]."""
        r, unit = self.fluid.rising, np.eye(self.fluid.rising)
        unknown = self._balanced(unknown)
        ascent, returns = unknown[:, :r], unknown[:, r:]
        claims = np.array(
            [(unit + each) @ rates for each, rates in zip(self._transforms(ascent), self.claim_rates.T, strict=True)]
        )
        image = self.rates[:r] + claims.T @ self.entries
        image[:, :r] += returns @ self.rates[r:, :r]
        image[:, r:] = np.linalg.solve(self.falls[:, None, None] * unit - ascent, image[:, r:].T[..., None])[..., 0].T
        return self._balanced(image)

    def _balanced(self, unknown: Array) -> Array:
        if self._balance is None:
            return unknown
        r = self.fluid.rising
        return np.asarray(unknown - (self._balance[:r] @ unknown - np.concatenate([np.zeros(r), self._balance[r:]])))

    @cached_property
    def _solution(self) -> Array:
        r = self.fluid.rising
        unknown = self._balanced(np.hstack([self.rates[:r, :r], np.zeros_like(self.rates[:r, r:])]))
        if r == 1 and self._balance is not None:
            return unknown
        # Returns to a quick fall are rare, and count in the ascent times the rate of that fall.
        pace = np.abs(self.rates[:r]).max()
        units = np.append(np.full(r, pace), np.minimum(1, pace / np.abs(self.falls))) * np.ones((r, 1))
        for _ in range(6):
            unknown = self._iterate(unknown)
        for _ in range(80):
            image = self._iterate(unknown)
            residual = (image - unknown) / units
            if np.abs(residual).max() < 2 * EPSILON:
                break
            slowest = np.abs(np.linalg.eigvals(unknown[:, :r])).min() / units[0, 0]
            step = 1e-7 * (1 if self._balance is not None else np.clip(slowest, 1e-4, 1))
            # Downwards, where the transforms stay finite.
            columns = [
                (image - self._iterate(unknown - step * units * each.reshape(units.shape))) / units
                for each in np.eye(units.size)
            ]
            jacobian = np.eye(units.size) - np.reshape(columns, (units.size, -1)).T / step
            change = np.linalg.solve(jacobian, residual.ravel()).reshape(units.shape)
            unknown = unknown + change * units
            if np.abs(change).max() < _SETTLED:
                break
        growth = np.linalg.eigvals(unknown[:, :r]).real.max() / units[0, 0]
        if not (np.abs(residual).max() < _MOST_RESIDUAL and growth < _MOST_GROWTH):
            raise AccuracyError("the ladder matrix of the renewal equation did not converge")
        return self._balanced(unknown)

    @property
    def ascent(self) -> Array:
        return self._solution[:, : self.fluid.rising]

    @property
    def returns(self) -> Array:
        return self._solution[:, self.fluid.rising :]

    def beyond(self, source: Source, level: float) -> tuple[Array, float]:
        """The integral of exp(ascent x) source(level + x) over x >= 0, and its relative error."""
        if (source, level) not in self._beyond:
            distance = source.points - level
            far = distance >= -SAME * abs(level)
            value: Any = (
                self.powers(self.ascent, np.maximum(distance[far], 0)) @ source.masses[far]
                if far.any()
                else 0 * self.ascent
            )
            error, function = 0.0, source.function
            if function is not None and source.extent.reach > level:

                def integrand(_: Array, x: Array) -> Array:
                    return np.moveaxis(self.powers(self.ascent, x) * function(level + x), -1, 0)

                scale = min(source.extent.scale, 1 / max(np.abs(self.ascent).max(), TINY))
                values, errors = integrate_beyond(
                    integrand,
                    1,
                    Extent(scale, source.extent.reach - level, source.extent.goes_on),
                    1e-11,
                    source.breaks - level,
                )
                if np.isinf(errors).any():
                    raise UndefinedError(
                        "the expectation is infinite, as the claims' tail is too heavy; lower the order"
                    )
                value, error = value + values[0], float(errors.max() / max(np.abs(values).max(), 1e-290))
            self._beyond[source, level] = value, error
        return self._beyond[source, level]

    def smoothed(
        self, source: Source, columns: Array, start: float, width: float, cells: int
    ) -> tuple[Array, Array, Array]:
        """The integral of exp(ascent x) columns source(y + x) over x >= 0, on a mesh of y.

        Returns its values at the nodes, its means over the cells, and the means of its product with (position - 1/2).
        """
        mass, tilt = source.moments(start, width, cells)
        step, p1, p2, p3, p4 = phi_functions(self.ascent * width)

        def sourced(flat: Array, sloped: Array) -> Array:
            return np.asarray((flat @ columns)[..., None] * mass + (12 * sloped @ columns)[..., None] * tilt)

        last = self.beyond(source, start + width * cells)[0] @ columns
        nodes = np.concatenate([sourced(p1, p1 / 2 - p2), last[..., None]], axis=-1)
        if not self.ascent.any():
            nodes = np.cumsum(nodes[..., ::-1], axis=-1)[..., ::-1]
        span = 1 if self.ascent.any() else cells + 1
        while span <= cells and step.any():
            nodes[..., :-span] += product(step, nodes[..., span:])
            step, span = step @ step, 2 * span
        means = product(p1, nodes[..., 1:]) + sourced(p2, p2 / 2 - p3)
        return nodes, means, product(p2 - p1 / 2, nodes[..., 1:]) + sourced(p3 - p2 / 2, p3 - p4 - p2 / 4)

    def kernel(self, width: float, cells: int) -> Array:
        """Over each cell of depths, the law of the phase after a fall below the start, and its first moment there."""
        total = np.zeros((2, self.fluid.rising, len(self.rates), cells), dtype=self.ascent.dtype)
        for tail, rates, entry in zip(self.tails, self.claim_rates.T, self.entries, strict=True):
            moments = rates[:, None, None] * tail.moments(0.0, width, cells)
            if self.ascent.any():
                nodes, *means = self.smoothed(tail, rates[:, None], 0.0, width, cells)
                moments = moments + width * product(self.ascent, np.concatenate(means, 1))
                # The masses add up to the first node, which the mesh has only roughly. A fall through n claims
                # would take that error to the power n, so the total is made exact.
                moments[:, 0, 0] += self.beyond(tail, 0.0)[0] @ rates - nodes[:, 0, 0]
            total += np.swapaxes(moments, 0, 1)[:, :, None] * entry[:, None]
        return total
