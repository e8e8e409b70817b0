"""The law of the loss where it has steps: claims rounded down and up to a lattice, and summed by a damped FFT.

The two results enclose the true one, and coincide when every claim is on the lattice.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ruinlab import SizeLaw
from ruinlab.plugins._loss.exponent import Losses, scaled_exponential
from ruinlab.plugins._loss.steps import common_span
from ruinlab.plugins._shared.limited import limited_mean
from ruinlab.toolkit import Array

# Half of the lattice is used, so rounding grows by up to exp(_DAMPING / 2). It then acts like this many more events.
_DAMPING, _ROUNDING, _NO_EVENT = 19.0, 1e-14, 2000
# A claim that is on the lattice, but for rounding, stays where it is.
_NUDGE = 1e-13
# An exact lattice is worth this many times the points.
_WORTH_EXACT = 10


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


def _aligned(step: float, sizes: Array, masses: Array) -> float:
    """A step near this one. It divides all the atoms if they have a large enough common span, or else the heaviest."""
    span = common_span(np.append(sizes, 0.0)[None])[0]
    if _WORTH_EXACT * span >= step:
        return float(span / np.ceil(span / step) if masses.sum() < 1 - 1e-12 else span)
    heaviest = sizes[masses.argmax()] if masses.any() else 0.0
    return float(heaviest / np.ceil(heaviest / step)) if heaviest > step else step


def _beyond(law: SizeLaw, sizes: Array, masses: Array, edges: Array) -> Array:
    """The survival function at even `edges`. Atoms alone are quicker counted into their cells."""
    if masses.sum() < 1 - 1e-12:
        return law.survival(edges)
    return np.asarray(np.cumsum(np.bincount(edges.searchsorted(sizes), masses, len(edges) + 1)[:0:-1])[::-1])


def lattices(losses: Losses, row: int, floor: float, reach: float, step: float) -> tuple[Lattice, Lattice]:
    """For one cell, from its `floor` to `reach` above that, with about this `step`."""
    from scipy import fft

    t, income = losses.t[row], losses.premium[row, 0] * losses.t[row]
    laws = [each.laws(each.owner[[row]]).map_arrays(lambda array: float(array[0])) for each in losses.claims]
    atoms = [tuple(part[each.owner[row]] for part in each.atoms) for each in losses.claims]
    sizes, masses = np.concatenate([np.zeros((2, 0)), *atoms], axis=1)
    step = _aligned(step, sizes[masses > 0], masses[masses > 0] / max(len(laws), 1))
    kept, first = int(reach / step) + 3, max(0, int((floor + income) / step))
    count = fft.next_fast_len(2 * kept, real=True)
    index, frequency = np.arange(count), np.arange(count // 2 + 1)
    damping, turn = np.exp(-_DAMPING / count * index), np.expm1(-(_DAMPING + 2j * np.pi * frequency) / count)
    moved = (_DAMPING * first + 2j * np.pi * (frequency * first % count)) / count if first else 0.0
    found = []
    for up in (0, 1):
        edges = (index[: kept + 1] + 1 - up) * step * (1 + (2 * up - 1) * _NUDGE)
        exponent, mean, events = losses.generator[row] + np.zeros((len(turn), 1, 1), complex), -income, 1.0
        for claims, numbers, law, own in zip(losses.claims, losses.counts, laws, atoms, strict=True):
            # The transform of the survival function keeps its digits where that of the masses is near 1.
            beyond = _beyond(law, own[0], own[1], edges)
            tails = fft.rfft(np.pad(beyond, (0, count - len(beyond)), "edge") * damping)
            exponent += claims.rates[row] * (turn * tails)[:, None, None]
            large = law.mean_size() - limited_mean(law, edges[-1], 0) + edges[-1] * beyond[-1]
            mean += numbers[row] * (step * (beyond[:-1].sum() - kept * beyond[-1]) + large)
            events += numbers[row]
        if exponent.shape[-1] == 1:
            transform = np.exp(exponent[:, 0, 0] * t + moved)
        else:
            shift, matrix = scaled_exponential(exponent * t)
            transform = np.exp(shift + moved) * (matrix.sum(axis=-1) @ losses.start[row])
        beyond = 1 - np.cumsum(fft.irfft(transform, count)[:kept] / damping[:kept])
        # What lies beyond the lattice wraps round, damped.
        noise = _ROUNDING * (_NO_EVENT + events) + np.exp(-_DAMPING) * abs(beyond[-1])
        found.append(Lattice((first + index[:kept]) * step - income, beyond, float(mean), noise))
    return found[0], found[1]
