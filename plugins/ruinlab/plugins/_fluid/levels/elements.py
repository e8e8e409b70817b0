"""The fluid on panels of levels over which it changes, by polynomials that take their inflow from upwind.

This is the discontinuous Galerkin method at Gauss's nodes. It needs no value at a level where a drift vanishes, damps
what a wide panel cannot follow, and is right at the faces to twice its degree.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from ruinlab.plugins._fluid.levels.rewards import RewardProcess
from ruinlab.plugins._kernels.exponential import renormalised
from ruinlab.plugins._kernels.layers import stack
from ruinlab.plugins._kernels.products import apply
from ruinlab.plugins._shared.legendre import gauss, legendre_at
from ruinlab.toolkit import Array, cached_property, join, lift, pulse

_BYTES_AT_ONCE = 2**20


@cache
def _scheme(terms: int) -> tuple[Array, Array, Array]:
    """On the values at the nodes: the derivative with an inflow at 0, the weights of that, and the coefficients."""
    nodes, weights = gauss(terms)
    basis = legendre_at(nodes, terms)
    coefficients = basis.T * weights * (2 * np.arange(terms) + 1)[:, None]
    slopes = 2 * basis[:, :-1] @ np.polynomial.legendre.legder(np.eye(terms)) @ coefficients
    at_start = (-1.0) ** np.arange(terms) @ coefficients
    return slopes + np.outer(at_start / weights, at_start), at_start / weights, coefficients


def _rates(rewarded: RewardProcess, band: int, x: Array) -> tuple[Array, int]:
    fluid = rewarded.fluid(band, x)
    rates, rises, falls = fluid.rates, fluid.diffusive_rises, fluid.diffusive_falls
    if len(rises):
        # A rise is the value plus the slope over the rate a of the fall, so it changes by a' / a besides.
        process, regimes = fluid.process, fluid.states[rises]
        root = process.volatility[regimes] ** 2 * fluid.fall_rates - process.premium[regimes]
        bend = lift(rewarded.rules.between[band].slope, 1, x.ndim)[regimes] / root
        rates = rates + np.zeros_like(bend[:1, None])
        rates[rises, rises] += bend
        rates[rises, falls] -= bend
    return rates, fluid.rising


def _solved(rewarded: RewardProcess, band: int, left: Array, width: Array, terms: int) -> Array:
    """[phase, column of a layer, coefficient, panel, batch]."""
    slopes, inflow, coefficients = _scheme(terms)
    rates, r = _rates(rewarded, band, left + width * lift(gauss(terms)[0], 1, left.ndim))
    n, columns = rates.shape[:2]
    rates = np.broadcast_to(rates * width, (n, columns, terms, *np.broadcast_shapes(rates.shape[3:], width.shape)))
    flat, phase, node = np.moveaxis(rates.reshape(n, columns, terms, -1), -1, 0), np.arange(n), np.arange(terms)
    derivative, entering = np.zeros((n, terms, n, terms)), np.zeros((n, terms, columns))
    derivative[phase, :, phase] = np.where(phase[:, None, None] < r, slopes[::-1, ::-1], slopes)
    entering[phase, :, phase] = np.where(phase[:, None] < r, inflow[::-1], inflow)
    result = np.empty((len(flat), n, terms, columns), flat.dtype)
    step = max(1, _BYTES_AT_ONCE // (derivative.size * flat.itemsize))
    for first in range(0, len(flat), step):
        pulse()
        part = flat[first : first + step]
        system, right = (np.repeat(each[None].astype(part.dtype), len(part), axis=0) for each in (derivative, entering))
        system[:, :, node, :, node] -= np.moveaxis(part[:, :, :n], -1, 0)
        right[..., n:] = np.swapaxes(part[:, :, n:], 2, 3)
        values = np.linalg.solve(system.reshape(-1, n * terms, n * terms), right.reshape(-1, n * terms, columns))
        np.matmul(coefficients, values.reshape(right.shape), out=result[first : first + step])
    # Pivoting leaves noise from a phase that no other leads to, which could drown a small value.
    for apart in np.flatnonzero(~(flat[:, :, :n].any(axis=(0, 3)) & ~np.eye(n, dtype=bool)).any(axis=0)):
        result[:, phase != apart, :, apart] = 0
    return result.transpose(1, 3, 2, 0).reshape(rates.shape)


@dataclass(frozen=True)
class Elements:
    """Every model has as many panels, along the first axis of `faces`, and its own places for them."""

    faces: Array
    inside: Array
    rising: int

    @classmethod
    def on(cls, rewarded: RewardProcess, band: int, faces: Array, terms: int, rising: int) -> Elements:
        return cls(faces, _solved(rewarded, band, faces[:-1], np.diff(faces, axis=0), terms), rising)

    def split(self, rewarded: RewardProcess, band: int, which: Array, at: Array) -> Elements:
        """With the panels `which` cut `at` these levels. Only the new ones are solved."""
        lows, highs = (np.take_along_axis(each, which, 0) for each in (self.faces[:-1], self.faces[1:]))
        new = self._more(rewarded, band, np.concatenate([lows, at]), np.concatenate([at, highs]))
        lefts = np.concatenate([self.faces[:-1], lows, at])
        replaced = np.zeros(lefts.shape, dtype=bool)
        np.put_along_axis(replaced, which, True, 0)
        rights = np.concatenate([self.faces[1:], at, highs])
        order = np.lexsort((rights, lefts, replaced), axis=0)[: len(lefts) - len(which)]
        faces = np.concatenate([np.take_along_axis(lefts, order, 0), self.faces[-1:]])
        return Elements(faces, np.take_along_axis(new, order[None, None, None], 3), self.rising)

    def extended(self, rewarded: RewardProcess, band: int, more: Array) -> Elements:
        faces = np.concatenate([self.faces, more])
        return Elements(faces, self._more(rewarded, band, faces[-len(more) - 1 : -1], more), self.rising)

    def _more(self, rewarded: RewardProcess, band: int, lows: Array, highs: Array) -> Array:
        return np.concatenate([self.inside, _solved(rewarded, band, lows, highs - lows, self.inside.shape[2])], axis=3)

    @cached_property
    def _tree(self) -> tuple[Array, list[Array]]:
        """The layer of all panels, stacked in pairs; and for each round the exits from between the two of a pair."""
        r, signs = self.rising, (-1.0) ** np.arange(self.inside.shape[2])
        layers = np.concatenate([np.tensordot(signs, self.inside[:r], (0, 2)), self.inside[r:].sum(axis=2)])
        layers, rounds = renormalised(layers, len(layers) + 1), []
        while (count := layers.shape[2]) > 1:
            both, exits = stack(layers[:, :, : count - 1 : 2], layers[:, :, 1::2], r)
            layers = np.concatenate([both, layers[:, :, count - count % 2 :]], axis=2)
            rounds.append(exits)
        return layers[:, :, 0], rounds

    @property
    def layer(self) -> Array:
        return self._tree[0]

    def coefficients(self, entering: Array) -> Array:
        """[phase, coefficient, panel, batch], from the values of the rising phases on top and the falling below."""
        r, n, inputs = self.rising, len(entering), entering[:, None]
        for exits in reversed(self._tree[1]):
            pairs = inputs[:, : exits.shape[2]]
            middle = apply(exits[:, :n], pairs) + exits[:, n + 1 :].sum(axis=1)
            halves = [join([middle[:r], pairs[r:]], 0, 1), join([pairs[:r], middle[r:]], 0, 1)]
            spread = np.stack(halves, axis=2).reshape(n, -1, *middle.shape[2:])
            inputs = join([spread, inputs[:, exits.shape[2] :]], 1, 2)
        return np.asarray(
            np.einsum("ij...,j...->i...", self.inside[:, :n], inputs[:, None]) + self.inside[:, n + 1 :].sum(axis=1)
        )

    def at(self, coefficients: Array, x: Array) -> Array:
        """The values by phase."""
        faces, coefficients = lift(self.faces, 1, x.ndim), lift(coefficients, 3, x.ndim)
        x = np.clip(x, faces[0], faces[-1])
        panel = (faces[1:-1] <= x).sum(axis=0, keepdims=True)
        low, high = (np.take_along_axis(faces, each, 0)[0] for each in (panel, panel + 1))
        basis = legendre_at((x - low) / np.where(high > low, high - low, 1.0), coefficients.shape[1])
        chosen = np.take_along_axis(coefficients, panel[None, None], 2)[:, :, 0]
        return np.asarray(np.einsum("ik...,...k->i...", chosen, basis))
