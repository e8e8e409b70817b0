"""The law of the loss where it has steps: claims rounded down and up to a lattice, and summed by a damped FFT.

The two results enclose the true one, and coincide when every claim is on the lattice.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ruinlab.plugins._loss.exponent import Losses, scaled_exponential
from ruinlab.plugins._loss.steps import common_span
from ruinlab.plugins._shared.limited import limited_mean
from ruinlab.toolkit import Array

_DAMPING = 24.0
_NUDGE = 1e-13


def has_lattice(losses: Losses) -> Array:
    """Where the loss is a sum of claims less a fixed amount."""
    fixed = (np.ptp(losses.premium, axis=1) == 0) & ~losses.variance.any(axis=1)
    return np.asarray(fixed & (not losses.process.injections))


@dataclass(frozen=True)
class Lattice:
    """P(L > x) at the `points`, up to `noise`, and the `mean` of L."""

    points: Array
    beyond: Array
    mean: float
    noise: float

    def survival(self, x: float) -> float:
        slack = 1e-12 * np.abs(self.points[[0, -1]]).max()
        return float(np.append(1.0, self.beyond)[np.searchsorted(self.points, x + slack, side="right")])

    def quantile(self, probability: float) -> float:
        reached = self.beyond <= probability
        return float(self.points[reached.argmax()]) if reached.any() else np.inf

    def tail_mean(self, probability: float) -> float:
        x = self.quantile(probability)
        below = (1 - self.beyond[self.points < x]).sum() * (self.points[1] - self.points[0])
        return float(x + (self.mean - x + below) / probability)


def lattices(losses: Losses, row: int, floor: float, reach: float, count: int) -> tuple[Lattice, Lattice]:
    """For one cell, from its `floor` to `reach` above that, in a quarter of `count` points."""
    t, income = losses.t[row], losses.premium[row, 0] * losses.t[row]
    laws = [each.laws(each.owner[[row]]).map_arrays(lambda array: float(array[0])) for each in losses.claims]
    sizes = [each.atoms[0][each.owner[row]] * (each.atoms[1][each.owner[row]] > 0) for each in losses.claims]
    span, step = common_span(np.concatenate([np.zeros(1), *sizes])[None])[0], 4 * reach / count
    step = span / np.floor(span / step) if span >= step else step
    index, first = np.arange(count), max(0, int((floor + income) / step))
    found = []
    for up in (0, 1):
        edges = (np.arange(count + 1) - up) * step * (1 + (2 * up - 1) * _NUDGE)
        exponent, mean, events = losses.generator[row] + np.zeros((count // 2 + 1, 1, 1), complex), -income, 1.0
        for claims, numbers, law in zip(losses.claims, losses.counts, laws, strict=True):
            beyond = np.append(1.0, law.survival(edges[1:]))
            masses, number = -np.diff(beyond), numbers[row]
            # The transform of the survival function keeps its digits where that of the masses is near 1.
            tails = np.fft.rfft(beyond[1:] * np.exp(-_DAMPING * index / count))
            turn = np.expm1(-(_DAMPING + 2j * np.pi * index[: len(tails)]) / count)
            exponent += claims.rates[row] * (turn * tails)[:, None, None]
            large = law.mean_size() - limited_mean(law, edges[-1], 0) + edges[-1] * beyond[-1]
            mean, events = mean + number * (step * masses @ index + large), events + number
        shift, matrix = scaled_exponential(exponent * t)
        moved = (_DAMPING * first + 2j * np.pi * (index[: len(shift)] * first % count)) / count
        masses = np.fft.irfft(np.exp(shift + moved) * (matrix.sum(axis=-1) @ losses.start[row]), count)
        kept = index[: count // 4 + 2]
        beyond = 1 - np.cumsum(masses[kept] * np.exp(_DAMPING * kept / count))
        # What lies beyond the lattice wraps round, damped.
        noise = 2e-12 + 1e-15 * events + np.exp(-_DAMPING) * abs(beyond[-1])
        found.append(Lattice((first + kept) * step - income, beyond, float(mean), noise))
    return found[0], found[1]
