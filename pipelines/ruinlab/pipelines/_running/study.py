"""From a study file to validated questions, each with its solver and its dimensions in the cube."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from ruinlab._asking.evaluation import pose
from ruinlab._asking.plan import Plan
from ruinlab._asking.question import END, START, Question
from ruinlab._asking.routes import estimates_error
from ruinlab._backwards.posing import KEYWORDS, VALUE, solver_for, turned, variable_names, with_varied
from ruinlab._base import limits
from ruinlab._base.errors import InputError, RuinlabWarning, UnsupportedError, unknown
from ruinlab._base.files import is_device_name, on_windows
from ruinlab._discovery.registry import lookup, registry
from ruinlab._interfaces.description import Description, swept_values_unchecked
from ruinlab._interfaces.fields import is_labelled, is_sequence
from ruinlab._interfaces.law import load_law
from ruinlab._interfaces.model import RiskModel
from ruinlab._interfaces.solver import Cost, Solver
from ruinlab._reading.documents import read_document
from ruinlab._reading.folder import reading_from
from ruinlab._reading.loading import model_of
from ruinlab._reading.model_files import with_model_files
from ruinlab._reading.parameters import Parameters, axis_values, check_name, inside, label_attributes, table_of
from ruinlab.pipelines._cube.format import ERROR, STATUS

StudySource: TypeAlias = Mapping[str, Any] | str | os.PathLike[str]


@dataclass(frozen=True)
class Output:
    """One variable of the cube. `dims` is the question's dimensions in the cube's order."""

    name: str
    question: Question
    solvers: tuple[Solver, ...]
    dims: tuple[str, ...]
    has_error: bool
    cost: Cost
    # The solver as it was asked for, and the options given.
    wanted: Any = "auto"
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def solver(self) -> Solver:
        return self.solvers[0]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.question.grid.sizes[dim] for dim in self.dims)

    @property
    def components(self) -> set[Any]:
        """The classes and functions that its values come from."""
        return {
            each for part in (self.question.model, self.question.quantity, self.solver) for each in _components(part)
        }

    @property
    def cells(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Study:
    """`document` is the study as plain JSON values, and `files` a digest of each data file of its model."""

    document: dict[str, Any]
    outputs: dict[str, Output]
    files: dict[str, str]
    folder: Path

    @property
    def coords(self) -> dict[str, xr.Variable]:
        return {name: coord for output in self.outputs.values() for name, coord in output.question.grid.coords.items()}

    @property
    def plugins(self) -> dict[str, str]:
        """The version of each plugin that brings something used here."""
        used = {each for output in self.outputs.values() for each in output.components}
        names = {registry().plugin_of(component) for component in used}
        return {name: version for name, version in registry().versions.items() if name in names}


def _components(value: Any) -> Iterator[Any]:
    if isinstance(value, Description):
        yield type(value)
        for name in type(value).model_fields:
            yield from _components(getattr(value, name))
    elif type(value) in (tuple, dict):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _components(entry)
    elif callable(value):
        yield value


def load_study(source: StudySource, folder: Path = Path(), parameters: Parameters | None = None) -> Study:
    """`parameters` stand in for the study's own, and `folder` is where a mapping's files lie."""
    if isinstance(source, str | os.PathLike):
        folder, source = Path(source).parent, read_document(source)
    with inside("study"):
        document = table_of(source)
    with reading_from(folder):
        document, stored = with_model_files(document), parameters is not None
        parameters = parameters or Parameters.read(document)
        for section, example in (("model", "[model]"), ("outputs", "[outputs.NAME]")):
            if not document.get(section):
                raise InputError(section, f"is required; add a {example} table")
        plain = {section: _plain(value, section) for section, value in document.items()}
        with inside("model"), swept_values_unchecked():
            model = model_of(document["model"], parameters)
    choices = {each.dims[0]: each for each in getattr(model, "choices", ())}
    axes = {
        name: choices.get(name, each)
        for name, each in parameters.values.items()
        if name in choices or is_labelled(each)
    }
    outputs = {}
    with inside("outputs"):
        for name, description in table_of(document["outputs"]).items():
            with inside(name):
                for output in _outputs(check_name(name), table_of(description), model, parameters, axes):
                    if output.name in outputs or (output.name != name and output.name in document["outputs"]):
                        raise InputError("", f"makes a variable {output.name!r}, which is taken; rename one")
                    outputs[output.name] = output
    study = Study(plain, outputs, model.external_data(), folder)
    _check_names(study)
    used = parameters.used([document["model"], document["outputs"]])
    if not stored and (unused := [name for name in parameters.values if name not in used]):
        message = f'parameters: nothing in the study uses {", ".join(unused)}; write "${unused[0]}" where it belongs'
        warnings.warn(message, RuinlabWarning, stacklevel=3)
    for name in label_attributes(document).keys() - {*study.coords, *outputs, *parameters.values}:
        raise InputError(f"labels.{name}", unknown("axis or output", name, [*study.coords, *outputs]))
    if (cells := sum(output.cells for output in outputs.values())) > limits.CELLS_IN_CUBE:
        raise InputError(
            "parameters",
            f"the study has {cells:.3g} cells, and the limit is {limits.CELLS_IN_CUBE:.0e}; "
            "use fewer values, or a Sobol sample",
        )
    return study


def _outputs(
    name: str, description: dict[str, Any], model: RiskModel, parameters: Parameters, axes: dict[str, Any]
) -> Iterator[Output]:
    """One, or for a backward question one for each of its parts."""
    if "quantity" not in description:
        raise InputError("quantity", f"is required. Choose from: {', '.join(registry().entries('quantity'))}")
    quantity, solver = description.pop("quantity"), description.pop("solver", "auto")
    splits = description.pop("by_regime", False), description.pop("by_end_regime", False)
    arguments = parameters.substitute(description)
    backward = {
        key: arguments.pop(key)
        for key in KEYWORDS
        if key in arguments and key not in lookup("quantity", quantity).model_fields
    }
    if is_sequence(target := backward.get("target")):
        backward["target"] = _own_axis(name, "target", axis_values(target), axes)
    for argument, value in arguments.items():
        if isinstance(value, Mapping) or is_sequence(value):
            with inside(argument):
                arguments[argument] = _own_axis(name, argument, axis_values(value), axes)
    question, options = pose(model, quantity, with_varied(arguments, backward.get("vary"), model, quantity), *splits)
    order = [*(dim for axis in axes.values() for dim in axis.dims), *question.grid.sizes, START, END]
    parts = turned(question, backward) if backward else {VALUE: question}
    for label, question in zip(variable_names(name, backward), parts.values(), strict=True):
        _check_arguments(question)
        sample = question.valid_sample()
        try:
            if backward:
                plan = Plan(sample, (solver_for(sample, solver, options),))
            else:
                plan = Plan.of(sample, solver, options)
        except UnsupportedError as error:
            raise UnsupportedError(f"outputs.{name}.{error}") from None
        dims, has_error = tuple(sorted(question.grid.sizes, key=order.index)), estimates_error(plan.solvers[0], sample)
        # Exact values have no place for the errors of a stand-in.
        solvers = plan.solvers if has_error else plan.solvers[:1]
        yield Output(check_name(label), question, solvers, dims, has_error, plan.cost, solver, options)


def _own_axis(output: str, argument: str, values: Any, axes: dict[str, Any]) -> xr.DataArray:
    """An argument's own list is a dimension named after it, or after the output too if that name has other values."""
    for dim in (argument, f"{output}_{argument}"):
        axis: xr.DataArray = axes.setdefault(dim, xr.DataArray(values, {dim: values}, dim, dim))
        if axis.dims == (dim,) and np.array_equal(axis.values, values):
            return axis
    raise InputError("", f"both {argument!r} and {dim!r} name other axes; give these values a parameter of their own")


