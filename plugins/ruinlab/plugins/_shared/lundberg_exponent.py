"""The adjustment coefficient of one model with any light-tailed laws, from its matrix cumulant."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ruinlab import AccuracyError, Jumps, SurplusProcess, UndefinedError
from ruinlab.toolkit import TINY, Array, money_scale, visited

NO_COEFFICIENT = "there is no adjustment coefficient, since "


def active(streams: Sequence[Jumps]) -> list[Jumps]:
    return [each for each in streams if each.rates.any()]


def cumulant(process: SurplusProcess, rate: float, excesses: Sequence[float]) -> Array:
    """F with E[exp(-rate * gain by time t)] = exp(F t). `excesses` has E[exp(-rate * jump)] - 1 by stream."""
    drifts = rate * (rate * process.volatility[:, 0] ** 2 / 2 - process.premium[:, 0])
    jumps = (
        np.outer(each.rates, each.to) * excess for each, excess in zip(active(process.streams), excesses, strict=True)
    )
    return np.asarray(sum(jumps, process.regime_generator[..., 0] + np.diag(drifts)))


def lundberg_exponent(process: SurplusProcess, delta: float = 0.0, start: Array | None = None) -> float:
    """The rate R > 0 at which the largest eigenvalue of the cumulant is `delta`, over the regimes ever visited."""
    from scipy.optimize import brentq

    used = visited(process.initial[:, 0] if start is None else start, process.regime_generator[..., 0])
    claims = [each for each in process.claims if each.rates[used].any()]
    if heavy := next((each.size for each in claims if each.size.tail_rate() == 0), None):
        raise UndefinedError(
            f"{NO_COEFFICIENT}the {heavy.law} claims have a heavy tail; ask for ruin_probability instead"
        )
    if delta == 0 and process.drift <= 0:
        raise UndefinedError(f"{NO_COEFFICIENT}the model makes no profit in the long run; raise the premium")
    signs = [1] * len(active(process.claims)) + [-1] * len(active(process.injections))

    def excess(rate: float) -> float:
        streams = zip(signs, active(process.streams), strict=True)
        moments = [
            sign * rate * each.size.tail_transform(sign * rate) if each.rates[used].any() else 0.0
            for sign, each in streams
        ]
        if not np.isfinite(moments).all():
            return np.inf
        return float(np.linalg.eigvals(cumulant(process, rate, moments)[np.ix_(used, used)]).real.max() - delta) / rate

    limit = min((float(each.size.tail_rate()) for each in claims), default=np.inf)
    low, high = 0.0, min(1 / money_scale(process).item(), limit / 2)
    for _ in range(200):
        if (found := excess(high)) == np.inf:
            limit, high = high, (low + high) / 2
        elif found > 0:
            break
        else:
            low, high = high, min(2 * high, (high + limit) / 2)
        if high - low <= 1e-15 * high:
            break
    if not 0 < found < np.inf:
        raise UndefinedError(
            f"{NO_COEFFICIENT}Lundberg's equation has no root where the claims' exponential moment is finite"
        )
    while low == 0 and high > 0 and excess(high / 4) > 0 and high > 1e-13 / money_scale(process).item():
        high /= 4
    try:
        return float(brentq(excess, low or high / 4, high, xtol=TINY, rtol=1e-14))
    except ValueError:
        raise AccuracyError("the adjustment coefficient is too close to 0 to be told from rounding") from None
