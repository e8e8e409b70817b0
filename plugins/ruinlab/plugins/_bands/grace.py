"""The value of a stay below 0 under a grace period, for each column of a load.

With R(q) = (q M - A)^-1 on the levels below 0, a clock that rings at the rate q gives R(q + delta) (q M f + load),
where f is the value once it has rung. A phase-type period is a chain of such clocks. A fixed period d gives

    v + exp(-delta d) E (f - v),    v = R(delta) load,

where E = exp(d A / M) moves the surplus on by d. E is the inverse Laplace transform of R(q) M, and commutes with it,
so one inversion serves all the discounts. Arrays are [discount, column, unknown], and only the last column has an f.
"""

from __future__ import annotations

import numpy as np

from ruinlab import Phases
from ruinlab.plugins._bands.linear import Resolvent
from ruinlab.toolkit import EPSILON, Array, Series, settle

_TERMS = (24, 40, 96, 256)
_LEAST_ALIAS = 1e-11
# The relative rounding of a solution, as seen between the windows of a series.
_NOISE = 30 * EPSILON


def after_phases(below: Resolvent, delta: Array, loads: Array, at_ruin: Array, period: Phases) -> Array:
    """The phases are made triangular, and then solved from the last to the first."""
    from scipy.linalg import schur

    moves = period.generator.reshape(len(period.exits), -1)
    triangle, turn = schur(moves, "complex") if np.tril(moves, -1).any() else (moves, np.eye(len(moves)))
    ones, exits = turn.conj().T.sum(axis=1), turn.conj().T @ period.exits.ravel()
    final = np.eye(len(loads))[-1][:, None] * at_ruin
    values: dict[int, Array] = {}
    for phase in reversed(range(len(moves))):
        later = (triangle[phase, each] * value for each, value in values.items() if triangle[phase, each])
        after = sum(later, exits[phase] * final[None])
        values[phase] = below(delta - triangle[phase, phase], ones[phase] * loads + below.mass * after)
    result = sum(weight * values[phase] for phase, weight in enumerate(period.initial.ravel() @ turn))
    return np.asarray(result if np.iscomplexobj(delta) else np.real(result))


class FixedPeriod:
    """A stay of at most `period`, with these `loads` and the payoff `at_ruin`.

    E is found once, at the real discount `base`, so that its error is a slightly different model and not noise. It
    aims at the relative error `aim` in `seen` times its result.
    """

    def __init__(
        self, below: Resolvent, loads: Array, at_ruin: Array, period: float, base: float, seen: Array, aim: float
    ) -> None:
        self.below, self.loads, self.period, self.base = below, loads, period, base
        values = below.mass * np.vstack([below(np.array([base]), loads[None])[0], at_ruin])
        transforms = np.zeros((0, *values.shape))
        for terms in _TERMS:
            # A stay is less likely to outlast 3d than d, so the alias is relative.
            series = Series(terms, -np.log(max(aim, _LEAST_ALIAS)))
            nodes = series.nodes(np.array([period]))[len(transforms) :]
            transforms = np.concatenate([transforms, below(nodes, values[None])])
            sums = series.sums(transforms, cumulative=False)
            value, cut = (np.abs(each).max() for each in settle(sums @ seen.T))
            if cut <= aim * value + series.noise(_NOISE * np.abs(transforms @ seen.T), cumulative=False).max():
                break
        self.moved, self.other_moved = sums[:2] / period

    def __call__(self, delta: Array, shorter: bool) -> Array:
        """With a `shorter` series for E, the result differs by about the error of that."""
        moved = self.other_moved if shorter else self.moved
        columns, shift = len(self.loads), (self.base - delta)[:, None, None]
        both = self.below(delta, np.vstack([self.loads, self.below.mass * moved[:-1]])[None])
        late = np.eye(columns)[-1][:, None] * moved[-1] - moved[:-1] - shift * both[:, columns:]
        return np.asarray(both[:, :columns] + np.exp(-delta * self.period)[:, None, None] * late)
