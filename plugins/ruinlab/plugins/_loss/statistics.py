"""What is asked of the loss, how accurately, and how it is read from a series."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ruinlab.plugins._loss.spectrum import ALIAS, Spectrum
from ruinlab.plugins._shared.payoff import Statistic
from ruinlab.toolkit import Accuracy, Array

# A series of this length shows an atom, and places it to this share of the period at the least.
FAIR_TERMS = 512
# A slope tells how far off a quantile is only if the probability is good to this share; and an atom's mass to that.
_RESOLVED, _CLEAR_ATOM = 0.01, 0.1


class Estimate(NamedTuple):
    values: Array
    errors: Array
    allowed: Array


@dataclass(frozen=True)
class Statistics:
    """For each cell, the `argument` is an amount for a survival or an excess, and else a probability."""

    statistic: Statistic
    argument: Array
    accuracy: Accuracy

    @property
    def is_at_amount(self) -> bool:
        return self.statistic in ("survival", "excess")

    def allowed(self, value: Any, scale: Any) -> Array:
        """The error that is accepted. An amount near 0 is held to that of one of this `scale`."""
        relative, floor = self.accuracy.in_time, self.accuracy.floor_in_time
        least = floor if self.statistic == "survival" else (floor if self.is_at_amount else relative) * scale
        return np.asarray(np.maximum(relative * np.abs(value), least))

    def of_series(self, spectrum: Spectrum, position: Array, survival: Array, error: Array, density: Array) -> Estimate:
        """From what `Spectrum.survival` gives at the `position` of the amount, or of the quantile."""
        asked, floor = self.argument[spectrum.rows], spectrum.floor
        if self.statistic == "survival":
            survival = np.where(asked < floor, 1.0, survival)
            return Estimate(survival, np.where(asked < floor, 0.0, error), self.allowed(survival, 1.0))
        if self.statistic == "excess":
            excess, doubt = spectrum.excess(position)
            excess = excess + np.maximum(floor - asked, 0)
            return Estimate(excess, doubt, self.allowed(excess, spectrum.period))

        error, rarer, above = error + np.abs(survival - asked), np.minimum(asked, 1 - asked), position * spectrum.period
        value, shift = floor + above, np.where((density > 0) & (error < _RESOLVED * rarer), error / density, np.inf)
        if self.statistic == "tail_mean":
            excess, doubt = spectrum.excess(position)
            value, shift = value + excess / asked, (doubt + error * np.minimum(shift, spectrum.period)) / asked
        found = Estimate(value, shift, self.allowed(value, np.minimum(rarer / np.abs(density), above)))
        if spectrum.terms < FAIR_TERMS or np.all(found.errors <= found.allowed):
            return found
        at_atom = self._at_atom(spectrum, position)
        return Estimate(*np.where(at_atom.errors < found.errors, at_atom, found))

    def _at_atom(self, spectrum: Spectrum, position: Array) -> Estimate:
        """If the probability falls within the jump of an atom; otherwise the error is infinite."""
        asked, (rest, position, mass, doubt) = self.argument[spectrum.rows], spectrum.without_atom(position)
        with_atom, error, *_ = rest.survival(position)
        error, value = error + doubt, spectrum.floor + position * spectrum.period
        inside = (with_atom - mass + error < asked) & (asked < with_atom - error) & (doubt < _CLEAR_ATOM * mass)
        shift = (doubt / mass / spectrum.terms + self.accuracy.floor_in_time) * spectrum.period + spectrum.found.shift
        if self.statistic == "tail_mean":
            excess, unsure = rest.excess(position)
            # The series' alias is taken off as if the atom were still in it.
            value, shift = value + excess / asked, (unsure + (shift + 2 * ALIAS * spectrum.period) * mass) / asked
        allowed = self.allowed(value, position * spectrum.period / FAIR_TERMS)
        return Estimate(value, np.where(inside, shift, np.inf), allowed)
