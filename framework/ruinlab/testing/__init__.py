"""A conformance kit for plugin authors. Each check raises an `AssertionError` that says what is wrong.

A check takes an instance, or a class with an `example`. Register the plugin first.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ruinlab._arrays.grid import axis
from ruinlab._arrays.quadrature import integrate_beyond
from ruinlab._asking.evaluation import evaluate
from ruinlab._asking.examples import example_arguments, example_models
from ruinlab._asking.question import Question
from ruinlab._asking.selection import all_solvers, refusal
from ruinlab._base.errors import InputError, UndefinedError, UnsupportedError
from ruinlab._discovery.registry import registry
from ruinlab._interfaces.description import Description
from ruinlab._interfaces.law import SizeLaw, extent_of, load_law
from ruinlab._interfaces.model import RiskModel
from ruinlab._interfaces.quantity import Quantity
from ruinlab._interfaces.solver import Solver
from ruinlab._reading.loading import load_model

__all__ = ["check_law", "check_model", "check_penalty", "check_quantity", "check_solver"]

# (model, quantity) -> a value and its standard error, or None if that quantity is not simulated.
_Simulate = Callable[[Any, Any], tuple[float, float] | None]
_MONEY, _TIME = 1e-6, 1e-3
_PATHS = 20_000
_STANDARD_ERRORS = 5
_ARGUMENT_UNITS = (
    dict.fromkeys("ubxyz", (1, 0)) | {"t": (0, 1)} | dict.fromkeys(("delta", "gamma", "gamma_star"), (0, -1))
)


def _instance(subject: Any) -> Any:
    if not isinstance(subject, type):
        return subject
    if issubclass(subject, Quantity):
        return subject(**example_arguments(subject))
    example = getattr(subject, "example", None)
    if example is None and not issubclass(subject, Solver):
        raise AssertionError(f"{subject.__name__} has no `example`; add one, or pass an instance")
    return subject(**example or {})


def _agree(what: str, got: Any, expected: Any, allowed: Any) -> None:
    got, expected = np.asarray(got, dtype=float), np.asarray(expected, dtype=float)
    with np.errstate(invalid="ignore"):
        if not np.all((got == expected) | (np.abs(got - expected) <= allowed)):
            raise AssertionError(f"{what}: got {got}, expected {expected}")


def _allowance(*results: xr.DataArray) -> float:
    """Rounding, and what the results admit to."""
    return sum(
        1e-9 * float(np.abs(each).max()) + _STANDARD_ERRORS * each.attrs.get("error_estimate", 0.0) for each in results
    )


def _with(description: Description, **changes: Any) -> Any:
    return description.model_copy(update=changes)


def _sweeps(description: Description) -> Iterator[tuple[str, Any, list[Any]]]:
    """For each number that may vary: the description as a batch of two, and those two alone."""
    for name, value in description:
        if isinstance(value, float) and 0 < abs(value) < np.inf:
            values = np.array([value, value * 0.97])
            try:
                singles = [_with(description, **{name: each}) for each in values]
            except InputError:
                continue
            try:
                yield name, _with(description, **{name: axis("swept", values)}), singles
            except InputError as error:
                raise AssertionError(
                    f"broadcasting: {name} takes no array ({error}); give it a type such as ruinlab.Positive"
                ) from None


def _in_other_units(value: Any, powers: tuple[float, float] | None = None) -> Any:
    """The same thing when money and time are counted in much larger units."""
    if isinstance(value, SizeLaw):
        return load_law({"law": "retained", "base": value, "share": _TIME if powers == (0, 1) else _MONEY})
    if isinstance(value, Description):
        units = (_ARGUMENT_UNITS if isinstance(value, Quantity) else {}) | dict(value.units)
        return _with(
            value,
            **{name: _in_other_units(each, units.get(name)) for name, each in value if name in value.model_fields_set},
        )
    if isinstance(value, tuple):
        return [_in_other_units(each, powers) for each in value]
    return value * _MONEY ** powers[0] * _TIME ** powers[1] if isinstance(value, float) and powers else value


def _applies(solver: Solver, model: RiskModel, quantity: Quantity) -> bool:
    return refusal(solver, Question(model, quantity).sample()) is None


def _check_answer(
    model: RiskModel, quantity: Quantity, solver: Solver, simulate: _Simulate | None, sweep_model: bool
) -> None:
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
        for name, batch, singles in _sweeps(quantity)
    ]
    if sweep_model:
        swept += [(name, ask(batch), [ask(each) for each in singles]) for name, batch, singles in _sweeps(model)]
    for name, batch, singles in swept:
        _agree(f"broadcasting: {where}, with {name} swept", batch, singles, _allowance(batch, *singles))
    if solver.splits_regimes and quantity.has_end_regime and len(model.regime_labels()) > 1:
        split = ask(by_end_regime=True)
        _agree(
            f"regimes: {where}, summed over the ending regimes",
            split.sum(),
            value,
            split.size * _allowance(split, value),
        )
    if quantity.bounds == (0, 1):
        scaled = ask(_in_other_units(model), _in_other_units(quantity))
        _agree(f"units: {where} in other units (are all `units` declared?)", scaled, value, _allowance(scaled, value))
    if solver.automatic == "yes" and (simulated := (simulate or _simulate)(model, quantity)):
        _agree(f"simulation: {where}", value, simulated[0], _STANDARD_ERRORS * simulated[1] + _allowance(value))


def _simulate(model: RiskModel, quantity: Quantity) -> tuple[float, float] | None:
    solver = registry().lookup("solver", "monte_carlo")(paths=_PATHS)
    if not _applies(solver, model, quantity):
        return None
    result = evaluate(model, quantity, solver=solver)
    return float(result), result.attrs["error_estimate"]


def _quantities(quantities: Iterable[Any] | None) -> list[Quantity]:
    names = registry().entries("quantity") if quantities is None else quantities
    return [_instance(registry().lookup("quantity", each) if isinstance(each, str) else each) for each in names]


def _check_all(
    models: Iterable[RiskModel], quantities: list[Quantity], solvers: list[Solver], simulate: _Simulate | None
) -> None:
    """Each quantity on each model, with the first solver that applies."""
    checked = False
    for model in models:
        pairs = [
            (each, next((solver for solver in solvers if _applies(solver, model, each)), None)) for each in quantities
        ]
        for at, (quantity, solver) in enumerate(pair for pair in pairs if pair[1]):
            assert solver is not None
            _check_answer(model, quantity, solver, simulate, sweep_model=at == 0)
            checked = True
    if not checked:
        raise AssertionError("no solver applies to any of these models and quantities, so nothing was checked")


def _automatic() -> list[Solver]:
    return [each for each in all_solvers({"paths": _PATHS}) if each.automatic != "never"]


def _examples() -> list[RiskModel]:
    return [model for _, law, model in example_models() if law in ("", "exponential")]


def check_model(
    model: RiskModel | type[RiskModel] | Mapping[str, Any],
    quantities: Iterable[Any] | None = None,
    *,
    simulate: _Simulate | None = None,
) -> None:
    """Broadcasting, bounds, units and agreement with simulation, for the quantities named or for all that apply.

    `simulate(model, quantity)` returns a value and its standard error, or None. Give it for a model that is no
    Markov-additive process, which `monte_carlo` cannot simulate.
    """
    _check_all([load_model(_instance(model))], _quantities(quantities), _automatic(), simulate)


def check_solver(
    solver: Solver | type[Solver],
    models: Iterable[Any] | None = None,
    quantities: Iterable[Any] | None = None,
    *,
    simulate: _Simulate | None = None,
) -> None:
    """The same checks for one solver, by default on the example of every kind that it takes."""
    chosen = _examples() if models is None else [load_model(_instance(each)) for each in models]
    _check_all(chosen, _quantities(quantities), [_instance(solver)], simulate)


def check_quantity(
    quantity: Quantity | type[Quantity], models: Iterable[Any] | None = None, *, simulate: _Simulate | None = None
) -> None:
    """The same checks for one quantity, by default on the example of every kind that has a solver for it."""
    chosen = _examples() if models is None else [load_model(_instance(each)) for each in models]
    _check_all(chosen, [_instance(quantity)], _automatic(), simulate)


def _classical(law: SizeLaw) -> RiskModel:
    mean = float(law.mean_size())
    return load_model(
        {"kind": "cramer_lundberg", "premium": 1.6 * mean if np.isfinite(mean) else 1.0, "rate": 1, "size": law}
    )


def check_penalty(penalty: str | Callable[..., Any]) -> None:
    """That a penalty can be integrated, and agrees with simulation."""
    quantity = registry().lookup("quantity", "gerber_shiu")(u=2, penalty=penalty, delta=0.05)
    _check_all([_classical(load_law({"law": "exponential", "mean": 1}))], [quantity], _automatic(), None)


def check_law(law: SizeLaw | type[SizeLaw] | Mapping[str, Any]) -> None:
    """That a law's methods agree with its survival function and broadcast, and that it serves in a model."""
    size = load_law(_instance(law))
    with np.errstate(all="ignore"):
        typical = size.extent()[0]
        x = typical * np.geomspace(1e-3, 30, 60)
        _check_functions(size, x)
        for name, batch, singles in _sweeps(size):
            bound = batch.map_arrays(lambda array: array.values)
            _agree(
                f"broadcasting: survival with {name} swept",
                bound.survival(x[:, None]).T,
                [each.survival(x) for each in singles],
                1e-12,
            )
            means = np.array([each.mean_size() for each in singles])
            _agree(f"broadcasting: mean_size with {name} swept", bound.mean_size(), means, 1e-8 * means)
    quantity = registry().lookup("quantity", "deficit_survival")(u=2 * typical, y=typical / 2, delta=0.05)
    _check_all([_classical(size)], [quantity], _automatic(), None)


