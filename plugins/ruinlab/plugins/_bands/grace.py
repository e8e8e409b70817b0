"""The value of a stay below 0 under a grace period, as an affine function of the values above 0.

With G(q) the inverse of q mass - generator, a clock that rings at the rate q gives G(q) (q mass f + load), where f is
the value after it. A phase-type period is a chain of those, and a fixed one many steps of Radau's rule, which is a
mixture of them with complex rates.
"""

from __future__ import annotations

from functools import cache
from math import comb, factorial

import numpy as np

from ruinlab import Phases
from ruinlab.plugins._bands.linear import solved
from ruinlab.toolkit import Array


@cache
def _radau() -> tuple[Array, Array]:
    """The (4, 5) Pade approximant of exp(z), as the sum of weight / (1 - z / rate)."""
    above, below = (
        np.polynomial.Polynomial([sign**k * comb(n, k) * factorial(9 - k) for k in range(n + 1)])
        for n, sign in ((4, 1), (5, -1))
    )
    rates = below.roots()
    weights = -above(rates) / (below.deriv()(rates) * rates)
    return rates, weights / weights.sum()


def stay_below(
    generator: Array, mass: Array, loads: Array, at_ruin: Array, period: float | Phases, doublings: int
) -> Array:
    """The value at the start of a stay, for each column of `loads`. The last column also gets the payoff `at_ruin`."""
    final = np.zeros(loads.shape, dtype=at_ruin.dtype)
    final[:, -1] = at_ruin

    def ringing(rate: complex, right: Array) -> Array:
        return solved(generator - np.diag(rate * mass), right)

    if isinstance(period, Phases):
        from scipy.linalg import schur

        moves = period.generator.reshape(len(period.exits), -1)
        triangle, turn = schur(moves, "complex") if np.tril(moves, -1).any() else (moves, np.eye(len(moves)))
        ones, exits = turn.conj().T.sum(axis=1), turn.conj().T @ period.exits.ravel()
        values: dict[int, Array] = {}
        for phase in reversed(range(len(moves))):
            after = sum(
                (triangle[phase, later] * each for later, each in values.items() if triangle[phase, later]),
                exits[phase] * final,
            )
            values[phase] = ringing(-triangle[phase, phase], ones[phase] * loads + mass[:, None] * after)
        result = sum(weight * values[phase] for phase, weight in enumerate(period.initial.ravel() @ turn))
    else:
        rates, weights = _radau()
        real = not np.iscomplexobj(generator)
        terms = [
            (rate * 2**doublings / period, weight * (1 + real * (rate.imag > 1e-9)))
            for rate, weight in zip(rates, weights, strict=True)
            if rate.imag > -1e-9 or not real
        ]
        step = np.sum(
            [weight * ringing(rate, np.column_stack([np.diag(rate * mass), loads])) for rate, weight in terms], axis=0
        )
        step = np.real(step) if real else np.asarray(step)
        carried, collected = step[:, : len(mass)], step[:, len(mass) :]
        for _ in range(doublings):
            carried, collected = carried @ carried, carried @ collected + collected
        result = collected + carried @ final
    return np.asarray(result if np.iscomplexobj(generator) else np.real(result))
