"""The rate at which a light tail falls. Inverting exp(rate x) f(x) then keeps the digits of a tiny f."""

from __future__ import annotations

import numpy as np

from ruinlab.plugins._laplace.book import Book
from ruinlab.plugins._laplace.claims import Claims
from ruinlab.plugins._laplace.rows import between
from ruinlab.toolkit import Array, bisect

# The rates that are tried, over a typical claim; and enough steps for seven digits.
_SLOWEST, _FASTEST, _HALVINGS = 2.0**-70, 2.0**10, 28


def _excess(claims: Claims, owner: Array, rate: Array) -> Array:
    """E[exp(rate size)] - 1."""
    profile, steps, nowhere, far = claims.profile, claims.profile.steps, 0 * rate, np.full(len(rate), np.inf)
    row, at = between(profile.keys, owner, nowhere, far)
    x, weights = profile.points(at)
    smooth = np.bincount(row, (weights * np.exp(np.minimum(rate[row, None] * x, 690))).sum(axis=1), len(rate))
    row, at = between(steps.keys, owner, nowhere, far)
    stepped = steps.height[at] * np.expm1(np.minimum(rate[row] * steps.keys.imag[at], 690))
    return np.asarray(np.minimum(rate * smooth + np.bincount(row, stepped, len(rate)), 1e100))


def decay_rate(book: Book, model: Array, delta: Array) -> Array:
    """The largest rate at which K(-rate) is stable, by bisection; 0 for a heavy tail. `book` must be deepened."""

    def is_stable(rate: Array) -> Array:
        drifts = rate[:, None] * (rate[:, None] * book.variance[model] / 2 - book.premium[model])
        matrix = book.generator[model] + (drifts - delta[:, None] * book.timed)[..., None] * np.eye(book.size)
        for claims in book.claims:
            matrix += claims.rates[model] * _excess(claims, claims.owner[model], rate)[:, None, None]
        return np.asarray(np.linalg.eigvals(np.nan_to_num(matrix)).real.max(axis=1) < 0)

    slowest = _SLOWEST / book.typical[model]
    rate = bisect(is_stable, slowest, _FASTEST / book.typical[model], _HALVINGS)[0]
    light = np.all([each.profile.span.ends[each.owner[model]] for each in book.claims], axis=0)
    return np.where(light & (rate > slowest), rate, 0.0)
