"""`seek`, `optimize` and `sensitivity`: backward questions, answered in memory."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ruinlab._asking.evaluation import ModelSource, check_size, labelled, pose
from ruinlab._asking.question import Question
from ruinlab._asking.verdict import NEAR_MISS_NOTE
from ruinlab._backwards.posing import ON_EDGE, VALUE, differentiating, optimizing, seeking, solver_for, with_varied
from ruinlab._base.errors import RuinlabWarning
from ruinlab._interfaces.quantity import Quantity
from ruinlab._interfaces.solver import Solver
from ruinlab._reading.loading import load_model


def _answers(
    model: ModelSource,
    quantity: str | Quantity,
    solver: str | Solver,
    arguments: dict[str, Any],
    vary: Any,
    turn: Callable[[Question], dict[str, Question]],
) -> dict[str, xr.DataArray]:
    splits = arguments.pop("by_regime", False), arguments.pop("by_end_regime", False)
    built = load_model(model)
    plain, options = pose(built, quantity, with_varied(arguments, vary, built, quantity), *splits)
    questions = turn(plain)
    check_size(first := next(iter(questions.values())))
    chosen, shared = solver_for(first.sample(), solver, options), dict[Any, Any]()
    answers = {name: labelled(each, chosen, shared=shared) for name, each in questions.items()}
    for name, each in answers.items():
        each.name = name
    if note := next((each.attrs[NEAR_MISS_NOTE] for each in answers.values() if NEAR_MISS_NOTE in each.attrs), None):
        warnings.warn(note, RuinlabWarning, stacklevel=3)
    return answers


def seek(
    model: ModelSource,
    quantity: str | Quantity,
    *,
    vary: Mapping[str, Sequence[Any]],
    target: Any,
    solver: str | Solver = "auto",
    **arguments: Any,
) -> xr.DataArray:
    """The value of one field at which a quantity equals `target`, for a model or a batch.

    `vary` maps the field's path to its range, as `{"size.limit": (1e5, 1e7)}`. Other keywords are as for `evaluate`.
    The result has an `error_estimate` in the field's unit. With no solution in the range it raises `UndefinedError`.

    >>> model = {"kind": "cramer_lundberg", "premium": 1.25, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    >>> round(float(rl.seek(model, "ruin_probability", vary={"premium": (1, 5)}, target=0.5, u=0)), 6)
    2.0
    """
    (found,) = _answers(model, quantity, solver, arguments, vary, lambda plain: seeking(plain, vary, target)).values()
    return found


def optimize(
    model: ModelSource,
    quantity: str | Quantity,
    *,
    vary: Mapping[str, Sequence[Any]],
    goal: str,
    constraint: Mapping[str, Any] | None = None,
    solver: str | Solver = "auto",
    **arguments: Any,
) -> xr.Dataset:
    """The values of some fields that give the "min" or "max" of a quantity, for a model or a batch.

    `vary` maps each field's path to its range. `constraint` holds another `quantity`, its arguments, and `at_most` or
    `at_least`. The result has `value` and a variable for each path. Its coordinates are `error_estimate` for the
    value, `PATH_error` for each field, and `on_edge`, which is true where a field is at an end of its range.

    >>> model = {"kind": "cramer_lundberg", "premium": 1.25, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    >>> paying = {"kind": "dividend_barrier", "base": model, "level": 1}
    >>> best = rl.optimize(paying, "expected_dividends", vary={"level": (0, 30)}, goal="max", u=1, delta=0.01)
    >>> round(float(best["level"]), 2)
    13.1
    """
    found = _answers(model, quantity, solver, arguments, vary, lambda plain: optimizing(plain, vary, goal, constraint))
    coords = {ON_EDGE: found.pop(ON_EDGE).variable.astype(bool).copy()}
    coords[ON_EDGE].attrs = {}
    for name, part in found.items():
        coords["error_estimate" if name == VALUE else f"{name}_error"] = part["error_estimate"].variable
    if edges := int(coords[ON_EDGE].sum()):
        where = f" in {edges:,} of {coords[ON_EDGE].size:,} cells" * (coords[ON_EDGE].size > 1)
        warnings.warn(
            f"the optimum is on the edge of its range{where}; a better point may lie beyond", RuinlabWarning, 2
        )
    parts = {name: part.drop_vars("error_estimate") for name, part in found.items()}
    return xr.Dataset(parts, attrs=found[VALUE].attrs).assign_coords(coords)


def sensitivity(
    model: ModelSource,
    quantity: str | Quantity,
    *,
    to: str | Sequence[str],
    solver: str | Solver = "auto",
    **arguments: Any,
) -> xr.DataArray:
    """The derivative of a quantity in each of the fields `to`, along a dimension `field`, with an `error_estimate`.

    The other fields stay as they are written: under a `loading`, the premium follows the claims.

    >>> model = {"kind": "cramer_lundberg", "premium": 1.25, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    >>> rl.sensitivity(model, "ruin_probability", to=["premium", "rate"], u=0).round(6).values
    array([-0.64,  0.8 ])
    """
    found = _answers(model, quantity, solver, arguments, None, lambda plain: differentiating(plain, to))
    # Joined by hand: `xr.concat` and `assign_coords` cost half an evaluation of 20,000 models.
    first = next(iter(found.values()))
    slopes = np.stack([each.values for each in found.values()], axis=-1)
    errors = np.stack([each["error_estimate"].values for each in found.values()], axis=-1)
    dims, fields = (*first.dims, "field"), np.array(list(found), dtype=object)
    coords = {
        **first.coords.variables,
        "error_estimate": (dims, errors, first["error_estimate"].attrs),
        "field": fields,
    }
    largest = float(np.fmax.reduce(errors, axis=None))
    return xr.DataArray(slopes, coords, dims, "sensitivity", first.attrs | {"error_estimate": largest})
