"""A plan on a grid of surpluses y_j = j h: one convolution a period, and a matrix of them with regimes.

Let f be the value of a surplus just after a close, linear between the grid points, constant beyond them, and `ruined`
below 0. Summing by parts, its mean from a surplus v that has earned its interest is

    E[f(v - L)] = (ruined - f_0) P(L > v) + f_last + the sum of (f_j - f_j+1) * (the mean of P(L > v - y) in cell j).

Only surpluses that can be reached need the grid: a larger loss is ruin. The error is a series in h^2.
Arrays are [regime, point].
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ruinlab.plugins._plan.periods import Doubt, Periods
from ruinlab.plugins._shared.grid import node_above, node_below, on_node
from ruinlab.toolkit import SAME, Array, cached_property, pulse

# The points, counted from the one below, that interpolate between those of the grid.
_STENCIL = np.arange(-2, 4)
_MARGIN, _BASIS = 3, np.linalg.inv(np.vander(_STENCIL, increasing=True))


def _lagrange(position: Array) -> tuple[Array, Array]:
    """[point, neighbour]: the indices, in an array that begins at -_MARGIN, and the weights."""
    below = node_below(position)
    weights = np.vander(position - below, len(_STENCIL), increasing=True) @ _BASIS
    return below[:, None] + _STENCIL + _MARGIN, weights


def convolved(kernel: Array, values: Array) -> Array:
    """[i, n]: the sum over j of the full convolutions of kernel[i, j] and values[j]."""
    from scipy import fft

    size = kernel.shape[-1] + values.shape[-1] - 1
    count = fft.next_fast_len(size, real=True)
    return np.asarray(fft.irfft((fft.rfft(kernel, count) * fft.rfft(values, count)).sum(axis=1), count)[:, :size])


def reach(periods: Periods, closes: int, u: float) -> list[float]:
    """The largest surplus at each close, before its dividend, from at most u."""
    plan, tops = periods.plan, []
    for k in range(closes):
        tops.append(max(0.0, u * (1 + plan.interest) - periods.law(k).floor * periods.prices(k)))
        u = tops[-1] if plan.dividends_above is None else min(tops[-1], plan.dividends_above)
    return tops


@dataclass(frozen=True)
class Recursion:
    """Over so many `closes`, from at most `u`, with this `step`, on which a dividend level lies."""

    periods: Periods
    closes: int
    u: float
    step: float
    doubt: Doubt = None

    @cached_property
    def _regimes(self) -> int:
        return len(self.periods.plan.regime_labels())

    @cached_property
    def _cap(self) -> float:
        level = self.periods.plan.dividends_above
        return np.inf if level is None else float(level)

    def _grids(self, with_dividends: bool) -> list[Array]:
        tops = (top if with_dividends else min(top, self._cap) for top in reach(self.periods, self.closes, self.u))
        return [self.step * np.arange(max(node_above(top / self.step), 0) + 1) for top in tops]

    def _survival(self, k: int, surplus: Array, less: Any = 0.0) -> Array:
        """P(the loss of period k exceeds a `surplus` at its start with its interest, `less` an amount)."""
        x = surplus * (1 + self.periods.plan.interest) - less
        exact = np.broadcast_to((k == 0) | (surplus >= self._cap * (1 - SAME)), x.shape)
        return self.periods.survival(k, x.ravel(), self.doubt, exact.ravel()).reshape(self._regimes, self._regimes, -1)

    def _kernel(self, k: int, first: int, last: int) -> tuple[Array, Array, int]:
        """The means of P(L > x) in the cells from `first` up to `last`, and the chances of the changes of regime.

        Below the floor the means are those chances, so those cells are left out. The third part is the first one kept.
        """
        law, step = self.periods.law(k, self.doubt == "laws"), self.step / self.periods.prices(k)
        first = min(max(first, math.floor(law.floor / step) - 1), last - 1)
        means = law.mean_survival(step * np.arange(first, last + 1)).reshape(self._regimes, self._regimes, -1)
        mass = law.mean_survival(law.floor - law.spread * np.array([2.0, 1.0])).reshape(self._regimes, self._regimes)
        return means, mass, first

    def _before(self, k: int, f: Array, ruined: float) -> Any:
        """The mean of `f` as a function of the surplus at the start of period k."""
        growth, falls = 1 + self.periods.plan.interest, f[:, :-1] - f[:, 1:]

        def directly(v: float) -> Array:
            """All but the first term, for one surplus, which may lie far beyond the grid."""
            edges = (v - self.step * np.arange(f.shape[1])[::-1]) / self.periods.prices(k)
            law, shape = self.periods.law(k, self.doubt == "laws"), (self._regimes, self._regimes, -1)
            cells = (law.mean_survival(edges).reshape(shape)[..., ::-1] * falls).sum(axis=(1, 2)) if falls.size else 0.0
            return np.asarray(self._kernel(k, 0, 1)[1] @ f[:, -1] + cells)

        def mean(surplus: Array) -> Array:
            position = surplus * growth / self.step
            edge = (self._survival(k, surplus) * (ruined - f[:, :1])).sum(axis=1)
            if len(surplus) * f.shape[1] < 4 * position.max():
                return np.asarray(edge + np.column_stack([directly(each * growth) for each in surplus]))
            on_grid = on_node(position).all()
            index, weights = (
                (np.round(position).astype(int)[:, None] + _MARGIN, np.ones(1)) if on_grid else _lagrange(position)
            )
            last = int(index.max()) - _MARGIN
            means, mass, first = self._kernel(k, -_MARGIN - f.shape[1], last)
            # At v = i steps, cell j needs the mean number i - j - 1. Those before `first` add up to a value of f.
            i = np.arange(-_MARGIN, last + 1)
            smooth = mass @ f[:, np.clip(i - first, 0, f.shape[1] - 1)]
            if falls.size:
                smooth[:, i > first] += convolved(means, falls)[:, i[i > first] - 1 - first]
            return np.asarray(edge + (smooth[:, index] * weights).sum(axis=-1))

        return mean

    def backwards(self, ruined: float, discount: float | None = None) -> Any:
        """The chance of ruin, if `ruined` is 1, or the dividends at this `discount` a period, as a function of u."""
        later: Any = None
        for k, y in reversed(list(enumerate(self._grids(discount is not None)))):
            pulse()
            f = np.zeros((self._regimes, len(y)))
            if later is not None:
                kept = min(len(y), round(min(self._cap / self.step, len(y))) + 1)
                f[:, :kept] = later(y[:kept])
                f[:, kept:] = f[:, kept - 1 : kept]
            later = self._before(k, f if discount is None else discount * (f + np.maximum(y - self._cap, 0)), ruined)
        return later

    def forwards(self, start: Array) -> list[tuple[Array, Array]]:
        """From `u` and this law of the regime: for the start of each period, a grid of surpluses and their chances.

        It is the transpose of the step backwards: the surplus is a mass at each point, whose mean is kept.
        """
        growth, found = 1 + self.periods.plan.interest, []
        y, masses = np.array([self.u]), start[:, None]
        for k, grid in enumerate(self._grids(False)):
            pulse()
            index, weights = _lagrange(y * growth / self.step)
            spread = np.array([np.bincount(index.ravel(), (each[:, None] * weights).ravel()) for each in masses])
            last, points = spread.shape[1] - 1 - _MARGIN, np.arange(-_MARGIN, len(grid) + _MARGIN)
            means, mass, first = self._kernel(k, -2 * _MARGIN - len(grid), last + _MARGIN + 1)
            # The mean over cell j of P(surplus >= y) is the sum over i of spread_i (mass - the mean number i - j - 1).
            sums = convolved((mass[..., None] - means).swapaxes(0, 1), spread[:, ::-1])
            at = last - points - 1 - first
            beyond = np.where(at >= 0, sums[:, np.maximum(at, 0)], 0.0)
            alive = np.einsum("ip,ijp->j", masses, mass[..., None] - self._survival(k, y))
            cells = np.column_stack([alive, beyond[:, _MARGIN : _MARGIN + len(grid) - 1], np.zeros(len(alive))])
            found.append((y, masses))
            y, masses = grid, -np.diff(cells)
        return found

    def survival_at(self, state: tuple[Array, Array], k: int, y: Array) -> Array:
        """P(the surplus after close k exceeds y), from what `forwards` gives for the start of that period."""
        surplus, masses = state
        mass = self._kernel(k, 0, 1)[1].sum(axis=1)[:, None, None]
        below = mass - self._survival(k, surplus, y[:, None]).sum(axis=1).reshape(len(masses), len(y), -1)
        return np.where(y < self._cap, np.einsum("iyp,ip->y", below, masses), 0.0)

    def quantile_at(self, state: tuple[Array, Array], k: int, probability: float) -> float:
        from scipy.optimize import brentq

        top = min(reach(self.periods, k + 1, self.u)[-1], self._cap * (1 - 1e-13))

        def gap(y: float) -> float:
            return float(self.survival_at(state, k, np.array([y]))[0] - 1 + probability)

        if gap(0.0) <= 0:
            return 0.0
        return min(self._cap, top * (1 + SAME)) if gap(top) > 0 else float(brentq(gap, 0.0, top, xtol=SAME * top))
