"""Patterns in claims that no fitted model has, and that would pass for a regime or a tail."""

from __future__ import annotations

import math
import warnings

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._base.errors import RuinlabWarning
from ruinlab._interfaces.fitter import ArrivalData, SizeData
from ruinlab.pipelines._fitting.claims import Claims

_CLEAR = 3.5


def _slope(time: Array, values: Array) -> tuple[float, float]:
    """By least squares, and in standard errors."""
    time, values = time - time.mean(), values - values.mean()
    if len(time) < 4 or not time.any():
        return 0.0, 0.0
    slope = float(time @ values / (time @ time))
    variance = np.sum((values - slope * time) ** 2) / (len(time) - 2) / (time @ time)
    return slope, abs(slope) / math.sqrt(max(variance, 1e-300))


def warn_of_trend_in_amounts(claims: Claims) -> None:
    if claims.arrivals is None or claims.periods is None:
        return
    time = claims.periods * claims.arrivals.period
    slope, clearness = _slope(time, np.log(claims.sizes.amounts))
    if clearness > _CLEAR and abs(slope) * np.ptp(time) > 0.15:
        message = (
            f"the amounts change by about {math.expm1(slope):+.1%} a year, which the fit takes for a wider law; "
            f"bring them to the last date with inflation= (--inflation {math.expm1(slope):.3f})"
        )
        warnings.warn(message, RuinlabWarning, stacklevel=3)


def has_trend_in_counts(arrivals: ArrivalData, quietly: bool = False) -> bool:
    """Judged on about ten blocks, against their own scatter, so that storms and seasons do not count. It warns."""
    years = len(arrivals.counts) * arrivals.period
    per_year = round(1 / arrivals.period)
    length = per_year * max(1, int(years / 12)) if years >= 4 else max(1, len(arrivals.counts) // 8)
    blocks = arrivals.counts[: len(arrivals.counts) // length * length].reshape(-1, length).sum(axis=1)
    slope, clearness = _slope(np.arange(len(blocks)) * length * arrivals.period, np.log(blocks + 0.5))
    chance = abs(slope) * years * math.sqrt(arrivals.counts.sum() / 12)
    if not (min(clearness, chance) > _CLEAR and abs(slope) * years > 0.25):
        return False
    if quietly:
        return True
    message = (
        f"the number of claims changes by about {math.expm1(slope):+.1%} a year. The model has the mean rate, and "
        "no such trend; give the size of the book with exposure= (--exposure FILE), or take next year's "
        "rate with next_year=True (--next-year)"
    )
    warnings.warn(message, RuinlabWarning, stacklevel=4)
    return True


def warn_of_a_limit(sizes: SizeData) -> None:
    on_top = int(np.count_nonzero((sizes.amounts == sizes.amounts.max()) & sizes.exact))
    second = int(np.count_nonzero(sizes.amounts == sizes.amounts[sizes.amounts < sizes.amounts.max()].max()))
    if on_top >= max(3, 3 * second) or (on_top >= max(5, 0.02 * len(sizes.amounts)) and on_top > 2 * second):
        message = (
            f"{on_top:,} claims sit on the largest amount, {sizes.amounts.max():g}. If that is a policy limit, the "
            "fitted tail is too light; say so with limit= (--limit) or censored= (--censored)"
        )
        warnings.warn(message, RuinlabWarning, stacklevel=3)


def warn_of_a_threshold(sizes: SizeData) -> None:
    """Claims that were all reported thin out towards the smallest. Those cut off below are densest there."""
    least, tenth, below, median = np.quantile(sizes.amounts, [0, 0.1, 0.4, 0.5])
    if (
        not sizes.threshold
        and len(sizes.amounts) >= 100
        and least > median / 4
        and tenth - least < 0.8 * (median - below)
    ):
        level = float(f"{least:.2g}") if float(f"{least:.2g}") <= least else least
        message = (
            f"the amounts start abruptly at {level:g}, which looks like a reporting threshold. To model just these "
            f"claims, give threshold= and reported_only=True (--threshold {level:g} --reported-only); with the "
            "threshold alone, the smaller claims are guessed too"
        )
        warnings.warn(message, RuinlabWarning, stacklevel=3)
