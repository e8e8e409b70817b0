"""Laws with a generalised Pareto tail."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from ruinlab import Estimate, InputError, RuinlabWarning, SizeData, SizeFitter, load_law
from ruinlab.plugins.fitters._likelihood import GammaFitter, LognormalFitter, WeibullFitter
from ruinlab.plugins.fitters._sample import Sample, estimate
from ruinlab.toolkit import Tail, tails_of

_GROUPS = 400
# The 5% point of chi-squared with three degrees of freedom.
_PLAUSIBLE = 7.8
_BODIES = {each.fitter: each for each in (LognormalFitter(), GammaFitter(), WeibullFitter())}


def _above(tail: Tail) -> dict[str, Any]:
    return {"law": "spliced", "threshold": tail.threshold, "tail": tail.excesses, "tail_weight": 1.0}


_LEAST_SHAPE = -1.0


class GeneralizedParetoFitter(SizeFitter):
    """The generalised Pareto law by maximum likelihood. With a threshold it is the law of the excesses over that."""

    fitter = "generalized_pareto"
    takes_censored = True

    def fit(self, data: SizeData, order: int, rng: np.random.Generator, near: Estimate | None = None) -> Estimate:
        tail = Tail.above(data, data.threshold, _LEAST_SHAPE)
        if tail.shape == _LEAST_SHAPE and near is None:
            message = f"the shape stops at {_LEAST_SHAPE}, below which there is no likeliest law; try law='empirical'"
            warnings.warn(message, RuinlabWarning, stacklevel=1)
        return Estimate(_above(tail) if data.threshold else tail.excesses, tail.log_likelihood, 2)


class SplicedFitter(SizeFitter):
    """A lognormal, gamma or Weibull body, and a generalised Pareto tail.

    The threshold is the likeliest of those whose tail also fits each smaller set of the largest claims.
    """

    fitter = "spliced"
    takes_censored = True

    def fit(self, data: SizeData, order: int, rng: np.random.Generator, near: Estimate | None = None) -> Estimate:
        bodies = list(_BODIES) if near is None else [near.description["body"]["law"]]
        fits = (_spliced(data, tail, body) for tail in _candidates(data) for body in bodies)
        return max(fits, key=lambda each: np.nan_to_num(each.log_likelihood, nan=-np.inf))


def _candidates(data: SizeData) -> list[Tail]:
    if data.tail_from is not None:
        sides = (
            np.unique(data.amounts[data.exact & (data.weights > 0) & ((data.amounts < data.tail_from) == each)])
            for each in (True, False)
        )
        if min(map(len, sides)) < 3:
            raise InputError("tail_from", "needs at least three different amounts on either side")
        return [Tail.above(data, data.tail_from)]
    # Deeper in, the many moderate claims would set the shape, and not the large ones.
    most = np.clip(len(data.amounts) / 7, 60, 600) * data.weights.mean()
    tails = [each for each in tails_of(data) if each.count <= most]
    tails = [each for each in tails if len(np.unique(data.amounts[data.amounts < each.threshold])) > 2]
    if not tails:
        raise InputError("law", "a spliced law needs at least 40 claims, with different amounts; fit another law")
    plausible = [
        tail
        for at, tail in enumerate(tails)
        if all(higher.misfit(load_law(_above(tail)), tail.claims) < _PLAUSIBLE for higher in tails[:at])
    ]
    # A tail fitted to a few claims is a last resort. So is one whose mean comes from far beyond all the claims.
    priceable = ([each for each in plausible if each.shape < limit] for limit in (0.85, 1, np.inf))
    return next(filter(None, priceable))[-3:]


def _spliced(data: SizeData, tail: Tail, body: str) -> Estimate:
    below = data.take(data.amounts < tail.threshold)
    fitted, _ = _BODIES[body].maximise(Sample.of(below, _GROUPS), tail.threshold, 1e-4)
    # The body may hold unreported claims too, which count against the weight of the tail.
    at_start, at_end = load_law(fitted).survival(np.array([data.threshold, tail.threshold]))
    weight = tail.count / (tail.count + tail.others * (1 - at_end) / (at_start - at_end))
    description = _above(tail) | {"body": fitted, "tail_weight": float(weight)}
    return estimate(description, data, 6, True)
