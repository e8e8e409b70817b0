"""One model's rules by level, as a table of bands that do not overlap."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ruinlab import Phases, SizeLaw, SurplusProcess
from ruinlab.plugins._shared.classes import closed_classes, restricted
from ruinlab.plugins._shared.rules import Rule, all_bands, ceilings_of
from ruinlab.toolkit import Array

FOR_EVER = "the payments go on for ever; give a positive delta"


def _long_run_drift(process: SurplusProcess, constant: Array, slope: Array) -> Array:
    """From each regime, far up in a band with the drift `constant` + `slope` x."""
    count, drifts = process.regime_count, np.full(process.regime_count, np.nan)
    single = not np.isnan(process.stationary).any()
    for regimes in [np.ones(count, dtype=bool)] if single else closed_classes(process):
        part = process if single else restricted(process, regimes)
        shares = part.stationary.ravel()
        extra, growth = shares @ (constant[regimes] - part.premium.ravel()), shares @ slope[regimes]
        drifts[regimes] = growth * np.inf if growth else part.drift.item() + extra
    return drifts


@dataclass(frozen=True)
class Levels:
    """Band k runs from `edges[k - 1]` up to `edges[k]`; 0 is always an edge. The tables are [band, regime].

    The drift at x is `constant` + `slope` * x, after `dividends`. Below `floor` is ruin, or a `bailout`.
    In a band that is `capped`, as above a ceiling, the surplus is paid down at once.
    `top_drift` is the long-run drift in the highest band from each regime; NaN where that depends on chance.
    """

    edges: Array
    constant: Array
    slope: Array
    dividends: Array
    ruin_rate: Array
    capped: Array
    ceilings: Array
    floor: float
    bailout: bool
    grace: float | Phases | None
    top_drift: Array

    @classmethod
    def of(cls, process: SurplusProcess) -> Levels:
        ends = np.array([np.ravel(end)[0] for band in all_bands(process) for end in (band.lower, band.upper)])
        edges = np.unique(np.append(ends[np.isfinite(ends)], 0.0))
        rule, ceilings = Rule.above(process, np.append(-np.inf, edges)), ceilings_of(process).ravel()
        constant, slope, dividends, ruin_rate = (
            each.T + np.zeros((len(edges) + 1, 1))
            for each in (rule.constant, rule.slope, rule.dividends, rule.ruin_rate)
        )
        capped = np.broadcast_to(rule.capped.T, constant.shape)
        top_drift = _long_run_drift(process, constant[-1], slope[-1])
        grace, floor = process.grace, float(np.ravel(process.ruin_level)[0])
        if grace is not None:
            grace = grace.phases() if isinstance(grace, SizeLaw) else float(np.ravel(grace)[0])
        if isinstance(grace, float) and grace == 0:
            grace, floor = None, 0.0
        tables = constant, slope, dividends, ruin_rate, capped
        return cls(edges, *tables, ceilings, floor, process.bailout, grace, top_drift)

    def band(self, x: Array, below: bool = False) -> Array:
        """The band just above x, or just below it."""
        return np.searchsorted(self.edges, x, side="left" if below else "right")

    def drift(self, x: Array, below: bool = False) -> Array:
        """[point, regime], and exactly 0 where it is within rounding of that."""
        band = self.band(x, below)
        drift = self.constant[band] + self.slope[band] * x[:, None]
        return np.where(np.abs(drift) < 1e-14 * np.abs(self.constant[band]), 0.0, drift)

    def pays_down(self, x: Array, below: bool = False) -> Array:
        """[point, regime]: whether a surplus just above x, or just below it, is paid down at once."""
        over = x[:, None] > self.ceilings if below else x[:, None] >= self.ceilings
        return np.asarray(over | self.capped[self.band(x, below)])

    def turning_points(self) -> Array:
        """Where interest turns a regime's drift from down to up."""
        with np.errstate(all="ignore"):
            zeros = -self.constant / self.slope
        bounds = np.concatenate([[-np.inf], self.edges, [np.inf]])[:, None]
        return np.unique(zeros[(zeros > bounds[:-1]) & (zeros < bounds[1:])])

    @property
    def escaping(self) -> Array:
        """The regimes from which a high surplus grows for ever."""
        return np.asarray(np.isinf(self.ceilings).all() & (self.top_drift > 0))

    @property
    def escapes(self) -> bool:
        """Whether the surplus may grow for ever."""
        return bool(self.escaping.any())

    def pays_for_ever(self, bailouts: bool) -> bool:
        """Whether the undiscounted dividends, or the `bailouts`, have no finite mean."""
        if self.escapes:
            return not bailouts and bool(self.dividends[-1].any())
        return self.bailout and not self.ruin_rate.any()
