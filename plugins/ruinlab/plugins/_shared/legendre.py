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
    return np.asarray(np.polynomial.legendre.legvander(2 * share - 1, terms - 1))
