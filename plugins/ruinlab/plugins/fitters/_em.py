"""The EM algorithm's outer loop, accelerated by squared extrapolation (Varadhan and Roland's SQUAREM)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ruinlab import AccuracyError
from ruinlab.toolkit import TINY, Array

# Non-negative parameters -> the next ones, and the log-likelihood per observation of those given.
Step = Callable[[Array], tuple[Array, float]]
_TINY = 1e-40


@dataclass(frozen=True)
class Maximum:
    parameters: Array
    value: float
    converged: bool


def climb(step: Step, start: Array, cycles: int, tolerance: float) -> Maximum:
    """Zeros in `start` stay zero, which is how a structure such as Coxian is kept."""
    free, current, longest = start > 0, start, 2.0
    values: list[float] = []

    def logs(parameters: Array) -> Array:
        return np.log(np.maximum(parameters[free], _TINY))

    for _ in range(cycles):
        first, value = step(current)
        second, improved = step(first)
        values.append(value)
        if not np.isfinite(improved):
            return Maximum(current, value if np.isfinite(value) else -np.inf, False)
        if len(values) > 5 and improved - values[-6] < tolerance:
            return Maximum(first, improved, True)
        change, bend = logs(first) - logs(current), logs(second) - 2 * logs(first) + logs(current)
        # Parameters on their way to 0 must not set the step length.
        weight = np.minimum(first[free] * 1e3, 1)
        length = float(
            np.clip(np.linalg.norm(weight * change) / max(float(np.linalg.norm(weight * bend)), TINY), 1, longest)
        )
        leap = np.zeros_like(start)
        leap[free] = np.exp(logs(second) + np.clip(2 * (length - 1) * change + (length**2 - 1) * bend, -3, 3))
        after, reached = step(leap)
        gained = reached >= improved and np.isfinite(after).all()
        current, longest = (
            (after, longest * (3 if length == longest else 1)) if gained else (second, max(2.0, length / 3))
        )
    return Maximum(current, step(current)[1], False)


def best_climb(step: Step, starts: Sequence[Array], cycles: int, tolerance: float) -> Maximum:
    """A short run from each start, and a long one from the best of them."""
    trials = [climb(step, start, 25, tolerance) for start in starts]
    best = max(trials, key=lambda each: np.nan_to_num(each.value, nan=-np.inf))
    if not np.isfinite(best.value):
        raise AccuracyError("the likelihood is 0 at every starting point; try fewer phases or regimes, or another law")
    return best if best.converged else climb(step, best.parameters, cycles, tolerance)
