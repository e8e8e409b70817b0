"""One model's rules by level: a `Rule` whose batch is the bands, which do not overlap, and what closes their ends."""

from __future__ import annotations

from dataclasses import dataclass, replace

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
    """Band k of the `rule` runs from `edges[k - 1]` up to `edges[k]`; 0 is always an edge.

    Below `floor` is ruin, or a `bailout`. `top_drift` is the long-run drift in the highest band from each regime; NaN
    where that depends on chance.
    """

    edges: Array
    rule: Rule
    ceilings: Array
    floor: float
    bailout: bool
    grace: float | Phases | None
    top_drift: Array

    @classmethod
    def of(cls, process: SurplusProcess) -> Levels:
        ends = np.array([np.ravel(end)[0] for band in all_bands(process) for end in (band.lower, band.upper)])
        edges = np.unique(np.append(ends[np.isfinite(ends)], 0.0))
        parts = vars(Rule.above(process, np.append(-np.inf, edges))).values()
        rule = Rule(*(np.broadcast_to(each, (process.regime_count, len(edges) + 1)) for each in parts))
        top_drift = _long_run_drift(process, rule.constant[:, -1], rule.slope[:, -1])
        grace, floor = process.grace, float(np.ravel(process.ruin_level)[0])
        if grace is not None:
            grace = grace.phases() if isinstance(grace, SizeLaw) else float(np.ravel(grace)[0])
        if isinstance(grace, float) and grace == 0:
            grace, floor = None, 0.0
        return cls(edges, rule, ceilings_of(process).ravel(), floor, process.bailout, grace, top_drift)

    def at(self, x: Array, below: bool = False) -> Rule:
        """[regime, point]: the rule just above x, or just below it. Above a ceiling it is `capped`."""
        band = np.searchsorted(self.edges, x, side="left" if below else "right")
        rule = Rule(*(each[:, band] for each in vars(self.rule).values()))
        over = x > self.ceilings[:, None] if below else x >= self.ceilings[:, None]
        return replace(rule, capped=rule.capped | over)

    def drift(self, x: Array, below: bool = False) -> Array:
        """[regime, point], were nothing paid down at once."""
        return self.at(x, below).steady_drift(x)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Where each band begins and ends."""
        return np.append(-np.inf, self.edges), np.append(self.edges, np.inf)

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
            return not bailouts and bool(self.rule.dividends[:, -1].any())
        return self.bailout and not self.rule.ruin_rate.any()