def _check_functions(law: SizeLaw, x: Any) -> None:
    survival, (sizes, masses) = law.survival(x), law.atoms()
    _agree("bounds: survival at 0", law.survival(np.zeros(1)), 1, 1e-12)
    _agree("bounds: survival must fall from 1 to 0", survival, np.clip(np.minimum.accumulate(survival), 0, 1), 1e-12)
    mean = law.mean_size()
    _agree("mean_size against the integral of survival", mean, SizeLaw.mean_size(law), 1e-7 * mean)
    beyond = integrate_beyond(lambda at, y: law.density(x[at] + y), len(x), extent_of(law), 1e-9)[0]
    _agree("density and atoms against survival", beyond + (sizes > x[:, None]) @ masses, survival, 1e-6)
    levels = np.array([0.9013, 0.5017, 0.0107])
    expected = SizeLaw.inverse_survival(law, levels)
    _agree("inverse_survival against survival", law.inverse_survival(levels), expected, 1e-7 * expected)
    drawn = law.sample(np.random.default_rng(0), _PATHS)
    _agree("simulation: sample against survival", (drawn > x[:, None]).mean(axis=1), survival, 2.5 / np.sqrt(_PATHS))
    if (phases := law.phases()) is not None:
        phased = load_law({"law": "phase_type", "initial": phases.initial, "generator": phases.generator})
        _agree("phases against survival", phased.survival(x), survival, 1e-9)
