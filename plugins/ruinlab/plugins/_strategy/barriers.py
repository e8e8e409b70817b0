"""The best barrier for each regime, and how far those are from satisfying the optimality equation."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr

import ruinlab as rl
from ruinlab import RiskModel, SurplusProcess
from ruinlab.plugins._strategy.equation import Cells, reach
from ruinlab.plugins.models import DividendBarrier
from ruinlab.toolkit import Array, cached_property, money_scale

_CELLS = 2048
# Slopes are central differences over this share of the common barrier.
_STEP = 1e-3
_SCAN = np.append(0, 2.0 ** np.arange(-4, 3.5, 0.5))
# A gain is trusted beyond this many times its change from cells twice as wide.
_DOUBT = 2


def best_barrier(model: RiskModel, delta: float, u: float) -> float:
    """One level for all regimes, without the warning that other strategies do better."""
    with warnings.catch_warnings(action="ignore", category=rl.RuinlabWarning):
        return float(rl.evaluate(DividendBarrier(base=model, level=0.0), "optimal_barrier", u=u, delta=delta))


@dataclass(frozen=True)
class Barriers:
    """For one model, whose `process` has no rules by level."""

    model: RiskModel
    process: SurplusProcess
    delta: float

    def _values(self, levels: Array, u: float | Array) -> Array:
        """[trial, u, regime], for `levels` [trial, regime]."""
        model = DividendBarrier(base=self.model, level=[xr.DataArray(each, dims="trial") for each in levels.T])
        with warnings.catch_warnings(action="ignore", category=rl.RuinlabWarning):
            found = rl.evaluate(model, "expected_dividends", u=np.atleast_1d(u), delta=self.delta, by_regime=True)
        return found.transpose("trial", "u", "regime").values

    @cached_property
    def _high(self) -> float:
        """Barriers that pass are best from every start. Those that do not are the best from this high one."""
        return max(reach(self.process, self.delta), money_scale(self.process).item())

    @cached_property
    def _unit(self) -> float:
        """The best common barrier, or an amount that is typical of the model if that is more."""
        return max(best_barrier(self.model, self.delta, self._high), money_scale(self.process).item())

    def _worth(self, levels: Array) -> Array:
        return np.asarray(self._values(levels, self._high)[:, 0].mean(axis=1) - self._high)

    def climbed(self, start: Array | None = None) -> Array:
        """The local maximum uphill from `start`, by default the best common barrier."""
        from scipy.optimize import minimize

        count, unit = self.process.regime_count, self._unit
        moves = _STEP * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])

        def loss(shares: Array) -> tuple[float, Array]:
            trials = np.maximum(shares + moves, 0)
            (here,), up, down = np.split(self._worth(trials * unit) / unit, [1, count + 1])
            return -here, (down - up) / np.diagonal(trials[1 : count + 1] - trials[count + 1 :])

        options = {"ftol": 0.0, "gtol": 1e-6, "maxfun": 40, "maxls": 5}
        first = np.ones(count) if start is None else start / unit
        return np.asarray(minimize(loss, first, jac=True, bounds=[(0, None)] * count, options=options).x * unit)

    def rescanned(self, levels: Array) -> Array:
        """Each barrier in turn is tried far from where it is, since the value may have several maxima."""
        best = levels
        for regime in range(len(levels)):
            trials = np.tile(best, (len(_SCAN) + 1, 1))
            trials[1:, regime] = _SCAN * self._unit
            best = trials[np.argmax(self._worth(trials))]
        return levels if np.array_equal(best, levels) else self.climbed(best)

    def shortfall(self, levels: Array) -> float:
        """The largest of 1 - V' below the barriers and (A V - delta V) / (delta V) above them.

        No strategy is worth more than about 1 + this times as much.
        """
        near = 2 * max(levels.max(), self._unit)
        worst, excess = self._violation(levels, 0.0, near)
        far = reach(self.process, self.delta, excess)
        return max(worst, self._violation(levels, near, far)[0] if far > near else 0.0)

    def _violation(self, levels: Array, low: float, top: float) -> tuple[float, Array]:
        """Between two levels; and V(x) - x at the top."""
        fine, coarse = (Cells(self.process, self.delta, top, count) for count in (_CELLS, _CELLS // 2))
        values = self._values(levels[None], fine.nodes)[0].T
        gain, rough = (
            cells.waiting_gain(values[:, 0], np.diff(values[:, ::step]) / cells.width)
            for cells, step in ((fine, 1), (coarse, 2))
        )
        gain, starts = (gain[:, ::2] + gain[:, 1::2]) / 2, coarse.nodes[:-1]
        waiting = (gain - _DOUBT * np.abs(gain - rough)) / (self.delta * values[:, 2::2])
        paying = 1 - np.diff(values[:, ::2]) / coarse.width
        violations = np.where(starts >= levels[:, None], waiting, paying)[:, starts >= low]
        return float(violations.max(initial=0.0)), values[:, -1] - top
