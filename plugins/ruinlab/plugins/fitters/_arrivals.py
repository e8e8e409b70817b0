"""Poisson and Markov-modulated Poisson arrivals, from the number of claims on each day, or in each longer period.

The likelihood is exact for counts: regimes may change within a day, and claims of one day need no order.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ruinlab import ArrivalData, ArrivalFitter, Estimate
from ruinlab.plugins._kernels.exponential import exponential
from ruinlab.plugins._kernels.products import product, with_leak
from ruinlab.plugins.fitters._em import best_climb
from ruinlab.toolkit import TINY, Array, as_generator, stationary_law

# The work grows with the square of a day's count, and thinning a Poisson process keeps its regimes.
_LARGEST_COUNT = 250
_MOST_SWITCHES = 20.0


def _running_products(matrices: Array) -> Array:
    result, span = matrices.copy(), 1
    while span < result.shape[2]:
        joined = product(result[..., :-span], result[..., span:])
        result[..., span:] = joined / joined.sum(axis=(0, 1))
        span *= 2
    return result


def _neighbours(days: Array) -> tuple[Array, Array]:
    """The forward and backward recursions: the law of the regime before each day, and the likelihood after it."""
    scaled, ones = days / days.sum(axis=(0, 1)), np.ones((len(days), 1))
    before = np.hstack([ones, _running_products(scaled).sum(axis=0)[:, :-1]])
    after = np.hstack([_running_products(np.swapaxes(scaled, 0, 1)[..., ::-1]).sum(axis=0)[:, -2::-1], ones])
    return before / before.sum(axis=0), after


def _smooth(by_count: Array, counts: Array) -> tuple[Array, float]:
    """The derivative of the log-likelihood in each count's matrix."""
    days = np.moveaxis(by_count[counts], 0, -1)
    before, after = _neighbours(days)
    pairs = before[:, None] * after[None]
    derivative = np.zeros_like(by_count)
    np.add.at(derivative, counts, np.moveaxis(pairs / (pairs * days).sum(axis=(0, 1)), -1, 0))
    return derivative, float(np.log((before[:, None] * days).sum(axis=(0, 1))).mean())


def _step(counts: Array, table: Array) -> tuple[Array, float]:
    """`table` has the daily switching rates off its diagonal, and the claim rates on it. A day is uniformised."""
    from scipy.special import gammaln

    size, most, pace = len(table), int(counts.max()), min(table.sum(axis=1).max(), 4.0 * _LARGEST_COUNT) * 1.01
    if table.sum(axis=1).max() > pace:
        return table, -np.inf
    claim = np.diagonal(table) / pace
    silent = np.eye(size) + as_generator(table) / pace - np.diag(claim)
    ticks = np.arange(int(max(most, pace) + min(most, pace) / 2 + 8 * np.sqrt(pace) + 15))
    chances = np.exp(ticks * np.log(pace) - pace - gammaln(ticks + 1))
    powers = np.zeros((len(ticks), most + 1, size, size))
    powers[0, 0] = np.eye(size)
    for tick in ticks[1:]:
        powers[tick] = (powers[tick - 1].reshape(-1, size) @ silent).reshape(-1, size, size)
        powers[tick, 1:] += powers[tick - 1, :-1] * claim
    derivative, value = _smooth(np.maximum(np.tensordot(chances, powers, 1), TINY), counts)
    adjoint, by_silent, by_claim = np.zeros_like(derivative), np.zeros((size, size)), np.zeros(size)
    for tick in ticks[:0:-1]:
        adjoint += chances[tick] * derivative
        by_silent += powers[tick - 1].reshape(-1, size).T @ adjoint.reshape(-1, size)
        by_claim += (powers[tick - 1, :-1] * adjoint[1:]).sum(axis=(0, 1))
        later, adjoint = adjoint, (adjoint.reshape(-1, size) @ silent.T).reshape(-1, size, size)
        adjoint[:-1] += later[1:] * claim
    times = np.maximum(np.diagonal(by_silent), TINY)[:, None]
    return np.where(
        np.eye(size) > 0, table * by_claim / times, np.minimum(table * by_silent / times, _MOST_SWITCHES)
    ), value


