"""Gauss's rule on the unit interval."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from ruinlab.toolkit import Array

# Up to so many points, plain floats are faster than arrays.
_FEW = 8


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Nodes and weights on 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def legendre_at(share: Array, terms: int) -> Array:
    """The Legendre polynomials at these shares of the interval, along a last axis."""
    if 0 < np.size(share) <= _FEW:
        found = [_recurrence(2 * each - 1, [1.0] * terms) for each in np.ravel(share).tolist()]
        return np.reshape(found, (*(np.shape(share) or (1,)), terms))
    values: Array = _recurrence(2 * share - 1, np.ones((terms, *share.shape)))
    return np.moveaxis(values, 0, -1)


def _recurrence(x: Any, values: Any) -> Any:
    """Bonnet's, for a number or an array. `values` begins as ones, with the degree first."""
    for k in range(1, len(values)):
        values[k] = x if k == 1 else (values[k - 1] * x - values[k - 2] * ((k - 1) / (2 * k - 1))) * ((2 * k - 1) / k)
    return values
