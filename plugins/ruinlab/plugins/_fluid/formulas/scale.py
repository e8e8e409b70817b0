"""The scale functions, from the matrices of first passage. See `free` for A, U, N and W.

A function h of the level and the phase that the discounted fluid leaves unchanged in the mean has rising and falling
parts. The gap d = h+ - A h- obeys d' = -N d, and h-' = U h- + W d. So, with S(x) the integral of exp(U w) W exp(N w)
up to x,

    d(x) = exp(-N x) d(0),    h-(x) = exp(U x) h-(0) + S(x) d(x),    h+(x) = d(x) + A h-(x).

Nothing is divided by the drift, so this holds without a loading too.
"""

from __future__ import annotations

import numpy as np

from ruinlab import Solution
from ruinlab.plugins._fluid.free import Free
from ruinlab.plugins._fluid.setting import Setting
from ruinlab.plugins._kernels.exponential import advance, advance_and_sum, sandwich_up_to
from ruinlab.plugins._kernels.products import apply, dot, product, with_leak
from ruinlab.plugins._shared.overflow import beyond_precision
from ruinlab.toolkit import Array, join


def _ascent(setting: Setting, free: Free) -> Array:
    """N. For one regime that is the rate of the upward passage, which is known without a subtraction."""
    if free.fluid.rising > 1:
        return free.passage.ascent[:, :-1]
    return setting.free(setting.asked.delta, upward=True).passage.descent[:1, :1]


def _growing(setting: Setting, free: Free, gap: Array, slope: bool = False) -> Array:
    """The h with d(0) = `gap` and h-(0) = 0, from the first phase; or its slope.

    The slope is the same expression for d(0) = -N gap, plus exp(U x) W gap in the falling phases.
    """
    passage, x, rising = free.passage, np.maximum(setting.asked.x, 0), free.fluid.rising
    ascent = _ascent(setting, free)
    start = -apply(ascent, gap) if slope else gap
    grown = advance(start[None], with_leak(-np.swapaxes(ascent, 0, 1)), x)[0]
    excursions = sandwich_up_to(passage.descent, passage.turns, with_leak(ascent), x)
    values = dot(free.start[:rising] + product(free.ladder[None], excursions)[0], grown)
    if slope:
        values = values + advance_and_sum(free.ladder, passage.descent, x, apply(passage.turns, gap))
    return passage.trusted(values, x)


def scale_function(setting: Setting) -> Solution:
    """W(0) = 1 / premium without diffusion, and with it W(0) = 0 and W'(0) = 2 / volatility^2."""
    asked, free, process = setting.asked, setting.free(setting.asked.delta), setting.process
    regimes, steady = free.fluid.states[: free.fluid.rising], free.fluid.rising - len(free.fluid.diffusive_rises)
    paces = [process.premium[regimes[:steady]], free.fluid.fall_rates * process.volatility[regimes[steady:]] ** 2 / 2]
    gap = setting.end[regimes] / join(paces, 0, 1)
    values = np.zeros(())
    for order in np.unique(asked.derivative):
        values = np.where(asked.derivative == order, _growing(setting, free, gap, slope=order == 1), values)
    return beyond_precision(np.where(asked.x < 0, 0.0, values), asked.quantity)


def second_scale_function(setting: Setting) -> Solution:
    """Z is the identity up to 0, so h(0) is the weight of the regime that each phase is in or leads to."""
    asked, free = setting.asked, setting.free(setting.asked.delta)
    passage, (rising, falling) = free.passage, np.split(free.fluid.ending(setting.end), [free.fluid.rising])
    # h+ - A h-, written so that equal weights cancel exactly.
    gap = passage.law[:, -1] * rising + (passage.returns * (rising[:, None] - falling[None])).sum(axis=1)
    values = _growing(setting, free, gap) + free.at_ruin(np.maximum(asked.x, 0), falling)
    if setting.process.regime_count == 1:
        values = np.where(asked.delta == 0, 1.0, values)
    return beyond_precision(np.where(asked.x <= 0, dot(setting.start, setting.end), values), asked.quantity)
