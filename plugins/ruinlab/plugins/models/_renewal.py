"""Models with independent waits between claims."""

from __future__ import annotations

import numpy as np

from ruinlab import InputError, Jumps, Law, NonNegative, Phases
from ruinlab.plugins.models._base import AdditiveModel, Dynamics
from ruinlab.toolkit import Array, as_generator


class CramerLundberg(AdditiveModel):
    """The classical model: claims of law `size` arrive as a Poisson process with the given `rate`."""

    kind = "cramer_lundberg"
    example = {"premium": 1.5, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    meanings = {"rate": "The mean number of claims per unit time", "size": "The law of a claim"}
    rate: NonNegative
    size: Law

    def _regime_count(self) -> int:
        return 1

    def _dynamics(self) -> Dynamics:
        return np.zeros((1, 1)), [Jumps(self.array([self.rate]), np.ones(1), self.size)], []


class SparreAndersen(AdditiveModel):
    """Claims of law `size` after independent phase-type `waits`, starting at the beginning of a wait.

    The regimes are the phases of the wait.
    """

    kind = "sparre_andersen"
    example = {
        "premium": 1.5,
        "waits": {"law": "erlang", "shape": 2, "rate": 2},
        "size": {"law": "exponential", "mean": 1},
    }
    meanings = {"waits": "The phase-type law of the time between claims", "size": "The law of a claim"}
    waits: Law
    size: Law

    def _waiting(self) -> Phases:
        phases = self.waits.phases()
        assert phases is not None
        return phases

    def _regime_count(self) -> int:
        # The largest of each swept number gives the longest chain of an Erlang law.
        widest = self.waits.map_arrays(lambda array: float(np.max(np.asarray(array))))
        with np.errstate(all="ignore"):
            phases = widest.phases()
        if phases is None:
            raise InputError("waits", f"must be a phase-type law, such as erlang, but is {self.waits.law}")
        return len(phases.exits)

    def _initial_law(self) -> Array:
        return self._waiting().initial

    def _dynamics(self) -> Dynamics:
        waits = self._waiting()
        return as_generator(waits.generator), [Jumps(waits.exits, waits.initial, self.size)], []
