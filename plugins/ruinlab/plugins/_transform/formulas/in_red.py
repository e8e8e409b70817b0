"""The time below 0. See `images` for R, rho, L and g.

delta times its discounted mean is p(u), the chance of being below 0 at an exponential time of that rate. For u < 0
that is 1 - delta R exp(rho u) rho^-1 L 1. Above 0 it is the Gerber-Shiu function of that penalty.
"""

from __future__ import annotations

import numpy as np

from ruinlab import Solution
from ruinlab.plugins._laplace.rows import flat, inverse, times
from ruinlab.plugins._shared.overflow import ALWAYS_IN_RED
from ruinlab.plugins._shared.rules import keeps_returning
from ruinlab.plugins._transform.formulas.ruin import by_cases, surplus
from ruinlab.plugins._transform.formulas.time_moments import derivative_at_zero, lasts_too_long
from ruinlab.plugins._transform.payoffs import Forcing
from ruinlab.plugins._transform.query import Query
from ruinlab.plugins._transform.task import Task
from ruinlab.plugins._transform.until_ruin import decay, paying, recovering, rising
from ruinlab.toolkit import Accuracy, Array

# p is a difference of probabilities, which is good to about this. The mean time is held to a millionth of the time
# between claims even so.
_ROUNDING_OF_CHANCE, _SHARE_OF_A_WAIT = 1e-12, 1e-6


def _chance(query: Query) -> Array:
    """Under a barrier b, the multiple of R exp(rho u) is taken off that leaves no slope at b in the rising states."""
    ruin, roots = paying(query, Forcing.of_cause("any")), query.roots
    if not query.book.rising.any():
        return query.averaged(ruin(surplus(query), False))
    above = (query["delta"][..., None] * (roots.left @ query.book.timed) / roots.values)[..., None]

    def free(x: Array, slope: bool) -> Array:
        return np.asarray(ruin(x, slope) - times(recovering(query)(x, slope), above))

    values = free(surplus(query), False)
    if "barrier" in query.cells:
        level, slopes = query["barrier"], rising(query, roots.right * roots.values[:, :, None])
        reflected = times(inverse(slopes), rising(query, free(level, True)))
        values = values - times(roots.right * decay(query, level - surplus(query)), reflected)
    return query.averaged(values)


def expected_time_in_red(query: Query, accuracy: Accuracy) -> Solution:
    """Without a discount it is the slope of p at delta = 0."""
    book, plain = query.book, query["discount"] == 0

    def discounted(part: Query) -> Solution:
        pace = book.outflow[part["model"]].max(axis=1)
        floor = np.minimum(_ROUNDING_OF_CHANCE / part["discount"], _SHARE_OF_A_WAIT / pace)
        return Task(lambda each: _chance(each) / each["delta"], accuracy, floor).discounted(part)

    returning = "barrier" in query.cells or flat(keeps_returning(book.process), book.shape)[query["model"]]
    return by_cases(
        query,
        (~plain, discounted),
        (returning | lasts_too_long(query, 1), lambda _: Solution(np.nan).failing(True, ALWAYS_IN_RED)),
        (True, lambda part: derivative_at_zero(part, lambda each: -_chance(each), 1, accuracy)),
    )
