"""The checks of one answer: its shape, its units, and its value against something independent."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from ruinlab._asking.evaluation import evaluate
from ruinlab._asking.question import Question
from ruinlab._asking.routes import refusal
from ruinlab._asking.selection import all_solvers
from ruinlab._base.errors import AccuracyError, InputError, RuinlabWarning, UndefinedError, UnsupportedError
from ruinlab._discovery.registry import registry
from ruinlab._interfaces.model import RiskModel
from ruinlab._interfaces.quantity import Quantity
from ruinlab._interfaces.solver import Solver
from ruinlab.testing._variations import in_other_units, sweeps, with_other_arguments

# (model, quantity) -> a value and its standard error, or None if that quantity is not simulated.
Simulate = Callable[[Any, Any], tuple[float, float] | None]
PATHS = 20_000
_STANDARD_ERRORS = 5


def agree(what: str, got: Any, expected: Any, allowed: Any) -> None:
    got, expected = np.asarray(got, dtype=float), np.asarray(expected, dtype=float)
    with np.errstate(invalid="ignore"):
        if not np.all((got == expected) | (np.abs(got - expected) <= allowed)):
            raise AssertionError(f"{what}: got {got}, expected {expected}")


def allowance(*results: xr.DataArray) -> float:
    """Rounding, and what the results admit to."""
    return sum(
        1e-9 * float(np.abs(each).max()) + _STANDARD_ERRORS * each.attrs.get("error_estimate", 0.0) for each in results
    )


def applies(solver: Solver, model: RiskModel, quantity: Quantity) -> bool:
    try:
        question = Question(model, quantity)
    except InputError:
        return False
    return refusal(solver, question.sample()) is None


def automatic() -> list[Solver]:
    return [each for each in all_solvers({"paths": PATHS}) if each.automatic != "never"]


def _check_answer(
    model: RiskModel, quantity: Quantity, solver: Solver, simulate: Simulate | None, sweep_model: bool
) -> None:
    if "layer" in type(quantity).model_fields and model.labels_along("layer"):
        quantity = quantity.model_copy(update={"layer": 0})

    def ask(model: RiskModel = model, quantity: Quantity = quantity, **more: Any) -> xr.DataArray:
        return evaluate(model, quantity, solver=solver, **more)

    where = f"{quantity.quantity} of {model.kind} by {solver.solver}"
    try:
        value = ask()
    except (UndefinedError, UnsupportedError):
        return
    except Exception as error:
        raise AssertionError(f"bounds or accuracy: {where} failed: {error}") from error
    swept = [
        (name, ask(quantity=batch), [ask(quantity=each) for each in singles])
        for name, batch, singles in sweeps(quantity)
    ]
    if sweep_model:
        swept += [(name, ask(batch), [ask(each) for each in singles]) for name, batch, singles in sweeps(model)]
    for name, batch, singles in swept:
        agree(f"broadcasting: {where}, with {name} swept", batch, singles, allowance(batch, *singles))
    if solver.splits_regimes and quantity.has_end_regime and not quantity.is_matrix and len(model.regime_labels()) > 1:
        split = ask(by_end_regime=True)
        agree(
            f"regimes: {where}, summed over the ending regimes",
            split.sum(),
            value,
            split.size * allowance(split, value),
        )
    # The term of a treaty is the unit of time itself.
    if quantity.bounds == (0, 1) and not model.labels_along("layer"):
        scaled = ask(in_other_units(model), in_other_units(quantity))
        agree(f"units: {where} in other units (are all `units` declared?)", scaled, value, allowance(scaled, value))
    _check_laws_of_ruin(where, value, ask, model, quantity, solver)
    compared = _compare(where, value, model, quantity, solver, simulate)
    for other in with_other_arguments(quantity):
        if compared and applies(solver, model, other):
            with suppress(UndefinedError, UnsupportedError, AccuracyError):
                _compare(f"{where}, as {other}", ask(quantity=other), model, other, solver, simulate)
    if not compared:
        message = f"{where} was compared with nothing independent, so its values are unchecked; pass simulate="
        warnings.warn(message, RuinlabWarning, stacklevel=4)


def _check_laws_of_ruin(
    where: str, value: xr.DataArray, ask: Callable[..., xr.DataArray], model: RiskModel, quantity: Any, solver: Solver
) -> None:
    """What holds for every model, and so needs nothing to compare with."""
    if quantity.quantity not in ("ruin_probability", "ruin_time_transform") or value.ndim or not 0 < value < 1:
        return
    if solver.automatic != "with a warning" and quantity.u > 0:
        others = [float(ask(quantity=quantity.model_copy(update={"u": quantity.u * each}))) for each in (0.2, 3)]
        if others == [float(value)] * 2:
            raise AssertionError(f"sense: {where} is {float(value)} whatever the surplus")
    name, later = ("t", 1e-4) if quantity.quantity == "ruin_probability" else ("delta", 1e4)
    sooner = quantity.model_copy(update={name: later})
    if solver.automatic == "yes" and quantity.u > 0 and applies(solver, model, sooner):
        with suppress(AccuracyError):
            if float(ask(quantity=sooner)) == float(value):
                raise AssertionError(f"sense: {where} ignores {name}; honour it, or refuse it in refusal()")


def _compare(
    where: str, value: xr.DataArray, model: RiskModel, quantity: Quantity, solver: Solver, simulate: Simulate | None
) -> bool:
    """Against the best other solver, which sees small errors, and against simulation. False if there was neither."""
    if solver.automatic == "never" and "error_estimate" not in value.attrs:
        return False  # a bound or an approximation, which promises no accuracy
    # Every solver goes through a plugin's own formula, so they agree however wrong that is.
    if type(quantity).combine.__module__.partition(".")[0] != "ruinlab" and not (
        simulate and simulate(model, quantity)
    ):
        return False
    compared = False
    if solver.automatic != "with a warning" and (simulated := (simulate or _simulate)(model, quantity)):
        agree(f"simulation: {where}", value, simulated[0], _STANDARD_ERRORS * simulated[1] + allowance(value))
        compared = True
    peers = (each for each in automatic() if each.automatic == "yes" and each.solver != solver.solver)
    if peer := next((each for each in peers if applies(each, model, quantity)), None):
        with suppress(AccuracyError):
            other = evaluate(model, quantity, solver=peer)
            agree(f"accuracy: {where}, against {peer.solver}", value, other, allowance(value, other))
            compared = True
    return compared or solver.automatic == "with a warning"


def _simulate(model: RiskModel, quantity: Quantity) -> tuple[float, float] | None:
    solver = registry().lookup("solver", "monte_carlo")(paths=PATHS)
    if not applies(solver, model, quantity):
        return None
    try:
        result = evaluate(model, quantity, solver=solver)
    except AccuracyError:
        return None
    return float(result), result.attrs["error_estimate"]


def check_all(
    models: Iterable[RiskModel], quantities: list[Quantity], solvers: list[Solver], simulate: Simulate | None
) -> None:
    """Each quantity on each model, with the first solver that applies."""
    checked = False
    for model in models:
        pairs = [
            (each, next((solver for solver in solvers if applies(solver, model, each)), None)) for each in quantities
        ]
        for at, (quantity, solver) in enumerate(pair for pair in pairs if pair[1]):
            assert solver is not None
            _check_answer(model, quantity, solver, simulate, sweep_model=at == 0)
            checked = True
    if not checked:
        raise AssertionError("no solver applies to any of these models and quantities, so nothing was checked")
