"""The compiled path simulator. It moves from event to event, with exact Brownian bridges between them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ruinlab.plugins._kernels.jit import helper, kernel
from ruinlab.plugins._simulation.state import CREPT, EXPIRED, PATIENCE, REACHED, RUINED, RUNNING, TICKS
from ruinlab.toolkit import Array

# A step is cut so that the farther of two boundaries is this many standard deviations away: a chance of 1e-10.
_SAFE_DEVIATIONS = 6.5


@helper
def _inverse_gaussian(rng: np.random.Generator, mean: float, shape: float) -> float:
    spread = mean * rng.standard_normal() ** 2 / (2 * shape)
    factor = 1 + spread + math.sqrt(spread) * math.sqrt(spread + 2)
    return mean / factor if rng.random() * (1 + factor) < factor else mean * factor


@helper
def _passage_share(rng: np.random.Generator, start: float, end: float, variance: float) -> float:
    """The share of a step at which a bridge first meets a level, given that it does and both distances to it."""
    if start * start <= 1e-280 * variance:
        return 0.0
    return 1 - 1 / (1 + _inverse_gaussian(rng, start / max(end, 1e-12 * start), start * start / variance))


@helper
def _pay(purse: Array, amount: float) -> None:
    for clock in range(len(purse)):
        purse[clock, 1] += purse[clock, 0] * amount


@helper
def _diffuse(
    rng: np.random.Generator, path: Any, rules: Any, purse: Array, drift: float, sigma: float, span: float
) -> float:
    """Move for at most `span`, and return the time taken."""
    x, top = path.surplus, min(rules.target, rules.barrier)
    if x <= rules.floor:
        path.fate = CREPT
        return 0.0
    far, noise = max(x - rules.floor, top - x), _SAFE_DEVIATIONS * sigma
    if far < np.inf:
        span = min(span, (2 * far / (noise + math.sqrt(noise**2 + 4 * abs(drift) * far))) ** 2)
    variance = sigma * sigma * span
    end = x + drift * span + math.sqrt(variance) * rng.standard_normal()
    reach = math.sqrt((end - x) ** 2 + 2 * variance * rng.standard_exponential())
    if top - x < x - rules.floor:
        high = (x + end + reach) / 2
        if high >= top and rules.target <= rules.barrier:
            span, end, path.fate = span * _passage_share(rng, top - x, abs(top - end), variance), top, REACHED
        elif high > top:
            _pay(purse, high - top)
            path.gain += high - top
            end -= high - top
    else:
        low = (x + end - reach) / 2
        if low <= rules.floor:
            share = _passage_share(rng, x - rules.floor, abs(end - rules.floor), variance)
            span, end, path.fate = span * share, rules.floor, CREPT
        elif rules.follow_low and low < path.low:
            fall, rise = x - low, end - low
            from_start = rng.random() * (fall + rise) < rise
            share = (
                _passage_share(rng, fall, rise, variance)
                if from_start
                else 1 - _passage_share(rng, rise, fall, variance)
            )
            path.low, path.low_time = low, path.time + span * share
    path.gain += end - x
    path.surplus = end
    return span


@helper
def _drift(path: Any, rules: Any, purse: Array, premium: float, span: float) -> float:
    """Move for at most `span`, and return the time taken."""
    x, top = path.surplus, min(rules.target, rules.barrier)
    if x < 0 and rules.debit_rate > 0:
        height = x + premium / rules.debit_rate
        repaid = math.log1p(-x / height) / rules.debit_rate
        path.surplus = 0.0 if repaid <= span else min(0.0, x + height * math.expm1(rules.debit_rate * span))
        span = min(span, repaid)
        path.fate = REACHED if path.surplus >= rules.target else RUNNING
        return span
    end = x + premium * span
    if premium < 0 and end < rules.floor:
        span, end, path.fate = (rules.floor - x) / premium, rules.floor, CREPT
    elif premium > 0 and end >= top and rules.target <= rules.barrier:
        span, end, path.fate = (top - x) / premium, top, REACHED
    elif end > top:
        _pay(purse, end - top)
        end = top
    path.gain += premium * span
    path.surplus = end
    if end < path.low:
        path.low, path.low_time = end, path.time + span
    return span


@helper
def _jump(path: Any, rules: Any, purse: Array, amount: float) -> None:
    path.before = path.surplus
    path.surplus += amount
    if path.surplus < rules.floor or (rules.debit_rate > 0 and path.surplus == rules.floor):
        path.fate = RUINED
    elif min(path.surplus, rules.barrier) >= rules.target:
        path.fate = REACHED
    elif path.surplus > rules.barrier:
        _pay(purse, path.surplus - rules.barrier)
        path.surplus = rules.barrier
    elif path.surplus < path.low:
        path.low, path.low_time = path.surplus, path.time


@kernel
def run_paths(
    rng: np.random.Generator,
    paths: Array,
    first: int,
    purses: Array,
    all_rules: Array,
    motion: Array,
    thresholds: Array,
    outcomes: Array,
    pools: Array,
    used: Array,
) -> int:
    """Run paths from `first` on, and return where a pool of sizes ran out, or the number of paths.

    `motion[i]` is regime i's drift and volatility; `thresholds[i]` the running sums of its event rates; `outcomes[i]`
    each event's next regime and pool (-1 for no jump); `pools[s, k]` a signed jump, and the jump that its likelihood
    ratio counts; `purses[p, c]` a discount clock's weight and the dividends that it has collected.
    """
    rules = all_rules[0]
    ticking = purses.shape[1] * TICKS * rules.discount
    for index in range(first, len(paths)):
        path, purse = paths[index], purses[index]
        while path.fate == RUNNING and path.events < rules.most_events:
            regime = path.regime
            rate = thresholds[regime, -1] + ticking
            wait = rng.standard_exponential() / rate if rate > 0 else np.inf
            span = min(wait, path.horizon - path.time, 1e100)
            if motion[regime, 1] > 0:
                taken = _diffuse(rng, path, rules, purse, motion[regime, 0], motion[regime, 1], span)
            else:
                taken = _drift(path, rules, purse, motion[regime, 0], span)
            path.time += taken
            path.events += 1
            if path.fate != RUNNING or taken < span:
                continue
            if span < wait:
                path.fate = EXPIRED
                continue
            pick = rng.random() * rate
            if pick >= thresholds[regime, -1]:
                clock = int(rng.random() * len(purse))
                if path.time * rules.discount < PATIENCE:
                    purse[clock, 0] *= 1 - 1 / TICKS
                elif rng.random() * TICKS < 1:
                    purse[clock, 0] = 0.0
                    alive = 0.0
                    for other in range(len(purse)):
                        alive += purse[other, 0]
                    path.fate = RUNNING if alive > 0 else EXPIRED
                continue
            event = 0
            while pick >= thresholds[regime, event]:
                event += 1
            path.regime, pool = outcomes[regime, event, 0], outcomes[regime, event, 1]
            if pool >= 0:
                _jump(path, rules, purse, pools[pool, used[pool], 0])
                path.gain += pools[pool, used[pool], 1]
                used[pool] += 1
                if used[pool] == pools.shape[1]:
                    return index
    return len(paths)
