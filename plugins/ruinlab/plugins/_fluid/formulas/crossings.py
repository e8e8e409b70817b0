"""How often a level is crossed before ruin, and where claims begin, for a free process or one under a barrier."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ruinlab.plugins._fluid.free import Free
from ruinlab.plugins._fluid.levels.multilayer import MultilayerFluid
from ruinlab.plugins._fluid.levels.rewards import Rewards
from ruinlab.plugins._fluid.setting import Setting
from ruinlab.plugins._kernels.layers import stack
from ruinlab.plugins._kernels.products import product
from ruinlab.plugins._shared.rules import Rules
from ruinlab.toolkit import Array, absorb, identity, join

# A level that is crossed more often than this is too high for any claim from it to matter.
_MOST_VISITS = 1e250


def crossings(setting: Setting, solved: Free | MultilayerFluid, u: Any, x: Any) -> Array:
    """n(u, x) by phase. Under a barrier: the first crossing of x, times the rounds of a return from above and below."""
    if isinstance(solved, Free):
        return solved.crossings(u, x)
    fluid, layer, level = solved.fluid, setting.method.layer, setting.process.barrier
    r, n, inside, u, x = fluid.rising, fluid.size, x < level, np.minimum(u, level), np.minimum(x, level)
    low = np.minimum(u, x)
    below, exits = stack(layer(fluid.generator, r, low), layer(fluid.generator, r, x - low), r)
    above = setting.multilayer(solved.rewarded.delta, Rewards(), Rules.of(replace(setting.process, barrier=level - x)))
    values = above.solved(0.0, np.eye(n - r))
    up = product(fluid.start(setting.start)[None], exits[:, :r])[0] * (x >= u)
    down, returns = values.at(np.maximum(u - x, 0), setting.start) * (x < u), values.layers[1].descent[0]
    loop = product(returns[:, :-1], below[r:])
    lost = loop[:, r:].sum(axis=1, keepdims=True) + returns[:, -1:] + 1 / _MOST_VISITS
    visits = absorb(loop[:, :r], lost, identity(r, fluid.ndim))[:, 1:]
    rises = product(up[None] + product(down[None], below[r:, :r]), visits)
    return np.asarray(join([rises[0], down + product(rises, returns[:, :-1])[0]], 0, 1) * inside)


def claim_atoms(setting: Setting, solved: Free | MultilayerFluid) -> list[tuple[Any, Array]]:
    """The levels at which claims begin with positive probability, and how many of each stream begin there."""
    u, level, at_start = setting.asked.u, setting.process.barrier, solved.fluid.claims_at_start(setting.start)
    if isinstance(solved, Free):
        return [(u, at_start)]
    towers = (setting.multilayer(solved.rewarded.delta, Rewards(waiting=each.rates)) for each in solved.fluid.claims)
    counts = join([each.solved(u).at(u, setting.start) for each in towers], 0, 1)
    return [(np.minimum(u, level), at_start), (level, np.where(counts > _MOST_VISITS, 0.0, counts))]
