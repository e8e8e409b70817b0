"""A batch of functions of the claim size, each as steps and polynomial panels on a binary grid.

Every transform of a function is taken from this one stand-in. So an error in it is a slightly different model, which
the inversions do not amplify, and not noise, which they would.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ruinlab.plugins._kernels.tuning import POINTS
from ruinlab.plugins._laplace.rows import paired, ragged
from ruinlab.plugins._shared.legendre import gauss, legendre_at
from ruinlab.toolkit import EPSILON, Array

# (the owner of each column, points with those columns) -> values
Function = Callable[[Array, Array], Array]

NODES, WEIGHTS = gauss(POINTS)
# From a panel's values to its Legendre coefficients.
TO_COEFFICIENTS = np.linalg.inv(legendre_at(NODES, POINTS))
# A jump could hide between an edge and the first node, so the edges are sampled too.
SAMPLED = np.append(NODES, [1e-12, 1 - 1e-12])
_PROBES = np.arange(-300, 331, 2)[:, None]
_NEGLIGIBLE_BITS, _UNDERFLOW = 73, 1e-280
# A tail that still matters to a moment when it is this faint has not ended, even if it then underflows.
_FAINT = 1e-200
# A function that falls to this share within two octaves is no power, and what lies beyond is lost in rounding.
_CLIFF = 2.0**-30
_MOST_PANELS = 400_000
# Up to this many steps of a law, a comparison with each is faster than a search.
_FEW_STEPS = 3
_CLEARANCE = 1e-13
# How often a panel that does not fit is halved in each round: once serves a smooth law, and twice hunts a kink.
_HALVINGS = (1, 1, *[2] * 24, 0)
# The relative error of a panel by default, and what the rounding of x adds for each width that it lies from 0.
FIT, _ROUNDING_OF_X = 1e-11, 1e-13
# The rounding of 1 - F, and the least that it can show.
_NOISE, _LEAST_SHOWN = 1e-15, 5e-17


def interpolation(fractions: Array) -> Array:
    """The matrix from a panel's values at its nodes to those at these fractions of it."""
    return np.asarray(legendre_at(fractions, POINTS) @ TO_COEFFICIENTS)


MISFIT = np.block([[TO_COEFFICIENTS[-2:], np.zeros((2, 2))], [interpolation(SAMPLED[-2:]) / 8, -np.eye(2) / 8]])


@dataclass(frozen=True)
class Span:
    """For each owner, powers of two: a `typical` size, and the range that matters. If it `ends`, all is 0 above.

    If it `goes_on`, its last octaves show how; one that has just fallen off a cliff does not.
    An error of 2 ** `slight` in the integral of x ** `order` times the function is lost in rounding.
    """

    low: Array
    typical: Array
    top: Array
    ends: Array
    order: int
    slight: Array
    goes_on: Array

    @classmethod
    def of(cls, survival: Function, count: int, order: int = 0, fine: bool = False, deep: bool = False) -> Span:
        """The range that holds the integral of x ** `order` times the survival function, to rounding.

        If `fine`, next to no claim is below it. If `deep`, a light tail is followed until it underflows.
        """
        owner = np.arange(count)
        values = survival(owner, 2.0**_PROBES) + np.zeros(count)
        values = np.where(np.isnan(values), np.cumsum(~np.isnan(values), axis=0) == 0, values)
        values = np.minimum.accumulate(np.clip(values, 0, 1), axis=0)
        values[values < _UNDERFLOW] = 0
        typical = np.where(values >= values[0] / 2, _PROBES, _PROBES[0]).max(axis=0)
        shares = values / np.maximum(values[0], _UNDERFLOW)
        below = shares[0] - shares
        flat = (np.log2(below) + _PROBES < typical - 54) & (below < (1e-12 if fine else 1))
        low = np.where(flat & (typical >= _PROBES), _PROBES, _PROBES[0]).max(axis=0)
        weight = np.log2(shares) + (order + 1) * _PROBES
        matters = weight > weight.max(axis=0) - _NEGLIGIBLE_BITS
        last, positive = (np.where(each, _PROBES, _PROBES[0]).max(axis=0) for each in (matters, values > 0))
        is_heavy = (matters & (shares < _FAINT)).any(axis=0)
        ends = (positive < _PROBES[-1]) & (positive <= last + 12 * deep) & ~is_heavy
        # A heavy tail is cut before it underflows, so that its last octaves show how it goes on.
        top = np.minimum(np.where(ends, positive, last) + 2, _PROBES[-1])
        top = np.where(~ends & (top > positive), positive, top)
        slight = np.where(deep & ends, -np.inf, weight.max(axis=0) - 66)
        before, at_top = (np.where(top - back == _PROBES, values, 0).max(axis=0) for back in (2, 0))
        goes_on = ~ends & (at_top > _CLIFF * before)
        return cls(np.minimum(low, top - 2), np.minimum(typical, top), top, ends, order, slight, goes_on)


