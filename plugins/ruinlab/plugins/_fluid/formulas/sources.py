"""A penalty under rules by level, as a reward that is earned while the surplus is at risk."""

from __future__ import annotations

import numpy as np

from ruinlab.plugins._fluid.formulas.ruin import ending_weights
from ruinlab.plugins._fluid.levels.rewards import Rewards
from ruinlab.plugins._fluid.setting import Setting
from ruinlab.plugins._kernels.products import dot
from ruinlab.plugins._shared.penalties import Penalty
from ruinlab.plugins._shared.penalty_integrals import expected_penalty
from ruinlab.toolkit import Array, lift


def penalty_by_level(setting: Setting, penalty: Penalty) -> Array:
    """At x it is earned at the rate of the claims times E[w(x, size - x); size > x - floor]; creeping earns w there.

    The models share their floor and their laws.
    """
    floor, streams, kept = -setting.depth.flat[0], setting.process.claims, setting.effort.kept
    if "penalties" not in kept:
        laws = (each.size.map_arrays(lambda array: float(array.flat[0])) for each in streams)
        kept["penalties"] = [expected_penalty(law, lambda x, y, _: penalty(x + floor, y - floor, 0.0)) for law in laws]

    def source(x: Array) -> Array:
        distinct, which = np.unique(np.maximum(x - floor, 0), return_inverse=True)
        rates = (lift(each.rates * dot(each.to, setting.end), 1, x.ndim) for each in streams)
        parts = (rate * expected(distinct)[which] for rate, (expected, _) in zip(rates, kept["penalties"], strict=True))
        return sum(parts, lift(np.zeros(len(setting.end)), 1, x.ndim))

    breaks = tuple(floor + each for _, jumps in kept["penalties"] for each in jumps)
    multilayer = setting.multilayer(setting.asked.delta, Rewards(source=source, breaks=breaks))
    creeping = penalty(floor, -floor, 0.0) if multilayer.fluid.creeping else 0.0
    return multilayer.at_ruin(setting.asked.u, creeping * ending_weights(multilayer.fluid, setting.end, "creeping"))
