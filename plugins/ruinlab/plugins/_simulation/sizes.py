"""Drawing jumps, from their own law or from an exponentially tilted one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ruinlab import Phases, SizeLaw
from ruinlab.plugins.laws import Gamma
from ruinlab.plugins.laws._phase_type import sample_phases
from ruinlab.toolkit import Array

_BINS = 20_000


@dataclass(frozen=True)
class Sampler:
    """`draw` gives sizes, and the sizes by which they were tilted; `moment` is the mean of the tilt."""

    draw: Callable[[np.random.Generator, int], tuple[Array, Array]]
    moment: float = 1.0


def _exact(sample: Callable[[np.random.Generator, int], Array], moment: float) -> Sampler:
    def draw(rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        sizes = sample(rng, count)
        return sizes, sizes

    return Sampler(draw, moment)


def sampler(law: SizeLaw, tilt: float) -> Sampler:
    """For the law with density exp(tilt * size) times that of `law`, or one close to it with its exact likelihood."""
    if tilt == 0:
        return _exact(law.sample, 1.0)
    if isinstance(law, Gamma):
        rate = float(law.tail_rate())
        tilted_law = Gamma(shape=float(law.mean_size()) * rate if law.shape is None else law.shape, rate=rate - tilt)
        return _exact(tilted_law.sample, 1 + tilt * law.tail_transform(tilt))
    if (phases := law.phases()) is not None:
        shifted = phases.generator + tilt * np.eye(len(phases.exits))
        moments = np.abs(np.linalg.solve(-shifted, phases.exits))
        total = float(phases.initial @ moments)
        tilted = Phases(phases.initial * moments / total, shifted * moments / moments[:, None], phases.exits / moments)
        return _exact(lambda rng, count: sample_phases(tilted, rng, count), total)
    # Tilt whole bins by their left edges, and draw within a bin from the law itself.
    edges = np.linspace(0, min(law.extent()[1], 600 / abs(tilt)), _BINS)
    survival = np.concatenate([[1.0], law.survival(edges[1:]), [0.0]])
    weights = np.cumsum(np.maximum(-np.diff(survival), 0) * np.exp(tilt * edges))

    def draw(rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        chosen = np.searchsorted(weights, rng.random(count) * weights[-1], side="right")
        levels = survival[chosen + 1] + (survival[chosen] - survival[chosen + 1]) * (1 - rng.random(count)) * (
            1 - 1e-15
        )
        return law.inverse_survival(levels), edges[chosen]

    return Sampler(draw, float(weights[-1]))
