"""The discounts at which a formula is evaluated, and the weights that turn its values into the answer."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np

from ruinlab.plugins._transform.query import Query
from ruinlab.toolkit import Array, Series

# The rows of weights: the answer, two in quadrature for its error, and the rate at which it changes with time.
ROWS = 4


def _own_discount(query: Query) -> Array:
    return query.cells.get("discount", np.zeros(len(query)))


@cache
def _at_the_end(terms: int) -> Array:
    weights = Series(terms, 0.0, 0.5).weights_at(np.ones(1))[0]
    return np.vstack([weights, weights[0]])


class Contour(Protocol):
    @property
    def terms(self) -> tuple[int, ...]:
        """The numbers of nodes to try, in turn."""

    def nodes(self, query: Query, terms: int) -> tuple[Array, Array]:
        """The discounts [cell, node], and the weights [cell, row, node] whose sums' real parts are wanted."""

    def real_part(self, query: Query) -> Array:
        """The real discount that bounds the function at all the nodes, with any that the question has of its own."""


@dataclass(frozen=True)
class Discounted:
    """The one real discount that the query's entry `name` holds; none if it has no such entry."""

    name: str = "discount"
    terms: tuple[int, ...] = (1,)

    def nodes(self, query: Query, terms: int) -> tuple[Array, Array]:
        delta = query.cells.get(self.name, np.zeros(len(query)))
        return delta[:, None], np.broadcast_to(np.eye(ROWS, 1), (len(query), ROWS, 1))

    def real_part(self, query: Query) -> Array:
        return _own_discount(query) + query.cells.get("node", 0.0)


@dataclass(frozen=True)
class Bromwich:
    """Inversion at the query's `t` and `damping`, of a distribution if `cumulative` and otherwise of its density."""

    cumulative: bool
    terms: tuple[int, ...]

    def nodes(self, query: Query, terms: int) -> tuple[Array, Array]:
        t, damping = query["t"][:, None], query["damping"][:, None]
        delta, factor = Series(terms, damping, 0.5).line / t, np.exp(damping / 2) / t
        weights = _at_the_end(terms) * (factor / delta if self.cumulative else factor)[:, None]
        weights[:, 3] *= delta
        return delta, weights

    def real_part(self, query: Query) -> Array:
        return np.asarray(_own_discount(query) + query["damping"] / (2 * query["t"]))


@dataclass(frozen=True)
class Circle:
    """Cauchy's integral for (-1) ** order times that derivative at 0, on a circle of the query's `radius`.

    Its error is read from the two lowest negative powers, which only aliasing or a pole inside can bring.
    """

    order: int
    terms: tuple[int, ...] = (32,)

    def nodes(self, query: Query, terms: int) -> tuple[Array, Array]:
        turns, radius = np.exp(2j * np.pi * (np.arange(terms) + 0.5) / terms), query["radius"][:, None]
        rows = np.array([(-turns) ** -self.order, turns, turns**2, 0 * turns]) * math.factorial(self.order) / terms
        return radius * turns, rows / radius[..., None] ** self.order

    def real_part(self, query: Query) -> Array:
        return _own_discount(query)
