"""The compiled path simulator. It moves from event to event, with exact Brownian bridges between them.

Only a diffusion whose rules depend on its level takes time steps, which shrink near the edges of the bands.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ruinlab.plugins._kernels.jit import helper, kernel
from ruinlab.plugins._simulation.state import (
    CAPPED,
    CONSTANT,
    CREPT,
    DIVIDENDS,
    EXPIRED,
    PATIENCE,
    REACHED,
    RUIN_RATE,
    RUINED,
    RUNNING,
    SLOPE,
    TICKS,
)
from ruinlab.toolkit import Array

# A step is cut so that the farther of two boundaries is this many standard deviations away: a chance of 1e-10.
_SAFE_DEVIATIONS = 6.5
_FINE = 0.02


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
def _pay(purse: Array, rules: Any, dividends: float, bailouts: float) -> None:
    amount = bailouts if rules.counts_bailouts else dividends
    for clock in range(len(purse)):
        purse[clock, 1] += purse[clock, 0] * amount


@helper
def _band(edges: Array, x: float) -> int:
    band = 0
    while band < len(edges) and x >= edges[band]:
        band += 1
    return band


@helper
def _diffusion_step(edges: Array, table: Array, x: float, sigma: float, near_zero: float) -> float:
    """How long the rules at x may stand for those along the way: exactly so if they are the same everywhere."""
    own, span = table[_band(edges, x)], np.inf
    drift = abs(own[CONSTANT] + own[SLOPE] * x)
    if own[SLOPE] != 0:
        span = _FINE / abs(own[SLOPE])
    for at in range(len(edges)):
        lower, upper = table[at], table[at + 1]
        slopes, rates = upper[SLOPE] - lower[SLOPE], upper[RUIN_RATE] - lower[RUIN_RATE]
        bend = max(
            abs(upper[CONSTANT] - lower[CONSTANT] + slopes * edges[at]), abs(upper[DIVIDENDS] - lower[DIVIDENDS])
        )
        shortest = near_zero if edges[at] == 0 else np.inf
        if bend > 0:
            shortest = min(shortest, (2 * _FINE * sigma / max(bend, drift)) ** 2)
        if slopes != 0 or rates != 0:
            shortest = min(shortest, _FINE / 10 / max(abs(slopes), abs(rates)))
        span = min(span, max(shortest, _time_to_cover(abs(x - edges[at]), drift, 4 * sigma)))
    return span


@helper
def _time_to_cover(distance: float, drift: float, noise: float) -> float:
    return (2 * distance / (noise + math.sqrt(noise**2 + 4 * drift * distance))) ** 2


@helper
def _diffuse(
    rng: np.random.Generator, path: Any, rules: Any, purse: Array, own: Array, sigma: float, span: float
) -> float:
    """Move for at most `span` by the rules `own` of one band, and return the time taken."""
    x, top = path.surplus, min(rules.target, rules.barrier)
    if x <= rules.floor and not rules.bailout:
        path.fate = CREPT
        return 0.0
    bottom = max(rules.floor, rules.ledge)
    drift, far = own[CONSTANT] + own[SLOPE] * x, max(x - bottom, top - x)
    if far < np.inf:
        span = min(span, _time_to_cover(far, abs(drift), _SAFE_DEVIATIONS * sigma))
    variance, growth = sigma * sigma * span, 1 + own[SLOPE] * span / 2 * (1 + own[SLOPE] * span / 3)
    end = x + growth * (drift * span + math.sqrt(variance) * rng.standard_normal())
    reach = math.sqrt((end - x) ** 2 + 2 * variance * rng.standard_exponential())
    high, low = (x + end + reach) / 2, (x + end - reach) / 2
    if high >= 0:
        path.deadline = np.inf
    if top - x < x - bottom:
        if high >= top and rules.target <= rules.barrier:
            span, end, path.fate = span * _passage_share(rng, top - x, abs(top - end), variance), top, REACHED
        elif high > top:
            _pay(purse, rules, high - top, 0.0)
            path.gain += high - top
            end -= high - top
    elif low <= rules.ledge:
        span, end = span * _passage_share(rng, x - bottom, abs(end - bottom), variance), bottom
    elif low <= rules.floor and rules.bailout:
        _pay(purse, rules, 0.0, rules.floor - low)
        end += rules.floor - low
    elif low <= rules.floor:
        share = _passage_share(rng, x - rules.floor, abs(end - rules.floor), variance)
        span, end, path.fate = span * share, rules.floor, CREPT
    elif rules.follow_low and low < path.low:
        fall, rise = x - low, end - low
        from_start = rng.random() * (fall + rise) < rise
        share = (
            _passage_share(rng, fall, rise, variance) if from_start else 1 - _passage_share(rng, rise, fall, variance)
        )
        path.low, path.low_time = low, path.time + span * share
    _pay(purse, rules, own[DIVIDENDS] * span, 0.0)
    path.gain += end - x
    path.surplus = end
    return span


@helper
def _drift(path: Any, rules: Any, purse: Array, edges: Array, table: Array, span: float) -> float:
    """Move for at most `span`, or to the next edge, and return the time taken. The surplus may stick where it is."""
    x, above = path.surplus, _band(edges, path.surplus)
    below = above - 1 if above > 0 and x == edges[above - 1] else above
    up, down = table[above, CONSTANT] + table[above, SLOPE] * x, table[below, CONSTANT] + table[below, SLOPE] * x
    if up > 0 and x < rules.barrier:
        band, speed = above, up
        goal = min(edges[above] if above < len(edges) else np.inf, rules.barrier, rules.target)
    elif down < 0 and x > rules.floor:
        band, speed = below, down
        goal = max(edges[below - 1] if below > 0 else -np.inf, rules.floor)
    elif down < 0 and not rules.bailout:
        path.fate = CREPT
        return 0.0
    else:
        share = min(max(down, 0.0) / (down - up), 1.0) if down > up else 1.0
        paid = max(down, 0.0) if x >= rules.barrier else share * (table[above, DIVIDENDS] - table[below, DIVIDENDS])
        _pay(purse, rules, (table[below, DIVIDENDS] + paid) * span, max(-down, 0.0) * span)
        path.gain += down * span
        return span
    slope, needed = table[band, SLOPE], (goal - x) / speed
    if slope != 0:
        needed = math.log1p(slope * needed) / slope if slope * needed > -1 else np.inf
    if needed <= span:
        span, end = needed, goal
        path.fate = REACHED if goal >= rules.target else RUNNING
    else:
        end = x + speed * (math.expm1(min(slope * span, 200.0)) / slope if slope != 0 else span)
        end = min(end, goal, 1e200) if speed > 0 else max(end, goal)
    _pay(purse, rules, table[band, DIVIDENDS] * span, 0.0)
    path.gain += end - x
    path.surplus = end
    if end < path.low:
        path.low, path.low_time = end, path.time + span
    return span


@helper
def _jump(path: Any, rules: Any, purse: Array, amount: float) -> None:
    """Also for a change of regime, which may bring a lower barrier."""
    path.before = path.surplus
    path.surplus += amount
    if path.surplus < rules.floor and rules.bailout:
        _pay(purse, rules, 0.0, rules.floor - path.surplus)
        path.surplus = rules.floor
    elif path.surplus < rules.floor or (rules.absolute and path.surplus == rules.floor):
        path.fate = RUINED
    elif min(path.surplus, rules.barrier) >= rules.target:
        path.fate = REACHED
    elif path.surplus > rules.barrier:
        _pay(purse, rules, path.surplus - rules.barrier, 0.0)
        path.surplus = rules.barrier
    elif path.surplus < path.low:
        path.low, path.low_time = path.surplus, path.time


@helper
def _pay_down(path: Any, rules: Any, purse: Array, edges: Array, table: Array, sigma: float) -> None:
    """Out of any band with an infinite rate. The next one above is then a barrier, and the one below has a `ledge`."""
    band = _band(edges, path.surplus)
    leaves = sigma > 0 or table[band, CONSTANT] + table[band, SLOPE] * path.surplus <= 0
    band -= band > 0 and path.surplus == edges[band - 1] and leaves and table[band - 1, CAPPED] > 0
    while table[band, CAPPED] > 0:
        band -= 1
        _pay(purse, rules, path.surplus - edges[band], 0.0)
        path.surplus = edges[band]
    rules.ledge = -np.inf
    for other in range(1, len(table)):
        if table[other, CAPPED] > 0 and other > band:
            rules.barrier = min(rules.barrier, edges[other - 1])
        elif table[other, CAPPED] > 0:
            rules.ledge = edges[other]


@helper
def _until_ruined(
    rng: np.random.Generator, path: Any, edges: Array, table: Array, sigma: float, periods: Array
) -> float:
    """The time left before a grace period ends, or a rate of ruin strikes, if the surplus stays in its band."""
    x, band, left = path.surplus, _band(edges, path.surplus), np.inf
    own = table[band]
    leaves = sigma == 0 and band > 0 and x == edges[band - 1] and own[CONSTANT] + own[SLOPE] * x <= 0
    band -= leaves and table[band - 1, CONSTANT] + table[band - 1, SLOPE] * x < 0
    if len(periods) and band < len(edges) and edges[band] <= 0:
        if path.deadline == np.inf:
            path.deadline = path.time + periods[int(rng.random() * len(periods))]
        left = max(path.deadline - path.time, 0.0)
    else:
        path.deadline = np.inf
    rate = table[band, RUIN_RATE]
    return float(min(left, rng.standard_exponential() / rate) if rate > 0 else left)


@kernel
def run_paths(
    rng: np.random.Generator,
    paths: Array,
    first: int,
    purses: Array,
    all_rules: Array,
    motion: Array,
    edges: Array,
    tables: Array,
    periods: Array,
    thresholds: Array,
    outcomes: Array,
    pools: Array,
    used: Array,
) -> int:
    """Run paths from `first` on, and return where a pool of sizes ran out, or the number of paths.

    `motion[i]` is regime i's barrier and volatility, and `tables[i]` its rules in the bands between the `edges`;
    `periods` a sample of grace periods; `thresholds[i]` the running sums of its event rates; `outcomes[i]`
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
            rules.barrier, sigma, table = motion[regime, 0], motion[regime, 1], tables[regime]
            if rules.lump_sums:
                _pay_down(path, rules, purse, edges, table, sigma)
            left = _until_ruined(rng, path, edges, table, sigma, periods) if rules.perishable else np.inf
            span = min(wait, path.horizon - path.time, left, 1e100)
            if sigma > 0:
                step = _diffusion_step(edges, table, path.surplus, sigma, rules.near_zero) if len(edges) else np.inf
                taken = _diffuse(rng, path, rules, purse, table[_band(edges, path.surplus)], sigma, min(span, step))
            else:
                taken = _drift(path, rules, purse, edges, table, span)
            path.time += taken
            path.events += 1
            if path.fate != RUNNING or taken < span:
                continue
            if span < wait:
                spared = (
                    len(periods) > 0 and path.deadline == np.inf and table[_band(edges, path.surplus), RUIN_RATE] == 0
                )
                path.fate = EXPIRED if span < left else RUNNING if spared else CREPT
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
            rules.barrier = motion[path.regime, 0]
            if pool < 0:
                if path.surplus > rules.barrier:
                    _jump(path, rules, purse, 0.0)
            else:
                _jump(path, rules, purse, pools[pool, used[pool], 0])
                path.gain += pools[pool, used[pool], 1]
                used[pool] += 1
                if used[pool] == pools.shape[1]:
                    return index
    return len(paths)
