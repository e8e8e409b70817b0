"""The ruin curve of the classical model, straight from its fields.

With Poisson claims of the law (alpha, T, t), the returns need no Riccati equation: A = rho a, where rho is the claims'
share of the premium and a = alpha (-T)^-1 / mean. So U = T + rho t a, and psi(u) = rho a exp(U u) 1. U loses the mass
(1 - rho) t, which is known without a subtraction from the loading.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ruinlab import Problem, SizeLaw
from ruinlab.plugins._kernels.exponential import CompiledCurve, advance_and_sum
from ruinlab.plugins._kernels.tuning import MOST_COMPILED_PHASES
from ruinlab.plugins.models import CramerLundberg
from ruinlab.plugins.quantities import RuinProbability
from ruinlab.toolkit import Array

# Beyond these loadings the usual way keeps more digits.
_LEAST_LOADING, _MOST_LOADING = 1e-9, 100.0


class _Claims(NamedTuple):
    """U with its leak is `held` + (1 - rho) `lost`. `curve` takes a row and such a generator."""

    law: SizeLaw
    mean: float
    ladder: Array
    held: Array
    lost: Array
    curve: Callable[[Array, Array], Array]


class ClassicalRuin:
    """It declines a model with more than a premium and claims, one without a profit, and any doubtful number."""

    def __init__(self, u: Array, compiled: bool) -> None:
        self._u, self._compiled = u, compiled
        self._claims: _Claims | None = None

    @classmethod
    def of(cls, problem: Problem, compiled: bool) -> ClassicalRuin | None:
        asked = problem.quantity
        if type(problem.model) is not CramerLundberg or type(asked) is not RuinProbability:
            return None
        plain = asked.cause == "any" and not asked.given_ruin and np.all(np.isinf(asked.t)) and np.all(asked.u >= 0)
        return cls(np.broadcast_to(asked.u, problem.shape).ravel(), compiled) if plain else None

    def _of_law(self, law: SizeLaw) -> _Claims | None:
        if (phases := law.phases()) is None or len(phases.exits) > MOST_COMPILED_PHASES or np.any(law.priced_cession()):
            return None
        times, size = phases.initial @ phases.times(), len(phases.exits)
        ladder = times / times.sum()
        lost = np.outer(phases.exits, np.append(-ladder, 1))
        held = np.column_stack([phases.generator, phases.exits]) - lost

        def in_numpy(row: Array, generator: Array) -> Array:
            return advance_and_sum(row[:, None], generator[..., None], self._u, np.ones(size))

        curve = CompiledCurve(self._u, size, np.abs(phases.generator).max()) if self._compiled else in_numpy
        return _Claims(law, float(times.sum()), ladder, held, lost, curve)

    def __call__(self, fields: Mapping[str, Any]) -> Array | None:
        rate, loading, claims = fields["rate"], fields["loading"], self._claims
        if fields["volatility"] != 0 or fields["expense_ratio"] != 0 or fields["reinsurer_loading"] is not None:
            return None
        if claims is None or claims.law is not fields["size"]:
            self._claims = claims = self._of_law(fields["size"])
        if claims is None or isinstance(fields["premium"], tuple) or not 0 < rate < math.inf:
            return None
        outgo = rate * claims.mean
        profit = fields["premium"] - outgo if loading is None else loading * outgo
        if not _LEAST_LOADING * outgo < profit < _MOST_LOADING * outgo:
            return None
        premium = outgo + profit
        return claims.curve(claims.ladder * (outgo / premium), claims.held + claims.lost * (profit / premium))
