"""The rate at which a light tail falls. Inverting exp(rate x) f(x) then keeps the digits of a tiny f."""

from __future__ import annotations

import numpy as np

from ruinlab.plugins._laplace.book import Book
from ruinlab.plugins._laplace.claims import Claims
from ruinlab.plugins._laplace.rows import between
from ruinlab.toolkit import Array, bisect

# The rates that are tried, over a typical claim; and enough steps for seven digits.
SLOWEST, FASTEST, _HALVINGS = 2.0**-70, 2.0**10, 28
# An exponent is cut off short of overflow.
_LARGEST = 690


def _excess(claims: Claims, owner: Array, rate: Array) -> Array:
    """E[exp(rate size)] - 1, for real or complex rates."""
    profile, steps, nowhere, far = claims.profile, claims.profile.steps, np.zeros(len(rate)), np.full(len(rate), np.inf)
    total = np.zeros(len(rate), rate.dtype)
    row, at = between(profile.keys, owner, nowhere, far)
    x, weights = profile.points(at)
    np.add.at(total, row, rate[row] * (weights * np.exp(np.minimum(rate[row, None] * x, _LARGEST))).sum(axis=1))
    row, at = between(steps.keys, owner, nowhere, far)
    np.add.at(total, row, steps.height[at] * np.expm1(np.minimum(rate[row] * steps.keys.imag[at], _LARGEST)))
    return np.asarray(np.minimum(total, 1e100))


def cumulant(book: Book, model: Array, rate: Array, delta: Array) -> Array:
    """[row, state, state]: K(-rate). `book` must be deepened."""
    drifts = rate[:, None] * (rate[:, None] * book.variance[model] / 2 - book.premium[model])
    matrix = book.generator[model] + (drifts - delta[:, None] * book.timed)[..., None] * np.eye(book.size)
    for claims in book.claims:
        matrix += claims.rates[model] * _excess(claims, claims.owner[model], rate)[:, None, None]
    return np.asarray(matrix)


def decay_rate(book: Book, model: Array, delta: Array) -> Array:
    """The largest rate at which K(-rate) is stable, by bisection; 0 for a heavy tail. `book` must be deepened."""

    def is_stable(rate: Array) -> Array:
        return np.asarray(np.linalg.eigvals(np.nan_to_num(cumulant(book, model, rate, delta))).real.max(axis=1) < 0)

    slowest = SLOWEST / book.typical[model]
    rate = bisect(is_stable, slowest, FASTEST / book.typical[model], _HALVINGS)[0]
    light = np.all([each.profile.span.ends[each.owner[model]] for each in book.claims], axis=0)
    return np.where(light & (rate > slowest), rate, 0.0)
