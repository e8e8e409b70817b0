"""The law of the loss where it has steps: claims rounded down and up to a `Lattice`, and summed there.

The two results enclose the true one, and coincide when every claim is on the lattice.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ruinlab import SizeLaw
from ruinlab.plugins._laplace.claims import Claims
from ruinlab.plugins._laplace.laplace import Split
from ruinlab.plugins._loss.book import Book, Points, Read
from ruinlab.plugins._loss.exponent import Losses
from ruinlab.plugins._loss.lattice import Lattice
from ruinlab.plugins._loss.multiples import Multiples
from ruinlab.plugins._loss.statistics import Statistics
from ruinlab.plugins._loss.steps import common_span
from ruinlab.plugins._shared.limited import limited_mean
from ruinlab.plugins._shared.payoff import Statistic
from ruinlab.toolkit import SAME, Array, ErrorBudget, pulse, refine

# Half of the lattice is used, so rounding grows by up to exp(_DAMPING / 2). It then acts like this many more events.
_DAMPING, _ROUNDING, _NO_EVENT = 19.0, 1e-14, 2000
# With this much mass too many, less than exp(-_DAMPING) times as much has sunk below the lattice.
_AMPLIFIED = 1e-3
# A claim that is on the lattice, but for rounding, stays where it is.
_NUDGE = 1e-13
# An exact lattice is worth this many times the points.
_WORTH_EXACT = 10
# The points of the first lattice, the most entries of any, and the most lattices.
_FIRST_POINTS, _MOST_ENTRIES, _MOST_ROUNDS = 2**12, 2**22, 4


@dataclass(frozen=True)
class Bound:
    """P(L > x) at the `points`, up to `noise`, and the `mean` of L."""

    points: Array
    beyond: Array
    mean: float
    noise: float

    def survival(self, x: float) -> float:
        slack = SAME * np.abs(self.points[[0, -1]]).max()
        return float(np.append(1.0, self.beyond)[np.searchsorted(self.points, x + slack, side="right")])

    def quantile(self, probability: float) -> float:
        reached = self.beyond <= probability
        return float(self.points[reached.argmax()]) if reached.any() else np.inf

    def excess(self, x: float) -> float:
        """E[max(L - x, 0)]"""
        return float(self.mean - x + (1 - self.beyond) @ np.clip(x - self.points, 0, self.points[1] - self.points[0]))

    def tail_mean(self, probability: float) -> float:
        x = self.quantile(probability)
        return x + self.excess(x) / probability


def _aligned(step: float, sizes: Array, masses: Array) -> float:
    """A step near this one. It divides all the atoms if they have a large enough common span, or else the heaviest."""
    span = common_span(np.append(sizes, 0.0)[None])[0]
    if _WORTH_EXACT * span >= step:
        return float(span / np.ceil(span / step) if masses.sum() < 1 - SAME else span)
    heaviest = sizes[masses.argmax()] if masses.any() else 0.0
    return float(heaviest / np.ceil(heaviest / step)) if heaviest > step else step


def _beyond(law: SizeLaw, sizes: Array, masses: Array, edges: Array) -> Array:
    """The survival function at even `edges`. Atoms alone are quicker counted into their cells."""
    if masses.sum() < 1 - SAME:
        return law.survival(edges)
    return np.asarray(np.cumsum(np.bincount(edges.searchsorted(sizes), masses, len(edges) + 1)[:0:-1])[::-1])


def _one_law(claims: Claims, owner: int) -> tuple[SizeLaw, Array, Array]:
    """A law, and its atoms."""
    law = claims.laws(np.array([owner])).map_arrays(lambda array: float(array[0]))
    return law, claims.atoms[0][owner], claims.atoms[1][owner]


def _laws_of(book: Book, row: int) -> list[tuple[Claims, int]]:
    """The distinct claim laws of one cell, under all its draws."""
    cells = len(book.counts)
    everyone = (each for line in book.lines() for each in line.claims)
    return [(each, int(owner)) for each in everyone for owner in np.unique(each.owner[row::cells])]


def _bounds(book: Book, row: int, floor: float, reach: float, step: float) -> tuple[Bound, Bound]:
    """For one cell, from its `floor` to `reach` above that, with about this `step`."""
    from scipy import fft

    income, cells = book.most_income[row], len(book.counts)
    laws = {(id(claims), owner): _one_law(claims, owner) for claims, owner in _laws_of(book, row)}
    sizes, masses = np.concatenate([np.zeros((2, 0)), *(each[1:] for each in laws.values())], axis=1)
    step = _aligned(step, sizes[masses > 0], masses[masses > 0] / max(len(laws), 1))
    kept, first = int(reach / step) + 3, max(0, int((floor + income) / step))
    count = fft.next_fast_len(2 * kept, real=True)
    lattice, index = Lattice(count, _DAMPING), np.arange(kept + 1)
    moved = lattice.moved(first) if first else 0.0

    def rounded(up: int) -> Bound:
        edges, transforms, means = (index + 1 - up) * step * (1 + (2 * up - 1) * _NUDGE), {}, {}
        for key, (law, own_sizes, own_masses) in laws.items():
            beyond = _beyond(law, own_sizes, own_masses, edges)
            large = law.mean_size() - limited_mean(law, edges[-1], 0) + edges[-1] * beyond[-1]
            transforms[key] = lattice.transform(np.pad(beyond, (0, count - len(beyond)), "edge")) * step / lattice.unit
            means[key] = step * (beyond[:-1].sum() - kept * beyond[-1]) + large

        def read(_: Losses, claims: Claims, __: Array, rows: Array, ___: Array) -> Read:
            rest = np.array([transforms[id(claims), owner] for owner in claims.owner[rows]])
            return Read(Split(np.zeros((1, 1)), rest, rest))

        def outgo(line: Losses) -> Array:
            total = np.zeros(len(line.t))
            for claims, numbers in zip(line.claims, line.counts, strict=True):
                total[row::cells] += numbers[row::cells] * [
                    means[id(claims), each] for each in claims.owner[row::cells]
                ]
            return total

        found = book.logarithm(np.array([row]), Points(lattice.unit, np.array([step]), read, claims_only=True))
        transform = np.exp(found.value[0] + moved)
        masses, points = lattice.masses(transform, count), (first + index[:kept]) * step - income
        mean = float(book.total(outgo)[row] - income)
        # Many claims that are rounded down can sink below the floor. They then wrap round, amplified.
        if first and not abs(masses.sum()) < 1 + _AMPLIFIED:
            return Bound(points, np.zeros(kept), mean, 1.0)
        beyond = np.cumsum(masses[:kept])
        doubts = (np.cumsum(lattice.masses(transform * each[0], kept)) for each in found.doubts.values())
        # What lies beyond the lattice wraps round, damped.
        noise = _ROUNDING * (_NO_EVENT + 1 + book.counts[row]) + np.exp(-_DAMPING) * abs(1 - beyond[-1])
        noise += sum(np.abs(each[kept // 4 :]).max() for each in doubts)
        return Bound(points, 1 - beyond, mean, noise)

    return rounded(0), rounded(1)


class Effort(NamedTuple):
    """How far above the floor a lattice goes, and its step."""

    reach: float
    step: float
    round: int = 1


def enclosed(book: Book, row: int, asked: Statistics, floor: float, reach: float) -> tuple[float, float, float]:
    """A statistic of one cell, its error, and the error allowed. A coarse lattice says how fine a step it needs."""
    argument, regimes = asked.argument[row], max(line.start.shape[1] for line in book.lines())
    drawn = max(len(line.t) for line in book.lines()) / len(asked.argument) / 2
    most, allowed, needed = _MOST_ENTRIES / regimes**2 / max(1, len(_laws_of(book, row)) / 4, drawn), 0.0, reach

    def measure(effort: Effort, _: Array) -> tuple[Array, ErrorBudget]:
        nonlocal allowed, needed
        pulse()
        low, high = _bounds(book, row, floor, effort.reach, effort.step)
        ends, needed = _ends(asked.statistic, argument, low, high, effort.reach), effort.reach
        if not asked.is_at_amount:
            needed = min(needed, high.quantile(argument - high.noise) - floor + effort.step)
        allowed = float(
            asked.allowed(ends[0], effort.reach if asked.is_at_amount else min(ends[0] - floor, effort.reach))
        )
        return np.array([np.mean(ends)]), ErrorBudget(money=abs(ends[1] - ends[0]) / 2)

    def harder(effort: Effort, _: Array, __: Array, errors: ErrorBudget) -> Iterator[tuple[Effort, Array]]:
        if not errors.total <= allowed and effort.reach / effort.step < 0.99 * most and effort.round < _MOST_ROUNDS:
            share = np.clip(np.nan_to_num(0.8 * allowed / errors.total), 1e-3, 0.5)
            yield Effort(needed, max(effort.step * share, needed / most), effort.round + 1), np.ones(1, dtype=bool)

    reach *= 1 if asked.is_at_amount else 2
    (value,), (error,) = refine(np.ones(1, dtype=bool), Effort(reach, reach / _FIRST_POINTS), measure, harder)
    return value, error, allowed


def exactly(claims: Multiples, span: float, row: int, asked: Statistics, reach: float) -> tuple[float, float, float]:
    """As `enclosed`, where the claims are multiples of a `span`."""
    first, masses, noise = claims.masses(span)
    points, chances = span * (first + np.arange(masses.shape[1])) - claims.book.most_income[row], masses[row]
    law = Bound(points, 1 - np.cumsum(chances) / chances.sum(), chances @ points / chances.sum(), noise)
    low, high = _ends(asked.statistic, asked.argument[row], law, law, np.ptp(points))
    scale = reach if asked.is_at_amount else min(low - claims.floor, reach)
    # The mean is that of the masses, and has their noise.
    of_mean = noise * np.ptp(points) / asked.argument[row] if asked.statistic == "tail_mean" else 0.0
    return (low + high) / 2, abs(high - low) / 2 + of_mean, float(asked.allowed(low, scale))


def _ends(statistic: Statistic, argument: float, low: Bound, high: Bound, reach: float) -> tuple[float, float]:
    if statistic == "survival":
        return low.survival(argument) - low.noise, high.survival(argument) + high.noise
    if statistic == "excess":
        return low.excess(argument) - low.noise * reach, high.excess(argument) + low.noise * reach
    read = Bound.quantile if statistic == "quantile" else Bound.tail_mean
    return read(low, argument + low.noise), read(high, argument - high.noise)
