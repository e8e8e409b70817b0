"""What the plugins bring, in their own words, and what supports what."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any

from ruinlab._base.errors import InputError, unknown
from ruinlab._discovery.registry import CATEGORIES, registry


def _summary(component: Any) -> str:
    return " ".join((inspect.getdoc(component) or "").split("\n\n")[0].split())


def overview() -> Iterator[str]:
    plugins = registry()
    for category in CATEGORIES:
        yield category
        for name, entry in plugins.entries(category).items():
            summary = _summary(entry.component)
            yield f"  {name:26}{entry.plugin:12} {summary if len(summary) < 80 else summary[:76] + '...'}"
    yield "plugins: " + ", ".join(f"{name} {version}" for name, version in plugins.versions.items())
    yield from (f"problem: {problem}" for problem in plugins.problems)


def details(name: str) -> Iterator[str]:
    plugins = registry()
    found = [
        (category, plugins.entries(category)[name]) for category in CATEGORIES if name in plugins.entries(category)
    ]
    for category, entry in found:
        yield f"{name}: a {category} from the plugin {entry.plugin} {plugins.versions[entry.plugin]}\n"
        yield (inspect.getdoc(entry.component) or "") + "\n"
        yield from _support(category, entry.component)
    if not found and name in plugins.versions:
        yield f"{name}: a plugin, version {plugins.versions[name]}"
        for category in CATEGORIES:
            if brought := [each for each, entry in plugins.entries(category).items() if entry.plugin == name]:
                yield f"  {category}: {', '.join(brought)}"
    elif not found:
        known = [*plugins.versions, *(each for category in CATEGORIES for each in plugins.entries(category))]
        raise InputError("", "; ".join([unknown("name", name, known), *plugins.problems]))


def _support(category: str, component: Any) -> Iterator[str]:
    solvers = {name: entry.component for name, entry in registry().entries("solver").items()}
    if category == "solver":
        yield f'taken by solver="auto": {component.automatic}, with priority {component.priority}'
        yield "quantities: " + ", ".join(sorted(component.quantities))
    elif category == "quantity":
        named = [name for name, solver in solvers.items() if component.quantity in solver.quantities]
        yield "solvers: " + (", ".join(named) or "those of the quantities that define it")
    if category in ("solver", "quantity", "model", "law"):
        from ruinlab.pipelines._cli.support import describe_support

        yield from describe_support(category, component)
