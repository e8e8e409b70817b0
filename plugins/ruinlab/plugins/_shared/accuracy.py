"""The accuracy that an approximate solver owes, and what it says when it falls short."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ruinlab import AccuracyError, Solution
from ruinlab.toolkit import Array


@dataclass(frozen=True)
class Accuracy:
    """`typed` is the relative tolerance that the user gave, if any."""

    typed: float | None = None

    @property
    def relative(self) -> float:
        return self.typed or 1e-7

    @property
    def in_time(self) -> float:
        """For a finite horizon."""
        return self.typed or 1e-5

    @property
    def floor_in_time(self) -> float:
        """Probabilities below 1e-4 are held to the absolute error of that one."""
        return 1e-4 * self.in_time

    def judged(self, solver: str, solution: Solution, met: Array) -> Solution:
        if np.count_nonzero(met) == np.size(met):
            return solution
        first = int(np.argmin(met))  # the message goes on to name this cell
        value, error = (np.broadcast_to(each, np.shape(met)).flat[first] for each in (solution.values, solution.error))
        problem = f"tolerance: {self.typed:g} cannot be met" if self.typed else f"solver: {solver} misses its accuracy"
        if not np.isfinite(value + error):
            return solution.failing(~met, AccuracyError(f"{problem}, and reached no value"))
        looser = f"; tolerance={10 ** np.ceil(np.log10(2 * error / abs(value))):g} would accept that"
        message = f"{problem}; the value reached is {value:.9g} with an error of {error:.1e}"
        return solution.failing(~met, AccuracyError(message + looser * bool(0 < error < 0.04 * abs(value))))
