"""Reaching a level, recovering from ruin, and the severity of ruin."""

from __future__ import annotations

from typing import Any

import numpy as np

from ruinlab.plugins._fluid.bands import Band
from ruinlab.plugins._fluid.formulas.ruin import by_claim, ending_weights, transform
from ruinlab.plugins._fluid.setting import Setting
from ruinlab.plugins._kernels.products import apply, dot, product
from ruinlab.toolkit import Array, join, lift


def _unless_there(setting: Setting, values: Array, when_there: Any, when_barred: Any) -> Array:
    """A start at or above b has arrived, and a barrier below b is never passed."""
    asked, barrier = setting.asked, setting.process.barrier
    if barrier is not None:
        values = np.where(asked.b > barrier, when_barred, values)
    return np.where(asked.u >= asked.b, when_there, values)


def passage_transform(setting: Setting) -> Array:
    """a [A_up; I] exp(-K (b - u)) e: ruin of the mirrored process from b - u (Ren and Li, section 2)."""
    asked, upward = setting.asked, setting.free(setting.asked.delta, upward=True)
    values = upward.at_ruin(np.maximum(asked.b - asked.u, 0), ending_weights(upward.fluid, setting.end))
    return _unless_there(setting, values, dot(setting.start, setting.end), 0.0)


def _leaving_band(setting: Setting) -> tuple[Array, Array]:
    """The exits of the band from 0 to b at its top and its bottom: Ren and Li (4.9) and (4.10), without overflow."""
    asked, fluid = setting.asked, setting.fluid(setting.asked.delta)
    top, bottom = Band(fluid, setting.method, asked.u, asked.b).first_exits(fluid.start(setting.start))
    weights = fluid.ending(setting.end)
    return dot(top, weights[: fluid.rising]), dot(bottom, weights[fluid.rising :])


def reach_before_ruin(setting: Setting) -> Array:
    return _unless_there(setting, _leaving_band(setting)[0], dot(setting.start, setting.end), 0.0)


def ruin_before_reach(setting: Setting) -> Array:
    barred = 0.0 if setting.process.barrier is None else transform(setting, setting.asked.delta)
    return _unless_there(setting, _leaving_band(setting)[1], 0.0, barred)


def recovery_transform(setting: Setting) -> Array:
    """The phase at ruin, a [A; I] exp(U u), times A_up for the way back to 0 (Ren and Li, section 3)."""
    course, upward = setting.above_zero(setting.asked.delta), setting.free(setting.asked.delta, upward=True)
    fluid, weights = course.fluid, ending_weights(course.fluid, setting.end)
    # Upside down, the falling phases rise in the same order, and recovery is their return. A diffusion needs none.
    recovered = apply(upward.passage.returns, ending_weights(upward.fluid, setting.end))
    recovered = join([recovered[: len(weights)], weights[len(recovered) :]], 0, 1)
    diffusive = lift(np.isin(np.arange(len(weights)), fluid.diffusive_falls - fluid.rising), 1, setting.ndim)
    return course.at_ruin(setting.asked.u, np.where(diffusive, weights, recovered))


def max_severity_cdf(setting: Setting) -> Array:
    """The claim phase at ruin, times its chance of leaving the band from -z to 0 at the top: Ren and Li (5.15)."""
    course, z = setting.above_zero(0.0), setting.asked.z
    fluid, band = course.fluid, Band(course.fluid, setting.method, 0.0, z)
    touched = product(band.from_top[fluid.creeping :, : fluid.rising], band.untouching)
    return course.at_ruin(
        setting.asked.u, by_claim(fluid, apply(touched, fluid.ending(setting.end)[: fluid.rising]) * (z > 0))
    )
