"""Reaching a level, recovering from ruin, and the severity of ruin. See `images` for R, rho, w and g."""

from __future__ import annotations

import numpy as np

from ruinlab import Solution
from ruinlab.plugins._laplace.rows import inverse, times
from ruinlab.plugins._transform.formulas.ruin import by_cases, ruin_time_transform
from ruinlab.plugins._transform.payoffs import Forcing
from ruinlab.plugins._transform.query import ROUNDED, Query
from ruinlab.plugins._transform.sums import Formula
from ruinlab.plugins._transform.task import Task
from ruinlab.plugins._transform.until_ruin import ScaleMatrix, decay, paying, recovering, rising, until_ruin
from ruinlab.toolkit import Accuracy, Array

# The absolute errors that are accepted in the recovery and the severity, and the relative rounding of a root's terms.
_RECOVERY_FLOOR, _SEVERITY_FLOOR, _ROOT_ROUNDING = 1e-13, 1e-11, 1e-13


def _nothing(_: Query) -> Solution:
    return Solution(0.0, 0.0)


def _arrived(query: Query) -> Solution:
    return Solution((query["start"] * query["end"]).sum(axis=1), 0.0)


def _ending(query: Query) -> Array:
    return rising(query, query["end"][:, None, :, None])


def _never_there(query: Query) -> Array:
    return np.asarray((query["b"] > query.cells.get("barrier", np.inf)) | (not query.book.rising.any()))


def _upwards(query: Query, accuracy: Accuracy, formula: Formula) -> Solution:
    task = Task(formula, accuracy)
    return by_cases(
        query, (query["u"] >= query["b"], _arrived), (_never_there(query), _nothing), (True, task.discounted)
    )


def _passage(query: Query) -> Array:
    """R exp(-rho (b - u)) R^-1, the inverse over the rising states. Nothing is inverted, so only rounding is left."""
    right = query.roots.right
    if (at_zero := query.roots.values[..., 0] == 0).any():
        right = right.copy()
        right[at_zero, :, 0] = 1  # its scale is infinite at zero drift, and drops out
    weights, terms = times(inverse(rising(query, right)), _ending(query)), right * decay(query, query["b"] - query["u"])
    value, size = query.averaged(times(terms, weights)), query.averaged(times(np.abs(terms), np.abs(weights)))
    exponent = np.abs(query.roots.values[..., 0]) * (query["b"] - query["u"])[:, None]
    return np.asarray(
        value + (np.arange(ROUNDED + 1) == ROUNDED)[:, None, None] * _ROOT_ROUNDING * size * (1 + exponent)
    )


def passage_transform(query: Query, accuracy: Accuracy) -> Solution:
    return _upwards(query, accuracy, _passage)


def _reach(query: Query) -> Array:
    """w(u) w(b)^-1."""
    scale = ScaleMatrix(query, query["b"])
    return query.averaged(times(scale.at(query["u"]), times(scale.touching, _ending(query))))


def reach_before_ruin(query: Query, accuracy: Accuracy) -> Solution:
    return _upwards(query, accuracy, _reach)


def _ruin_first(query: Query) -> Array:
    """phi(u) - w(u) w(b)^-1 phi(b)."""
    scale, free = ScaleMatrix(query, query["b"]), paying(query, Forcing.of_cause("any"))
    later = times(scale.touching, rising(query, free(query["b"], False)))
    return query.averaged(free(query["u"], False) - times(scale.at(query["u"]), later))


def ruin_before_reach(query: Query, accuracy: Accuracy) -> Solution:
    return by_cases(
        query,
        (query["u"] >= query["b"], _nothing),
        (_never_there(query), lambda part: ruin_time_transform(part, accuracy)),
        (True, Task(_ruin_first, accuracy).discounted),
    )


def _recovery(query: Query) -> Array:
    """g(u) R^-1: the penalty of g is the transform of the passage from the deficit up to 0."""
    weights = times(inverse(rising(query, query.roots.right)), _ending(query))
    return query.averaged(times(until_ruin(query, recovering(query)), weights))


def recovery_transform(query: Query, accuracy: Accuracy) -> Solution:
    return by_cases(
        query,
        (not query.book.rising.any(), _nothing),
        (True, Task(_recovery, accuracy, floor=_RECOVERY_FLOOR).discounted),
    )


def _severity(query: Query) -> Array:
    """The penalty w(z - y) w(z)^-1 has the Gerber-Shiu function (w(u + z) - w(u) exp(rho z)) w(z)^-1, in which the
    growing parts cancel. What creeping adds to that is taken off.
    """
    z, free, book = query["z"], recovering(query), query.book
    scale = ScaleMatrix(query, z)
    weights = times(scale.touching, _ending(query))
    total = times(until_ruin(query, lambda x, slope: free(x, slope) - free(x + z, slope) * decay(query, z)), weights)
    for state in np.flatnonzero(book.diffusive | book.falling):
        there = query.given(end=0 * query["end"] + np.eye(book.size)[state], ending=0 * query["ending"] - 2 - state)
        recovers = times(scale.at(z), weights)[..., state, None, :]
        total = total - until_ruin(there, paying(there, Forcing.of_cause("creeping"))) * recovers
    return query.averaged(total)


def max_severity_cdf(query: Query, accuracy: Accuracy) -> Solution:
    never = (query["z"] == 0) | (not query.book.rising.any())
    return by_cases(query, (never, _nothing), (True, Task(_severity, accuracy, floor=_SEVERITY_FLOOR).discounted))
