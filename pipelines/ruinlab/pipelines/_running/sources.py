"""A digest of the files behind a plugin: its own, and those that it imports from outside the installed libraries.

Comments, docstrings and layout do not count. A script or a notebook that is being run holds the study too, so only
what it imports counts here; `fingerprint` follows its code.
"""

from __future__ import annotations

import ast
import hashlib
import inspect
import sys
from collections.abc import Iterator
from importlib.machinery import PathFinder
from pathlib import Path
from types import CodeType
from typing import Any

from ruinlab.pipelines._running.fingerprint import LIBRARIES, code_names


def _parsed(path: Path) -> ast.Module:
    try:
        tree = ast.parse(path.read_bytes())
    except (OSError, SyntaxError, ValueError):
        return ast.Module([], [])
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node) is not None:
            node.body = node.body[1:]
    return tree


def _files_of(module: str, search: list[str]) -> Iterator[Path]:
    """The file of each package on the way to a module, and its own. Nothing is imported."""
    for part in module.split("."):
        if not part or (spec := PathFinder.find_spec(part, search)) is None:
            return
        if spec.origin and spec.origin.endswith(".py"):
            yield Path(spec.origin)
        search = (
            list(spec.submodule_search_locations or ()) if spec.origin else [str(Path(each, part)) for each in search]
        )


def _imported(tree: ast.Module, path: Path) -> Iterator[Path]:
    """Wherever the import stands, also inside a function."""
    everywhere = [str(path.parent), *sys.path]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for each in node.names:
                yield from _files_of(each.name, everywhere)
        elif isinstance(node, ast.ImportFrom):
            search = [str(path.parents[node.level - 1])] if node.level else everywhere
            for each in node.names:
                yield from _files_of(f"{node.module}.{each.name}" if node.module else each.name, search)


def _roots(component: Any) -> Iterator[Path]:
    for each in getattr(component, "__mro__", [component if inspect.isfunction(component) else type(component)]):
        if each.__module__ != "__main__":
            yield from [Path(file)] if (file := getattr(sys.modules.get(each.__module__), "__file__", None)) else ()
            continue
        for function in [each, *vars(each).values()]:
            if isinstance(code := getattr(function, "__code__", None), CodeType):
                yield from (file for name in code_names(code) for file in _files_of(name, sys.path))


def sources_digest(component: Any) -> str:
    package = str(getattr(component, "__module__", "")).partition(".")[0]
    own = tuple(str(Path(each)) for each in getattr(sys.modules.get(package), "__path__", ()))
    ours = tuple(sys.modules["ruinlab"].__path__)
    first = getattr(sys.modules.get(package), "__file__", None)
    waiting, digests = list(_roots(component)), dict[Path, str]()
    while waiting:
        name = str(path := waiting.pop())
        if (
            path not in digests
            and not name.startswith(ours)
            and (name == first or name.startswith(own) or not name.startswith(LIBRARIES))
        ):
            digests[path] = hashlib.sha256(ast.dump(tree := _parsed(path)).encode()).hexdigest()
            waiting += _imported(tree, path)
    return hashlib.sha256("".join(sorted(digests.values())).encode()).hexdigest()[:16]
