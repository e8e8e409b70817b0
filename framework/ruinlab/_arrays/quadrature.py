"""Adaptive quadrature of many integrals at once, for integrands with jumps and kinks at unknown places.

Panels carry Chebyshev-Lobatto nodes: with nodes at both ends, no jump can hide between an end and the first node.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
from numpy.polynomial import chebyshev

from ruinlab._arrays.layout import Array

# (index of the integral, point) -> values with the points on the first axis, or (values, their errors)
Integrand = Callable[[Array, Array], Array | tuple[Array, Array]]

_DEGREE = 16
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_WEIGHTS = np.array([1 / (1 - k**2) if k % 2 == 0 else 0 for k in range(_DEGREE + 1)]) @ _COEFFICIENTS
_FRACTIONS = (_NODES + 1) / 2
_MOST_ROUNDS = 120
_MOST_PANELS = 1500
_SECTIONS = 8
_PROBES = np.linspace(0.5, 1, 11)
# No panel is narrower than this share of its place. Its ends are sampled that far inside, and beyond the rounding of
# their place, but by no more than the last share of its width.
_NARROWEST, _ROUNDED_END, _MOST_INSET = 1e-13, 8e-16, 1e-3
# A step in a function counts from this share of its size, and a tail that falls more slowly than this has no end.
_LEAST_STEP, _LEAST_DECAY = 1e-6, 1e-9


@dataclass(frozen=True)
class Panels:
    """Pieces of the integrals; `values` is kept for the node values' first component only."""

    owner: Array
    left: Array
    right: Array
    integral: Array
    mass: Array
    error: Array
    inherited: Array
    values: Array

    def select(self, keep: Array) -> Panels:
        return Panels(*(getattr(self, field.name)[keep] for field in fields(self)))

    def extend(self, other: Panels) -> Panels:
        return Panels(
            *(np.concatenate([getattr(each, field.name) for each in (self, other)]) for field in fields(self))
        )

    def total(self, part: Array, count: int) -> Array:
        if count == 1:
            return np.asarray(part.sum(axis=0, keepdims=True))
        sums = np.zeros((count, *part.shape[1:]), dtype=part.dtype)
        np.add.at(sums, self.owner, part)
        return sums

    def interpolate(self, points: Array) -> Array:
        """The integrand of a single scalar integral, from its panels."""
        order = np.argsort(self.left)
        which = order[np.clip(np.searchsorted(self.left[order], points, side="right") - 1, 0, len(order) - 1)]
        local = np.clip(2 * (points - self.left[which]) / (self.right - self.left)[which] - 1, -1, 1)
        coefficients = _COEFFICIENTS @ self.values.T
        later, last = np.zeros_like(local), np.zeros_like(local)
        for row in coefficients[:0:-1]:
            later, last = row[which] + 2 * local * later - last, later
        return np.asarray(coefficients[0][which] + local * later - last)


def integrate(integrand: Integrand, edges: Array, tolerance: float) -> tuple[Array, Array]:
    """Integrals and error estimates, one for each row of increasing `edges`, relative to the integral of |f|.

    >>> values, errors = integrate(lambda row, x: x**2, np.array([[0.0, 3.0], [0.0, 6.0]]), 1e-10)
    >>> values.round(8).tolist()
    [9.0, 72.0]
    """
    panels = subdivide(integrand, edges, tolerance)
    return panels.total(panels.integral, len(edges)), panels.total(panels.error + panels.inherited, len(edges))


