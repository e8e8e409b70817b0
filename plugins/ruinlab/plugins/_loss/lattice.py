"""Amounts on the multiples of a step, and their transforms by a damped FFT (Gruebel and Hermesmeier 1999).

An amount Z is given by its tails P(Z > j steps). Its transform is taken at v = (damping + 2 pi i m) / (count * step):

    1 - E[exp(-v Z)] = (1 - exp(-v step)) * the sum over j of P(Z > j steps) exp(-v j step).

That form keeps its digits where the transform is near 1. What lies beyond `count` steps wraps round, damped by
exp(-damping), and rounding grows towards the end by as much. So only the first part of a lattice is used.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ruinlab.toolkit import Array, cached_property


@dataclass(frozen=True)
class Lattice:
    """With `half`, it has only the frequencies up to count / 2, of which the others are conjugates."""

    count: int
    damping: float
    half: bool = True

    @cached_property
    def frequencies(self) -> Array:
        return np.arange(self.count // 2 + 1 if self.half else self.count)

    @cached_property
    def unit(self) -> Array:
        """[m]: v times the step."""
        return np.asarray((self.damping + 2j * np.pi * self.frequencies) / self.count)

    @cached_property
    def one_step(self) -> Array:
        """[m]: 1 - exp(-v step)."""
        return np.asarray(-np.expm1(-self.unit))

    def moved(self, steps: int) -> Array:
        """[m]: what the logarithm of a transform gains if the amount is counted from so many steps up."""
        return np.asarray((self.damping * steps + 2j * np.pi * (self.frequencies * steps % self.count)) / self.count)

    def undamped(self, points: int) -> Array:
        return np.asarray(np.exp(self.damping / self.count * np.arange(points)))

    def transform(self, tails: Array) -> Array:
        """From [..., j] to [..., m]: 1 - E[exp(-v Z)]."""
        damped = tails / self.undamped(points := tails.shape[-1])
        if points > self.count:
            damped = np.add.reduce(np.split(_padded(damped, -points % self.count), -(-points // self.count), axis=-1))
        return np.asarray(self.one_step * (np.fft.rfft if self.half else np.fft.fft)(damped, self.count))

    def masses(self, transform: Array, points: int) -> Array:
        """P(Z = j steps) at the first `points`, from E[exp(-v Z)] at `half` the frequencies."""
        return np.asarray(np.fft.irfft(transform, self.count)[..., :points] * self.undamped(points))

    def tails(self, transform: Array, points: int) -> Array:
        """The inverse of `transform`."""
        return self.masses(transform / self.one_step, points)


def _padded(values: Array, zeros: int) -> Array:
    return np.concatenate([values, np.zeros((*values.shape[:-1], zeros))], axis=-1)
