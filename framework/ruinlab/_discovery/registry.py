"""Finding plugins, and looking up what they bring."""

from __future__ import annotations

import importlib.metadata
import inspect
import os
import threading
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import pluggy

from ruinlab import hookspecs
from ruinlab._base.errors import InputError, RuinlabWarning, unknown
from ruinlab._discovery.recent import made

UNPACKAGED = "unpackaged"


@dataclass(frozen=True)
class Category:
    """One sort of component. `tag` is both the class attribute that names one and the word for it in messages.

    `base` names its interface. That class says `_category` of itself, so the registry need not import it.
    """

    tag: str
    hook: str
    base: str | None

    def includes(self, thing: object) -> bool:
        return isinstance(thing, type) and CATEGORIES.get(getattr(thing, "_category", "")) is self


CATEGORIES = {
    "law": Category("law", "ruinlab_laws", "SizeLaw"),
    "model": Category("kind", "ruinlab_models", "RiskModel"),
    "quantity": Category("quantity", "ruinlab_quantities", "Quantity"),
    "solver": Category("solver", "ruinlab_solvers", "Solver"),
    "penalty": Category("penalty", "ruinlab_penalties", None),
    "fitter": Category("fitter", "ruinlab_fitters", "SizeFitter or ArrivalFitter"),
}


@dataclass(frozen=True)
class Entry:
    component: Any
    plugin: str


class Registry:
    """The plugins of this process. A broken or clashing one is named in `problems`, and the rest keep working."""

    def __init__(self) -> None:
        self.manager = pluggy.PluginManager("ruinlab")
        self.manager.add_hookspecs(hookspecs)
        self.versions: dict[str, str] = {}
        self.problems: list[str] = []
        self._entries: dict[str, dict[str, Entry]] = {}
        self._lock = threading.RLock()

    def discover(self) -> None:
        blocked = {name.strip() for name in os.environ.get("RUINLAB_BLOCK_PLUGINS", "").split(",")}
        points = importlib.metadata.entry_points(group="ruinlab")
        # The project's own entry point goes first, so that a newcomer cannot take one of its names.
        for point in sorted(points, key=lambda each: (not each.value.startswith("ruinlab."), each.name)):
            if point.name in blocked:
                continue
            try:
                self.add(point.load(), point.name, point.dist.version if point.dist else "unknown")
            except (Exception, SystemExit) as error:
                self._report(f"plugin {point.name!r} failed to load: {type(error).__name__}: {error}")

    def add(self, plugin: object, name: str, version: str) -> None:
        with self._lock:
            try:
                self.manager.register(plugin, name)
                self.manager.check_pending()
            except pluggy.PluginValidationError:
                self.manager.unregister(name=name)
                raise
            self.versions[name] = version
            self._entries.clear()

    def remove(self, name: str) -> None:
        with self._lock:
            self.manager.unregister(name=name)
            del self.versions[name]
            self._entries.clear()

    def entries(self, category: str) -> dict[str, Entry]:
        with self._lock:
            if category not in self._entries:
                found: dict[str, Entry] = {}
                for hook in getattr(self.manager.hook, CATEGORIES[category].hook).get_hookimpls():
                    self._collect(category, hook.plugin_name, hook.function, found)
                self._entries[category] = found
            return self._entries[category]

    def _collect(self, category: str, plugin: str, hook: Callable[[], Any], found: dict[str, Entry]) -> None:
        try:
            offered = _named(CATEGORIES[category], hook() or ())
        except Exception as error:
            self._report(f"plugin {plugin!r} failed in {CATEGORIES[category].hook}: {type(error).__name__}: {error}")
            return
        for name, component in offered:
            if found.setdefault(name, Entry(component, plugin)).component is not component:
                owner = found[name].plugin
                self._report(f"plugin {plugin!r}: the {category} {name!r} is ignored, since {owner!r} has that name")

    def _report(self, problem: str) -> None:
        if problem not in self.problems:
            self.problems.append(problem)
            warnings.warn(problem, RuinlabWarning, stacklevel=2)

    def lookup(self, category: str, name: object) -> Any:
        entries, tag = self.entries(category), CATEGORIES[category].tag
        if not isinstance(name, str) or name not in entries:
            raise InputError(tag, "; ".join([unknown(tag, name, entries), *self.problems]))
        return entries[name].component

    def plugin_of(self, component: object) -> str | None:
        entries = (entry for category in CATEGORIES for entry in self.entries(category).values())
        return next((entry.plugin for entry in entries if entry.component is component), None)


def _named(category: Category, offered: Any) -> list[tuple[str, Any]]:
    if category.base is None:
        return list(dict(offered).items())
    for each in offered:
        if not category.includes(each):
            raise TypeError(f"{each!r} is not a subclass of {category.base}")
        if not isinstance(getattr(each, category.tag, None), str):
            raise TypeError(f"{each.__name__} needs a name: set its class attribute `{category.tag}`")
        if inspect.isabstract(each):
            raise TypeError(f"{each.__name__} must define {', '.join(sorted(vars(each)['__abstractmethods__']))}")
    return [(getattr(each, category.tag), each) for each in offered]


_registry: Registry | None = None
_creation = threading.RLock()


def registry() -> Registry:
    global _registry
    with _creation:
        if _registry is None:
            _registry = Registry()
            _registry.discover()
        return _registry


@cache
def own_version() -> str:
    return importlib.metadata.version("ruinlab")


def build(category: str, description: Any) -> Any:
    """An object of a category from its mapping; such an object itself passes through."""
    tag = CATEGORIES[category].tag
    if CATEGORIES[category].includes(type(description)):
        return description
    if not isinstance(description, Mapping):
        raise InputError("", f"expected a {category}, as a table with {tag!r}, got {description!r:.80}")
    if tag not in description:
        raise InputError(tag, f"is required. Choose from: {', '.join(registry().entries(category))}")
    return made(registry().lookup(category, description[tag]), {str(key): value for key, value in description.items()})


def lookup(category: str, name: object) -> Any:
    """The registered "law", "model", "quantity", "solver", "penalty" or "fitter" of this name.

    >>> lookup("law", "exponential").__name__
    'Exponential'
    """
    return registry().lookup(category, name)
