"""One model's rules by level, as a table of bands that do not overlap."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ruinlab import Phases, SizeLaw, SurplusProcess
from ruinlab.plugins._shared.rules import Rule, all_bands, ceilings_of
from ruinlab.toolkit import Array

FOR_EVER = "the payments go on for ever; give a positive delta"


@dataclass(frozen=True)
class Levels:
    """Band k runs from `edges[k - 1]` up to `edges[k]`; 0 is always an edge. The tables are [band, regime].

    The drift at x is `constant` + `slope` * x, after `dividends`. Below `floor` is ruin, or a `bailout`.
    """

    edges: Array
    constant: Array
    slope: Array
    dividends: Array
    ruin_rate: Array
    ceilings: Array
    floor: float
    bailout: bool
    grace: float | Phases | None
    top_drift: float

    @classmethod
    def of(cls, process: SurplusProcess) -> Levels:
        count = process.regime_count
        ends = np.array([np.ravel(end)[0] for band in all_bands(process) for end in (band.lower, band.upper)])
        edges = np.unique(np.append(ends[np.isfinite(ends)], 0.0))
        rule, ceilings = Rule.above(process, np.append(-np.inf, edges)), ceilings_of(process).ravel()
        constant, slope, dividends, ruin_rate = (
            each.T + np.zeros((len(edges) + 1, 1))
            for each in (rule.constant, rule.slope, rule.dividends, rule.ruin_rate)
        )
        shares = np.nan_to_num(process.stationary.ravel(), nan=1 / count)
        extra = constant[-1] - process.premium.ravel()
        top_drift = float(growth * np.inf if (growth := shares @ slope[-1]) else process.drift.item() + shares @ extra)
        grace, floor = process.grace, float(np.ravel(process.ruin_level)[0])
        if grace is not None:
            grace = grace.phases() if isinstance(grace, SizeLaw) else float(np.ravel(grace)[0])
        if isinstance(grace, float) and grace == 0:
            grace, floor = None, 0.0
        return cls(edges, constant, slope, dividends, ruin_rate, ceilings, floor, process.bailout, grace, top_drift)

    def band(self, x: Array, below: bool = False) -> Array:
        """The band just above x, or just below it."""
        return np.searchsorted(self.edges, x, side="left" if below else "right")

    def drift(self, x: Array, below: bool = False) -> Array:
        """[point, regime], and exactly 0 where it is within rounding of that."""
        band = self.band(x, below)
        drift = self.constant[band] + self.slope[band] * x[:, None]
        return np.where(np.abs(drift) < 1e-14 * np.abs(self.constant[band]), 0.0, drift)

    def turning_points(self) -> Array:
        """Where interest turns a regime's drift from down to up."""
        with np.errstate(all="ignore"):
            zeros = -self.constant / self.slope
        bounds = np.concatenate([[-np.inf], self.edges, [np.inf]])[:, None]
        return np.unique(zeros[(zeros > bounds[:-1]) & (zeros < bounds[1:])])

    @property
    def escapes(self) -> bool:
        """Whether the surplus may grow for ever."""
        return bool(np.isinf(self.ceilings).all() and not self.top_drift <= 0)

    def pays_for_ever(self, bailouts: bool) -> bool:
        """Whether the undiscounted dividends, or the `bailouts`, have no finite mean."""
        if self.escapes:
            return not bailouts and bool(self.dividends[-1].any())
        return self.bailout and not self.ruin_rate.any()
