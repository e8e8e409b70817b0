"""Dividends and bailouts."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ruinlab import RangeError, Solution
from ruinlab.plugins._fluid.levels.rewards import Rewards
from ruinlab.plugins._fluid.levels.values import Values
from ruinlab.plugins._fluid.setting import Setting
from ruinlab.plugins._kernels.exponential import advance_and_sum
from ruinlab.plugins._kernels.layers import stack
from ruinlab.plugins._kernels.products import apply, batch_first, dot, inverse, product
from ruinlab.plugins._shared.best_level import best_level
from ruinlab.plugins._shared.levels import FOR_EVER
from ruinlab.plugins._shared.moments import shifted_moment
from ruinlab.plugins._shared.overflow import BEYOND_MGF
from ruinlab.plugins._shared.rules import Rules
from ruinlab.toolkit import Array, as_generator, identity, join


def _paid(setting: Setting, values: Values, delta: Any) -> Array:
    """From u; inf where the payments never end."""
    paid = values.at(setting.asked.u, setting.start)[0]
    if np.all(delta > 0) and np.isfinite(paid).all():
        return np.asarray(paid)
    return np.where(values.endless() & (paid != 0), np.inf, paid)


def _moment(setting: Setting, order: Any, rules: Rules) -> Array:
    """V_k is the value, at the discount k delta, of dividends worth k V_(k-1) a unit (Ren and Li, section 6.1).

    A surplus above every barrier is paid out at once.
    """
    u, delta, moments, values = setting.asked.u, setting.asked.delta, [np.ones(())], None
    for power in range(1, int(np.max(order)) + 1):
        values = setting.multilayer(power * delta, Rewards(dividends=True, worth=values), rules, power).solved(u)
        paid = _paid(setting, values, delta)
        moments.append(paid if power == 1 else np.where(np.isinf(moments[-1]), np.inf, math.factorial(power) * paid))
    excess = np.maximum(u - rules.ends[1], 0)
    if np.ndim(order) == 0 and order == 1:
        return np.asarray(moments[1] + excess)
    overflowed = np.any(
        np.broadcast_arrays(*(np.isinf(each) & (order >= at) for at, each in enumerate(moments))), axis=0
    )
    return np.where(overflowed, np.inf, shifted_moment(order, excess, moments.__getitem__))


def dividend_moment(setting: Setting) -> Solution:
    values = _moment(setting, getattr(setting.asked, "order", 1.0), setting.rules)
    message = "the dividends are infinite or beyond double precision; give a positive delta, or lower the barrier"
    return Solution(values).failing(np.isinf(values), RangeError(message if setting.is_plain else FOR_EVER))


def expected_bailouts(setting: Setting) -> Solution:
    """The value of a unit for each unit that is paid in at the floor."""
    asked = setting.asked
    values = _paid(setting, setting.multilayer(asked.delta, Rewards(bailouts=True)).solved(asked.u), asked.delta)
    return Solution(values).failing(np.isinf(values), RangeError(FOR_EVER))


def _total(setting: Setting) -> tuple[Array, Array]:
    """top(u) and D: the total dividends exceed x with the chance top(u) exp(D x) 1 (Ren and Li, section 6.2).

    At the barrier the fluid runs on, with the dividends in place of the level. A diffusion there has just begun a
    fall, whereas the fluid arrives in a rise; `touching` converts between the two.
    """
    asked, fluid, level = setting.asked, setting.fluid(0.0), setting.process.barrier
    r, generator, rises, falls = fluid.rising, fluid.generator, fluid.diffusive_rises, fluid.diffusive_falls
    # A band of no height is the limit of thin ones, where a diffusion leaves at once.
    height = np.maximum(level, 1e-18 / np.abs(generator).max()) if len(rises) else level
    u = np.minimum(asked.u, height)
    whole, exits = stack(setting.method.layer(generator, r, u), setting.method.layer(generator, r, height - u), r)
    lid, touching = generator[:r].copy(), identity(fluid.size + 1, setting.ndim)[:r] + np.zeros_like(whole[:1, :1])
    lid[rises], touching[rises] = 0, whole[falls]
    lid[rises, falls] = fluid.fall_rates
    circuit, untouching = product(lid[:, r:-1], whole[r:]), inverse(touching[:, :r])
    ending = circuit[:, r:].sum(axis=1, keepdims=True) + lid[:, -1:]
    rates = product(as_generator(join([circuit[:, :r] + lid[:, :r], ending], 1, 2))[:, :r], untouching)
    ruin = ending - product(rates, touching[:, r:].sum(axis=1, keepdims=True))
    reached = product(product(fluid.start(setting.start)[None], exits[:, :r]), untouching)[0]
    return reached, as_generator(join([rates, ruin], 1, 2))


def _excess(setting: Setting) -> Array:
    return np.asarray(np.maximum(setting.asked.u - setting.process.barrier, 0))


def total_dividends_cdf(setting: Setting) -> Array:
    (reached, generator), rest = _total(setting), setting.asked.x - _excess(setting)
    return np.where(rest < 0, 0.0, 1 - advance_and_sum(reached, generator, np.maximum(rest, 0), np.ones(len(reached))))


def total_dividends_mgf(setting: Setting) -> Solution:
    """1 - top(u) 1 + top(u) (-D - s)^-1 (-D 1): Ren and Li (6.7). It is finite while D + s decays."""
    (reached, generator), s = _total(setting), setting.asked.s
    rates = -generator[:, :-1] - s * identity(len(reached), setting.ndim)
    values = 1 - reached.sum(axis=0) + dot(reached, apply(inverse(rates), generator[:, -1]))
    slowest = np.linalg.eigvals(batch_first(np.nan_to_num(rates))).real.min(axis=-1)
    values = values * np.exp(s * _excess(setting))
    return Solution(values).failing(((slowest <= 0) & reached.any(axis=0)) | np.isinf(values), BEYOND_MGF)


def optimal_barrier(setting: Setting) -> Solution:
    """The level b that maximises V_1(u)."""

    def dividends(levels: Array) -> Array:
        return _moment(setting, 1.0, Rules.of(replace(setting.process, barrier=levels)))

    return best_level(dividends, setting.process, setting.asked.u, setting.asked.delta, (1, *setting.problem.shape))
