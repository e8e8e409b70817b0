"""Reaching a level, recovering from ruin, and the severity of ruin."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ruinlab import Solution
from ruinlab.plugins._fluid.formulas.ruin import by_claim, ending_weights
from ruinlab.plugins._fluid.levels.grace import rates_for_grace
from ruinlab.plugins._fluid.levels.multilayer import MultilayerFluid
from ruinlab.plugins._fluid.levels.rewards import Rewards
from ruinlab.plugins._fluid.setting import Setting
from ruinlab.plugins._kernels.products import apply, dot
from ruinlab.plugins._shared.overflow import ALWAYS_IN_RED
from ruinlab.plugins._shared.rules import Rules, keeps_returning, without_ruin
from ruinlab.toolkit import Array, join, lift


def _unless_there(setting: Setting, values: Array, counts: bool = True) -> Array:
    """A start at or above b has arrived."""
    return np.where(setting.asked.u >= setting.asked.b, dot(setting.start, setting.end) * counts, values)


def passage_transform(setting: Setting) -> Array:
    """a [A_up; I] exp(-K (b - u)) e: ruin of the mirrored process from b - u (Ren and Li, section 2)."""
    asked, upward = setting.asked, setting.free(setting.asked.delta, upward=True)
    values = upward.at_ruin(np.maximum(asked.b - asked.u, 0), ending_weights(upward.fluid, setting.end))
    barrier = setting.process.barrier
    return _unless_there(setting, values if barrier is None else np.where(asked.b > barrier, 0.0, values))


def _up_to_b(setting: Setting, payoff: Rewards) -> MultilayerFluid:
    return setting.multilayer(setting.asked.delta, payoff, Rules.of(rates_for_grace(setting.process), setting.asked.b))


def reach_before_ruin(setting: Setting) -> Array:
    """The value of a unit at the target b: Ren and Li (4.9), without overflow."""
    u = np.minimum(setting.asked.u, setting.asked.b)
    return _unless_there(setting, _up_to_b(setting, Rewards(target=setting.end)).solved(u).at(u, setting.start)[0])


def ruin_before_reach(setting: Setting) -> Array:
    """The value of a unit at ruin, when b ends the path: Ren and Li (4.10)."""
    multilayer, u = _up_to_b(setting, Rewards(quiet_ruin=setting.end)), np.minimum(setting.asked.u, setting.asked.b)
    return _unless_there(setting, multilayer.at_ruin(u, ending_weights(multilayer.fluid, setting.end)), counts=False)


def recovery_transform(setting: Setting) -> Array:
    """The phase at ruin, a [A; I] exp(U u), times A_up for the way back to 0 (Ren and Li, section 3)."""
    solved, upward = setting.until_ruin(setting.asked.delta), setting.free(setting.asked.delta, upward=True)
    fluid, weights = solved.fluid, ending_weights(solved.fluid, setting.end)
    # Upside down, the falling phases rise in the same order, and recovery is their return. A diffusion needs none.
    recovered = apply(upward.passage.returns, ending_weights(upward.fluid, setting.end))
    recovered = join([recovered[: len(weights)], weights[len(recovered) :]], 0, 1)
    diffusive = lift(np.isin(np.arange(len(weights)), fluid.diffusive_falls - fluid.rising), 1, setting.ndim)
    return solved.at_ruin(setting.asked.u, np.where(diffusive, weights, recovered))


def max_severity_cdf(setting: Setting) -> Array:
    """The claim phase at ruin, times its chance of leaving the band from -z to 0 at the top: Ren and Li (5.15)."""
    solved, z = setting.until_ruin(0.0), setting.asked.z
    band = Rules.of(replace(setting.process, barrier=None), z)
    multilayer = setting.multilayer(0.0, Rewards(target=setting.end), band)
    recovers = multilayer.solved(0.0).at_edge(1)[multilayer.rewarded.events.rising :]
    return solved.at_ruin(setting.asked.u, by_claim(solved.fluid, np.where(z > 0, recovers, 0.0)))


def expected_time_in_red(setting: Setting) -> Solution:
    """The value of a unit for each unit of time below 0, in a fluid that nothing ruins."""
    asked, process = setting.asked, setting.process
    multilayer = setting.multilayer(asked.delta, Rewards(time_in_red=True), Rules.of(without_ruin(process)))
    values = multilayer.solved(asked.u).at(asked.u, setting.start)[0]
    endless = (asked.delta == 0) & keeps_returning(process)
    return Solution(np.where(endless, 0.0, values)).failing(endless, ALWAYS_IN_RED)
