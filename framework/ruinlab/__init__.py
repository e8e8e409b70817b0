"""Ruin theory for Markov-additive surplus processes.

Names are imported on first use, so that the command line starts quickly.
"""

from __future__ import annotations

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

__path__ = pkgutil.extend_path(__path__, __name__)

_EXPORTS = {
    "_interfaces.description": ("Condition", "Description"),
    "_base.errors": (
        "AccuracyError",
        "CubeError",
        "InputError",
        "PluginError",
        "RangeError",
        "RuinlabError",
        "RuinlabWarning",
        "Status",
        "UndefinedError",
        "UnsupportedError",
    ),
    "_asking.evaluation": ("compare", "evaluate"),
    "_asking.prepared": ("prepare",),
    "_backwards.functions": ("optimize", "seek", "sensitivity"),
    "_interfaces.fields": ("Argument", "Domain", "Matrix", "NonNegative", "Number", "Positive", "Real", "Vector"),
    "_interfaces.fitter": ("ArrivalData", "ArrivalFitter", "Estimate", "SizeData", "SizeFitter"),
    "_interfaces.law": ("Law", "Phases", "SizeLaw", "load_law"),
    "_reading.loading": ("load_model",),
    "_interfaces.model": ("Model", "RiskModel"),
    "_interfaces.problem": ("Problem", "Solution"),
    "_interfaces.process": ("Band", "Jumps", "SurplusProcess"),
    "_interfaces.quantity": ("Part", "Quantity", "Threshold", "TimeTransform"),
    "_discovery.registering": ("register", "unregister"),
    "_interfaces.solver": ("Correction", "Cost", "OneModelSolver", "Solver"),
    "hookspecs": ("hookimpl",),
    "pipelines._running.opening": ("open_cube",),
    "pipelines._fitting.result": ("Fit",),
    "pipelines._fitting.fit": ("fit",),
    "pipelines._running.run": ("run",),
}
_SUBMODULES = ("hookspecs", "pipelines", "plugins", "testing", "toolkit")
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

if TYPE_CHECKING:
    from ruinlab._asking.evaluation import compare, evaluate
    from ruinlab._asking.prepared import prepare
    from ruinlab._backwards.functions import optimize, seek, sensitivity
    from ruinlab._base.errors import (
        AccuracyError,
        CubeError,
        InputError,
        PluginError,
        RangeError,
        RuinlabError,
        RuinlabWarning,
        Status,
        UndefinedError,
        UnsupportedError,
    )
    from ruinlab._discovery.registering import register, unregister
    from ruinlab._interfaces.description import Condition, Description
    from ruinlab._interfaces.fields import Argument, Domain, Matrix, NonNegative, Number, Positive, Real, Vector
    from ruinlab._interfaces.fitter import ArrivalData, ArrivalFitter, Estimate, SizeData, SizeFitter
    from ruinlab._interfaces.law import Law, Phases, SizeLaw, load_law
    from ruinlab._interfaces.model import Model, RiskModel
    from ruinlab._interfaces.problem import Problem, Solution
    from ruinlab._interfaces.process import Band, Jumps, SurplusProcess
    from ruinlab._interfaces.quantity import Part, Quantity, Threshold, TimeTransform
    from ruinlab._interfaces.solver import Correction, Cost, OneModelSolver, Solver
    from ruinlab._reading.loading import load_model
    from ruinlab.hookspecs import hookimpl
    from ruinlab.pipelines._fitting.fit import fit
    from ruinlab.pipelines._fitting.result import Fit
    from ruinlab.pipelines._running.opening import open_cube
    from ruinlab.pipelines._running.run import run

__all__ = [
    "AccuracyError",
    "Argument",
    "ArrivalData",
    "ArrivalFitter",
    "Band",
    "Condition",
    "Correction",
    "Cost",
    "CubeError",
    "Description",
    "Domain",
    "Estimate",
    "Fit",
    "InputError",
    "Jumps",
    "Law",
    "Matrix",
    "Model",
    "NonNegative",
    "Number",
    "OneModelSolver",
    "Part",
    "Phases",
    "PluginError",
    "Positive",
    "Problem",
    "Quantity",
    "RangeError",
    "Real",
    "RiskModel",
    "RuinlabError",
    "RuinlabWarning",
    "SizeData",
    "SizeFitter",
    "SizeLaw",
    "Solution",
    "Solver",
    "Status",
    "SurplusProcess",
    "Threshold",
    "TimeTransform",
    "UndefinedError",
    "UnsupportedError",
    "Vector",
    "compare",
    "evaluate",
    "fit",
    "hookimpl",
    "load_law",
    "load_model",
    "open_cube",
    "optimize",
    "prepare",
    "register",
    "run",
    "seek",
    "sensitivity",
    "unregister",
]


def _elsewhere(name: str) -> str:
    """Where a name is that users look for here."""
    from difflib import get_close_matches

    homes = ("laws", "models", "quantities", "solvers", "fitters", "paths", "matrices", "strategies")
    for home in () if name.startswith("_") or name in _SUBMODULES else homes:
        if name in importlib.import_module(f"ruinlab.plugins.{home}").__all__:
            return f"; use `from ruinlab.plugins.{home} import {name}`"
    return "".join(f"; did you mean {each!r}?" for each in get_close_matches(name, __all__, 1, 0.8))


def _load(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("ruinlab")
    if name not in _HOMES:
        raise AttributeError(f"module 'ruinlab' has no attribute {name!r}{_elsewhere(name)}")
    if name in ("evaluate", "compare", "optimize", "seek", "sensitivity"):
        importlib.import_module("ruinlab.pipelines.accessor")  # gives their results `.ruinlab`
    value = globals()[name] = getattr(importlib.import_module(f"ruinlab.{_HOMES[name]}"), name)
    return value


# Hidden from type checkers, so that they flag a misspelt name.
if TYPE_CHECKING:
    __version__: str
else:
    __getattr__ = _load


def __dir__() -> list[str]:
    return list(__all__)
