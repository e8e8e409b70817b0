"""One model's rules by level, as a table of bands that do not overlap."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ruinlab import Band, Phases, SizeLaw, SurplusProcess
from ruinlab.toolkit import Array

FOR_EVER = "the payments go on for ever; give a positive delta"


def share_above(lower: Array, upper: Array) -> Array:
    """The share of its time that a surplus stuck at an edge spends above it, so that the two drifts cancel."""
    return np.where(lower > upper, lower.clip(0) / np.where(lower > upper, lower - upper, 1.0), 1.0).clip(0, 1)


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

        def each(value: Any) -> Array:
            return np.array(
                [np.ravel(one)[0] for one in (value if isinstance(value, tuple) else [value] * count)], dtype=float
            )

        bands = process.bands + (() if process.debit_rate is None else (Band(upper=0.0, interest=process.debit_rate),))
        ends = np.array([[each(band.lower)[0], each(band.upper)[0]] for band in bands]).reshape(-1, 2)
        edges = np.unique(np.append(ends[np.isfinite(ends)], 0.0))
        starts = np.append(-np.inf, edges)[:, None]
        constant, slope, dividends, ruin_rate = np.zeros((4, len(starts), count))
        for band, (lower, upper) in zip(bands, ends, strict=True):
            within = (starts >= lower) & (starts < upper)
            constant += within * (each(band.drift) - each(band.interest) * each(band.anchor) - each(band.dividends))
            slope += within * each(band.interest)
            dividends += within * each(band.dividends)
            ruin_rate += within * each(band.ruin_rate)
        ceilings = np.minimum(*(each(np.inf if one is None else one) for one in (process.barrier, process.ceilings)))
        shares = np.nan_to_num(process.stationary.ravel(), nan=1 / count)
        top_drift = np.inf if (slope[-1] > 0).any() else float(process.drift.item() + shares @ constant[-1])
        grace, floor = process.grace, each(process.ruin_level)[0]
        if grace is not None:
            grace = grace.phases() if isinstance(grace, SizeLaw) else each(grace)[0]
        if isinstance(grace, float) and grace == 0:
            grace, floor = None, 0.0
        premium = process.premium.ravel()
        return cls(
            edges, constant + premium, slope, dividends, ruin_rate, ceilings, floor, process.bailout, grace, top_drift
        )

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
