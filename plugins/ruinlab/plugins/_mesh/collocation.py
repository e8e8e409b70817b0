"""The Pollaczek-Khinchine equation for claims without atoms, by Chebyshev collocation.

psi(u) = intensity * (T(u) + the integral of psi(u - x) S(x) over 0 < x < u), where S is the claims' survival function
and T its integral beyond u. On a logarithmic scale psi is so smooth that a few dozen unknowns do the work of a mesh of
many thousand cells.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from ruinlab import SizeLaw, Solution
from ruinlab.plugins._shared.legendre import gauss
from ruinlab.toolkit import Array, Extent, extent_of, integrate_beyond

_DEGREES = (36, 46, 64, 90)
_CROWDING = 0.2
# Relative.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class _Scale:
    """Levels as functions of z from 0 to 1: logarithmic far out, and crowded at 0, where densities may be singular."""

    typical: float
    end: float

    def logarithm(self, level: Array) -> Array:
        """From 0 at the level 0 to 1 at the end."""
        return np.asarray(np.log1p(level / self.typical) / self.end)

    def level(self, z: Array) -> Array:
        return np.asarray(self.typical * np.expm1(self.end * (1 + _CROWDING) * z * z / (z + _CROWDING)))

    def position(self, logarithm: Array) -> Array:
        half = logarithm / (2 + 2 * _CROWDING)
        return np.asarray(half + np.sqrt(half * (half + 2 * _CROWDING)))

    def rule(self, low: Array, high: Array, points: int) -> tuple[Array, Array]:
        """Levels and weights, along a new last axis, for integrals between positions."""
        nodes, weights = gauss(points)
        width = (high - low)[:, None]
        z = low[:, None] + width * nodes
        x, slope = self.level(z), self.end * (1 + _CROWDING) * (1 - (_CROWDING / (z + _CROWDING)) ** 2)
        return x, width * weights * slope * (x + self.typical)


def collocate(law: SizeLaw, intensity: float, u: Array, tolerance: float) -> Solution | None:
    """The ruin probability, with `intensity` claims per unit of premium; None unless two degrees agree everywhere."""
    extent = extent_of(law)
    length = max(float(u.max()), extent.scale)
    if extent.reach <= length:
        return None
    scale = _Scale(extent.scale, float(np.log1p(length / extent.scale)))
    rest = Extent(extent.scale + length, extent.reach - length, extent.goes_on)
    (beyond,), (doubt,) = integrate_beyond(lambda _, x: law.survival(length + x), 1, rest, tolerance / 100)
    if not doubt < beyond * tolerance / 10:
        return None
    last = np.zeros(0)
    for degree in _DEGREES:
        coefficients, decay = _solve(law, intensity, scale, beyond, degree)
        # Degrees are compared over the whole range, since at a few points they could agree by luck.
        probed = coefficients @ _probes()[: degree + 1]
        error = 2 * np.abs(last / probed - 1).max() + doubt / beyond + _ROUNDING if len(last) else np.inf
        if error <= tolerance:
            asked = scale.logarithm(u)
            values = coefficients @ _polynomials(scale.position(asked), degree) * np.exp(-decay * asked)
            return Solution(values, error * np.abs(values))
        last = probed
    return None


def _polynomials(z: Array, degree: int) -> Array:
    """Chebyshev's polynomials on [0, 1] along a new first axis. Each step doubles their number; NumPy's adds one."""
    values, known = np.empty((degree + 1, *z.shape)), 1
    values[0], values[1] = 1, 2 * z - 1
    while count := min(known, degree - known):
        block = np.multiply(2 * values[known], values[1 : count + 1], out=values[known + 1 : known + count + 1])
        block -= values[known - count : known][::-1]
        known += count
    return values


@cache
def _nodes(degree: int) -> Array:
    return np.sin(np.linspace(0, np.pi / 2, degree + 1)) ** 2


@cache
def _probes() -> Array:
    return _polynomials(_nodes(2 * _DEGREES[-1]), _DEGREES[-1])


def _solve(law: SizeLaw, intensity: float, scale: _Scale, beyond: float, degree: int) -> tuple[Array, float]:
    """The Chebyshev coefficients of psi over exp(-decay * logarithm), which falls as far as T does; and that decay."""
    z = _nodes(degree)
    levels = scale.level(z)[:, None]
    x, weights = scale.rule(z[:-1], z[1:], 6)
    tail = np.append((law.survival(x.ravel()).reshape(x.shape) * weights).sum(axis=1), beyond)[::-1].cumsum()[::-1]
    decay = float(np.log(tail[0] / beyond))
    # Each half of the convolution is integrated from its own end, where one of the two factors changes quickly.
    x, weights = scale.rule(0 * z, scale.position(scale.logarithm(levels[:, 0] / 2)), degree // 2)
    claims = np.concatenate([0 * levels, x, levels - x], axis=1)
    left = scale.logarithm(np.concatenate([levels, levels - x, x], axis=1))
    weights = -intensity * np.concatenate([levels, weights, weights], axis=1)
    weights *= law.survival(claims.ravel()).reshape(claims.shape) * np.exp(decay * (left[:, :1] - left))
    weights[:, 0] = 1  # psi at the node itself
    system = (np.swapaxes(_polynomials(scale.position(left), degree), 0, 1) @ weights[..., None])[..., 0]
    return np.linalg.solve(system, intensity * tail * np.exp(decay * left[:, 0])), decay
