"""Dividends paid at a barrier b until ruin. See `images` for w."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ruinlab import RangeError, Solution
from ruinlab.plugins._kernels.exponential import exponential
from ruinlab.plugins._kernels.products import batch_first, batch_last, with_leak
from ruinlab.plugins._laplace.rows import inverse, times
from ruinlab.plugins._shared.best_level import best_barrier
from ruinlab.plugins._shared.moments import shifted_moment
from ruinlab.plugins._shared.overflow import BEYOND_MGF
from ruinlab.plugins._transform.formulas.ruin import by_cases, surplus
from ruinlab.plugins._transform.query import ROUNDED, Query
from ruinlab.plugins._transform.task import Task
from ruinlab.plugins._transform.until_ruin import ScaleMatrix, rising
from ruinlab.toolkit import Accuracy, Array

# The absolute error that is accepted in a probability which is a difference of larger terms.
_FLOOR = 1e-11


def _excess(query: Query) -> Array:
    return np.asarray((query["u"] - surplus(query))[:, None])


def _moment(query: Query) -> Array:
    """V_k(u) = k w(u) w'(b)^-1 V_(k-1)(b), with w at the discount k delta. A surplus above b is paid at once."""
    order, level = query.cells.get("order", np.ones(len(query)))[:, None], query["barrier"]
    moments = [np.ones((ROUNDED + 1, 1, 1))]
    at_barrier = np.ones((np.count_nonzero(query.book.rising), 1))
    for power in range(1, int(order.max()) + 1):
        if not len(at_barrier):
            moments.append(0 * moments[0])
            continue
        scale = ScaleMatrix(query.given(delta=power * query["delta"]), level)
        worth = power * times(scale.reflecting, at_barrier)
        moments.append(query.averaged(times(scale.at(surplus(query)), worth)))
        if power < order.max():
            at_barrier = times(rising(query, scale.at(level)), worth)
    return np.asarray(
        shifted_moment(order, _excess(query), moments.__getitem__) + np.zeros((ROUNDED + 1, len(query), 1))
    )


def _ruined_at_once(query: Query) -> Array:
    """Under a barrier at 0, a diffusion is ruined at once."""
    creeps = query.book.diffusive | query.book.falling
    return np.asarray((query["barrier"] == 0) & ~(query["start"] * ~creeps).any(axis=1))


def dividend_moment(query: Query, accuracy: Accuracy) -> Solution:
    found = by_cases(
        query,
        (_ruined_at_once(query), lambda part: Solution(part["u"] ** part.cells.get("order", 1.0), 0.0)),
        (True, Task(_moment, accuracy).discounted),
    )
    message = "the dividends are infinite or beyond double precision; give a positive delta, or lower the barrier"
    beyond = (query["discount"] == 0) & ~np.isfinite(found.values)
    if beyond.any():
        beyond &= query.book.drift[query["model"]] > 0
    return replace(found, failures=Solution(0).failing(beyond, RangeError(message)).failures + found.failures)


def _total(query: Query) -> Array:
    """The state at the barrier, as the dividends add up, has the generator -w'(b) w(b)^-1."""
    scale, more = ScaleMatrix(query, query["barrier"]), (query["x"][:, None] - _excess(query))[..., None, None]
    rates = -times(scale.slope, scale.touching) * np.maximum(more, 0)
    lasting = batch_first(exponential(with_leak(batch_last(rates)), 1.0)).sum(axis=-1, keepdims=True)
    beyond = query.averaged(times(scale.at(surplus(query)), times(scale.touching, lasting)))
    return np.where(more[..., 0, 0] < 0, 0, 1 - beyond)


def total_dividends_cdf(query: Query, accuracy: Accuracy) -> Solution:
    return by_cases(
        query,
        (
            _ruined_at_once(query) | (not query.book.rising.any()),
            lambda part: Solution(1.0 * (_excess(part)[:, 0] <= part["x"]), 0.0),
        ),
        (True, Task(_total, accuracy, floor=_FLOOR).discounted),
    )


def _generating(query: Query) -> Array:
    """1 + s w(u) (w'(b) - s w(b))^-1 1: Ren and Li (6.7)."""
    scale, s = ScaleMatrix(query, query["barrier"]), query["s"][:, None, None, None]
    weights = inverse(scale.slope - s * rising(query, scale.at(query["barrier"]))).sum(axis=-1, keepdims=True)
    return np.asarray(1 + query.averaged(s * times(scale.at(surplus(query)), weights)))


def _slowest_decay(query: Query) -> Array:
    """The rate at which the tail of the total dividends falls."""
    scale = ScaleMatrix(query, query["barrier"])
    return np.asarray(np.linalg.eigvals(np.nan_to_num(times(scale.slope, scale.touching))).real.min(axis=-1))


def total_dividends_mgf(query: Query, accuracy: Accuracy) -> Solution:
    def paid_at_barrier(part: Query) -> Solution:
        slowest = Task(_slowest_decay, Accuracy(1e-4)).discounted(part).values
        return by_cases(
            part,
            (part["s"] >= slowest, lambda _: Solution(np.nan).failing(True, BEYOND_MGF)),
            (True, Task(_generating, accuracy, floor=_FLOOR).discounted),
        )

    never = _ruined_at_once(query) | (not query.book.rising.any())
    found = by_cases(query, (never, lambda _: Solution(1.0, 0.0)), (True, paid_at_barrier))
    at_once = np.exp(query["s"] * _excess(query)[:, 0])
    return replace(found, values=found.values * at_once, error=(0 if found.error is None else found.error) * at_once)


def optimal_barrier(query: Query, accuracy: Accuracy, shape: tuple[int, ...]) -> Solution:
    task = Task(_moment, Accuracy(accuracy.relative / 100), most_terms=640)

    def dividends(levels: Array) -> tuple[Array, Array]:
        levels = np.broadcast_to(levels, (len(levels), *shape))
        cells = query.take(np.tile(np.arange(len(query)), len(levels))).given(barrier=levels.ravel())
        found = by_cases(
            cells, (_ruined_at_once(cells), lambda part: Solution(part["u"], 0.0)), (True, task.discounted)
        )
        values, error = (
            np.broadcast_to(each, len(cells)).reshape(levels.shape) for each in (found.values, found.error)
        )
        return values, error

    u, delta = (query[name].reshape(shape) for name in ("u", "discount"))
    return accuracy.judged("transform", *best_barrier(dividends, query.book.process, u, delta, shape))
