"""The course of the surplus until ruin: free, under a barrier, or stopped at a level.

Arrays are [variant, cell, node, state, column]. Everything is written with decaying exponentials only.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ruinlab.plugins._laplace.rows import inverse, times
from ruinlab.plugins._transform import images
from ruinlab.plugins._transform.payoffs import Forcing
from ruinlab.plugins._transform.query import Query
from ruinlab.toolkit import Array, cached_property

# (surplus, whether the derivative is wanted) -> the value of something paid at ruin, without a barrier
Free = Callable[[Array, bool], Array]
# The z of a bound, and minus the logarithm of a chance that is far below rounding.
_TRIAL, _NEVER = 20.0, 50.0


def decay(query: Query, distance: Array) -> Array:
    """exp(-rho distance), as a row."""
    return np.asarray(np.exp(-query.roots.values * distance[:, None, None])[:, :, None])


def rising(query: Query, values: Array) -> Array:
    return values[..., query.book.rising, :]


def _creeps_at_once(query: Query, x: Array) -> Array:
    return np.asarray(((x == 0)[:, None] & (query.book.diffusive | query.book.falling))[:, None, :, None])


def paying(query: Query, payoff: Forcing) -> Free:
    def free(x: Array, slope: bool) -> Array:
        values = query.invert(images.gerber_shiu(payoff), x, slope)
        at_once = payoff.creeping * query["end"] * ~(query.book.falling & query.resolution.timed)
        return values if slope or x.all() else np.where(_creeps_at_once(query, x), at_once[:, None, :, None], values)

    return free


def recovering(query: Query) -> Free:
    """g, whose product with the inverse of R in the rising states is the transform of the time of recovery."""
    return lambda x, slope: query.invert(images.DECAYING, x, slope)


@dataclass(frozen=True)
class ScaleMatrix:
    """The solutions w that vanish at ruin, scaled by exp(-rho `level`) to stay finite up to that level."""

    query: Query
    level: Array

    def at(self, x: Array) -> Array:
        query = self.query
        values = query.roots.right * decay(query, self.level - x) - recovering(query)(x, False) * decay(
            query, self.level
        )
        return np.where(_creeps_at_once(query, x) & (self.level > 0)[:, None, None, None], 0, values)

    @cached_property
    def touching(self) -> Array:
        """The inverse of w at the level. w(x) times this is the chance of reaching the level before ruin."""
        return inverse(rising(self.query, self.at(self.level)))

    @cached_property
    def slope(self) -> Array:
        query, roots = self.query, self.query.roots
        return rising(
            query,
            roots.right * roots.values[:, :, None] - recovering(query)(self.level, True) * decay(query, self.level),
        )

    @cached_property
    def reflecting(self) -> Array:
        """The inverse of w' at the level. w(x) times this is the discounted dividends at a barrier there."""
        return inverse(self.slope)


def misses_barrier(query: Query) -> Array | bool:
    """Where the surplus all but never reaches its barrier b by the time t.

    By Chernoff's bound that chance is at most about exp(z - rho (b - u)), for the least root rho at the discount z / t.
    """
    if "barrier" not in query.cells:
        return False
    roots = query.given(delta=_TRIAL / query["t"][:, None]).roots.values[:, 0].real
    return np.asarray(roots.min(axis=1, initial=np.inf) * (query["barrier"] - query["u"]) > _TRIAL + _NEVER)


def until_ruin(query: Query, free: Free) -> Array:
    """Under a barrier b it is phi(u) - w(u) w'(b)^-1 phi'(b), whose slope at b is 0 in the rising states."""
    if "barrier" not in query.cells:
        return free(query["u"], False)
    level, u = query["barrier"], np.minimum(query["u"], query["barrier"])
    if not query.book.rising.any():
        return free(u, False)
    scale = ScaleMatrix(query, level)
    return np.asarray(free(u, False) - times(scale.at(u), times(scale.reflecting, rising(query, free(level, True)))))
