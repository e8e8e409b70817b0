"""Risk measures of the loss: by a series of growing length, and on a lattice where that does not settle."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ruinlab import Solution
from ruinlab.plugins._loss.exponent import Losses
from ruinlab.plugins._loss.lattice import Lattice, has_lattice, lattices
from ruinlab.plugins._loss.spectrum import FURTHEST, Spectrum
from ruinlab.plugins._shared.accuracy import Accuracy
from ruinlab.toolkit import Array, pulse

_TERMS = (128, 512, 2048, 8192)
_POINTS = (2**14, 2**19, 2**22, 2**23)
_ENTRIES_AT_ONCE = 200_000
# A series goes on while it is cheap to be this much better than asked.
_MARGIN = 30


@dataclass(frozen=True)
class Measure:
    """The quantity `name`, whose `argument` is x for the survival function, and otherwise the probability."""

    losses: Losses
    name: str
    argument: Array
    accuracy: Accuracy

    def solve(self, wanted: Array) -> tuple[Solution, Array]:
        """The solution in the cells `wanted`, and where it meets the accuracy."""
        count, regimes = self.losses.start.shape
        found = np.array([np.full(count, np.nan), np.full(count, np.inf), np.zeros(count)])
        reach, going = (
            self._first_reach(),
            np.flatnonzero(wanted & np.isfinite(self.losses.floor[0]) & ~self.losses.rough),
        )
        for terms in _TERMS:
            for rows in np.array_split(going, 1 + len(going) * terms * regimes**2 // _ENTRIES_AT_ONCE):
                pulse()
                if len(rows):
                    better = self._by_series(rows, reach, terms)
                    found[:, rows] = np.where(better[1] < found[1, rows], better, found[:, rows])
            going = going[~(found[1, going] * (_MARGIN if terms < 2048 else 1) <= found[2, going])]
        for row in going[has_lattice(self.losses)[going]]:
            for points in (each for each in _POINTS if each * regimes**2 <= _POINTS[-1]):
                pulse()
                better = self._on_lattice(row, reach[row], points)
                found[:, row] = better if better[1] < found[1, row] else found[:, row]
                if found[1, row] <= found[2, row]:
                    break
        return Solution(found[0], found[1]), found[1] <= found[2]

    def _first_reach(self) -> Array:
        """How far above the floor the answer may lie: the bulk of the loss, and one large claim."""
        floor, width = self.losses.floor
        if self.name == "loss_survival":
            return np.asarray(np.maximum(self.argument - floor, width))
        chances = (np.minimum(self.argument / self.losses.counts(each), 0.5) for each in self.losses.claims)
        large = [
            each.laws(each.owner).inverse_survival(chance)
            for each, chance in zip(self.losses.claims, chances, strict=True)
        ]
        return np.asarray(width + 1.5 * np.max([0 * width, *large], axis=0))

    def _spectrum(self, rows: Array, reach: Array, terms: int) -> Spectrum:
        return Spectrum.of(self.losses, rows, 2.0 ** np.frexp(reach[rows] / FURTHEST)[1], terms)

    def _by_series(self, rows: Array, reach: Array, terms: int) -> Array:
        """The values, their errors and the errors allowed. It widens `reach` until that holds the quantile."""
        asked, floor, tolerance = self.argument[rows], self.losses.floor[0][rows], self.accuracy.in_time
        spectrum = self._spectrum(rows, reach, terms)
        if self.name == "loss_survival":
            value, error, _ = spectrum.survival(np.maximum(asked - floor, 0))
            value, error = np.where(asked < floor, 1.0, value), np.where(asked < floor, 0.0, error)
            return np.array([value, error, np.maximum(tolerance * value, self.accuracy.floor_in_time)])
        for _ in range(40):
            if not (short := np.isinf(above := spectrum.quantile(asked))).any():
                break
            reach[rows[short]] *= 2
            spectrum = self._spectrum(rows, reach, terms)
        value, error, density = spectrum.survival(above)
        error = error + np.abs(value - asked)
        # A slope that the series does not resolve says nothing of how far the quantile may be.
        shift = np.where((density > 0) & (error < 0.01 * np.minimum(asked, 1 - asked)), error / density, np.inf)
        value, scale = floor + above, np.minimum(np.minimum(asked, 1 - asked) / np.abs(density), above)
        if self.name == "tail_value_at_risk":
            excess, doubt = spectrum.excess(above)
            value, shift = value + excess / asked, (doubt + error * np.minimum(shift, spectrum.period)) / asked
        return np.array([value, shift, tolerance * np.maximum(np.abs(value), scale)])

    def _on_lattice(self, row: int, reach: float, points: int) -> Array:
        asked, tolerance, reach = self.argument[row], self.accuracy.in_time, 2 * reach
        low, high = lattices(self.losses, row, reach / (2 if self.name == "loss_survival" else 1), points)
        if self.name == "loss_survival":
            ends = low.survival(asked) - low.noise, high.survival(asked) + high.noise
            allowed = max(tolerance * ends[0], self.accuracy.floor_in_time)
        else:
            read: Callable[[Lattice, Any], float] = (
                Lattice.quantile if self.name == "value_at_risk" else Lattice.tail_mean
            )
            ends = read(low, asked + low.noise), read(high, asked - high.noise)
            allowed = tolerance * max(abs(ends[0]), min(ends[0] - low.points[0], reach))
        return np.array([np.mean(ends), abs(ends[1] - ends[0]) / 2, allowed])
