"""The simulation solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ruinlab import AccuracyError, Cost, OneModelSolver, Problem, RangeError, Solution, UndefinedError
from ruinlab.plugins._shared.asked import discount_of, horizon_of
from ruinlab.plugins._shared.best_level import level_scan
from ruinlab.plugins._shared.groups import alike, groups
from ruinlab.plugins._shared.levels import FOR_EVER, Levels
from ruinlab.plugins._shared.payoff import payoff_of
from ruinlab.plugins._simulation.estimators import Ruins, mean_and_error, statistic_of
from ruinlab.plugins._simulation.experiment import Experiment, Outcome
from ruinlab.plugins.solvers._book_refusals import OF_PLANS, OF_YEARS, is_book, why_not
from ruinlab.plugins.solvers._common import (
    ALL_RULES,
    LOSSES,
    SCALES,
    has_no_such_thing,
    is_controlled,
    needs_low,
)
from ruinlab.plugins.solvers._first_passage import Doubling
from ruinlab.plugins.solvers._simulated_books import simulated
from ruinlab.toolkit import TINY, Array, Mixture, unhandled

# The estimate for one cell, from a quantity with single numbers and the weights of the ending regimes.
Estimator = Callable[[Any, Array], Solution]
_NOT_OF_PATHS = SCALES | {"adjustment_coefficient", "expected_time_in_red", "total_dividends_mgf"}
_BY_EVENTS = Doubling.quantities - _NOT_OF_PATHS | {"deficit_quantile", "expected_bailouts"} | LOSSES


class MonteCarlo(OneModelSolver):
    """Seeded simulation from event to event. The error estimate is the standard error plus any truncation.

    Every cell uses the same `seed`, so its value does not depend on the grid around it. `max_events` bounds the
    work for one cell, over all its `paths`.
    """

    solver = "monte_carlo"
    priority = 10
    automatic = "with a warning"
    splits_regimes = True
    quantities = _BY_EVENTS | OF_YEARS | OF_PLANS
    knows_bands = True
    handles = ALL_RULES
    knows_draws = True
    later_arguments = ("t", "by_line")
    meanings = {
        "paths": "The number of simulated paths",
        "seed": "The seed of the random numbers",
        "max_events": "The most events for one cell, over all its paths",
    }
    paths: Annotated[int, Field(ge=100, le=10**8)] = 100_000
    seed: Annotated[int, Field(ge=0)] = 0
    max_events: Annotated[int, Field(ge=1000)] = 3 * 10**8

    def refusal(self, problem: Problem) -> str | None:
        if is_book(problem):
            return why_not(problem, 10 * self.max_events, self.paths)
        if Mixture.of(problem.model).draws:
            return f"it has no mean of {problem.quantity.quantity} over uncertain parameters"
        process, name, payoff = problem.process, problem.quantity.quantity, payoff_of(problem.quantity)
        if name not in _BY_EVENTS:
            return f"it does not compute {name} for this {problem.model.kind}"
        if reason := unhandled(self, process, problem.model.kind):
            return reason
        if payoff.of == "loss":
            return is_controlled(problem) or self._too_long(problem)
        if reason := has_no_such_thing(problem):
            return reason
        stepped = process.has_bands or (process.volatility.any() and process.debit_rate is not None)
        seeks_barrier = payoff.statistic == "best_barrier"
        if stepped and (needs_low(problem) or payoff.outlives_ruin or seeks_barrier):
            advice = "; for the best levels, use optimize" * seeks_barrier
            return f"it does not compute {name} under these rules{advice}"
        if process.volatility.any() and process.barrier is not None and needs_low(problem):
            return "it does not follow the lowest surplus of a diffusion under a barrier"
        if process.debit_rate is not None and payoff.outlives_ruin:
            return "the surplus does not go on after absolute ruin"
        return self._too_many_events(problem)

    def _too_many_events(self, problem: Problem) -> str | None:
        """Most paths of a profitable book last the whole horizon. Only a light tail is tilted towards an early ruin."""
        process, t = problem.process, horizon_of(problem.quantity)
        if not payoff_of(problem.quantity).is_plain_ruin or process.barrier is not None:
            return None
        rate = sum((process.stationary * each.rates).sum(axis=0) for each in process.streams)
        events = np.min(np.where(np.isfinite(t), t, 0) * rate) * self.paths
        if not events > 10 * self.max_events or np.any(process.drift <= 0):
            return None
        if events < 1e4 * self.max_events and all(np.all(each.size.tail_rate() > 0) for each in process.claims):
            return None
        return f"{self.paths:,} paths would take {events:.0e} events, and max_events is {self.max_events:.0e}"

    def _too_long(self, problem: Problem) -> str | None:
        process = problem.process
        events = np.max(problem.quantity.t * sum((each.rates.max(axis=0) for each in process.streams), np.zeros(1)))
        if payoff_of(problem.quantity).needs_mean and any(
            np.isinf(each.size.mean_size()).any() for each in process.streams
        ):
            return "the claims have no finite mean"
        if (events := events * self.paths) > 10 * self.max_events:
            return f"{self.paths:,} paths would take {events:.0e} events, and max_events is {self.max_events:.0e}"
        return None

    def cost(self, problem: Problem) -> Cost:
        return Cost(0.0, 3e-6 * self.paths * (20 if payoff_of(problem.quantity).statistic == "best_barrier" else 1))

    def solve_one(self, problem: Problem) -> Solution:
        solution = simulated(problem, self.paths, self.seed) if is_book(problem) else self._by_events(problem)
        return replace(solution, notes={"simulation": f"{self.paths} paths, seed {self.seed}", **solution.notes})

    def _by_events(self, problem: Problem) -> Solution:
        starts, ends = (each + np.zeros(problem.shape) for each in (problem.start_law, problem.end_weights))
        # Cells that differ only in what is read off the paths share one simulation.
        payoff = payoff_of(problem.quantity)
        read_off = ["x", "y", "probability", "confidence"] + ["order"] * (not payoff.is_sum)
        read_off += ["z"] * (not payoff.limits_deficit) + ["t"] * ("s" in payoff.at_most)
        parts = []
        for index, part in groups(replace(problem, end=None), *read_off):
            for cells in alike(starts[:, index]):
                estimate = self._simulate(part, starts[:, index[cells[0]]])
                for cell in cells:
                    asked = part.quantity.map_arrays(lambda array, cell=cell: float(array[min(cell, len(array) - 1)]))
                    parts.append((index[cell], estimate(asked, ends[:, index[cell]])))
        return Solution.gather(problem.shape, parts)

    def _simulate(self, problem: Problem, start: Array) -> Estimator:
        experiment, asked = Experiment(problem.process, self.paths, self.seed, self.max_events), problem.quantity
        payoff = payoff_of(asked)
        if payoff.of == "loss":
            losses = experiment.losses(start, asked.t)
            return lambda cell, _: Solution(*statistic_of(losses, cell))
        if payoff.statistic == "best_barrier":
            return lambda *_: _optimal_barrier(experiment, asked, start)
        if payoff.is_sum:
            return _dividends(experiment, asked, start)
        if payoff.of == "arrival":
            floor = -np.inf if payoff.outlives_ruin else None
            outcome = experiment.until_level(asked.u, start, asked.delta, asked.b, floor)
            values = np.exp(outcome.log_weights - asked.delta * outcome.paths["time"]) * outcome.reached
            return lambda _, end: _estimate(values * end[outcome.paths["regime"]], self.paths, 1.0, outcome)
        return _at_ruin(experiment, problem, start)


def _estimate(values: Array, count: int, typical: float, *outcomes: Outcome, bounded: bool = True) -> Solution:
    mean, error = mean_and_error(values, count, typical)
    missing, events = sum(each.missing for each in outcomes), max(each.events for each in outcomes)
    if not events:
        return Solution(mean, error)
    shortfall = missing * (np.abs(values).max(initial=0.0) / typical or 1.0)
    note = f"paths still running after {events} events were cut short; the error estimate includes what they may add"
    too_much = shortfall > 0.1 * abs(mean) + 3 * error or (not bounded and shortfall > 3 * error)
    message = (
        f"max_events: paths cut short may add {shortfall:.1e} to the estimate {mean:.3g}; raise it, or lower paths"
    )
    return Solution(mean, error + shortfall, notes={"truncation": note}).failing(too_much, AccuracyError(message))


def _at_ruin(experiment: Experiment, problem: Problem, start: Array) -> Estimator:
    asked, process = problem.quantity, problem.process
    payoff, delta = payoff_of(asked), discount_of(asked)
    discount = min(getattr(asked, "gamma", getattr(asked, "gamma_star", delta)), getattr(asked, "gamma_star", delta))
    horizon = horizon_of(asked) * (1.0 if payoff.is_cumulative else 1.5)
    horizon = np.inf if "s" in payoff.at_most else horizon
    outcome = experiment.until_ruin(asked.u, start, discount, horizon, getattr(asked, "b", np.inf), needs_low(problem))
    ruins = Ruins(outcome, asked.u)
    weights, regimes, outcomes = ruins.weights(asked), ruins["regime"], [outcome]
    typical = float(weights.max()) if weights.any() else float(np.exp(-experiment.tilt(discount) * asked.u))
    if payoff.of == "recovery" and len(weights):
        floor = -asked.z if payoff.limits_deficit else -np.inf
        eligible = (ruins["claim"] & (ruins["y"] <= asked.z)) if payoff.limits_deficit else np.ones(len(weights), bool)
        after = experiment.until_level(
            np.where(eligible, np.minimum(-ruins["y"], -1e-300), 0.0), regimes, delta, 0.0, floor
        )
        weights = weights * eligible * after.reached * np.exp(after.log_weights - delta * after.paths["time"])
        regimes, outcomes = after.paths["regime"], [outcome, replace(after, missing=after.missing * typical)]
    levels = Levels.of(process)
    floor, ceiling = levels.floor, float(levels.ceilings.max())

    def estimate(cell: Any, end: Array) -> Solution:
        if payoff.statistic == "quantile":
            if not len(weights):
                raise UndefinedError("no simulated path was ruined, so the deficit has no quantile; raise paths")
            return Solution(*ruins.deficit_quantile(cell.probability))
        paid, size = ruins.payoffs(cell, floor, ceiling)
        cut = [replace(each, missing=each.missing * size) for each in outcomes]
        values = weights * end[regimes] * paid
        return _estimate(values, experiment.count, typical * size or TINY, *cut, bounded=payoff.power != "t")

    return estimate


def _dividends(experiment: Experiment, asked: Any, start: Array) -> Estimator:
    order = int(getattr(asked, "order", 1))
    if order == 0:
        return lambda *_: Solution(1.0, 0.0)
    payoff = payoff_of(asked)
    bailouts = payoff.of == "bailouts"
    if payoff.statistic == "mean" and not asked.delta and Levels.of(experiment.process).pays_for_ever(bailouts):
        raise RangeError(FOR_EVER)
    outcome = experiment.dividends(asked.u, start, discount_of(asked), order, bailouts)
    totals = outcome.paths.purses[..., 1].prod(axis=1)
    if payoff.statistic == "cdf":
        return lambda cell, _: _estimate(1.0 * (totals <= cell.x), experiment.count, 1.0, outcome)
    return lambda *_: _estimate(totals, experiment.count, 1.0, outcome, bounded=False)


def _optimal_barrier(experiment: Experiment, asked: Any, start: Array) -> Solution:
    """A coarse scan, then a fine one. The error is half the range that noise cannot tell from the best."""

    def scan(levels: Array, paths: int) -> tuple[Array, float]:
        trials = (
            replace(experiment, process=replace(experiment.process, barrier=level), count=paths) for level in levels
        )
        totals = [each.dividends(asked.u, start, asked.delta, 1).paths.purses[:, 0, 1] for each in trials]
        means, errors = np.transpose([mean_and_error(each, paths, 0.0) for each in totals])
        close = np.flatnonzero(means + 3 * errors >= means.max() - 3 * errors[means.argmax()])
        return levels[[max(close[0] - 1, 0), min(close[-1] + 1, len(levels) - 1)]], float(levels[means.argmax()])

    coarse = level_scan(experiment.process, asked.u, asked.delta, per_octave=2, depth=0.1)
    (low, high), _ = scan(coarse, max(100, experiment.count // 50))
    (low, high), best = scan(np.linspace(low, high, 17), max(100, experiment.count // 4))
    return Solution(best, (high - low) / 2)
