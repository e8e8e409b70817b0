"""The entry point of the built-ins. Each hook imports only what it brings."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import Any

from ruinlab import hookimpl


def _exports(package: str, tag: str) -> list[Any]:
    module = importlib.import_module(f"ruinlab.plugins.{package}")
    return [each for each in (getattr(module, name) for name in module.__all__) if tag in vars(each)]


@hookimpl
def ruinlab_laws() -> list[Any]:
    return _exports("laws", "law")


@hookimpl
def ruinlab_models() -> list[Any]:
    return _exports("models", "kind")


@hookimpl
def ruinlab_quantities() -> list[Any]:
    return _exports("quantities", "quantity")


@hookimpl
def ruinlab_solvers() -> list[Any]:
    return _exports("solvers", "solver")


@hookimpl
def ruinlab_fitters() -> list[Any]:
    return _exports("fitters", "fitter")


@hookimpl
def ruinlab_penalties() -> dict[str, Callable[..., Any]]:
    from ruinlab.plugins._shared.penalties import PENALTIES

    return PENALTIES