@dataclass(frozen=True)
class Steps:
    """The sum of `height` over the steps beyond x. They are sorted by their `paired` keys of owner and size."""

    keys: Array
    height: Array
    totals: Array
    _by_owner: tuple[Array, Array] | None

    @classmethod
    def of(cls, sizes: Array, heights: Array) -> Steps:
        """From arrays with a row for each owner."""
        order = np.argsort(sizes, axis=1, kind="stable")
        sizes, heights = (np.take_along_axis(each, order, 1) for each in (sizes, heights))
        totals, kept = np.cumsum(heights[:, ::-1], axis=1)[:, ::-1], (heights != 0) & (sizes > 0)
        keys = np.append(paired(np.nonzero(kept)[0], sizes[kept]), complex(len(sizes), 1))
        few = (sizes.T, np.where(kept, heights, 0.0).T) if 0 < sizes.shape[1] <= _FEW_STEPS else None
        return cls(keys, heights[kept], np.append(totals[kept], 0.0), few)

    def above(self, owner: Array, x: Array) -> Array:
        """The height of the steps at x and beyond."""
        if self._by_owner:
            sizes, heights = (each[::-1, owner] for each in self._by_owner)
            return np.asarray(sum((size >= x) * height for size, height in zip(sizes, heights, strict=True)))
        at = np.searchsorted(self.keys, paired(owner, x))
        return np.where(self.keys.real[at] == owner, self.totals[at], 0.0)


def _parts(steps: Steps, owner: Array, level: Array, left: Array, halvings: int, excess: Array) -> list[Array]:
    """The owners, levels and left edges of the parts of some panels, which are halved so many times.

    A panel with one step in it has a kink there. That is closed in on at once, until it is `excess` times narrower.
    """
    first, last = (np.searchsorted(steps.keys, paired(owner, left + side * 2.0**level)) for side in (_CLEARANCE, 1))
    depth = np.where((last == first + 1) & (excess > 2**halvings), np.frexp(excess)[1] + 1, 0)
    row, place = ragged(0 * depth, np.where(depth > 0, depth + 1, 2**halvings))
    depth = depth[row]
    level = level[row] - np.where(depth > 0, np.minimum(place + 1, depth), halvings)
    # At each level the half without the step is kept, and at the last the other too.
    with_step = ((steps.keys.imag[first[row]] - left[row]) * 0.5**level * (depth > 0)).astype(int)
    return [owner[row], level, left[row] + np.where(depth > 0, with_step ^ (place < depth), place) * 2.0**level]


