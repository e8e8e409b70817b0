"""The mean of a claim up to a cap."""

from __future__ import annotations

from typing import Any

import numpy as np

from ruinlab import SizeLaw
from ruinlab.toolkit import SAME, Array, Extent, integrate_beyond, lift

# The relative error of the quadrature.
_AIM = 1e-12
# Few laws are smooth at 0, and the quadrature would close in on it one round at a time.
_BREAKS = 0.5 ** np.arange(1, 14)


def limited_mean(law: SizeLaw, cap: Any, ndim: int, floor: Any = 0.0) -> Array:
    """E[min(size, cap) - min(size, floor)], the integral of the survival function, for a batch with `ndim` axes."""
    if np.all(np.isinf(cap)) and not np.any(floor):
        return np.asarray(law.mean_size() + 0 * floor)
    # Without a cap, it is the mean less the part below the floor.
    low, finite = np.where(np.isfinite(cap), floor, 0.0), np.where(np.isfinite(cap), cap, floor)
    sizes, masses = (lift(each, 1, ndim) for each in law.atoms())
    total = (masses * np.clip(sizes - low, 0, finite - low)).sum(axis=0)
    if np.any(masses.sum(axis=0) < 1 - SAME) and finite.any():
        typical = law.extent()[0]

        def smooth_part(_: Array, x: Array) -> Array:
            # On a log scale that takes every cap to 1, and without the steps of the atoms.
            span = np.log1p((finite - low) / (typical + low))
            size = low + (typical + low) * np.expm1(span * lift(x, 1, ndim))
            steps = (masses[:, None] * (size < sizes[:, None])).sum(axis=0)
            return np.asarray((law.survival(size) - steps) * (size + typical) * span)

        total = total + integrate_beyond(smooth_part, 1, Extent(1.0, 1.0), _AIM, _BREAKS)[0][0]
    return np.asarray(total if np.all(np.isfinite(cap)) else np.where(np.isfinite(cap), total, law.mean_size() - total))
