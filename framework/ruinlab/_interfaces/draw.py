"""The interface of what is drawn at time 0: a factor, or one of several cases."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._interfaces.description import Description


class Draw(Description):
    """One independent draw, written as a function of a standard normal `score`. It changes the fields at `paths`.

    >>> class Shift(Draw):
    ...     def paths(self):
    ...         return ["rate"]
    ...
    ...     def drawn(self, score):
    ...         return [0.1 * score]
    ...
    ...     def applied(self, field, value):
    ...         return field + value
    >>> Shift().applied(4.0, *Shift().drawn(5.0))
    4.5
    """

    # Whether it holds for all the periods of a plan.
    lasting: ClassVar[bool] = False

    @abstractmethod
    def paths(self) -> Sequence[str]: ...

    @abstractmethod
    def drawn(self, score: Array) -> Sequence[Any]:
        """A value for each of the `paths`."""

    @abstractmethod
    def applied(self, field: Any, value: Any) -> Any:
        """What a drawn value makes of a bound field."""

    def chances(self) -> Array | None:
        """Those of its outcomes, in the order of rising scores, if there are only finitely many."""
        return None

    def gamma_variance(self) -> Any:
        """Its variance, if it is a factor with a gamma law of mean 1; otherwise None."""
        return None

    def outcomes(self) -> tuple[Array, Array] | None:
        """A score that stands for each possible outcome, and the chances."""
        from scipy.special import ndtri

        if (chances := self.chances()) is None:
            return None
        below, above = np.cumsum(chances) - chances / 2, np.cumsum(chances[::-1])[::-1] - chances / 2
        return np.where(below < above, ndtri(below), -ndtri(above))[chances > 0], chances[chances > 0]
