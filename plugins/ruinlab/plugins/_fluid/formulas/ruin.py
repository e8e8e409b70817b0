"""Whether and when ruin comes, and how deep."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ruinlab import Solution, UndefinedError
from ruinlab.plugins._fluid.embedding import Fluid
from ruinlab.plugins._fluid.formulas import horizon
from ruinlab.plugins._fluid.free import Free
from ruinlab.plugins._fluid.levels.rewards import ByDepth, Rewards
from ruinlab.plugins._fluid.methods import DoublingMethod
from ruinlab.plugins._fluid.setting import Setting
from ruinlab.plugins._kernels.discounts import summed_over_discounts
from ruinlab.plugins._kernels.exponential import advance, exponential
from ruinlab.plugins._kernels.products import batch_first, finite, inverse, product, with_leak
from ruinlab.plugins._shared.asked import cause_of
from ruinlab.plugins._shared.lundberg_exponent import NO_COEFFICIENT
from ruinlab.plugins._shared.moments import shifted_moment
from ruinlab.toolkit import Array, absorb, identity, join, lift, visited


def ending_weights(fluid: Fluid, end: Array, cause: str = "any") -> Array:
    """The weight of ruin in each falling phase."""
    weights = fluid.ending(end)[fluid.rising :]
    if cause == "any":
        return weights
    creeping = lift(np.arange(len(weights)) < fluid.creeping, 1, fluid.ndim)
    return np.asarray(weights * (creeping == (cause == "creeping")))


def claim_outlasts(fluid: Fluid, end: Array, amount: Any, density: bool = False) -> Array:
    """exp(T amount) 1: from each claim phase, the chance of more than `amount` to come. Or that density."""
    generator = fluid.claim_law[1]
    weights = fluid.ending(end)[fluid.rising + fluid.creeping :] * (generator[:, -1] if density else 1)
    return np.asarray(advance(weights[None], with_leak(np.swapaxes(generator[:, :-1], 0, 1)), amount)[0])


def by_claim(fluid: Fluid, weights: Array, creeping: Any = 0.0) -> Array:
    """Weights on the claim phases as weights on all falling phases."""
    return join([creeping * lift(np.ones(fluid.creeping), 1, fluid.ndim), weights], 0, 1)


def transform(setting: Setting, delta: Any) -> Array:
    """E[exp(-delta T)] = a [A; I] exp(U u) e, for the weights e of the falling phases, if the process is free."""
    solved, cause = setting.until_ruin(delta), cause_of(setting.asked)
    values = solved.at_ruin(setting.asked.u, ending_weights(solved.fluid, setting.end, cause))
    escapes = isinstance(solved, Free) and solved.passage.law[:, -1].real.max(axis=0).min() > 1e-9
    if (
        cause == "any"
        and setting.problem.end is None
        and not (escapes or setting.process.has_bands)
        and np.any(delta == 0)
    ):
        return np.where(setting.process.ruin_is_certain & (delta == 0), 1.0, values)
    return values


def _summed(setting: Setting, delta: Array, factors: Array) -> Array | None:
    """`transform` in one kernel. A search does without, since it keeps the matrices for its next step."""
    if not (setting.process.is_free and setting.problem.needed is None and isinstance(setting.method, DoublingMethod)):
        return None
    if (slowness := (fluid := setting.fluid(0.0)).slowness) is None:
        return None
    ending, u = ending_weights(fluid, setting.end, cause_of(setting.asked)), lift(setting.asked.u, 0, setting.ndim)
    return summed_over_discounts(fluid.generator, slowness, fluid.start(setting.start), ending, u, delta, factors)


def ruin_time_transform(setting: Setting) -> Array:
    return transform(setting, setting.asked.delta)


def ruin_probability(setting: Setting) -> Solution:
    """P(T <= t), by inverting E[exp(-delta T)] / delta."""
    return horizon.distribution(setting, horizon.Transform(transform, _summed))


def ruin_time_density(setting: Setting) -> Solution:
    """The inverse of E[exp(-delta T)], less its atoms."""
    return horizon.density(setting, horizon.Transform(transform, _summed))


def adjustment_coefficient(setting: Setting) -> Solution:
    """Minus the largest eigenvalue of the descent, found as the Perron root of its inverse to keep small ones exact."""
    free = setting.free(0.0)
    descent = free.passage.descent
    used = visited(free.ladder, descent[:, :-1])
    both = absorb(descent[:, :-1], descent[:, -1:], identity(len(descent), setting.ndim))
    lengths = both[:, 1:] * used[:, None]
    with_values = finite(lengths)
    longest = np.abs(np.linalg.eigvals(batch_first(np.where(with_values, lengths, 0.0)))).max(axis=-1)
    fastest = np.abs(descent).max(axis=(0, 1))
    certain = setting.process.ruin_is_certain | ((both[:, 0] < 0.5) & used).any(axis=0) | (longest * fastest > 1e24)
    rate = free.passage.trusted(np.where(with_values, 1 / longest, np.nan), longest)
    losing = UndefinedError(NO_COEFFICIENT + "the model makes no profit in the long run; raise the premium")
    safe = UndefinedError(NO_COEFFICIENT + "ruin is impossible in this model")
    return Solution(rate).failing(certain, losing).failing(with_values & (longest == 0), safe)


def _after_a_stay(setting: Setting, by_depth: ByDepth) -> Array:
    """Where ruin comes at a rate below 0, a reward h weighted by w(depth) is the integral of -N exp(N y) h w(y)."""
    multilayer = setting.multilayer(setting.asked.delta, Rewards(quiet_ruin=setting.end, by_depth=by_depth))
    return np.asarray(multilayer.solved(setting.asked.u).at(setting.asked.u, setting.start)[0])


def _deeper_than(y: Any, density: bool, ascent: Array, reward: Array) -> Array:
    beyond = product(exponential(ascent, y), reward)
    return -product(ascent[:, :-1], beyond) if density else beyond


def _depth_to_the(order: Any, ascent: Array, reward: Array) -> Array:
    visits = inverse(-ascent[:, :-1])
    for power in range(1, int(np.max(order)) + 1):
        reward = np.where(order >= power, power * product(visits, reward), reward)
    return reward


def _deficit(setting: Setting, density: bool) -> Array:
    """a [A; I] exp(U u) exp(T y) 1, or its density in y: Corollary 3 of Breuer and Badescu."""
    if np.isinf(setting.depth).all():
        return _after_a_stay(setting, partial(_deeper_than, setting.asked.y, density))
    solved, beyond = setting.until_ruin(setting.asked.delta), setting.asked.y - setting.depth
    weights = claim_outlasts(solved.fluid, setting.end, np.maximum(beyond, 0), density)
    creeping = ending_weights(solved.fluid, setting.end)[: solved.fluid.creeping] * ((beyond < 0) & (not density))
    return solved.at_ruin(setting.asked.u, join([creeping, weights * (beyond >= 0) if density else weights], 0, 1))


def deficit_survival(setting: Setting) -> Array:
    return _deficit(setting, density=False)


def deficit_density(setting: Setting) -> Array:
    return _deficit(setting, density=True)


def deficit_moment(setting: Setting) -> Array:
    """E[exp(-delta T) Y ** k] = a [A; I] exp(U u) k! (-T) ** -k 1."""
    if np.isinf(setting.depth).all():
        return _after_a_stay(setting, partial(_depth_to_the, setting.asked.order))
    asked, solved = setting.asked, setting.until_ruin(setting.asked.delta)
    fluid, generator = solved.fluid, solved.fluid.claim_law[1]
    weights = [ending_weights(fluid, setting.end)]
    for power in range(1, int(np.max(asked.order)) + 1):
        rewards = power * weights[-1][fluid.creeping :, None]
        weights.append(by_claim(fluid, absorb(generator[:, :-1], generator[:, -1:], rewards)[:, 1]))
    return solved.at_ruin(asked.u, shifted_moment(asked.order, setting.depth, weights.__getitem__))
