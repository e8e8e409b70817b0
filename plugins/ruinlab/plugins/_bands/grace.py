"""The value of a stay below 0 under a grace period, for each column of a load.

With R(q) = (q M - A)^-1 on the levels below 0, a clock that rings at the rate q gives R(q + delta) (q M f + load),
where f is the value once it has rung. A phase-type period is a chain of such clocks. A fixed period d gives

    v + exp(-delta d) E (f - v),    v = R(delta) load,

where E = exp(d A / M) moves the surplus on by d. E is the inverse Laplace transform of R(q) M, and commutes with it,
so one inversion serves all the discounts. Arrays are [unknown, discount, column], and only the first column has an f.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ruinlab import Phases
from ruinlab.plugins._bands.linear import Resolvent
from ruinlab.toolkit import EPSILON, Array, Series, settle

_TERMS = (24, 40, 96, 256)
_LEAST_ALIAS = 1e-11
# The rounding that shows between the windows of a series, relative to its first term. Fitted.
_NOISE = 60 * EPSILON


def after_phases(below: Resolvent, delta: Array, loads: Array, at_ruin: Array, period: Phases) -> Array:
    """The phases are made triangular, and then solved from the last to the first."""
    from scipy.linalg import schur

    moves = period.generator.reshape(len(period.exits), -1)
    triangle, turn = schur(moves, "complex") if np.tril(moves, -1).any() else (moves, np.eye(len(moves)))
    ones, exits = turn.conj().T.sum(axis=1), turn.conj().T @ period.exits.ravel()
    final = at_ruin[:, None, None] * np.eye(1, loads.shape[2])
    values: dict[int, Array] = {}
    for phase in reversed(range(len(moves))):
        later = (triangle[phase, each] * value for each, value in values.items() if triangle[phase, each])
        after = sum(later, exits[phase] * final)
        values[phase] = below(delta - triangle[phase, phase], ones[phase] * loads + below.mass[:, None, None] * after)
    result = sum(weight * values[phase] for phase, weight in enumerate(period.initial.ravel() @ turn))
    return np.asarray(result if np.iscomplexobj(delta) else np.real(result))


class FixedPeriod:
    """A stay of at most `period`, with these `loads` and the payoff `at_ruin`.

    E is found once, at the real discount `base`, so that its error is a slightly different model and not noise. It
    aims at the relative error `aim` in what is `seen` of its result.
    """

    def __init__(
        self,
        below: Resolvent,
        loads: Array,
        at_ruin: Array,
        period: float,
        base: float,
        seen: Callable[[Array], Array],
        aim: float,
    ) -> None:
        self.below, self.loads, self.period, self.base = below, loads, period, base
        values = below.mass[:, None, None] * np.dstack([at_ruin[:, None], below(np.array([base]), loads)])
        transforms = values[:, :0]
        for terms in _TERMS:
            # A stay is less likely to outlast 3d than d, so the alias is relative.
            series = Series(terms, -np.log(max(aim, _LEAST_ALIAS)))
            nodes = series.nodes(np.array([period]))[transforms.shape[1] :]
            transforms = np.concatenate([transforms, below(nodes, values)], axis=1)
            sums = series.sums(transforms.swapaxes(0, 1), cumulative=False)
            value, cut = (np.abs(each).max() for each in settle(seen(sums.swapaxes(0, 1)).swapaxes(0, 1)))
            if cut <= aim * value + _NOISE * np.exp(series.damping / 2) * np.abs(seen(transforms[:, :1])).max():
                break
        # E f and E v, by the whole series and by a shorter one.
        self.moved = sums[:2, :, None] / period

    def __call__(self, delta: Array, shorter: bool) -> Array:
        """With a `shorter` series for E, the result differs by about the error of that."""
        final, moved = np.split(self.moved[int(shorter)], [1], axis=2)
        both = self.below(delta, np.dstack([self.loads, self.below.mass[:, None, None] * moved]))
        endless, shifted = np.split(both, 2, axis=2)
        late = final * np.eye(1, moved.shape[2]) - moved - (self.base - delta)[:, None] * shifted
        return np.asarray(endless + np.exp(-delta * self.period)[:, None] * late)
