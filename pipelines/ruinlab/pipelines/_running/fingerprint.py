"""A digest of what a plugin's code does: its instructions, and the values that they refer to."""

from __future__ import annotations

import hashlib
import re
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from ruinlab._interfaces.description import Description
from ruinlab._interfaces.solver import Solver

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, type(...), np.generic)
LIBRARIES = tuple({sysconfig.get_path(each) for each in ("stdlib", "platstdlib", "purelib", "platlib")})
_DEEPEST = 40
# Pydantic's and abc's own entries in a class; the fields are read from `model_fields`.
_MACHINERY = re.compile(r"__(?!call__|init__|post_init__|getitem__).*|_abc_.*|model_config")


def fingerprint(component: Any) -> str:
    """A solver's lists and dicts are its logs and caches, and are left out. Anything else's are part of the model."""
    package = str(getattr(component, "__module__", "")).partition(".")[0]
    walk = _Walk(package, follows_state=not (isinstance(component, type) and issubclass(component, Solver)))
    return hashlib.sha256(repr(walk.form(component, 0)).encode()).hexdigest()[:16]


@dataclass
class _Walk:
    package: str
    follows_state: bool
    seen: dict[int, tuple[int, Any]] = field(default_factory=dict)

    def _is_library(self, module: str | None) -> bool:
        """Whether its code is known by its name alone. The plugin's own package never is."""
        top = (module or "").partition(".")[0]
        if top == "ruinlab" or top in sys.stdlib_module_names:
            return True
        return top != self.package and (getattr(sys.modules.get(top), "__file__", None) or "").startswith(LIBRARIES)

    def form(self, thing: Any, depth: int, names: tuple[str, ...] = ()) -> Any:
        """`names` are those that the code at hand looks up, which are all that it can use of a module."""
        if isinstance(thing, _PLAIN):
            return repr(thing)
        if isinstance(thing, ModuleType):
            used = (
                ()
                if self._is_library(thing.__name__) or depth > _DEEPEST
                else [each for each in names if each in vars(thing)]
            )
            return thing.__name__, [self.form(vars(thing)[each], depth + 10, names) for each in used]
        if id(thing) in self.seen or depth > _DEEPEST:
            return self.seen.get(id(thing), ("deep",))[0]
        if not isinstance(thing, tuple | frozenset):
            self.seen[id(thing)] = len(self.seen), thing  # kept alive, so that its id is not used again
        if (
            isinstance(thing, type | FunctionType)
            and self._is_library(thing.__module__)
            and "<locals>" not in thing.__qualname__
        ):
            return thing.__qualname__
        if isinstance(thing, FunctionType):
            names = tuple(code_names(thing.__code__))
        return type(thing).__name__, [self.form(each, depth + 1, names) for each in self._contents(thing, names)]

    def _contents(self, thing: Any, names: tuple[str, ...]) -> Iterable[Any]:
        if isinstance(thing, FunctionType):
            cells = [cell.cell_contents for cell in thing.__closure__ or () if not repr(cell).endswith("empty>")]
            used = (
                []
                if self._is_library(thing.__module__)
                else [thing.__globals__[each] for each in names if each in thing.__globals__]
            )
            return [
                thing.__code__,
                thing.__defaults__,
                *(thing.__kwdefaults__ or {}).items(),
                *vars(thing).items(),
                *cells,
                *used,
            ]
        if isinstance(thing, CodeType):
            return [thing.co_code, thing.co_names, thing.co_consts]
        if isinstance(thing, type):
            fields = [(name, each.default) for name, each in getattr(thing, "model_fields", {}).items()]
            return [
                *thing.__bases__,
                *fields,
                *(each for each in vars(thing).items() if not _MACHINERY.fullmatch(each[0])),
            ]
        if isinstance(thing, list | dict | set) and not self.follows_state:
            return ()
        if isinstance(thing, Mapping):
            return list(thing.items())
        if isinstance(thing, set | frozenset):
            return sorted(thing, key=repr)
        if isinstance(thing, list | tuple):
            return thing
        if isinstance(thing, Description):
            return [type(thing), *thing, thing.external_data()]
        if hasattr(thing, "__array__"):
            values = np.asarray(thing)
            return (
                values.ravel().tolist()
                if values.dtype == object
                else [values.shape, hashlib.sha256(values.tobytes()).digest()]
            )
        return self._inside(thing)

    def _inside(self, thing: Any) -> list[Any]:
        if isinstance(thing, MethodType):
            return [thing.__func__, thing.__self__]
        if isinstance(thing, partial):
            return [thing.func, thing.args, *thing.keywords.items()]
        wrapped = [getattr(thing, name, None) for name in ("__wrapped__", "fget", "func", "py_func", "pyfunc")]
        if any(map(callable, wrapped)):
            return list(filter(callable, wrapped))
        if type(thing).__module__.startswith(("logging", "threading", "_io", "numpy.random", "_thread")):
            return []
        slots = [(name, getattr(thing, name, None)) for name in getattr(type(thing), "__slots__", ())]
        if state := [*getattr(thing, "__dict__", {}).items(), *slots]:
            return [type(thing), *state]
        return [re.sub(r" at 0x\w+", "", repr(thing))]


def code_names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from code_names(inner) if isinstance(inner, CodeType) else ()