@dataclass(frozen=True)
class Profile:
    """`steps` plus panels, sorted by their `keys` of owner and left edge, of width 2 ** `level`, with `values` at
    the `NODES`. An owner is `rough` if its panels did not settle.
    """

    span: Span
    steps: Steps
    keys: Array
    level: Array
    values: Array
    rough: Array

    @classmethod
    def fit(cls, function: Function, span: Span, sizes: Array, heights: Array, tolerance: float = FIT) -> Profile:
        """`sizes` and `heights` are the known steps, with a row for each owner. Unknown ones are found by splitting."""
        count, known = len(span.low), Steps.of(sizes, heights)
        everyone, lowest = np.arange(count), 2.0**span.low
        first = np.nan_to_num(function(everyone, lowest[None] * (1 - 1e-9))[0]) + np.zeros(count)
        smooth = first - known.above(everyone, lowest * (1 - 1e-9))
        rough = np.zeros(count, dtype=bool)
        if len(known.height) and (np.abs(smooth) <= FIT * first).all():
            return cls(span, known, np.zeros(0, complex), np.zeros(0, int), np.zeros((0, POINTS)), rough)
        octaves = span.top - span.low
        owner = np.repeat(everyone, octaves)
        level = np.arange(len(owner)) + (span.low - np.cumsum(octaves) + octaves)[owner]
        left, settled = 2.0**level, []
        for depth, halvings in enumerate(_HALVINGS):
            width = 2.0**level
            # A round amount is an edge of the grid. A sample must not fall on a step there, or within its rounding.
            inset = np.minimum(_CLEARANCE * left, width * NODES[0] / 8)
            x = left + width * SAMPLED[:, None]
            x[-2], x[-1] = np.maximum(x[-2], left + inset), np.minimum(x[-1], left + width - inset)
            values = function(owner, x) + np.zeros(x.shape)
            if not np.isfinite(size := np.abs(values).max(axis=0)).all():
                size = np.abs(values := np.nan_to_num(values)).max(axis=0)
            if len(known.height):
                values -= known.above(owner, x)
            error = np.abs(MISFIT @ values).sum(axis=0)
            # A survival function written as 1 - F is all rounding far out, which no splitting cures.
            noise = (depth > 2) & (error < _NOISE * first[owner]) & (size > _LEAST_SHOWN * first[owner])
            good = (error <= size * (tolerance + _ROUNDING_OF_X * left / width)) | noise | (size < _UNDERFLOW)
            good |= np.log2(error / np.abs(first[owner])) + level + span.order * np.log2(left) < span.slight[owner]
            if 4 * np.count_nonzero(~good) > _MOST_PANELS or not halvings:
                rough[owner[~good]], good = True, np.ones_like(good)
            kept = good & (np.abs(values).max(axis=0) > 2 * EPSILON * size)
            settled.append((paired(owner[kept], left[kept]), level[kept], values[:POINTS, kept].T))
            if good.all():
                break
            # At a kink the error falls with the width, and what the rounding of x allows grows as much.
            excess = np.minimum(error / size / tolerance, np.sqrt(error / size * width / left / _ROUNDING_OF_X))[~good]
            owner, level, left = _parts(known, owner[~good], level[~good], left[~good], halvings, excess ** (depth > 0))
        keys, level, values = map(np.concatenate, zip(*settled, strict=True))
        order = np.argsort(keys, kind="stable")
        steps = Steps.of(np.column_stack([sizes, lowest]), np.column_stack([heights, smooth]))
        return cls(span, steps, keys[order], level[order], values[order], rough)

    @property
    def count(self) -> int:
        return len(self.rough)

    def of_one(self, owner: int) -> Profile:
        panels, steps = self.keys.real == owner, self.steps.keys.real[:-1] == owner
        span = replace(self.span, **{name: each[[owner]] for name, each in vars(self.span).items() if np.ndim(each)})
        own = Steps.of(self.steps.keys.imag[None, :-1][:, steps], self.steps.height[None, steps])
        return Profile(
            span, own, self.keys[panels] - owner, self.level[panels], self.values[panels], self.rough[[owner]]
        )

    def points(self, at: Array) -> tuple[Array, Array]:
        """Gauss nodes of some panels, and their weights times the function."""
        width = 2.0 ** self.level[at, None]
        return self.keys.imag[at, None] + width * NODES, self.values[at] * WEIGHTS * width
