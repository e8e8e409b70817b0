"""Finding plugins, and looking up what they bring."""

from __future__ import annotations

import hashlib
import importlib.metadata
import importlib.util
import inspect
import os
import sys
import threading
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import pluggy

from ruinlab import hookspecs
from ruinlab._base.errors import InputError, PluginError, RuinlabWarning, unknown
from ruinlab._interfaces.fitter import Fitter
from ruinlab._interfaces.law import SizeLaw
from ruinlab._interfaces.model import RiskModel
from ruinlab._interfaces.quantity import Quantity
from ruinlab._interfaces.solver import Solver

UNPACKAGED = "unpackaged"


@dataclass(frozen=True)
class Category:
    """One sort of component. `tag` is both the class attribute that names one and the word for it in messages."""

    tag: str
    hook: str
    base: type | None


CATEGORIES = {
    "law": Category("law", "ruinlab_laws", SizeLaw),
    "model": Category("kind", "ruinlab_models", RiskModel),
    "quantity": Category("quantity", "ruinlab_quantities", Quantity),
    "solver": Category("solver", "ruinlab_solvers", Solver),
    "penalty": Category("penalty", "ruinlab_penalties", None),
    "fitter": Category("fitter", "ruinlab_fitters", Fitter),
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
        if not (isinstance(each, type) and issubclass(each, category.base)):
            raise TypeError(f"{each!r} is not a subclass of {category.base.__name__}")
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


def register(plugin: Any, name: str | None = None) -> Any:
    """Add a plugin to this process and to the workers of its runs. Returns `plugin`, so it can decorate.

    `plugin` is a law, model, quantity, solver or fitter class; a penalty function; a module or object with hooks; or
    the path of a Python file. Registering under the same name again replaces the earlier one, as a notebook needs.
    """
    hooks, label = _as_hooks(plugin, name)
    plugins = registry()
    if plugins.versions.get(label, UNPACKAGED) != UNPACKAGED:
        raise PluginError(f"the name {label!r} belongs to an installed plugin; pass another name=")
    if label in plugins.versions:
        plugins.remove(label)
    try:
        plugins.add(hooks, label, UNPACKAGED)
    except (pluggy.PluginValidationError, ValueError) as error:
        raise PluginError(f"plugin {label!r} cannot be registered: {error}") from None
    known = len(plugins.problems)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuinlabWarning)
        brought = [entry for category in CATEGORIES for entry in plugins.entries(category).values()]
    problems = [each for each in plugins.problems[known:] if each.startswith(f"plugin {label!r}")]
    if problems or not any(entry.plugin == label for entry in brought):
        plugins.remove(label)
        plugins.problems[:] = [each for each in plugins.problems if each not in problems]
        raise PluginError("; ".join(problems) or f"plugin {label!r} brings nothing new: mark its hooks with @hookimpl")
    return plugin


def unregister(name: str) -> None:
    """Remove a plugin by the name that `ruinlab plugins` shows."""
    if name not in registry().versions:
        raise PluginError(unknown("plugin", name, registry().versions))
    registry().remove(name)


def _as_hooks(plugin: Any, name: str | None) -> tuple[object, str]:
    if isinstance(plugin, str | os.PathLike):
        module = _import_file(Path(plugin))
        return _module_hooks(module), name or Path(plugin).stem
    if isinstance(plugin, ModuleType):
        return _module_hooks(plugin), name or plugin.__name__
    if inspect.isfunction(plugin):
        label = name or plugin.__name__
        if label == "<lambda>":
            raise PluginError("a lambda has no name to be known by; pass name=")
        return _hooks({"ruinlab_penalties": {label: plugin}}), label
    if offers := _sorted_into_hooks([plugin]):
        tags = (getattr(plugin, each.tag, None) for each in CATEGORIES.values() if each.hook in offers)
        return _hooks(offers), name or next(tags) or plugin.__name__
    instance = plugin() if isinstance(plugin, type) else plugin
    return instance, name or type(instance).__name__


def _module_hooks(module: ModuleType) -> object:
    """A module without hooks offers the named classes that it defines."""
    if any(hasattr(module, each.hook) for each in CATEGORIES.values()):
        return module
    tags = {each.tag for each in CATEGORIES.values()}
    classes = [each for each in vars(module).values() if isinstance(each, type) and each.__module__ == module.__name__]
    return _hooks(_sorted_into_hooks([each for each in classes if tags & set(vars(each))]))


def _sorted_into_hooks(classes: list[Any]) -> dict[str, list[type]]:
    offers = {
        category.hook: [each for each in classes if isinstance(each, type) and issubclass(each, category.base)]
        for category in CATEGORIES.values()
        if category.base
    }
    return {hook: offered for hook, offered in offers.items() if offered}


def _hooks(offers: Mapping[str, Any]) -> object:
    def offering(offered: Any) -> Callable[[], Any]:
        return hookspecs.hookimpl(lambda: offered)

    return type("Offer", (SimpleNamespace,), {"__hash__": object.__hash__, "__eq__": object.__eq__})(
        **{hook: offering(offered) for hook, offered in offers.items()}
    )


def _import_file(path: Path) -> ModuleType:
    name = f"ruinlab_plugin_{hashlib.sha256(os.fsencode(path.resolve())).hexdigest()[:12]}"
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None or not path.is_file():
        raise PluginError(f"plugin {str(path)!r} is not a Python file")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        del sys.modules[name]
        raise PluginError(f"plugin {str(path)!r} failed to load: {type(error).__name__}: {error}") from error
    return module


@cache
def own_version() -> str:
    return importlib.metadata.version("ruinlab")
