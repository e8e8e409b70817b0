"""Gauss's rule on the unit interval."""

from __future__ import annotations

from functools import cache

import numpy as np

from ruinlab.toolkit import Array


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Nodes and weights on 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def legendre_at(share: Array, terms: int) -> Array:
    """The Legendre polynomials at these shares of the interval, along a last axis."""
    x, values = np.atleast_1d(2 * share - 1), np.empty((terms, *(np.shape(share) or (1,))))
    values[0], values[1:2] = 1, x
    for k in range(2, terms):
        np.multiply(values[k - 1], x, out=values[k])
        values[k] -= values[k - 2] * ((k - 1) / (2 * k - 1))
        values[k] *= (2 * k - 1) / k
    return np.moveaxis(values, 0, -1)
