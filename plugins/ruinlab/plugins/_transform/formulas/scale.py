"""The scale functions, whose transforms are K(s)^-1 and (1 + K(s)^-1 (delta - Q)) / s. See `Book` for K.

They grow like exp(rho x), for the root rho furthest right. So exp(-rho x) times them is inverted, which is bounded.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ruinlab import Solution
from ruinlab.plugins._laplace.rows import times
from ruinlab.plugins._shared.overflow import too_large
from ruinlab.plugins._transform.curves import along_curve
from ruinlab.plugins._transform.formulas.ruin import by_cases
from ruinlab.plugins._transform.line import Image, Line
from ruinlab.plugins._transform.query import Query
from ruinlab.plugins._transform.sums import Formula
from ruinlab.plugins._transform.task import Task
from ruinlab.toolkit import Accuracy, Array

# exp of this leaves room below the largest float for the factor that undoes the damping.
_LARGEST_EXPONENT = 680.0


def _growth(query: Query) -> Array:
    return np.asarray(query.roots.values.real.max(axis=(1, 2)))


def _first(line: Line, slope: bool) -> tuple[Array, Array]:
    query, book = line.query, line.query.book
    column = query["end"][:, None, :, None]
    if not slope:
        return line.solve((column[:, None], column[:, None]))
    forcing = (column * book.diffusive[:, None])[:, None]
    return line.solve_slope(column * book.slowness[query["model"], None, :, None], forcing, forcing)


def _second(line: Line, _: bool) -> tuple[Array, Array]:
    """Of Z - 1."""
    query = line.query
    column = query["end"][..., None]
    rates = query["delta"][..., None] * column - times(query.book.generator[query["model"]], column)
    right = rates[:, None, None] / line.s[..., None, None]
    return line.solve((right, np.abs(right)))


def _inverted(image: Image, slope: bool = False) -> Formula:
    def formula(query: Query) -> Array:
        growth = _growth(query)
        # Only the slope without a discount decays, and may follow a light tail.
        tilt = np.where(slope & (growth == 0), query["tilt"], -growth)
        return query.averaged(query.given(tilt=tilt).invert(image, query["x"], slope))

    return formula


def _overflows(query: Query) -> Array:
    return np.asarray(_growth(query.given(delta=query["discount"][:, None])) * query["x"] > _LARGEST_EXPONENT)


def _refused(query: Query) -> Solution:
    return Solution(np.nan).failing(True, too_large(query.asked.quantity))


def _at_zero(query: Query) -> Solution:
    return Solution((query["start"] * query["end"] * query.book.slowness[query["model"]]).sum(axis=1), 0.0)


def _first_at_points(accuracy: Accuracy, query: Query) -> Solution:
    image = Image("scale", ("ending",), _first)
    return by_cases(
        query,
        (query["x"] < 0, lambda _: Solution(0.0, 0.0)),
        (_overflows(query), _refused),
        (query["derivative"] == 1, Task(_inverted(image, slope=True), accuracy).discounted),
        (query["x"] == 0, _at_zero),
        (True, Task(_inverted(image), accuracy).discounted),
    )


def _second_at_points(accuracy: Accuracy, query: Query) -> Solution:
    flat = (query["x"] <= 0) | ((query["discount"] == 0) & (query.book.size == 1))
    task = Task(_inverted(Image("second scale", ("ending",), _second)), accuracy, floor=accuracy.relative / 1000)
    found = by_cases(
        query, (flat, lambda _: Solution(0.0, 0.0)), (_overflows(query), _refused), (True, task.discounted)
    )
    return replace(found, values=found.values + (query["start"] * query["end"]).sum(axis=1))


def scale_function(query: Query, accuracy: Accuracy) -> Solution:
    return along_curve(query, "x", partial(_first_at_points, accuracy), accuracy)


def second_scale_function(query: Query, accuracy: Accuracy) -> Solution:
    return along_curve(query, "x", partial(_second_at_points, accuracy), accuracy)