def subdivide(integrand: Integrand, edges: Array, tolerance: float, floor: float = 1 / 16) -> Panels:
    """Split until each panel's error is `tolerance` times its own mass, or times `floor` of the whole mass.

    >>> panels = subdivide(lambda row, x: np.abs(x - 1), np.array([[0.0, 3.0]]), 1e-9)
    >>> round(float(panels.integral.sum()), 6)
    2.5
    """
    count = len(edges)
    owner = np.repeat(np.arange(count), edges.shape[1] - 1)
    left, right = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    wide = (right > left) | (np.arange(len(left)) == 0)
    panels = _measure(integrand, owner[wide], left[wide], right[wide])
    for _ in range(_MOST_ROUNDS):
        allowed = tolerance * np.maximum(floor * panels.total(panels.mass, count)[panels.owner], panels.mass / 2)
        rough = (panels.error > allowed + 1e-305).reshape(len(panels.owner), -1).any(axis=1)
        rough &= panels.right - panels.left > _NARROWEST * np.abs(panels.right)
        rough &= np.bincount(panels.owner)[panels.owner] < _MOST_PANELS + 4 * edges.shape[1]
        if not rough.any():
            break
        parents = panels.select(rough)
        before, after = _cut(integrand, parents)
        children = _measure(
            integrand,
            np.tile(parents.owner, 2),
            np.concatenate([parents.left, after]),
            np.concatenate([before, parents.right]),
        )
        panels = panels.select(~rough).extend(children)
    return panels


def _call(integrand: Integrand, owner: Array, points: Array) -> tuple[Array, Array]:
    result = integrand(np.repeat(owner, points.shape[1]), points.ravel())
    values, errors = (
        result if isinstance(result, tuple) else (result, np.zeros((points.size,) + (1,) * (result.ndim - 1)))
    )
    return values.reshape(points.shape + values.shape[1:]), errors.reshape(points.shape + errors.shape[1:])


def _points(left: Array, right: Array) -> Array:
    """The nodes, with both ends moved just inside so that a jump at an edge belongs to neither side."""
    width = right - left
    points = left[:, None] + width[:, None] * _FRACTIONS
    points[:, 0] += np.minimum(_NARROWEST * width + _ROUNDED_END * np.abs(left), _MOST_INSET * width)
    points[:, -1] -= np.minimum(_NARROWEST * width + _ROUNDED_END * np.abs(right), _MOST_INSET * width)
    return np.asarray(points)


def _measure(integrand: Integrand, owner: Array, left: Array, right: Array) -> Panels:
    values, errors = _call(integrand, owner, _points(left, right))
    width = (right - left).reshape((-1,) + (1,) * (values.ndim - 2))
    highest = np.abs(np.tensordot(_COEFFICIENTS[-3:], values, (1, 1))).sum(axis=0)
    mass = width * np.tensordot(_WEIGHTS, np.abs(values), (0, 1))
    inherited = np.broadcast_to(width * np.tensordot(_WEIGHTS, errors, (0, 1)), mass.shape)
    integral = width * np.tensordot(_WEIGHTS, values, (0, 1))
    return Panels(owner, left, right, integral, mass, width * highest, inherited, _profile(values))


def _profile(values: Array) -> Array:
    """One real number per node that jumps where any component does."""
    flat = values.reshape((*values.shape[:2], -1))
    return np.asarray(flat[..., 0].real if flat.shape[2] == 1 else np.abs(flat).sum(axis=2))


def _cut(integrand: Integrand, panels: Panels) -> tuple[Array, Array]:
    """Where each panel's first child ends and its second begins: around a jump, or else at one point."""
    width = panels.right - panels.left
    steps = np.abs(np.diff(panels.values, axis=1))
    where, largest = steps.argmax(axis=1), steps.max(axis=1)
    suspect = largest > 2.5 * np.sort(steps, axis=1)[:, -2]
    # A singular left end is approached faster than by halving.
    before = panels.left + width * np.where(suspect & (where == 0), 1 / 8, 1 / 2)
    after = before.copy()
    chosen = np.flatnonzero(suspect)
    nodes = _points(panels.left[chosen], panels.right[chosen])
    values = panels.values[chosen]
    while len(chosen):
        rows, position = np.arange(len(chosen)), np.abs(np.diff(values, axis=1)).argmax(axis=1)
        low, high = nodes[rows, position], nodes[rows, position + 1]
        ends = values[rows, position], values[rows, position + 1]
        persists = np.abs(ends[1] - ends[0]) > largest[chosen] / 3
        persists &= low - panels.left[chosen] + (high - low) > 1e-6 * width[chosen]
        found = persists & (high - low < _NARROWEST * width[chosen] + 1e-14 * np.abs(high))
        before[chosen[found]], after[chosen[found]] = low[found], high[found]
        going = persists & ~found
        chosen = chosen[going]
        if len(chosen):
            nodes = np.linspace(low[going], high[going], _SECTIONS + 1, axis=1)
            inner = _profile(_call(integrand, panels.owner[chosen], nodes[:, 1:-1])[0])
            values = np.column_stack([ends[0][going], inner, ends[1][going]])
    return before, after


