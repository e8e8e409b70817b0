"""Ruin theory for Markov-additive surplus processes.

Names are imported on first use, so that the command line starts quickly.
"""

from __future__ import annotations

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

__path__ = pkgutil.extend_path(__path__, __name__)

_EXPORTS = {
    "_core.description": ("Condition", "Description"),
    "_core.errors": (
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
    "_core.evaluation": ("compare", "evaluate"),
    "_core.fields": ("Argument", "Domain", "Matrix", "NonNegative", "Number", "Positive", "Real", "Vector"),
    "_core.fitter": ("ArrivalData", "ArrivalFitter", "Estimate", "SizeData", "SizeFitter"),
    "_core.law": ("Law", "Phases", "SizeLaw"),
    "_core.loading": ("load_law", "load_model"),
    "_core.model": ("Model", "RiskModel"),
    "_core.problem": ("Problem", "Solution"),
    "_core.process": ("Jumps", "SurplusProcess"),
    "_core.quantity": ("Part", "Quantity"),
    "_core.registry": ("register", "unregister"),
    "_core.solver": ("Cost", "OneModelSolver", "Solver"),
    "hookspecs": ("hookimpl",),
    "pipelines._cube": ("open_cube",),
    "pipelines._fit_result": ("Fit",),
    "pipelines._fitting": ("fit",),
    "pipelines._running": ("run",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

if TYPE_CHECKING:
    from ruinlab._core.description import Condition, Description
    from ruinlab._core.errors import (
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
    from ruinlab._core.evaluation import compare, evaluate
    from ruinlab._core.fields import Argument, Domain, Matrix, NonNegative, Number, Positive, Real, Vector
    from ruinlab._core.fitter import ArrivalData, ArrivalFitter, Estimate, SizeData, SizeFitter
    from ruinlab._core.law import Law, Phases, SizeLaw
    from ruinlab._core.loading import load_law, load_model
    from ruinlab._core.model import Model, RiskModel
    from ruinlab._core.problem import Problem, Solution
    from ruinlab._core.process import Jumps, SurplusProcess
    from ruinlab._core.quantity import Part, Quantity
    from ruinlab._core.registry import register, unregister
    from ruinlab._core.solver import Cost, OneModelSolver, Solver
    from ruinlab.hookspecs import hookimpl
    from ruinlab.pipelines._cube import open_cube
    from ruinlab.pipelines._fit_result import Fit
    from ruinlab.pipelines._fitting import fit
    from ruinlab.pipelines._running import run

__all__ = [
    "AccuracyError",
    "Argument",
    "ArrivalData",
    "ArrivalFitter",
    "Condition",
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
    "register",
    "run",
    "unregister",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("ruinlab")
    if name not in _HOMES:
        raise AttributeError(f"module 'ruinlab' has no attribute {name!r}")
    if name in ("evaluate", "compare"):
        importlib.import_module("ruinlab.pipelines.accessor")  # gives their results `.ruinlab`
    value = globals()[name] = getattr(importlib.import_module(f"ruinlab.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
