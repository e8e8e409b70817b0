"""Many means E[f(Z)] of a standard normal Z at once, where f may have a step or a kink at a place that is not known.

The line is cut into panels, each with the Clenshaw-Curtis rule. That includes the ends, so a step cannot hide between
two panels. A panel's error is read off its last Chebyshev coefficients, and the worst panels are halved. Each integral
is a `strand`, and the strands of one `group` add up, with weights, to the value whose error counts.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from ruinlab._arrays.layout import Array

_DEGREE = 12
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_TO_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, _DEGREE))
_WEIGHTS = np.array([0.0 if order % 2 else 2 / (1 - order**2) for order in range(_DEGREE + 1)]) @ _TO_COEFFICIENTS
_WIDTH = 3.125
_EDGES = np.array([-np.inf, *(_WIDTH * np.arange(-2, 3)), np.inf])
_FURTHEST, _MOST_ROUNDS, _MOST_PANELS = 11 * _WIDTH, 32, 2000
# A panel is halved only if its error is at least this share of the largest in its group.
_WORTH_HALVING = 0.02
# Where f has no bound, it is taken to stay below this many times the largest value seen.
_UNSEEN = 10

# (strand[point], z[point]) -> f[..., point] and its error
Integrand = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class _Intervals:
    """Sorted by strand, along the last axis. `error` is the rule's, and `noise` what the errors of f add."""

    strand: Array
    low: Array
    high: Array
    value: Array
    error: Array
    noise: Array
    peak: Array

    @classmethod
    def of(cls, function: Integrand, strand: Array, low: Array, high: Array) -> _Intervals:
        """A panel without an end is not looked at."""
        seen = np.isfinite(high - low)
        half = (high - low)[seen, None] / 2
        z = low[seen, None] + half * (1 + _NODES)
        points, which = np.unique(strand[seen, None] + 1j * z, return_inverse=True)
        values, errors = (each[..., which.reshape(z.shape)] for each in function(points.real.astype(int), points.imag))
        density = half * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        last = np.abs((values * density) @ _TO_COEFFICIENTS[-3:].T).sum(axis=-1) / 2
        found = np.zeros((4, *values.shape[:-2], len(strand)))
        found[..., seen] = (values * density) @ _WEIGHTS, last, (errors * density) @ _WEIGHTS, np.abs(values).max(-1)
        return cls(strand, low, high, *found)

    def with_halves(self, function: Integrand, chosen: Array) -> _Intervals:
        low, high = self.low[chosen], self.high[chosen]
        middle = np.where(np.isinf(low), high - _WIDTH, np.where(np.isinf(high), low + _WIDTH, (low + high) / 2))
        new = _Intervals.of(function, np.tile(self.strand[chosen], 2), np.append(low, middle), np.append(middle, high))
        order = np.argsort(np.append(self.strand[~chosen], new.strand), kind="stable")
        pairs = ((getattr(self, each.name)[..., ~chosen], getattr(new, each.name)) for each in fields(self))
        return _Intervals(*(np.concatenate(pair, axis=-1)[..., order] for pair in pairs))


def _starts(owner: Array) -> Array:
    return np.flatnonzero(np.diff(owner, prepend=-1))


def normal_means(
    function: Integrand, groups: int, weights: Array, goal: Callable[[Array], Array], bound: float
) -> tuple[Array, Array, Array]:
    """[..., group, strand] the means; and [..., group] the rule's error and the noise of their weighted sums.

    Each group has a strand for each of the `weights`. `goal` gives the error allowed in those sums, and |f| <= `bound`.
    """
    from scipy.special import ndtr

    each, count = len(weights), groups * len(weights)
    strand = np.arange(count).repeat(len(_EDGES) - 1)
    panels = _Intervals.of(function, strand, np.tile(_EDGES[:-1], count), np.tile(_EDGES[1:], count))
    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        group, weight = panels.strand // each, weights[panels.strand % each]
        starts, nearest = _starts(group), np.minimum(np.abs(panels.low), np.abs(panels.high))
        size = np.minimum(bound, _UNSEEN * np.maximum.reduceat(panels.peak, starts, axis=-1)[..., group])
        size = size if np.isinf(bound) else bound
        errors = weight * (panels.error + np.where(np.isinf(panels.high - panels.low), ndtr(-nearest), 0.0) * size)
        value, error, noise = (
            np.add.reduceat(part, starts, axis=-1) for part in (weight * panels.value, errors, weight * panels.noise)
        )
        allowed, number = np.maximum(goal(value), noise), np.bincount(group)
        least = np.maximum(allowed / number, _WORTH_HALVING * np.maximum.reduceat(errors, starts, axis=-1))
        wanted = (error > allowed)[..., group] & (errors >= least[..., group]) & (errors > weight * panels.noise)
        chosen = wanted.reshape(-1, len(group)).any(axis=0) & (nearest < _FURTHEST)
        chosen &= (number < _MOST_PANELS * each)[group]
        if not rounds_left or not chosen.any():
            break
        panels = panels.with_halves(function, chosen)
    means = np.add.reduceat(panels.value, _starts(panels.strand), axis=-1)
    return means.reshape(*means.shape[:-1], groups, each), error, noise
