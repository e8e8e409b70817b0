"""Choosing a size law. Likelihood favours the many small claims, whereas ruin comes from the few large ones.

So each law must first pass a test of its tail, and must not need much less capital than the claims themselves do.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ruinlab._base.errors import AccuracyError, InputError
from ruinlab._interfaces.fitter import SizeData, SizeFitter
from ruinlab._interfaces.law import SizeLaw, load_law
from ruinlab._interfaces.tails import Tail, tails_of
from ruinlab.pipelines._fitting.trials import Trial, fitter_named, trials

RIVALS = ("gamma", "lognormal", "weibull", "pareto", "phase_type", "spliced")
_MOST_PHASES = 4
# The 1% point of chi-squared with three degrees of freedom, and the 10% point of the normal law.
_REJECTED, _HEAVY = 11.3, 1.28
ENOUGH = 0.9


def rival_trials(data: SizeData, seed: int) -> list[Trial]:
    """Those that cannot be fitted to these claims are left out."""
    found, tails = [], tails_of(data)
    for name in RIVALS:
        with suppress(InputError, AccuracyError):
            found += trials(fitter_named("law", name, SizeFitter), data, None, _MOST_PHASES, seed)
    return [replace(each, tail_misfit=tail_misfit(load_law(each.estimate.description), data, tails)) for each in found]


def tail_misfit(law: SizeLaw, data: SizeData, tails: list[Tail]) -> float:
    """The worst misfit on the top 20 to 500 claims, in units of its limit.

    A light tail can bend to any sample, and still falls away beyond it. So it also fails where the top 50 claims or
    so have a clearly positive shape.
    """
    worst = max((each.misfit(law, data) for each in tails[:8]), default=0.0) / _REJECTED
    if tails and law.phases() is not None:
        top = tails[min(2, len(tails) - 1)]
        worst = max(worst, top.shape * math.sqrt(len(top.claims.amounts)) / _HEAVY)
    return float(np.nan_to_num(worst, nan=np.inf, posinf=np.inf))


def chosen(trials: list[Trial], capital: Callable[[Trial], float], needed: float) -> Trial:
    """The likeliest law that passes; failing that, the nearest to passing of those that need enough capital."""
    ranked = sorted(trials, key=lambda each: (max(each.tail_misfit, 1), np.nan_to_num(each.bic, nan=np.inf)))
    priced = [each for each in ranked if np.isfinite(capital(each))]
    if not priced or (ranked[0] is not priced[0] and priced[0].tail_misfit > 1):
        return ranked[0]
    # If no tail passes, how badly each fails says little, and too little capital is the worse fault.
    allowed = 2 if priced[0].tail_misfit <= 1 else np.inf
    enough = (each for each in priced if not capital(each) < ENOUGH * needed and each.tail_misfit <= allowed)
    return next(enough, priced[0])
