"""Letting a law's functions take what a user would type."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from ruinlab.toolkit import Array

Owner = TypeVar("Owner")


def for_any_numbers(below_zero: float) -> Callable[[Callable[[Owner, Array], Array]], Callable[[Owner, Any], Array]]:
    """A method written for arrays that are not negative also takes lists, and gives `below_zero` there."""

    def decorate(method: Callable[[Owner, Array], Array]) -> Callable[[Owner, Any], Array]:
        @wraps(method)
        def extended(self: Owner, *given: Any, **named: Any) -> Array:
            (values,) = (np.asarray(each, dtype=float) for each in (*given, *named.values()))
            if not np.count_nonzero(values < 0):
                return method(self, values)
            return np.where(values < 0, below_zero, method(self, np.where(values < 0, 0.5, values)))

        return extended

    return decorate
