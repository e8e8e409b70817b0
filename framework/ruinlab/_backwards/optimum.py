"""The best values of some fields, under a constraint, with their errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._backwards.minima import ON_EDGE, minimum
from ruinlab._backwards.probing import Probed
from ruinlab._backwards.roots import spread
from ruinlab._base.errors import InputError, UndefinedError
from ruinlab._interfaces.problem import Solution

# (cells, [cell, field] their values) -> a quantity
Function = Callable[[Array, Array], Probed]
# Any value ranks before a broken constraint, and that before no value.
_BROKEN, _FAILED = 1e200, 1e300
_NEAR = 1e-3


@dataclass(frozen=True)
class Bounds:
    """Another quantity must lie from `least` to `most`."""

    name: str
    function: Function
    least: Array
    most: Array

    def excess(self, cells: Array, values: Array) -> Array:
        least, most = self.least[cells], self.most[cells]
        return np.asarray(
            np.where(values < least, least - values, np.where(values > most, values - most, 0 * np.sign(values)))
        )


def find_optimum(function: Function, low: Array, high: Array, sign: float, bounds: Bounds | None) -> list[Solution]:
    """The least of `sign` times the function; the value of each field there; and 1 where one is on its edge."""
    count, fields = low.shape
    causes: list[tuple[Array, Solution]] = []

    def ask(asked: Function, cells: Array, shares: Array) -> Probed:
        found = asked(cells, spread(low[cells], high[cells], shares))
        if found.solution.failures:
            causes.append((cells, found.solution))
        return found

    def merit(cells: Array, shares: Array) -> Array:
        excess = (
            np.zeros(len(cells)) if bounds is None else bounds.excess(cells, ask(bounds.function, cells, shares).values)
        )
        result = _BROKEN * np.minimum(excess, 1e50).clip(1e-50)
        if (allowed := excess == 0).any():
            result[allowed] = np.clip(sign * ask(function, cells[allowed], shares[allowed]).values, -1e140, 1e140)
        return np.where(np.isnan(result), _FAILED, result)

    shares, doubt = minimum(merit, count, fields)
    # The best point, and one on each side of it in each field.
    steps = np.concatenate([np.zeros((1, fields)), np.eye(fields), -np.eye(fields)])[:, None]
    cells, around = np.tile(np.arange(count), len(steps)), (shares + _NEAR * steps).clip(0, 1)
    found = ask(function, cells, around.reshape(-1, fields))
    values, noise = found.values.reshape(-1, count), found.error[:count]
    rise = (sign * (values[1:] - values[0])).reshape(2, fields, count)
    inside = np.abs(around[1:] - shares).sum(axis=-1).reshape(2, fields, count) > _NEAR / 2
    slope, result = np.fmax.reduce(np.abs(rise), axis=0).T / _NEAR, Solution(0)
    if bounds is not None:
        other = ask(bounds.function, cells, around.reshape(-1, fields))
        excess, held = bounds.excess(cells, other.values).reshape(-1, count), other.values.reshape(-1, count)
        blocked = (excess[1:] > 0).reshape(2, fields, count)
        change = np.abs(held[1:] - held[0]).reshape(2, fields, count).max(axis=0)
        doubt = doubt + np.nan_to_num(np.where(blocked.any(axis=0), _NEAR * other.error[:count] / change, 0.0).T)
        inside &= ~blocked
        if (broken := excess[0] > 0).any():
            nearest = f"the nearest has a {bounds.name} of {held[0][broken.argmax()]:.6g}"
            message = f"no point in the ranges meets the constraint: {nearest}"
            result = result.failing(broken, UndefinedError(message))
    least_rise = np.where(inside & ~np.isnan(rise), rise, np.inf).min(axis=0).T
    blurred = np.where(least_rise > 0, _NEAR * np.sqrt(2 * noise[:, None] / least_rise), 1.0)
    error = noise + np.nan_to_num((slope * np.minimum(doubt, _NEAR)).sum(axis=1))
    hopeless = np.isnan(values[0]) | (np.isnan(excess[0]) if bounds else False)
    for rows, solution in causes:
        for failure in solution.failures:
            met = np.isin(np.arange(count), rows[np.broadcast_to(failure.cells, rows.shape)])
            # A point without a meaning is no candidate, but one that could not be computed might have won.
            meaningless = isinstance(failure.error, UndefinedError | InputError)
            result = result.failing(met & hopeless if meaningless else met, failure.error)
    result = result.failing(sign * values[0] == np.inf, UndefinedError("the quantity is infinite all over the ranges"))
    places, doubt = spread(low, high, shares), doubt + blurred
    far = np.maximum(*(np.abs(spread(low, high, (shares + side * doubt).clip(0, 1)) - places) for side in (1, -1)))
    parts = [
        (values[0], error),
        *zip(places.T, far.T, strict=True),
        (1.0 * (np.minimum(shares, 1 - shares) < ON_EDGE).any(axis=1), 0.0),
    ]
    return [Solution(value, error, result.failures) for value, error in parts]
