"""Which solver takes which model, law and quantity, found by asking the plugins about their own examples."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from ruinlab._asking.examples import example_models
from ruinlab._asking.question import Question
from ruinlab._asking.routes import refusal
from ruinlab._asking.selection import all_solvers
from ruinlab._base.errors import RuinlabError
from ruinlab._discovery.registry import registry
from ruinlab._interfaces.model import RiskModel
from ruinlab._interfaces.quantity import example_arguments


def support(model: RiskModel, only: Mapping[str, str]) -> dict[str, list[str]]:
    """The solvers for each quantity, best first."""
    table, solvers = {}, [each for each in all_solvers({}) if only.get("solver", each.solver) == each.solver]
    for name, entry in registry().entries("quantity").items():
        if only.get("quantity", name) != name:
            continue
        try:
            problem = Question(model, entry.component(**example_arguments(entry.component))).sample()
        except RuinlabError:
            continue
        table[name] = [solver.solver for solver in solvers if not refusal(solver, problem)]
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


def support_markdown() -> str:
    lines = []
    for kinds, laws, grouped in support_table({}):
        claims = f" with {', '.join(laws)} claims" if laws else ""
        lines += [f"## {', '.join(kinds)}{claims}", "", "| Quantities | Solvers, best first |", "| --- | --- |"]
        for solvers, quantities in sorted(grouped.items(), key=lambda each: -len(each[0])):
            lines.append(f"| {', '.join(f'`{each}`' for each in quantities)} | {', '.join(solvers) or 'none'} |")
        lines.append("")
    return "\n".join(lines)
