"""A conformance kit for plugin authors. Each check raises an `AssertionError` that says what is wrong.

A check takes an instance, or a class with an `example`. Register the plugin first.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ruinlab._asking.examples import example_models
from ruinlab._discovery.registry import registry
from ruinlab._interfaces.law import SizeLaw, load_law
from ruinlab._interfaces.model import RiskModel
from ruinlab._interfaces.quantity import Quantity, example_arguments
from ruinlab._interfaces.solver import Solver
from ruinlab._reading.loading import load_model
from ruinlab.testing._answers import Simulate, agree, applies, automatic, check_all
from ruinlab.testing._functions import check_functions
from ruinlab.testing._variations import sweeps

__all__ = ["check_law", "check_model", "check_penalty", "check_quantity", "check_solver"]

# No simulation checks these, and they tell nothing new of a model. They are checked only where they are named.
_ONLY_BY_NAME = frozenset(
    {"scale_function", "second_scale_function", "expected_time_in_red", "total_dividends_mgf", "optimal_dividends"}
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


def _quantities(quantities: Iterable[Any] | None) -> list[Quantity]:
    usual = (name for name in registry().entries("quantity") if name not in _ONLY_BY_NAME)
    names = usual if quantities is None else quantities
    return [_instance(registry().lookup("quantity", each) if isinstance(each, str) else each) for each in names]


def _examples(quantities: list[Quantity], solvers: list[Solver]) -> list[RiskModel]:
    """Books with draws, lines or periods are taken only for what serves no plain process."""
    models = [model for _, law, model in example_models() if law in ("", "exponential")]
    plain = [each for each in models if each.kind not in ("uncertain", "portfolio", "annual_treaty", "plan")]
    return plain if any(itertools.starmap(applies, itertools.product(solvers, plain, quantities))) else models


def check_model(
    model: RiskModel | type[RiskModel] | Mapping[str, Any],
    quantities: Iterable[Any] | None = None,
    *,
    simulate: Simulate | None = None,
) -> None:
    """Broadcasting, bounds, units and agreement with simulation, for the quantities named or for all that apply.

    `simulate(model, quantity)` returns a value and its standard error, or None. Give it for a model that is no
    Markov-additive process, which `monte_carlo` cannot simulate; a value compared with nothing brings a warning.

    >>> model = {"kind": "cramer_lundberg", "premium": 1.25, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    >>> rl.testing.check_model(model, ["ruin_probability"])
    """
    check_all([load_model(_instance(model))], _quantities(quantities), automatic(), simulate)


def check_solver(
    solver: Solver | type[Solver],
    models: Iterable[Any] | None = None,
    quantities: Iterable[Any] | None = None,
    *,
    simulate: Simulate | None = None,
) -> None:
    """The same checks for one solver, by default on the example of every kind that it takes.

    >>> model = {"kind": "cramer_lundberg", "premium": 1.25, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    >>> from ruinlab.plugins.solvers import Doubling
    >>> rl.testing.check_solver(Doubling, [model], ["ruin_probability"])
    """
    asked, solvers = _quantities(quantities), [_instance(solver)]
    chosen = _examples(asked, solvers) if models is None else [load_model(_instance(each)) for each in models]
    check_all(chosen, asked, solvers, simulate)


def check_quantity(
    quantity: Quantity | type[Quantity], models: Iterable[Any] | None = None, *, simulate: Simulate | None = None
) -> None:
    """The same checks for one quantity, by default on the example of every kind that has a solver for it.

    >>> model = {"kind": "cramer_lundberg", "premium": 1.25, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    >>> from ruinlab.plugins.quantities import DeficitMoment
    >>> rl.testing.check_quantity(DeficitMoment, [model])
    """
    asked, solvers = [_instance(quantity)], automatic()
    chosen = _examples(asked, solvers) if models is None else [load_model(_instance(each)) for each in models]
    check_all(chosen, asked, solvers, simulate)


def _classical(law: SizeLaw) -> RiskModel:
    mean = float(law.mean_size())
    return load_model(
        {"kind": "cramer_lundberg", "premium": 1.6 * mean if np.isfinite(mean) else 1.0, "rate": 1, "size": law}
    )


def check_penalty(penalty: str | Callable[..., Any]) -> None:
    """That a penalty can be integrated, and agrees with simulation.

    >>> rl.testing.check_penalty(lambda x, y: x + y)
    """
    quantity = registry().lookup("quantity", "gerber_shiu")(u=2, penalty=penalty, delta=0.05)
    check_all([_classical(load_law({"law": "exponential", "mean": 1}))], [quantity], automatic(), None)


def check_law(law: SizeLaw | type[SizeLaw] | Mapping[str, Any]) -> None:
    """That a law's methods agree with its survival function and broadcast, and that it serves in a model.

    >>> rl.testing.check_law({"law": "erlang", "shape": 2, "rate": 1})
    """
    size = load_law(_instance(law))
    with np.errstate(all="ignore"):
        typical = size.extent()[0]
        x = typical * np.geomspace(1e-3, 30, 60)
        check_functions(size, x)
        for name, batch, singles in sweeps(size):
            bound = batch.map_arrays(lambda array: array.values)
            agree(
                f"broadcasting: survival with {name} swept",
                bound.survival(x[:, None]).T,
                [each.survival(x) for each in singles],
                1e-12,
            )
            means = np.array([each.mean_size() for each in singles])
            agree(f"broadcasting: mean_size with {name} swept", bound.mean_size(), means, 1e-8 * means)
    quantity = registry().lookup("quantity", "deficit_survival")(u=2 * typical, y=typical / 2, delta=0.05)
    check_all([_classical(size)], [quantity], automatic(), None)
