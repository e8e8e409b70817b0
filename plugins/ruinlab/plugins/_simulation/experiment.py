"""One simulation: from one initial surplus, long enough for one question, with its truncation accounted for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ruinlab import RuinlabError, SurplusProcess
from ruinlab.plugins._shared.lundberg_exponent import lundberg_exponent
from ruinlab.plugins._simulation.simulator import Paths, Simulator
from ruinlab.plugins._simulation.state import CREPT, PATIENCE, REACHED, RUINED, RUNNING
from ruinlab.toolkit import TINY, Array, money_scale


@dataclass(frozen=True)
class Outcome:
    """Paths with their log-likelihood ratios. `missing` estimates the probability of the event on those cut short."""

    paths: Paths
    log_weights: Array
    missing: float
    events: int

    @property
    def ruined(self) -> Array:
        return np.asarray((self.paths["fate"] == RUINED) | (self.paths["fate"] == CREPT))

    @property
    def reached(self) -> Array:
        return np.asarray(self.paths["fate"] == REACHED)


@dataclass(frozen=True)
class Experiment:
    process: SurplusProcess
    count: int
    seed: int
    budget: int

    def tilt(self, discount: float) -> float:
        process = self.process
        if not process.is_free or not process.irreducible:
            return 0.0
        try:
            return lundberg_exponent(process, discount)
        except RuinlabError:
            return 0.0

    def until_ruin(
        self, u: float, start: Array, discount: float, horizon: float, target: float, follow_low: bool
    ) -> Outcome:
        simulator = Simulator(self.process, np.random.default_rng(self.seed), self.tilt(discount))
        rules = simulator.rules(target, follow_low=follow_low)
        return self._run(
            simulator, rules, u, simulator.draw_regimes(start, self.count), discount, horizon, upwards=False
        )

    def until_level(self, u: Any, start: Array, discount: float, target: float, floor: float | None) -> Outcome:
        """`start` is a law, or the regime of each path."""
        simulator = Simulator(self.process, np.random.default_rng([self.seed, 1]))
        regimes = start if start.dtype.kind == "i" else simulator.draw_regimes(start, self.count)
        return self._run(simulator, simulator.rules(target, floor=floor), u, regimes, discount, np.inf, upwards=True)

    def losses(self, start: Array, horizon: float) -> Array:
        """The loss of each path up to the horizon."""
        simulator = Simulator(self.process, np.random.default_rng(self.seed))
        rules = simulator.rules(floor=-np.inf)
        paths = simulator.begin(rules, 0.0, simulator.draw_regimes(start, self.count), horizon)
        simulator.run(paths, rules, 2**62)
        return -paths["surplus"]

    def dividends(self, u: float, start: Array, discount: float, clocks: int, bailouts: bool = False) -> Outcome:
        """Each clock discounts without bias and independently, so the product of their totals estimates a moment."""
        simulator = Simulator(self.process, np.random.default_rng(self.seed))
        rules = simulator.rules(discount=discount, bailouts=bailouts)
        paths = simulator.begin(rules, u, simulator.draw_regimes(start, self.count), np.inf, clocks)
        return self._finish(
            simulator, rules, paths, np.ones(self.count), escape=int(simulator.levels.escapes and not discount)
        )

    def _run(
        self, simulator: Simulator, rules: Array, u: Any, regimes: Array, discount: float, horizon: float, upwards: bool
    ) -> Outcome:
        killing = 0.0 if simulator.tilt else discount
        patience = PATIENCE / killing if killing else np.inf
        lifetimes = patience + simulator.rng.standard_exponential(len(regimes)) / (killing or 1)
        paths = simulator.begin(rules, u, regimes, np.minimum(horizon, lifetimes))
        # Paths may run off for ever only away from their event, with nothing else to end them.
        away = -1 if upwards else 1
        bounded = np.isfinite(rules["floor"][0] if upwards else min(rules["target"][0], rules["barrier"][0]))
        endless = not (
            simulator.tilt
            or killing
            or np.isfinite(horizon)
            or bounded
            or np.all(away * simulator.levels.top_drift <= 0)
        )
        outcome = self._finish(simulator, rules, paths, np.exp(-simulator.tilt * np.abs(u)), away if endless else 0)
        compensation = killing * np.maximum(paths["time"] - patience, 0)
        return Outcome(paths, simulator.log_weights(paths) + compensation, outcome.missing, outcome.events)

    def _finish(self, simulator: Simulator, rules: Array, paths: Paths, worth: Any, escape: int) -> Outcome:
        """Double the paths' length until they have ended, or run far away with few still ending, or used the budget."""
        began, events, ended = paths["surplus"].copy(), 32, [0.0, 0.0]
        distance = (
            3 * np.abs(began - (0 if escape > 0 else min(rules["target"][0], 1e300))).max()
            + 40 * money_scale(self.process).item()
        )
        while True:
            simulator.run(paths, rules, events)
            running = paths["fate"] == RUNNING
            ended.append(1 - running.mean())
            missing = float(np.mean(running * worth))
            if (
                escape
                and running.any()
                and escape * np.quantile(paths["surplus"][running] - began[running], 0.5 - 0.4 * escape) > distance
            ):
                latest, earlier = ended[-1] - ended[-2], ended[-2] - ended[-3]
                ratio = np.clip(latest / max(earlier, TINY), 0.3, 0.9)
                missing = max(latest, earlier * ratio) * ratio / (1 - ratio)
            noise = np.sqrt(max(ended[-1] * (1 - ended[-1]), 1 / len(running)) / len(running))
            settled = not running.any() or (escape and missing < noise / 3)
            if settled or paths["events"].sum() + events * running.sum() > self.budget:
                return Outcome(paths, np.zeros(len(running)), missing, events if running.any() else 0)
            events *= 2
