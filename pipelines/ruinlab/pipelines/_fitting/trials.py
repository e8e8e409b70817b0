"""Running one fitter: over its orders, and on claims that it cannot take as they are."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ruinlab._base.errors import InputError, unknown
from ruinlab._base.progress import pulse
from ruinlab._discovery.registry import registry
from ruinlab._interfaces.fitter import ArrivalData, Estimate, SizeData, SizeFitter
from ruinlab._interfaces.law import load_law
from ruinlab._interfaces.tails import log_likelihood

_FILL_INS, _MOST_ROUNDS = 24, 60


@dataclass(frozen=True)
class Trial:
    """One order that was fitted. The order is the number of phases or of regimes."""

    fitter: str
    order: int
    estimate: Estimate
    bic: float
    # For a size law in a choice among several: how badly it misses the largest claims. 1 is the limit.
    tail_misfit: float = float("nan")
    # What was taken off each amount before the fit.
    shift: float = 0.0

    @property
    def label(self) -> str:
        law = self.estimate.description
        if self.fitter == "spliced":
            return f"spliced at {law['threshold'] + self.shift:.4g}, shape {law['tail']['shape']:.2f}"
        return self.fitter + f" {self.order}" * (self.order > 1)

    @property
    def log_likelihood(self) -> float:
        return self.estimate.log_likelihood


def fitter_named(field: str, name: str, base: type) -> Any:
    known = {
        each: entry.component
        for each, entry in registry().entries("fitter").items()
        if issubclass(entry.component, base)
    }
    if name not in known:
        raise InputError(field, unknown("fitter", name, known))
    return known[name]()


def fit_sizes(
    fitter: SizeFitter, data: SizeData, order: int, rng: np.random.Generator, near: Estimate | None = None
) -> Estimate:
    """For a fitter that knows no censoring, each censored claim is spread over the current law's sizes above it."""
    if fitter.takes_censored or data.exact.all():
        return fitter.fit(data, order, rng, near)
    exact, cut = data.take(data.exact), data.take(~data.exact)
    limits, which = np.unique(cut.amounts, return_inverse=True)
    # Gauss-Laguerre nodes for the cumulative hazard beyond the limit.
    hazards, shares = np.polynomial.laguerre.laggauss(_FILL_INS)
    hazards, shares = hazards[shares > 1e-9, None], shares[shares > 1e-9, None]
    estimate, best = fitter.fit(replace(data, censored=None), order, rng, near), -np.inf
    for _ in range(_MOST_ROUNDS):
        law = load_law(estimate.description)
        previous, best = best, log_likelihood(data, law)
        if abs(best - previous) < 1e-7:
            return replace(estimate, log_likelihood=best)
        amounts = np.append(
            exact.amounts, np.maximum(law.inverse_survival(law.survival(limits) * np.exp(-hazards)), limits)
        )
        weights = np.append(exact.weights, shares * np.bincount(which, cut.weights))
        filled = SizeData(amounts, weights, data.threshold).take(np.argsort(amounts, kind="stable"))
        estimate = fitter.fit(filled, order, rng, estimate)
    return replace(estimate, log_likelihood=log_likelihood(data, load_law(estimate.description)), converged=False)


def trials(fitter: Any, data: SizeData | ArrivalData, order: int | None, most: int, seed: int) -> list[Trial]:
    """The order asked for, or each up to `most` until the BIC stops improving."""
    found: list[Trial] = []
    for each in [order or 1] if order or not fitter.has_order else range(1, most + 1):
        pulse(f"fitting {fitter.fitter}" + f" of order {each}" * fitter.has_order)
        rng = np.random.default_rng([seed, each])
        if isinstance(data, SizeData):
            estimate, observations, patience = fit_sizes(fitter, data, each, rng), data.weights.sum(), 2
        else:
            estimate, observations, patience = fitter.fit(data, each, rng), len(data.counts), 1
        bic = estimate.parameters * math.log(observations) - 2 * estimate.log_likelihood
        found.append(Trial(fitter.fitter, each, estimate, bic))
        if each >= likeliest(found).order + patience:
            break
    return found


def likeliest(trials: Iterable[Trial]) -> Trial:
    return min(trials, key=lambda each: np.nan_to_num(each.bic, nan=np.inf))
