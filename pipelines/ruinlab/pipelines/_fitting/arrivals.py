"""The arrivals of a book: first the calendar and the years are taken out, and only what is left may be regimes.

They are taken out by a change of time, in which each period lasts as long as the claims that it expects.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._interfaces.fitter import ArrivalData, ArrivalFitter
from ruinlab._reading.loading import load_model
from ruinlab.pipelines._fitting.periods import DAYS_A_YEAR
from ruinlab.pipelines._fitting.trials import Trial, likeliest, trials
from ruinlab.pipelines._fitting.years import Years

_REGIMES_TRIED = 4
# A pattern counts if chance alone would give one so clear less often than this.
_RARE = 1e-3
# A busy regime that lasts less than this many days is a batch of entries, and no storm.
_SHORTEST_STORM = 1.5


@dataclass(frozen=True)
class Arrivals:
    """The `trials` on these `counts`, the one `chosen`, the `patterns` taken out, and any `season` by month."""

    counts: ArrivalData
    trials: list[Trial]
    chosen: Trial
    patterns: tuple[str, ...] = ()
    season: tuple[float, ...] = ()


def _pattern(counts: Array, expected: Array, label: Array, cycle: Array) -> Array | None:
    """A factor for each `label`, if the labels differ by more than each does between cycles: an F test of the rates."""
    from scipy.special import fdtrc

    cells, which = np.unique(cycle * (label.max() + 1) + label, return_inverse=True)
    seen, due, labels = np.bincount(which, counts), np.bincount(which, expected), cells % (label.max() + 1)
    seen, due, labels = (each[due > 1e-6] for each in (seen, due, labels))
    sums = np.bincount(labels, due, label.max() + 1)
    factors, kinds = np.bincount(labels, seen, len(sums)) / np.maximum(sums, 1e-9), np.count_nonzero(sums)
    if kinds < 2 or len(seen) < 2.9 * kinds:
        return None
    between = sums @ (factors - seen.sum() / due.sum()) ** 2 / (kinds - 1)
    within = max(due @ (seen / due - factors[labels]) ** 2 / (len(seen) - kinds), 1.0)
    return factors if fdtrc(kinds - 1, len(seen) - kinds, between / within) < _RARE else None


def _calendar(data: ArrivalData, starts: Array, level: Array) -> tuple[Array, dict[str, Array]]:
    """The weight of each period, and the patterns by name."""
    days, months, years = (starts.astype(f"datetime64[{unit}]") for unit in "DMY")
    day, month = (days - months).astype(int), months.astype(int) % 12
    kinds = {"the season": (month, years.astype(int))} if data.period < 1 else {}
    if data.period * DAYS_A_YEAR < 1.5:
        kinds = {
            "weekdays": (days.astype(int) % 7, days.astype(int) // 7),
            "days of the month": (day, months.astype(int)),
        } | kinds
        kinds["holidays"] = 31 * month + day, years.astype(int)
    weights, found = np.ones(len(starts)), {}
    for name, (label, cycle) in kinds.items():
        if (factors := _pattern(data.counts, level * weights, label, cycle - cycle.min())) is not None:
            weights, found[name] = weights * factors[label], factors
    return weights, found


def _in_even_time(data: ArrivalData, weights: Array, seed: int) -> ArrivalData:
    if not np.ptp(weights):
        return data
    edges = np.append(0, np.cumsum(weights)) * len(weights) / weights.sum()
    period = np.arange(len(weights)).repeat(data.counts)
    times = edges[period] + np.diff(edges)[period] * np.random.default_rng(seed).random(len(period))
    return replace(data, counts=np.bincount(np.minimum(times.astype(int), len(weights) - 1), minlength=len(weights)))


def regime_variance(model: dict[str, Any]) -> float:
    """The squared cv of the mean rate over one year that the regimes of a model give."""
    from scipy.linalg import expm

    process = load_model(model).process()
    if process is None or process.regime_count == 1:
        return 0.0
    law, rates = process.stationary, sum(each.rates for each in process.claims)
    gaps, count = rates / (law @ rates) - 1, process.regime_count
    # Its corner is the double integral of exp(Q s) over the year.
    block = np.eye(3 * count, k=count)
    block[:count, :count] = process.regime_generator
    return float(2 * (law * gaps) @ expm(block)[:count, 2 * count :] @ gaps)


def _model(fitter: ArrivalFitter, trial: Trial) -> dict[str, Any]:
    return fitter.model(trial.estimate, {"law": "exponential", "mean": 1.0}, 1.0) | {"loading": 0.0}


def _is_storm(fitter: ArrivalFitter, trial: Trial) -> bool:
    process = load_model(_model(fitter, trial)).process()
    if process is None or process.regime_count == 1:
        return True
    busiest = np.argmax(sum(each.rates for each in process.claims))
    return bool(-process.regime_generator[busiest, busiest] * _SHORTEST_STORM < DAYS_A_YEAR)


def fit_arrivals(
    fitter: ArrivalFitter, data: ArrivalData, years: Years, regimes: int | None, as_they_are: bool, seed: int
) -> Arrivals:
    """With a number of `regimes`, or if the counts are wanted `as_they_are`, nothing is taken out."""
    assert years.claims.period_starts is not None
    level = np.ones(len(data.counts))
    if years.trend or years.rate_cv():
        level = np.append(years.sums(data.counts) / years.sums(level) + 1e-9, data.counts.mean())[years.of_period]
    weights, patterns = _calendar(data, years.claims.period_starts, level * data.counts.sum() / level.sum())
    season = patterns.get("the season", np.zeros(0))
    months = tuple((season / season.mean()).round(3).tolist()) if len(season) == 12 and season.all() else ()
    if regimes or as_they_are or years.trend or data.period > 0.4:
        found = trials(fitter, data, regimes or (None if as_they_are and not years.trend else 1), _REGIMES_TRIED, seed)
        return Arrivals(data, found, likeliest(found), (), months)

    def best(counts: ArrivalData, order: int | None) -> Arrivals:
        found = trials(fitter, counts, order, _REGIMES_TRIED, seed)
        chosen = likeliest([each for each in found if _is_storm(fitter, each)] or found)
        return Arrivals(counts, found, chosen, tuple(patterns), months)

    within = best(_in_even_time(data, weights * level, seed), None)
    if (
        within.chosen.order == 1
        or not np.ptp(level)
        or years.rate_cv(1.5 * regime_variance(_model(fitter, within.chosen)))
    ):
        return within
    # The storms account for the years, so they are fitted with the years left in.
    return best(_in_even_time(data, weights, seed), None)