def half_line(scale: float, reach: float) -> Array:
    """Edges in t for an integral over x = scale * expm1(t) from 0 to `reach`.

    >>> half_line(scale=1, reach=np.expm1(2.5)).round(6).tolist()
    [0.0, 0.5, 1.2, 2.0, 2.5]
    """
    end = np.log1p(reach / scale)
    edges = np.array([0, 0.5, 1.2, 2, 3, 4, 5.5, 8, 12, 20, 40, 80, 160, 320])
    return np.append(edges[edges < end * 0.999], end)


@dataclass(frozen=True)
class Extent:
    """A function on the half line changes on the `scale`, and vanishes beyond `reach`: by underflow if it `goes_on`.

    >>> Extent(scale=200, reach=1e6).goes_on
    False
    """

    scale: float
    reach: float
    goes_on: bool = False


def integrate_beyond(
    integrand: Integrand, count: int, extent: Extent, tolerance: float, breaks: Array | None = None
) -> tuple[Array, Array]:
    """`count` integrals to infinity, with `breaks` for all or a row for each. A divergent one's error is inf.

    >>> values, errors = integrate_beyond(lambda row, x: x**row * np.exp(-x), 4, Extent(1, 700, True), 1e-10)
    >>> values.round(8).tolist()
    [1.0, 1.0, 2.0, 6.0]
    """
    scale = extent.scale

    def stretched(owner: Array, t: Array) -> tuple[Array, Array]:
        x = scale * np.expm1(t)
        values, errors = (each[:, 0] for each in _call(integrand, owner, x[:, None]))
        slope = (x + scale).reshape((-1,) + (1,) * (values.ndim - 1))
        return values * slope, errors * slope

    edges = half_line(scale, extent.reach)
    end, edges = edges[-1], np.broadcast_to(edges, (count, len(edges)))
    if breaks is not None and breaks.size:
        known = np.log1p(np.clip(breaks, 0, extent.reach) / scale)
        edges = np.sort(np.hstack([edges, np.broadcast_to(known, (count, known.shape[-1]))]), axis=1)
    value, error = integrate(stretched, edges, tolerance)
    if not extent.goes_on:
        return value, error
    probes = np.abs(_call(stretched, np.arange(count), np.broadcast_to(end * _PROBES, (count, len(_PROBES))))[0])
    # The last value before underflow may be spoilt by it, so the decay is read from the two before that.
    last = len(_PROBES) - 1 - np.argmax(probes[:, ::-1] > 0, axis=1)[:, None]
    earlier, later = (np.take_along_axis(probes, np.maximum(last - back, 0), 1)[:, 0] for back in (2, 1))
    with np.errstate(all="ignore"):
        decay = np.log(earlier / later) / (end * (_PROBES[1] - _PROBES[0]))
        lost = np.where(decay > _LEAST_DECAY, later * (later / earlier) / decay, np.inf)
    return value, error + np.where((last[:, 0] >= 2) & (earlier > 0) & (later > 0), lost, 0.0)


def jumps(function: Callable[[Array], Array], extent: Extent, panels: int) -> Array:
    """Where a cheap function jumps, from a much finer first mesh than an integral could afford.

    >>> np.unique(jumps(lambda x: 1.0 + (x > 2.5), Extent(1, 10), panels=64).round(3)).tolist()
    [2.5]
    """
    end = np.log1p(min(extent.reach / extent.scale, 1e4))
    found = subdivide(
        lambda _, t: function(extent.scale * np.expm1(t)), np.linspace(0, end, panels + 1)[None], _LEAST_STEP
    )
    order = np.argsort(found.left)
    left, right = found.left[order][1:], found.right[order][:-1]
    steps = np.abs(found.values[order][1:, 0] - found.values[order][:-1, -1]) > _LEAST_STEP * np.abs(
        found.values[order][1:]
    ).max(axis=1)
    return np.asarray(extent.scale * np.expm1((left + right)[steps] / 2))
