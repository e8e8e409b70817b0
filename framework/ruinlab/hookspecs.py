"""The hooks through which every law, model, quantity, solver, penalty and fitter arrives, built-ins included.

A plugin is a module or object with some of these functions, each marked `@ruinlab.hookimpl`. An installed package
names it in the entry-point group `ruinlab`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pluggy

_hookspec = pluggy.HookspecMarker("ruinlab")
hookimpl = pluggy.HookimplMarker("ruinlab")


@_hookspec
def ruinlab_laws() -> Iterable[type] | None:
    """Subclasses of `SizeLaw`, known by their `law`."""


@_hookspec
def ruinlab_models() -> Iterable[type] | None:
    """Subclasses of `RiskModel`, known by their `kind`."""


@_hookspec
def ruinlab_quantities() -> Iterable[type] | None:
    """Subclasses of `Quantity`, known by their `quantity`."""


@_hookspec
def ruinlab_solvers() -> Iterable[type] | None:
    """Subclasses of `Solver`, known by their `solver`."""


@_hookspec
def ruinlab_penalties() -> Mapping[str, Callable[..., Any]] | None:
    """Penalties w(x, y) or w(x, y, z) for `gerber_shiu`, by name."""


@_hookspec
def ruinlab_fitters() -> Iterable[type] | None:
    """Subclasses of `SizeFitter` and `ArrivalFitter`, known by their `fitter`."""
