"""The best strategy for one regime without upward jumps, built band by band from 0 up.

The surplus cannot jump over a band, so V below a level does not depend on what is done above it.

1. The first band waits from 0 up to the last minimum of W', the slope of the scale function (Loeffen 2008).
2. Above the last band all is paid, and V' = 1. If the gain h = A V - delta V is nowhere positive there, V is the best.
3. Otherwise wait again from some level a on. That adds D to V, where (A - delta) D = -h above a. The best a is the
   one for which D' comes back down to 0 and no further, and the band ends where it does. Go back to 2.

All of it is done for the equation on `Cells`, which the result therefore satisfies.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ruinlab import SurplusProcess
from ruinlab.plugins._mesh.equations.convolution import hat_weights, renew
from ruinlab.plugins._mesh.equations.sources import Source
from ruinlab.plugins._strategy.equation import Cells, convolved, reach
from ruinlab.plugins.laws import Exponential
from ruinlab.toolkit import TINY, Array, cached_property

# A gain from waiting below this share of the premium is rounding.
_ROUNDING = 1e-12
_FEW_ATOMS = 20
# The cells end this far above the `reach`. They are laid again if their top can come down by the second factor, but
# by no more than the third at once.
_MARGIN, _WORTH_A_ZOOM, _MOST_ZOOM = 1.1, 2.0, 16.0


class Wait(NamedTuple):
    """No dividend is paid between these levels. That adds `gain` to the value of any higher surplus."""

    lower: float
    upper: float
    gain: float


@dataclass(frozen=True)
class Bands:
    """The `waits`, and V at the nodes of the cells: under them, and under the best single barrier for each node."""

    waits: list[Wait]
    nodes: Array
    values: Array
    under_barrier: Array


def has_bands_solution(process: SurplusProcess) -> bool:
    return process.regime_count == 1 and not any(each.rates.any() for each in process.injections)


@dataclass(frozen=True)
class _Search:
    """Where the surplus waits, V' = E * (k * V' + V(0) f), with k * V' + V(0) f what claims and the discount take.

    E is the inverse of premium + volatility^2 / 2 times the derivative.
    """

    cells: Cells

    @cached_property
    def premium(self) -> float:
        return float(self.cells.process.premium.item())

    @cached_property
    def variance(self) -> float:
        return float(self.cells.process.volatility.item() ** 2)

    @cached_property
    def _taken(self) -> Array:
        """The cell moments of delta + claim rate times survival function."""
        cells = self.cells
        moments = np.zeros((2, cells.count))
        moments[0] = cells.delta * cells.width
        claims = zip(cells.process.claims, cells.tails, strict=False)
        return np.asarray(sum((each.rates.item() * tail for each, tail in claims), moments))

    @cached_property
    def _spread(self) -> Array:
        """The cell moments of E for a diffusion: 2 / variance times exp(-2 premium x / variance)."""
        law = Exponential(rate=2 * self.premium / self.variance)
        return np.asarray(Source.survival(law).moments(0.0, self.cells.width, self.cells.count) * 2 / self.variance)

    @cached_property
    def _smoothing(self) -> Array:
        return hat_weights(self._spread) if self.variance else np.eye(1, self.cells.count)[0] / self.premium

    def _renewed(self, forcing: Array) -> Array:
        weights = convolved(self._smoothing, hat_weights(self._taken))
        return np.asarray(renew(weights[None, None], forcing[None, None], 0.0)[0][0, 0])

    @cached_property
    def _response(self) -> Array:
        """D' for a gain h of -1 in the first cell."""
        return self._renewed(self._smoothing)

    def _scale_function(self) -> tuple[float, Array]:
        """W(0) and W'."""
        forcing = self._spread[0] if self.variance else self._taken[0] / self.premium**2
        return 0.0 if self.variance else 1 / self.premium, self._renewed(forcing / self.cells.width)

    @cached_property
    def _corners(self) -> Array:
        """W' jumps at the size of an atom, and bends at the sum of two. Its minimum is then often exactly there."""
        claims = () if self.variance else self.cells.process.claims
        sizes = np.concatenate([np.zeros(0), *(np.ravel(each.size.atoms()[0]) for each in claims)])
        return np.append(sizes, sizes[:, None] + sizes) if len(sizes) <= _FEW_ATOMS else sizes

    def _lowest(self, values: Array, first: int) -> tuple[int, float]:
        """The last cell from `first` on where the values are least, and the level of that minimum."""
        cell, width = len(values) - 1 - int(np.argmin(values[first:][::-1])), self.cells.width
        if cell in (0, len(values) - 1):
            return cell, cell * width
        if len(near := self._corners[np.abs(self._corners / width - cell) <= 1.01]):
            return cell, float(near.max())
        before, here, after = values[cell - 1 : cell + 2]
        shift = (before - after) / max(2 * (before - 2 * here + after), TINY)
        return cell, float(cell + 0.5 + np.clip(shift, -0.5, 0.5)) * width

    def _next_wait(self, gains: Array, last: int, positive: int) -> tuple[Wait, int, Array]:
        """The band around the cell `positive`, above the cell `last`; its own last cell; and D'."""
        from scipy.optimize import brentq

        positions = np.arange(len(gains))

        def added(start: float) -> Array:
            return -convolved(self._response, gains * np.clip(positions + 1 - start, 0, 1))

        def least(start: float) -> float:
            return float(added(start)[positive:].min())

        start = brentq(least, last + 1, positive, xtol=1e-4) if least(last + 1) > 0 > least(positive) else last + 1
        slopes = added(start)
        cell, level = self._lowest(slopes, positive)
        slopes = np.where((positions > last) & (positions < cell), np.maximum(slopes, 0), 0.0)
        return Wait(start * self.cells.width, level, slopes.sum() * self.cells.width), cell, slopes

    def solved(self) -> Bands:
        cells, (start, slope) = self.cells, self._scale_function()
        last, level = self._lowest(slope, 0)
        claim_rate = sum(each.rates.item() for each in cells.process.claims)
        at_zero = start / slope[last] if last or self.variance else self.premium / (claim_rate + cells.delta)
        slopes, waits = np.where(np.arange(cells.count) < last, slope / slope[last], 1.0), [Wait(0.0, level, np.inf)]
        while last + 1 < cells.count:
            gains = cells.waiting_gain(np.array([at_zero]), slopes[None])[0]
            if not len(positive := np.flatnonzero(gains[last + 1 :] > _ROUNDING * self.premium)):
                break
            touches = (last + 1) * cells.width
            wait, last, more = self._next_wait(gains, last, last + 1 + int(positive[0]))
            slopes = slopes + more
            waits.append(wait if wait.lower > touches else waits.pop()._replace(upper=wait.upper))
        values, scale = (np.append(0, np.cumsum(each)) * cells.width for each in (slopes, slope))
        return Bands(
            waits,
            cells.nodes,
            at_zero + values,
            _under_best_barrier(cells.nodes, start + scale, slope, at_zero * (level == 0)),
        )


def _under_best_barrier(nodes: Array, scale: Array, slope: Array, paying_all: float) -> Array:
    """A barrier at b is worth W(u) / W'(b) from below, and u - b + W(b) / W'(b) from above."""
    slope = np.append(slope, slope[-1])
    from_below = scale / np.minimum.accumulate(slope[::-1])[::-1]
    from_above = nodes + np.maximum(np.maximum.accumulate(scale / slope - nodes), paying_all)
    return np.asarray(np.maximum(from_below, from_above))


def best_bands(process: SurplusProcess, delta: float, count: int) -> Bands:
    """On `count` cells. A large book waits far below its `reach`, so the cells are laid again, closer to 0."""
    if not (top := _MARGIN * reach(process, delta)):
        nodes = np.arange(2.0)
        return Bands([Wait(0.0, 0.0, np.inf)], nodes, nodes, nodes)
    while True:
        found = _Search(Cells(process, delta, top, count)).solved()
        enough = _MARGIN * max(found.waits[-1].upper, reach(process, delta, found.values[-1] - top))
        if enough * _WORTH_A_ZOOM > top or not enough:
            return found
        top = max(enough * (1 + _WORTH_A_ZOOM) / 2, top / _MOST_ZOOM)
