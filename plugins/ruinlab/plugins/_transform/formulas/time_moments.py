"""Moments of the ruin time: derivatives of its transform at 0, by Cauchy's integral.

A heavy tail makes the transform singular at 0. But its first k derivatives see the claims, at the root near 0, only
through k + 1 moments. With the Taylor polynomial of those, it is analytic around 0 and has the same derivatives.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ruinlab import Solution
from ruinlab.plugins._transform.contours import Circle
from ruinlab.plugins._transform.formulas.ruin import by_cases, by_order, expected, ruin_time_transform
from ruinlab.plugins._transform.payoffs import Forcing
from ruinlab.plugins._transform.query import Query
from ruinlab.plugins._transform.sums import Formula
from ruinlab.plugins._transform.task import Task
from ruinlab.toolkit import Accuracy, Array

_RADII = 12


def _typical_rate(query: Query) -> Array:
    """About 1 / E[T | ruin], from the discount that takes a little off the transform."""
    book, rough = query.book, Accuracy(1e-4)
    # From just above 0 a diffusion is mostly ruined at once, which says nothing of the rare long times.
    query = query.given(
        u=query["u"] + book.typical[query["model"]], end=np.ones_like(query["end"]), ending=0 * query["ending"] - 1
    )
    whole, delta = ruin_time_transform(query, rough).values, book.outflow[query["model"]].max(axis=1)
    for _ in range(40):
        left = ruin_time_transform(query.given(discount=delta), rough).values / whole
        factor = np.nan_to_num(np.clip(0.25 * left / (1 - left), 1e-3, 30), nan=1.0)
        delta = delta * np.where(left >= 1, 30, factor) ** ((left < 0.6) | (left > 0.9))
        if not np.any((left < 0.6) | ((left > 0.9) & (left < 1))):
            break
    return np.asarray(4 * delta)


def derivative_at_zero(query: Query, formula: Formula, order: int, accuracy: Accuracy) -> Solution:
    """(-1) ** order times it. Smaller and smaller circles, until one is clear of the poles and branch points."""
    task = Task(formula, accuracy, alias=30.0 * 3**order, degree=order, most_terms=640)
    values, error = np.full(len(query), np.nan), np.full(len(query), np.inf)
    radius, rows = _typical_rate(query), np.arange(len(query))
    tolerance = accuracy.in_time
    for _ in range(_RADII):
        found = task.refined(query.given(radius=radius).take(rows), Circle(order), tolerance / 100)
        better = found.error / np.abs(found.values) < np.nan_to_num(error[rows] / np.abs(values[rows]), nan=np.inf)
        better |= found.error == 0
        values[rows[better]], error[rows[better]] = found.values[better], found.error[better]
        settled = error[rows] <= tolerance * np.abs(values[rows]) * np.where(better, 0.01, 1)
        rows, radius = rows[~settled], radius / 3
        if not len(rows):
            break
    return accuracy.judged("transform", Solution(values, error), error <= tolerance * np.abs(values))


def lasts_too_long(query: Query, order: int) -> Array:
    """Without a barrier, moment k is infinite at zero drift, and with a profit if E[size ** (k + 1)] is."""
    book, model = query.book, query["model"]
    tails = [
        np.isinf(replace(each.laplace, order=order).total(each.owner[model])) & each.rates[model].any(axis=(1, 2))
        for each in book.claims
    ]
    endless = (book.drift[model] == 0) | (book.profitable[model] & np.any(tails, axis=0))
    return np.asarray(endless & ("barrier" not in query.cells))


def ruin_time_moment(query: Query, accuracy: Accuracy) -> Solution:
    def of_order(part: Query, order: int) -> Solution:
        waits = (part["u"] > 0) | (part["start"] * ~(part.book.diffusive | part.book.falling)).any(axis=1)
        return by_cases(
            part,
            (~waits, lambda _: Solution(0.0, 0.0)),
            (lasts_too_long(part, order), lambda _: Solution(np.inf, 0.0)),
            (True, lambda rest: derivative_at_zero(rest, expected(Forcing.of_cause("any")), order, accuracy)),
        )

    return by_order(query, accuracy, of_order)
