"""Moments of the ruin time, by counting the ticks of a very slow Poisson clock.

At rate r, the chance of exactly k ticks before ruin is E[exp(-r T) (r T)^k / k!]. For a tiny r this gives the k-th
moment without any differencing, since every step keeps the relative accuracy of small probabilities.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ruinlab import Jumps, RangeError, Solution, SurplusProcess
from ruinlab.plugins._fluid.embedding import Fluid
from ruinlab.plugins._fluid.formulas.ruin import ending_weights, transform
from ruinlab.plugins._fluid.levels.multilayer import MultilayerFluid
from ruinlab.plugins._fluid.levels.rewards import RewardProcess, Rewards
from ruinlab.plugins._fluid.methods import DoublingMethod
from ruinlab.plugins._fluid.setting import Setting
from ruinlab.plugins._kernels.exponential import advance_and_sum, norm, sandwich
from ruinlab.plugins._kernels.products import product, with_leak
from ruinlab.plugins._shared.rules import Rules
from ruinlab.toolkit import TINY, Array, as_generator, join, lift, pace

_SLOW = 1e-30
# Rates of ticking: one that is slow beside any time, and one that is so beside the mean time of ruin, so that a second
# tick is lost in rounding. A chance above the last is not slight.
_FAINTEST, _FAINT, _SLIGHT = 1e-280, 1e-15, 1e-6


def _at_count(vector: Array, count: int, levels: int) -> Array:
    return join([vector * (level == count) for level in range(levels)], 0, 1)


def _kron(pattern: Array, block: Array) -> Array:
    spread = lift(pattern[:, None, :, None], 4, block.ndim - 2) * block[None, :, None]
    return np.asarray(spread.reshape(len(pattern) * block.shape[0], len(pattern) * block.shape[1], *spread.shape[4:]))


def _with_clock(process: SurplusProcess, rate: Any, levels: int) -> Fluid:
    """The fluid of the process with the number of ticks in its regime. The last count never changes."""

    def copies(streams: tuple[Jumps, ...]) -> tuple[Jumps, ...]:
        return tuple(
            Jumps(_at_count(each.rates, count, levels), _at_count(each.to, count, levels), each.size)
            for count in range(levels)
            for each in streams
        )

    plain = Fluid(process, 0.0)
    ticks = _kron(np.eye(levels, k=1), lift(np.eye(process.regime_count), 2, process.ndim) * rate)
    counted = replace(
        process,
        premium=np.concatenate([process.premium] * levels),
        volatility=np.concatenate([process.volatility] * levels),
        switching=as_generator(_kron(np.eye(levels), process.switching) + ticks),
        claims=copies(plain.claims),
        injections=copies(plain.injections),
    )
    return Fluid(counted, 0.0)


def ruin_time_moment(setting: Setting) -> Solution:
    """E[T ** k] = k! P(exactly k ticks before ruin) / rate ** k, as the rate of the clock tends to 0."""
    order, result = setting.asked.order, np.zeros(())
    for each in map(int, np.unique(order)):
        moment = _free if setting.process.barrier is None else _under_barrier
        result = np.where(order == each, moment(setting, each) if each else transform(setting, 0.0), result)
    if setting.process.barrier is None:
        return Solution(np.where((setting.process.drift == 0) & _takes_time(setting) & (order > 0), np.inf, result))
    message = "the moment of the ruin time is beyond double precision; lower the barrier"
    return Solution(result).failing(np.isinf(result), RangeError(message))


def _takes_time(setting: Setting) -> Array:
    """Whether ruin is possible and can be delayed; only then does zero drift make its moments infinite."""
    process = setting.process
    waits = (setting.start * ((process.volatility == 0) & (process.premium >= 0))).sum(axis=0) > 0
    return np.asarray(process.ruin_is_certain & (waits | (setting.asked.u > 0)))


def _free(setting: Setting, order: int) -> Array:
    """The returns with k ticks solve a Sylvester equation in those with fewer."""
    unit, m = pace(setting.process), setting.process.regime_count
    fluid = _with_clock(setting.process, _SLOW * unit, order + 2)
    counts = fluid.regimes_of_phases.reshape(fluid.size, fluid.process.regime_count, -1)[:, :, 0].argmax(axis=1) // m
    kept = [(np.arange(fluid.size) < fluid.rising) == side for side in (True, False)]
    rises, falls = (np.concatenate([np.flatnonzero(side & (counts == k)) for k in range(order + 1)]) for side in kept)
    r, f = len(rises) // (order + 1), len(falls) // (order + 1)

    def block(rows: Array, columns: Array) -> Array:
        boost = (1 / _SLOW) ** np.maximum(counts[columns] - counts[rows, None], 0.0)
        return np.asarray(fluid.generator[np.ix_(rows, columns)] * lift(boost, 2, setting.ndim))

    first = np.concatenate([rises[:r], falls[:f]])
    leaving = fluid.generator[np.ix_(first, np.flatnonzero(counts > 0))].sum(axis=1, keepdims=True)
    passage = setting.method.first_passage(join([block(first, first), leaving + fluid.generator[first, -1:]], 1, 2), r)
    returns = _kron(np.eye(order + 1), passage.returns)
    for k in range(1, order + 2):
        descent = block(falls, falls) + product(block(falls, rises), returns)
        if k <= order:
            known = block(rises[:r], falls) + product(block(rises[:r], rises), returns) + product(returns[:r], descent)
            step = sandwich(passage.ascent, known[:, k * f : (k + 1) * f], passage.descent)
            returns = returns + _kron(np.eye(order + 1, k=k), step)
    start = fluid.start(_at_count(setting.start, 0, order + 2)) * lift(
        (1 / _SLOW) ** np.minimum(counts, order), 1, setting.ndim
    )
    ladder = start[falls] + product(start[None, rises], returns)[0]
    # Rescale the clock so that no block outweighs the diagonal one, which would cost digits in the exponential.
    sizes = [norm(descent[:f, k * f : (k + 1) * f]) for k in range(order + 1)]
    speed = np.maximum(sizes[0], 1e-3 / np.maximum(np.max(setting.asked.u), TINY) * (sizes[0] < 1e-20 * sizes[1]))
    scale = 1 / np.maximum(
        1, np.max(np.broadcast_arrays(*[(sizes[k] / speed) ** (1 / k) for k in range(1, order + 1)]), axis=0)
    )
    powers = scale ** lift(counts[falls], 1, setting.ndim)
    weights = fluid.ending(_at_count(setting.end, order, order + 2))[falls]
    value = advance_and_sum(
        ladder * powers, with_leak(descent * powers[None] / powers[:, None]), setting.asked.u, weights
    )
    return passage.trusted(math.factorial(order) * value / (scale * unit) ** order, setting.asked.u)


def _under_barrier(setting: Setting, order: int) -> Array:
    def ticked(rate: Any, count: int, u: Any, start: Array, end: Array) -> Array:
        fluid = _with_clock(setting.process, rate, count + 2)
        # Differences of first-passage matrices would lose the small probabilities, so every solver doubles layers here.
        solved = RewardProcess(Rules.of(fluid.process), 0.0, Rewards())
        multilayer = MultilayerFluid(solved, DoublingMethod(), _at_count(start, 0, count + 2), thins=False)
        return multilayer.at_ruin(u, ending_weights(fluid, _at_count(end, count, count + 2)))

    unit, everyone = (
        pace(setting.process),
        np.ones_like(setting.process.premium[(slice(None), *[slice(1)] * setting.ndim)]),
    )
    chances = [ticked(_FAINTEST * unit, count, setting.process.barrier, everyone, everyone) for count in (0, 1)]
    longest = np.maximum(chances[1] / _FAINTEST, 1) / unit
    value = ticked(_FAINT / longest, order, setting.asked.u, setting.start, setting.end) / _FAINT**order
    value = np.exp(np.log(math.factorial(order) * value) + order * np.log(longest))
    too_long = (chances[1] > _SLIGHT) | ((chances[0] < _SLIGHT) & (transform(setting, 0.0) > 0))
    return np.where(too_long, np.inf, value)
