"""A long curve of one model from a few of its points: a Chebyshev series for its logarithm, in that of the level."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from ruinlab import Solution
from ruinlab.plugins._transform.query import Query
from ruinlab.toolkit import Accuracy

_FEWEST_POINTS, _DEGREE = 300, 47
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
# Interpolation amplifies the errors at the nodes by at most this (Lebesgue's constant). What the series leaves out is
# taken as twice its last third, which covers terms that fall only like the cube of their degree.
_AMPLIFIED, _LAST_THIRD = 3.5, slice(2 * _DEGREE // 3, None)


def along_curve(query: Query, name: str, solve: Callable[[Query], Solution], accuracy: Accuracy) -> Solution:
    """`solve` for a positive function of the cells' `name`. Any doubt about the series, and every cell is solved."""
    x = query[name]
    if len(x) < _FEWEST_POINTS or any(each.atoms[0].size for each in query.book.claims):
        return solve(query)
    direct, logs = x <= 0, np.log(x[x > 0])
    if (
        not len(logs)
        or not np.ptp(logs)
        or any((each != each[0]).any() for key, each in query.cells.items() if key != name)
    ):
        return solve(query)
    middle, half = (logs.max() + logs.min()) / 2, np.ptp(logs) / 2
    points = np.append(np.exp(middle + half * _NODES), x[direct])
    found = solve(query.take(np.zeros(len(points), int)).given(**{name: points}))
    (values, rest), (error, rest_error) = (
        np.split(each + 0 * points, [len(_NODES)]) for each in (found.values, found.error)
    )
    series = _TO_SERIES @ np.log(values)
    doubt = _AMPLIFIED * np.max(error / values) + 2 * np.abs(series[_LAST_THIRD]).sum()
    if found.failures or not doubt <= accuracy.relative:
        return solve(query)
    curve = np.exp(chebyshev.chebval((logs - middle) / half, series))
    return Solution.gather((len(x),), [(direct, Solution(rest, rest_error)), (~direct, Solution(curve, doubt * curve))])
