"""`evaluate` and `compare`: one question, answered in memory."""

from __future__ import annotations

import math
import os
import time
import warnings
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from ruinlab._arrays.grid import labelled_array, variable
from ruinlab._asking.plan import Plan, remember, remembered_answer
from ruinlab._asking.question import Question
from ruinlab._asking.routes import refusal
from ruinlab._asking.search import INFINITE_NOTE
from ruinlab._asking.selection import all_solvers, option_names
from ruinlab._asking.verdict import NEAR_MISS_NOTE
from ruinlab._base import limits
from ruinlab._base.errors import InputError, RuinlabError, RuinlabWarning, UnsupportedError, unknown
from ruinlab._discovery.recent import made
from ruinlab._discovery.registry import registry
from ruinlab._interfaces.description import field_names
from ruinlab._interfaces.model import RiskModel
from ruinlab._interfaces.problem import CAVEAT_NOTE
from ruinlab._interfaces.quantity import Quantity
from ruinlab._interfaces.solver import Solver
from ruinlab._reading.loading import load_model

ModelSource: TypeAlias = RiskModel | Mapping[str, Any] | str | os.PathLike[str]

# The notes of a solution that reach the user as warnings.
WARNING_NOTES = (NEAR_MISS_NOTE, INFINITE_NOTE, CAVEAT_NOTE)


def pose(
    model: RiskModel, quantity: str | Quantity, arguments: Mapping[str, Any], by_regime: Any, by_end_regime: Any
) -> tuple[Question, dict[str, Any]]:
    """The question, and those of `arguments` that are options for a solver."""
    for name, flag in (("by_regime", by_regime), ("by_end_regime", by_end_regime)):
        if not isinstance(flag, bool | np.bool_):
            raise InputError(name, f"must be true or false, got {flag!r}")
    cls = type(quantity) if isinstance(quantity, Quantity) else registry().lookup("quantity", quantity)
    options = {name: value for name, value in arguments.items() if name not in field_names(cls)}
    for name in options.keys() - set(option_names() if options else ()):
        message = unknown(f"argument of {cls.quantity}", name, cls.model_fields)
        raise InputError(name, f"{message}; or the solver options: {', '.join(option_names())}")
    given = {name: value for name, value in arguments.items() if name not in options}
    if not isinstance(quantity, Quantity) or given:
        earlier = {name: getattr(quantity, name) for name in getattr(quantity, "model_fields_set", ())}
        quantity = made(cls, earlier | given)
    assert isinstance(quantity, Quantity)
    return Question(model, quantity, bool(by_regime), bool(by_end_regime)), options


def evaluate(
    model: ModelSource,
    quantity: str | Quantity,
    *,
    solver: str | Solver = "auto",
    by_regime: bool = False,
    by_end_regime: bool = False,
    **arguments: Any,
) -> xr.DataArray:
    """A quantity for a model or a batch of models.

    The quantities include "ruin_probability" (u, t), "required_capital" and "value_at_risk" (confidence, t),
    "deficit_moment" and "expected_dividends" (u, delta). `help(ruinlab.plugins.quantities)` and the command
    `ruinlab plugins` list them all, with their arguments.

    A scalar argument adds no dimension, a sequence adds one named after the argument, and a `DataArray` broadcasts by
    dimension name. Keywords that the quantity does not have, such as `tolerance` or `seed`, go to the solver.
    `by_regime` keeps the starting regime as a dimension, and `by_end_regime` the regime at the event.

    `attrs["solver"]` names the method, and `attrs["fallback"]` any that "auto" went on to where that one missed its
    accuracy. An approximate method adds `attrs["error_estimate"]`, the largest absolute error over the cells, and each
    cell's own estimate as the coordinate `error_estimate`.

    >>> model = {"kind": "cramer_lundberg", "premium": 1.25, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    >>> rl.evaluate(model, "ruin_probability", u=[0, 5]).round(4).values
    array([0.8   , 0.2943])
    """
    question, options = pose(load_model(model), quantity, arguments, by_regime, by_end_regime)
    if (answer := remembered_answer(question, solver, options)) is not None:
        return answer
    check_size(question)
    plan = Plan.of(question.sample(), solver, options)
    if fused := plan.fused(question):
        remember(fused, solver, options)
        if (answer := fused.answer(question)) is not None:
            return answer
    return labelled(question, *plan.solvers)


def check_size(question: Question) -> None:
    cells = math.prod(question.grid.sizes.values())
    if cells > limits.CELLS_IN_MEMORY:
        raise InputError("", f"{cells:,} cells are too many to hold in memory; run them as a study")


def warn_of_notes(notes: Mapping[str, str]) -> None:
    for name in WARNING_NOTES:
        if name in notes:
            warnings.warn(notes[name], RuinlabWarning, stacklevel=4)


def labelled(question: Question, *solvers: Solver, shared: dict[Any, Any] | None = None) -> xr.DataArray:
    answer = question.answer(solvers, strict=True, shared=shared)
    dims, coords = tuple(question.grid.sizes), dict(question.grid.coords)
    attrs: dict[str, Any] = {"solver": solvers[0].solver, **answer.notes}
    if shared is None:
        warn_of_notes(answer.notes)
    if answer.error is not None:
        attrs["error_estimate"] = float(answer.error.max())
        coords["error_estimate"] = variable(dims, answer.error)
    result: xr.DataArray = labelled_array(variable(dims, answer.values, attrs), coords, question.quantity.quantity)
    return result


def compare(
    model: ModelSource,
    quantity: str | Quantity,
    *,
    by_regime: bool = False,
    by_end_regime: bool = False,
    **arguments: Any,
) -> xr.Dataset:
    """The same question put to every solver that applies, along a dimension `solver`, best first.

    The variables are `value`, `error_estimate`, `difference` from the first solver, and `seconds`.
    `attrs["refused"]` gives the reasons of the other solvers.

    >>> model = {"kind": "cramer_lundberg", "premium": 1.25, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    >>> table = rl.compare(model, "ruin_probability", u=5, paths=1000)
    >>> table.solver.values[0], round(float(table["value"][0]), 4)
    ('doubling', 0.2943)
    """
    question, options = pose(load_model(model), quantity, arguments, by_regime, by_end_regime)
    check_size(question)
    results, refused = {}, {}
    for solver in all_solvers(options):
        began = time.perf_counter()
        try:
            if reason := refusal(solver, question.sample()):
                raise UnsupportedError(reason)
            value = labelled(question, solver)
        except InputError:
            raise
        except RuinlabError as error:
            refused[solver.solver] = str(error)
            continue
        estimate = value.coords.get("error_estimate", xr.full_like(value, np.nan)).variable
        value = value.drop_vars("error_estimate", errors="ignore").drop_attrs()
        results[solver.solver] = xr.Dataset(
            {"value": value, "error_estimate": estimate, "seconds": time.perf_counter() - began}
        )
    reasons = "\n".join(f"{name}: {reason}" for name, reason in refused.items())
    if not results:
        raise UnsupportedError(f"solver: none can do this\n{reasons}")
    table = xr.concat(list(results.values()), "solver").assign_coords(solver=np.array(list(results), dtype=object))
    table["difference"] = table["value"] - table["value"].isel(solver=0, drop=True)
    return table[["value", "error_estimate", "difference", "seconds"]].assign_attrs(refused=reasons)
