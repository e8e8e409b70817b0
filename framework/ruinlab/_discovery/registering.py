"""Adding a plugin that is not an installed package."""

from __future__ import annotations

import hashlib
import importlib.util
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any, TypeVar

import pluggy

from ruinlab import hookspecs
from ruinlab._base.errors import PluginError, RuinlabWarning, unknown
from ruinlab._discovery.registry import CATEGORIES, UNPACKAGED, registry

Plugin = TypeVar("Plugin")


def register(plugin: Plugin, name: str | None = None) -> Plugin:
    """Add a plugin to this process and to the workers of its runs. Returns `plugin`, so it can decorate.

    `plugin` is a law, model, quantity, solver or fitter class; a penalty function; a module or object with hooks; or
    the path of a Python file. Registering under the same name again replaces the earlier one, as a notebook needs.

    >>> def squared(x, y):
    ...     return y**2
    >>> _ = rl.register(squared)
    >>> model = {"kind": "cramer_lundberg", "premium": 1.25, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    >>> round(float(rl.evaluate(model, "gerber_shiu", u=0, penalty="squared")), 6)
    1.6
    """
    hooks, label = _as_hooks(plugin, name)
    plugins = registry()
    # A solver may have the name of a model, and must not replace it.
    taken = _offered(plugins.manager.get_plugin(label))
    if (
        name is None
        and taken
        and not isinstance(plugin, str | os.PathLike | ModuleType)
        and not taken & _offered(hooks)
    ):
        label = f"{label} ({min(_offered(hooks), default='plugin')})"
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


def _offered(hooks: object) -> set[str]:
    return {name for name, category in CATEGORIES.items() if hasattr(hooks, category.hook)}


def unregister(name: str) -> None:
    """Remove a plugin by the name that `ruinlab plugins` shows.

    >>> _ = rl.register(lambda x, y: y**3, name="cubed")
    >>> rl.unregister("cubed")
    """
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
        category.hook: [each for each in classes if category.includes(each)]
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
        # Not through the bytecode cache, which misses an edit of the same length within a second.
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except Exception as error:
        del sys.modules[name]
        raise PluginError(f"plugin {str(path)!r} failed to load: {type(error).__name__}: {error}") from error
    return module
