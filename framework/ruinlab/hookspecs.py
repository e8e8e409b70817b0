"""The hooks through which every law, model, quantity, solver, penalty and fitter arrives, built-ins included.

A plugin is a module or object with some of these functions, each marked `@ruinlab.hookimpl`. An installed package
names it in the entry-point group `ruinlab`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import pluggy

if TYPE_CHECKING:
    from ruinlab._interfaces.fitter import Fitter
    from ruinlab._interfaces.law import SizeLaw
    from ruinlab._interfaces.model import RiskModel
    from ruinlab._interfaces.quantity import Quantity
    from ruinlab._interfaces.solver import Solver

_hookspec = pluggy.HookspecMarker("ruinlab")
hookimpl = pluggy.HookimplMarker("ruinlab")


@_hookspec
def ruinlab_laws() -> Iterable[type[SizeLaw]] | None:
    """Size laws, known by their `law`."""


@_hookspec
def ruinlab_models() -> Iterable[type[RiskModel]] | None:
    """Models, known by their `kind`."""


@_hookspec
def ruinlab_quantities() -> Iterable[type[Quantity]] | None:
    """Quantities, known by their `quantity`."""


@_hookspec
def ruinlab_solvers() -> Iterable[type[Solver]] | None:
    """Solvers, known by their `solver`."""


@_hookspec
def ruinlab_penalties() -> Mapping[str, Callable[..., Any]] | None:
    """Penalties w(x, y) or w(x, y, z) for `gerber_shiu`, by name."""


@_hookspec
def ruinlab_fitters() -> Iterable[type[Fitter]] | None:
    """Fitters of sizes and of arrivals, known by their `fitter`."""
