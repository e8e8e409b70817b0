"""The best strategy for one model, as layers of dividends."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ruinlab import RiskModel, SurplusProcess
from ruinlab.plugins._strategy.bands import best_bands, has_bands_solution
from ruinlab.plugins._strategy.barriers import Barriers, best_barrier
from ruinlab.plugins.models import DividendBarrier, DividendLayers

_CELLS = 2**15
# A band that adds less than this share of the value is left out.
_SLIGHT_GAIN = 1e-8
# Barriers by regime pass if they miss the optimality equation by no more than this share.
_PASSING = 1e-5


@dataclass(frozen=True)
class Strategy:
    """No strategy is worth more than 1 + `shortfall` times as much as this `model`, as far as was seen."""

    model: DividendLayers
    shortfall: float

    @property
    def doubt(self) -> str | None:
        if self.shortfall <= _PASSING:
            return None
        return (
            f"the best barriers by regime miss the optimality equation by {self.shortfall:.2g} of the value, so a "
            "strategy with more bands does better"
        )


def without_dividends(model: RiskModel) -> RiskModel:
    while isinstance(model, DividendBarrier | DividendLayers):
        model = model.base
    return model


def why_no_strategy(model: RiskModel) -> str | None:
    process = without_dividends(model).process()
    if process is None:
        return f"a strategy pays at any moment by the surplus alone, which this {model.kind} does not have"
    if not process.is_free:
        return (
            "the best strategy is found for a surplus without interest, grace or bailouts; optimize a dividend_barrier"
        )
    if any(np.any(np.isinf(each.size.mean_size())) for each in process.injections):
        return "the injections have no finite mean, and so neither have the dividends"
    return None


def best_strategy(model: RiskModel, delta: float) -> Strategy:
    """The model's own dividends are left out."""
    model = without_dividends(model)
    process = model.process()
    assert process is not None
    return (_bands if has_bands_solution(process) else _barriers)(model, process.lifted(1), delta)


def _bands(model: RiskModel, process: SurplusProcess, delta: float) -> Strategy:
    found = best_bands(process, delta, _CELLS)
    worth = float(np.interp(found.waits[-1].upper, found.nodes, found.values))
    waits = [each for each in found.waits if each.gain > _SLIGHT_GAIN * worth]
    levels = [float(level) for each in waits for level in each[:2]][1:]
    if len(levels) == 1 and levels[0] and not any(len(each.size.atoms()[0]) for each in process.claims):
        # The engines place a single barrier better than the cells do, which are wide beside a large book's claims.
        levels = [best_barrier(model, delta, levels[0] / 2)]
    rates = [np.inf, 0.0] * len(waits)
    dropped = sum(each.gain for each in found.waits if each not in waits)
    return Strategy(DividendLayers(base=model, levels=levels, rates=rates[:-1]), dropped and dropped / worth)


def _barriers(model: RiskModel, process: SurplusProcess, delta: float) -> Strategy:
    search = Barriers(model, process, delta)
    levels = search.climbed()
    if (shortfall := search.shortfall(levels)) > _PASSING and (other := search.rescanned(levels)) is not levels:
        levels, shortfall = other, search.shortfall(other)
    steps = np.unique(levels)
    rates = np.where(steps[:, None] >= levels, np.inf, 0.0)
    return Strategy(DividendLayers(base=model, levels=steps.tolist(), rates=rates.tolist()), shortfall)
