"""Choosing a solver, with the reasons of those that refuse."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

from ruinlab._asking.routes import refusal
from ruinlab._base.errors import InputError, RuinlabWarning, UnsupportedError, unknown
from ruinlab._discovery.registry import build, registry
from ruinlab._interfaces.description import field_names
from ruinlab._interfaces.problem import Problem
from ruinlab._interfaces.solver import Solver


def all_solvers(options: Mapping[str, Any]) -> list[Solver]:
    """Every solver whose required options are given, best first, each with those of `options` that it has."""
    classes = tuple(entry.component for entry in registry().entries("solver").values())
    plain = all(type(value) in (float, int) for value in options.values())
    typed: Any = tuple((name, type(value), value) for name, value in options.items())
    return list(_made_once(classes, typed)) if plain else _with_options(classes, options)


def _with_options(classes: tuple[type[Solver], ...], options: Mapping[str, Any]) -> list[Solver]:
    return [
        cls(**{name: value for name, value in options.items() if name in cls.model_fields})
        for cls in sorted(classes, key=lambda each: -each.priority)
        if all(name in options or not field.is_required() for name, field in cls.model_fields.items())
    ]


@lru_cache(maxsize=8)
def _made_once(classes: tuple[type[Solver], ...], options: tuple[tuple[str, type, Any], ...]) -> list[Solver]:
    """Solvers are immutable, so a loop makes them once."""
    return _with_options(classes, {name: value for name, _, value in options})


def option_names() -> list[str]:
    entries = registry().entries("solver").values()
    return sorted({name for entry in entries for name in field_names(entry.component)})


def choose(wanted: Any, options: Mapping[str, Any], problem: Problem) -> Solver:
    """The solver asked for if it applies, or for "auto" the best that does."""
    if isinstance(wanted, str) and wanted == "auto":
        return _best(options, problem)
    if isinstance(wanted, str):
        if wanted not in registry().entries("solver"):
            raise InputError("solver", unknown("solver", wanted, ["auto", *registry().entries("solver")]))
        wanted = {"solver": wanted}
    if options:
        wanted = (
            {**wanted, **options} if isinstance(wanted, Mapping) else build("solver", wanted).model_copy(update=options)
        )
    solver: Solver = build("solver", wanted)
    if reason := refusal(solver, problem):
        others = [each.solver for each in all_solvers({}) if not refusal(each, problem)]
        advice = f"Use one of: {', '.join(others)}" if others else "No other solver can either"
        raise UnsupportedError(f"solver: {solver.solver} cannot do this, since {reason}. {advice}")
    return solver


def stand_ins(wanted: Any, chosen: Solver, options: Mapping[str, Any]) -> tuple[Solver, ...]:
    """The solvers that "auto" goes on to, in turn, where the one chosen misses its accuracy."""
    if not (isinstance(wanted, str) and wanted == "auto"):
        return ()
    others = [each for each in all_solvers(options) if each.automatic == "yes" and each.stands_in]
    later = [each for each in others if each.priority <= chosen.priority and each.solver != chosen.solver]
    passed_over = [
        each for each in others if each.priority > chosen.priority and type(each).is_slow_for is not Solver.is_slow_for
    ]
    return (*later, *passed_over)


def remedies(problem: Problem, tried: Collection[str]) -> str:
    """The other solvers that apply, as the end of a message."""
    untried = (each for each in all_solvers({}) if each.solver not in tried and each.automatic != "never")
    others = [each.solver for each in untried if not refusal(each, problem)]
    return f". Other solvers that apply: {', '.join(others)}" if others else ""


def _best(options: Mapping[str, Any], problem: Problem) -> Solver:
    reasons: dict[str, list[str]] = {}
    slow = None
    for solver in all_solvers(options):
        reason = refusal(solver, problem)
        if reason is None and solver.automatic == "never":
            reason = "it applies, but is used only when named"
        if reason:
            reasons.setdefault(reason, []).append(solver.solver)
            continue
        if solver.automatic == "yes" and solver.is_slow_for(problem):
            slow = slow or solver
            continue
        if solver.automatic == "with a warning":
            if slow:
                break
            message = f"using {solver.solver}, whose results are estimates (see the error beside them){_list(reasons)}"
            warnings.warn(message, RuinlabWarning, stacklevel=6)
        return solver
    if slow:
        return slow
    raise UnsupportedError(
        f"solver: none computes {problem.quantity.quantity} for this {problem.model.kind}{_list(reasons)}"
    )


def _list(reasons: Mapping[str, list[str]]) -> str:
    return "".join(f"\n  {', '.join(names)}: {reason}" for reason, names in reasons.items())
