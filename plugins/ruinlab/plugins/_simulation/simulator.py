"""Running paths of one model, under its own law or an exponentially tilted one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ruinlab import Phases, SurplusProcess
from ruinlab.plugins._shared.levels import Levels
from ruinlab.plugins._shared.lundberg_exponent import active, cumulant
from ruinlab.plugins._simulation.sizes import sampler
from ruinlab.plugins._simulation.state import PATH, REACHED, RULES, RUNNING
from ruinlab.toolkit import Array, pulse, with_diagonal

_POOL, _PERIODS = 2**15, 2**13


@dataclass(frozen=True)
class Paths:
    """The paths' records, each path's discount clocks, and the regimes that they started in."""

    records: Array
    purses: Array
    first_regimes: Array

    def __getitem__(self, field: str) -> Array:
        return np.asarray(self.records[field])


class Simulator:
    """With `tilt` > 0, losses are made likelier by exp(tilt * loss), and `weights` undoes that."""

    def __init__(self, process: SurplusProcess, rng: np.random.Generator, tilt: float = 0.0) -> None:
        self.process, self.rng, self.tilt = process, rng, tilt
        streams = active(process.streams)
        self._signs = [-1.0] * len(active(process.claims)) + [1.0] * len(active(process.injections))
        self._samplers = [sampler(each.size, -sign * tilt) for sign, each in zip(self._signs, streams, strict=True)]
        self._growth, self._harmonic = 0.0, np.ones(process.regime_count)
        if tilt:
            roots, vectors = np.linalg.eig(cumulant(process, tilt, [each.moment - 1 for each in self._samplers]))
            self._growth, self._harmonic = float(roots.real.max()), np.abs(vectors[:, roots.real.argmax()])
        jumps = [
            np.outer(each.rates, each.to) * drawn.moment for each, drawn in zip(streams, self._samplers, strict=True)
        ]
        rates = np.hstack([with_diagonal(process.switching[..., 0], 0.0), *jumps])
        rates = rates * np.tile(self._harmonic, len(jumps) + 1) / self._harmonic[:, None]
        order = np.argsort(-rates, axis=1, kind="stable")[:, : max(1, (rates > 0).sum(axis=1).max())]
        self._thresholds = np.cumsum(np.take_along_axis(rates, order, 1), axis=1)
        self._outcomes = np.stack([order % process.regime_count, order // process.regime_count - 1], axis=-1)
        volatility = process.volatility[:, 0]
        self.levels = levels = Levels.of(process)
        self._motion = np.column_stack([levels.ceilings, volatility])
        rule = levels.rule
        drifts = rule.constant - tilt * volatility[:, None] ** 2
        tables = np.stack([drifts, rule.slope, rule.dividends, rule.ruin_rate, rule.capped], axis=-1)
        banded = process.has_bands or process.debit_rate is not None
        self._bands = levels.edges[: None if banded else 0], np.ascontiguousarray(tables), self._periods()
        self._pools, self._used = np.zeros((len(streams), _POOL, 2)), np.full(len(streams), _POOL)

    def _periods(self) -> Array:
        """Evenly spread quantiles, of which each stay below 0 draws one."""
        grace = self.levels.grace
        if isinstance(grace, Phases):
            return np.asarray(self.process.grace.inverse_survival((np.arange(_PERIODS) + 0.5) / _PERIODS), dtype=float)
        return np.array([] if grace is None else [grace], dtype=float)

    def rules(
        self,
        target: float = np.inf,
        discount: float = 0.0,
        follow_low: bool = False,
        floor: float | None = None,
        bailouts: bool = False,
    ) -> Array:
        """The purses count the `bailouts`, or else the dividends."""
        levels, periods, rules = self.levels, self._bands[2], np.zeros(1, dtype=(np.record, RULES))
        rules["floor"], rules["barrier"] = levels.floor if floor is None else floor, levels.ceilings.max()
        rules["target"], rules["discount"], rules["follow_low"] = target, discount, follow_low
        rules["bailout"], rules["counts_bailouts"] = levels.bailout, bailouts
        rules["absolute"] = self.process.debit_rate is not None and not levels.bailout
        rules["lump_sums"], rules["ledge"] = levels.rule.capped.any(), -np.inf
        rules["perishable"] = len(periods) or levels.rule.ruin_rate.any()
        rules["near_zero"] = periods.mean() / 1000 if len(periods) else np.inf
        return rules

    def begin(self, rules: Array, surplus: Any, regimes: Array, horizon: Any, clocks: int = 0) -> Paths:
        records, purses = np.zeros(len(regimes), dtype=(np.record, PATH)), np.ones((len(regimes), clocks, 2))
        records["surplus"] = records["low"] = np.minimum(surplus, self.levels.ceilings[regimes])
        records["regime"], records["horizon"], records["deadline"] = regimes, horizon, np.inf
        records["fate"] = np.where(surplus >= rules["target"], REACHED, RUNNING)
        purses[..., 1] = (surplus - records["surplus"])[:, None] * (1 - rules["counts_bailouts"])
        return Paths(records, purses, regimes)

    def draw_regimes(self, law: Array, count: int) -> Array:
        return np.minimum(np.searchsorted(np.cumsum(law), self.rng.random(count), side="right"), len(law) - 1)

    def run(self, paths: Paths, rules: Array, most_events: int) -> None:
        """Go on with every running path until it ends, or has had `most_events`."""
        from ruinlab.plugins._simulation.kernel import run_paths

        rules["most_events"], reached = most_events, 0
        while reached < len(paths.records):
            pulse(f"simulating path {reached + 1:,} of {len(paths.records):,}, up to {most_events:,} events")
            for pool in np.flatnonzero(self._used == _POOL):
                self._pools[pool] = self._signs[pool] * np.column_stack(self._samplers[pool].draw(self.rng, _POOL))
                self._used[pool] = 0
            tables = (self._motion, *self._bands, self._thresholds, self._outcomes, self._pools, self._used)
            reached = run_paths(self.rng, paths.records, reached, paths.purses, rules.copy(), *tables)

    def log_weights(self, paths: Paths) -> Array:
        """The logarithm of each path's likelihood under the model's own law over that under the tilted one."""
        if not self.tilt:
            return np.zeros(len(paths.records))
        regimes = np.log(self._harmonic[paths.first_regimes] / self._harmonic[paths["regime"]])
        return np.asarray(regimes + self.tilt * paths["gain"] + self._growth * paths["time"])
