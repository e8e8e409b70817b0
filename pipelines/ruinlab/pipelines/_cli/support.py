"""Which solver takes which model, law and quantity, found by asking the plugins about their own examples."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from ruinlab._asking.examples import example_models
from ruinlab._asking.question import Question
from ruinlab._asking.routes import refusal
from ruinlab._asking.selection import all_solvers
from ruinlab._base.errors import RuinlabError
from ruinlab._discovery.registry import registry
from ruinlab._interfaces.model import RiskModel
from ruinlab._interfaces.quantity import example_arguments
from ruinlab._interfaces.solver import Solver


def _refusals(model: RiskModel, cls: Any, solvers: list[Solver]) -> dict[str, str | None]:
    """At typical arguments. A plan or a treaty has some quantities only within a horizon, so one is tried too."""
    variants = [{}, {"t": 1.0}] if "t" in cls.model_fields else [{}]
    problems = [Question(model, cls(**example_arguments(cls) | each)).sample() for each in variants]
    return {solver.solver: refusal(solver, problems[0]) and refusal(solver, problems[-1]) for solver in solvers}


def support(model: RiskModel, only: Mapping[str, str]) -> dict[str, list[str]]:
    """The solvers for each quantity, best first."""
    table, solvers = {}, [each for each in all_solvers({}) if only.get("solver", each.solver) == each.solver]
    for name, entry in registry().entries("quantity").items():
        if only.get("quantity", name) == name:
            with suppress(RuinlabError):
                table[name] = [
                    each for each, reason in _refusals(model, entry.component, solvers).items() if not reason
                ]
    return table


def support_table(only: Mapping[str, str]) -> Iterator[tuple[list[str], list[str], dict[tuple[str, ...], list[str]]]]:
    """Models and laws that are supported alike, with their quantities grouped by solvers.

    `only` keeps one name of some categories.
    """
    by_law: dict[tuple[str, str], tuple[list[str], dict[str, list[str]]]] = {}
    for kind, law, model in example_models():
        if (only.get("model", kind), only.get("law", law)) != (kind, law):
            continue
        table = support(model, only)
        by_law.setdefault((kind, repr(table)), ([], table))[0].append(law)
    by_kind: dict[tuple[str, ...], tuple[list[str], list[str], dict[str, list[str]]]] = {}
    for (kind, key), (laws, table) in by_law.items():
        by_kind.setdefault((key, *laws), ([], laws, table))[0].append(kind)
    for kinds, laws, table in by_kind.values():
        grouped: dict[tuple[str, ...], list[str]] = {}
        for quantity, solvers in table.items():
            grouped.setdefault(tuple(solvers), []).append(quantity)
        yield kinds, [law for law in laws if law], grouped


def describe_support(category: str, component: Any) -> Iterator[str]:
    name = getattr(component, component.tag_field)
    for kinds, laws, grouped in support_table({category: name}):
        heading = ", ".join([name] if category == "model" else kinds)
        heading += f" with {', '.join([name] if category == 'law' else laws)} claims" if laws else ""
        rows = [
            f"    {', '.join(solvers)}" + ("" if category == "quantity" else f": {', '.join(quantities)}")
            for solvers, quantities in grouped.items()
            if solvers and (category != "quantity" or name in quantities) and (category != "solver" or name in solvers)
        ]
        if rows:
            yield f"on {heading}"
            yield from (
                rows
                if category != "solver"
                else ["    " + ", ".join(sorted(q for s, qs in grouped.items() if name in s for q in qs))]
            )


def support_of(model: RiskModel, quantity: str | None) -> Iterator[str]:
    """For one model: who answers each quantity, or what each solver says of one."""
    if quantity is None:
        table = support(model, {})
        yield from (f"{name:26}{', '.join(solvers)}" for name, solvers in table.items() if solvers)
        if missing := [name for name in registry().entries("quantity") if not table.get(name)]:
            yield textwrap.fill(f"not available: {', '.join(missing)}. Name one to see why", 100)
        return
    reasons = _refusals(model, registry().lookup("quantity", quantity), solvers := all_solvers({}))
    for solver in solvers:
        how = {"yes": "", "with a warning": ", with a warning", "never": ", if it is named"}[solver.automatic]
        yield f"{solver.solver:14}" + (f"no: {reason}" if (reason := reasons[solver.solver]) else f"yes{how}")
