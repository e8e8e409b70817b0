"""Where the search for a capital begins."""

from __future__ import annotations

from typing import Any

import numpy as np

from ruinlab import Jumps, SurplusProcess
from ruinlab.toolkit import TINY, Array, diagonal, lift


def _moments(stream: Jumps, least: Array, ndim: int) -> tuple[Array, Array, Array]:
    """Roughly, a claim's first two moments, and its size at the chance `least`, beyond which it is cut off."""
    if stream.phases is not None:
        phases = stream.phases.lifted(ndim)
        times = phases.times()
        visits, remaining = (phases.initial[:, None] * times).sum(axis=0), times.sum(axis=1)
        mean, square = visits.sum(axis=0), 2 * (visits * remaining).sum(axis=0)
        return mean, square, -np.log(least) * square / (2 * mean)
    chances = least ** lift(np.linspace(1, 0.01, 24), 1, ndim)
    sizes = stream.size.inverse_survival(chances)
    middles, masses = np.sqrt(sizes[1:] * sizes[:-1]), np.diff(chances, axis=0)
    return (middles * masses).sum(axis=0), (middles**2 * masses).sum(axis=0), sizes[0]


def capital_guess(process: SurplusProcess | None, probability: Any, t: Any) -> Array:
    """For a finite horizon: one big claim, or the worst regime's loss and noise. Otherwise 0."""
    if process is None or not np.isfinite(t).any() or process.barrier is not None or process.debit_rate is not None:
        return np.zeros(())
    loss, variance, biggest = -process.premium, process.volatility**2, np.zeros(())
    for stream in process.claims:
        least = np.minimum(probability / np.maximum(stream.rates.max(axis=0) * t, TINY), 0.25)
        mean, square, large = _moments(stream, least, process.ndim)
        loss, variance, biggest = (
            loss + stream.rates * mean,
            variance + stream.rates * square,
            np.maximum(biggest, large),
        )
    depth = -np.log(probability)
    time = np.minimum(t, depth / -diagonal(process.regime_generator).clip(None, -TINY))
    time = np.where(loss < 0, np.minimum(time, depth * variance / (2 * loss**2)), time)
    guess = np.maximum((loss * time + np.sqrt(1.5 * depth * variance * time)).max(axis=0), biggest)
    return np.where(np.isfinite(t * guess), guess, 0.0)