def _check_arguments(question: Question) -> None:
    """Refuse arguments that no model of the study could take. Those that only some cannot take fail cell by cell."""
    problem = question.sample(per_argument=1000)
    with np.errstate(all="ignore"):
        for condition in problem.quantity.model_conditions(problem.model):
            if np.atleast_1d(condition.broken()).all(axis=-1).any():
                raise condition.error()


def _check_names(study: Study) -> None:
    """Each name is a folder of the cube, and some file systems ignore letter case."""
    taken: dict[str, str] = {}
    for name in [*study.coords, *(output + suffix for output in study.outputs for suffix in ("", STATUS, ERROR))]:
        if is_device_name(name):
            problem = f"{name!r} cannot be the name of a folder on Windows, so the cube cannot be kept there; rename it"
            if on_windows():
                raise InputError("outputs", problem)
            warnings.warn(problem, RuinlabWarning, stacklevel=4)
        if name.casefold() in taken:
            raise InputError(
                "outputs", f"the name {name!r} clashes with {taken[name.casefold()]!r} in the cube; rename one"
            )
        taken[name.casefold()] = name


def _plain(value: Any, path: str) -> Any:
    """The value as strict JSON can hold it, with infinity as text."""
    if hasattr(value, "dist") and hasattr(value, "kwds"):
        value = load_law(value)
    if isinstance(value, Description):
        value = value.to_dict()
    if isinstance(value, Mapping):
        return {str(key): _plain(entry, f"{path}.{key}") for key, entry in value.items()}
    if is_sequence(value):
        return [_plain(entry, path) for entry in value]
    value = (
        value.item() if isinstance(value, np.generic) else os.fspath(value) if isinstance(value, os.PathLike) else value
    )
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, str | int):
        return value
    for name, entry in registry().entries("penalty").items():
        if entry.component is value:
            return name
    advice = "register it with ruinlab.register and give its name" if callable(value) else 'sweep it as a "$parameter"'
    raise InputError(path, f"a cube keeps its study as text, which cannot hold a {type(value).__name__}; {advice}")