def _starts(counts: Array, size: int, rng: np.random.Generator) -> list[Array]:
    starts = []
    for window in sorted({min(each, max(1, len(counts) // 4)) for each in (2, 20, 120)}):
        smoothed = np.convolve(counts, np.ones(window) / window, "valid")
        rates = np.quantile(smoothed, np.linspace(0.15, 0.95, size)) + counts.mean() * np.linspace(0.05, 0.2, size)
        rates[-1] = max(rates[-1], counts.max() / 15)
        starts.append(
            np.where(np.eye(size) > 0, rates, rng.uniform(0.8, 1.2, (size, size)) / (2 * window * (size - 1)))
        )
    return starts


class ModulatedPoissonFitter(ArrivalFitter):
    """Poisson arrivals whose rate follows a Markov chain of regimes, by EM. One regime is the Poisson process."""

    fitter = "modulated_poisson"
    has_order = True

    def fit(self, data: ArrivalData, order: int, rng: np.random.Generator, near: Estimate | None = None) -> Estimate:
        from scipy.special import gammaln

        kept = min(1.0, _LARGEST_COUNT / max(data.counts.max(), 1))
        # The same thinning for every order, so that their likelihoods can be compared.
        counts = np.random.default_rng(0).binomial(data.counts, kept) if kept < 1 else data.counts
        mean = max(counts.mean(), TINY)
        if order == 1:
            value = float((counts * np.log(mean) - mean - gammaln(counts + 1)).sum())
            return Estimate({"rates": [float(data.counts.mean() / data.period)], "switching": [[0.0]]}, value, 1)
        starts = _starts(counts, order, rng)
        if near is not None:
            starts = [
                (np.array(near.description["switching"]) + kept * np.diag(near.description["rates"])) * data.period
            ]
        found = best_climb(partial(_step, counts), starts, 100, 1e-7)
        ranked = np.argsort(np.diagonal(found.parameters))
        table = np.maximum(found.parameters[np.ix_(ranked, ranked)], 1e-12) / data.period
        rates = np.diagonal(table) * data.counts.mean() / mean
        description = {"rates": rates.tolist(), "switching": (table * (1 - np.eye(order))).tolist()}
        return Estimate(description, found.value * len(counts), order**2, found.converged)

    def model(self, estimate: Estimate, size: dict[str, Any], reported: float) -> dict[str, Any]:
        rates = [rate / reported for rate in estimate.description["rates"]]
        if len(rates) == 1:
            return {"kind": "cramer_lundberg", "rate": rates[0], "size": size}
        return {
            "kind": "markov_modulated",
            "switching": estimate.description["switching"],
            "rates": rates,
            "sizes": [size] * len(rates),
        }

    def regime_shares(self, estimate: Estimate, data: ArrivalData) -> Array:
        """As if the regime changed only between periods."""
        rates, switching = (np.array(estimate.description[each]) * data.period for each in ("rates", "switching"))
        logs = data.counts * np.log(rates)[:, None] - rates[:, None]
        chances = np.maximum(np.exp(logs - logs.max(axis=0)), 1e-100)
        days = chances[:, None] * exponential(with_leak(as_generator(switching)), 1.0)[..., None]
        before, after = _neighbours(days)
        shares = before * (days * after[None]).sum(axis=1)
        return np.asarray(shares / shares.sum(axis=0))

    def simulate(self, estimate: Estimate, like: ArrivalData, rng: np.random.Generator) -> ArrivalData:
        rates, switching = (np.array(estimate.description[each]) * like.period for each in ("rates", "switching"))
        regime, times, expected = rng.choice(len(rates), p=stationary_law(switching)), [0.0], [0.0]
        while times[-1] < len(like.counts):
            leaving = switching[regime].sum()
            stay = rng.exponential(1 / leaving) if leaving else len(like.counts)
            times.append(times[-1] + stay)
            expected.append(expected[-1] + stay * rates[regime])
            regime = rng.choice(len(rates), p=switching[regime] / leaving) if leaving else regime
        return ArrivalData(
            rng.poisson(np.diff(np.interp(np.arange(len(like.counts) + 1), times, expected))), like.period
        )
