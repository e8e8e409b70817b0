"""Dividends paid at a barrier until ruin."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ruinlab import RangeError, Solution
from ruinlab.plugins._fluid.setting import Setting
from ruinlab.plugins._kernels.exponential import advance_and_sum
from ruinlab.plugins._kernels.products import apply, dot
from ruinlab.plugins._shared.best_level import best_level
from ruinlab.plugins._shared.moments import shifted_moment
from ruinlab.toolkit import Array, lift


def _moment(setting: Setting, order: Any, level: Any) -> Array:
    """V_k(u) = top(u) (-circuit) ** -1 k V_(k-1)(b), at the discount k delta (Ren and Li, section 6.1).

    `top` is the law of the phase on reaching the barrier. A surplus above the barrier is paid out at once.
    """
    u, moments = setting.asked.u, [np.ones(())]
    at_barrier = None
    for power in range(1, int(np.max(order)) + 1):
        barrier = replace(setting.barrier(power * setting.asked.delta), level=level)
        band, r = barrier.band(u), barrier.fluid.rising
        rewards = lift(np.ones(r), 1, setting.ndim) if at_barrier is None else power * at_barrier
        collected = barrier.paid(band, rewards[:, None])[:, 0]
        endless = np.isinf(collected)
        top, collected = band.exits(barrier.start)[0], np.where(endless, 0.0, collected)
        moments.append(np.where((endless & (top > 0)).any(axis=0), np.inf, dot(top, collected)))
        if power < np.max(order):
            at_barrier = np.where(endless.any(axis=0), np.inf, apply(band.touching[:, :r], collected))
            moments[-1] = np.where(endless.any(axis=0) & (order > power), np.inf, moments[-1])
    overflowed = np.any(
        np.broadcast_arrays(*(np.isinf(each) & (order >= at) for at, each in enumerate(moments))), axis=0
    )
    return np.where(overflowed, np.inf, shifted_moment(order, np.maximum(u - level, 0), moments.__getitem__))


def dividend_moment(setting: Setting) -> Solution:
    values = _moment(setting, getattr(setting.asked, "order", 1.0), setting.process.barrier)
    message = "the dividends are infinite or beyond double precision; give a positive delta, or lower the barrier"
    return Solution(values).failing(np.isinf(values), RangeError(message))


def total_dividends_cdf(setting: Setting) -> Array:
    """1 - top(u) exp(D x) 1, for the generator D of the phase at the barrier (Ren and Li, section 6.2)."""
    asked, barrier = setting.asked, setting.barrier(0.0)
    band, rest = barrier.band(asked.u), asked.x - np.maximum(asked.u - barrier.level, 0)
    reached, generator = band.first_exits(barrier.start)[0], barrier.dividend_generator(band)
    more = advance_and_sum(reached, generator, np.maximum(rest, 0), np.ones(len(reached)))
    return np.where(rest < 0, 0.0, 1 - more)


def optimal_barrier(setting: Setting) -> Solution:
    """The level b that maximises V_1(u)."""

    def dividends(levels: Array) -> Array:
        return _moment(setting, 1.0, levels)

    return best_level(dividends, setting.process, setting.asked.u, setting.asked.delta, (1, *setting.problem.shape))
