"""The law of a period's loss, which is all that a plan needs to know of a model."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ruinlab._arrays.layout import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class PeriodLoss(ABC):
    """The loss L of one model over one period: its claims less its income. Return one from `RiskModel.period_loss`.

    L is all but never below `floor`, and `spread` is about its standard deviation, large claims left out. With
    regimes, each method has two first axes, for the regime at the start and at the end.

    >>> class Uniform(PeriodLoss):
    ...     floor, spread = -2.0, 0.9
    ...     def survival(self, x):
    ...         return np.clip((1 - x) / 3, 0, 1)
    >>> Uniform().mean_survival(np.array([-2.0, 1.0])).round(3)
    array([0.5])
    """

    floor: float
    spread: float

    @abstractmethod
    def survival(self, x: Array) -> Array:
        """P(L > x), for a vector of amounts of any sign."""

    def mean_survival(self, edges: Array) -> Array:
        """The mean of P(L > x) between each two of the rising `edges`."""
        x = edges[:-1, None] + np.diff(edges)[:, None] * (1 + _NODES) / 2
        values = self.survival(x.ravel())
        return np.asarray(values.reshape(*values.shape[:-1], *x.shape) @ _WEIGHTS / 2)

    def rough(self) -> PeriodLoss:
        """A coarser form of an approximate law. What it changes in an answer counts as an error."""
        return self

    def refined(self) -> PeriodLoss | None:
        """A finer form, if there is one."""
        return None
