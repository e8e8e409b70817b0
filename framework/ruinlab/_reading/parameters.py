"""A study's parameters: axes, scenario lists and Sobol samples, and the `$name` that stands for each."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import numpy as np
import xarray as xr
from pydantic import Field

from ruinlab._arrays.grid import axis
from ruinlab._arrays.layout import Array
from ruinlab._base import limits
from ruinlab._base.errors import InputError, RuinlabWarning, unknown
from ruinlab._interfaces.description import Description
from ruinlab._interfaces.fields import Real, is_labelled, is_sequence, to_number, to_vector
from ruinlab._reading.documents import check_depth
from ruinlab._reading.folder import resolve_path
from ruinlab._reading.tables import Table, TableOptions, fold, read_table

SECTIONS = ("title", "parameters", "scenarios", "sobol", "model", "outputs", "labels", "warnings", "fit", "brief")
SCENARIO, SAMPLE = "scenario", "sample"
_LABEL_COLUMNS = ("scenario", "name", "label")
_Length = Annotated[int, Field(ge=1, le=limits.AXIS_LENGTH)]


class Interval(Description):
    start: Real
    stop: Real
    scale: Literal["linear", "log"] = "linear"

    def check_structure(self) -> None:
        if self.scale == "log" and min(self.start, self.stop) <= 0:
            raise InputError("scale", "a log scale needs a positive start and stop")

    def at(self, fractions: Array) -> Array:
        if self.scale == "log":
            return np.asarray(self.start * (self.stop / self.start) ** fractions)
        return np.asarray(self.start + (self.stop - self.start) * fractions)


class Range(Interval):
    num: _Length

    def values(self) -> Array:
        spaced = np.geomspace if self.scale == "log" else np.linspace
        return np.asarray(spaced(self.start, self.stop, self.num))


class Scenarios(TableOptions):
    """A table of cases: a file at `path`, or the `columns` themselves.

    >>> Scenarios(columns={"rate": [4, 5]}).read(["rate"]).numbers("rate").tolist()
    [4.0, 5.0]
    """

    path: str | None = None
    columns: dict[str, list[float | str]] | None = None

    def read(self, wanted: Collection[str]) -> Table:
        if self.path is not None and self.columns is None:
            return read_table(resolve_path(self.path), self, wanted)
        if self.path is not None or len(lengths := {len(each) for each in (self.columns or {}).values()}) != 1:
            raise InputError("", "give either a path, or columns that all have the same length")
        cells: dict[str, Sequence[str]] = {
            name: [each if isinstance(each, str) else repr(each) for each in values]
            for name, values in (self.columns or {}).items()
        }
        return Table("columns", cells, list(range(1, lengths.pop() + 1)), ".")


class Sobol(Description):
    num: _Length
    seed: Annotated[int, Field(ge=0)] = 0
    ranges: Annotated[dict[str, Interval], Field(min_length=1)]


class Label(Description):
    label: str | None = None
    unit: str | None = None


def label_attributes(document: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    """The attributes that a study's `[labels]` give to its axes and outputs. Each is a text, or a label and a unit."""
    found = {}
    with inside("labels"):
        for name, given in table_of(document.get("labels", {})).items():
            with inside(name):
                entry = Label(label=given) if isinstance(given, str) else Label(**table_of(given))
            found[name] = {key: text for key, text in (("long_name", entry.label), ("units", entry.unit)) if text}
    return found


@contextmanager
def inside(path: str) -> Iterator[None]:
    """Name `path` in the errors raised within."""
    try:
        yield
    except InputError as error:
        raise error.within(path) from None


def table_of(value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError("", f"must be a table, got {value!r:.60}")
    return {str(key): entry for key, entry in value.items()}


def check_name(name: str) -> str:
    """Parameters and outputs name folders of a cube, and words of a query."""
    if not name.isidentifier() or name.startswith("__") or len(name.encode()) > 100:
        raise InputError("", f"{name!r} is not a usable name: use letters, digits and _, and start with a letter")
    return name


def axis_values(value: Any) -> Array:
    """The values of a list, of `{start, stop, num, scale}`, or of a list of both, which are joined in rising order."""
    if isinstance(value, list | tuple) and any(map(is_labelled, value)):
        raise InputError("", "a list may hold plain numbers only, not a swept parameter")
    if isinstance(value, list | tuple) and any(isinstance(each, Mapping) or is_sequence(each) for each in value):
        return _joined(value)
    values = (
        Range(**table_of(value)).values() if isinstance(value, Mapping) else np.array(to_vector(value), dtype=float)
    )
    if np.isnan(values).any():
        raise InputError(f"[{int(np.argmax(np.isnan(values)))}]", "must be a number, got NaN")
    if (values[1:] > values[:-1]).all():
        return values
    distinct, counts = np.unique(values, return_counts=True)
    if (counts > 1).any():
        raise InputError("", f"the value {distinct[counts.argmax()]:g} stands twice on this axis; remove one")
    return values


def _joined(pieces: Sequence[Any]) -> Array:
    """Values that differ by rounding only, as where two ranges meet, count once."""
    found = []
    for at, piece in enumerate(pieces):
        with inside(f"[{at}]"):
            found.append(axis_values(piece if isinstance(piece, Mapping) or is_sequence(piece) else [piece]))
    values = np.unique(np.concatenate(found))
    if len(values) > limits.AXIS_LENGTH:
        raise InputError("", f"has {len(values):,} values; the limit is {limits.AXIS_LENGTH:,}")
    return np.asarray(values[np.append(True, ~np.isclose(values[1:], values[:-1], rtol=1e-13, atol=0))])


@dataclass(frozen=True)
class Options:
    """A parameter that ranges over descriptions, or parts of them, by their labels."""

    values: dict[str, Any]


@dataclass
class Parameters:
    """Each parameter as a float, a labelled array or `Options`. `chosen` picks one of each of those, by its label."""

    values: dict[str, Any] = field(default_factory=dict)
    chosen: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, document: Mapping[str, Any]) -> Parameters:
        check_depth(document)
        for section in document:
            if section not in SECTIONS:
                raise InputError(str(section), unknown("section", section, SECTIONS))
        # Those of the fit that wrote the file.
        for note in saved if is_sequence(saved := document.get("warnings", ())) else [saved]:
            warnings.warn("".join(each if each.isprintable() else " " for each in str(note)), RuinlabWarning, 3)
        parameters = cls()
        with inside("parameters"):
            for name, value in table_of(document.get("parameters", {})).items():
                with inside(name):
                    parameters._add(name, _axis(name, value))
        if "scenarios" in document:
            with inside("scenarios"):
                wanted = {
                    fold(name): name
                    for name in references([document.get(each) for each in ("model", "outputs", "parameters")])
                }
                parameters._add_scenarios(Scenarios(**table_of(document["scenarios"])), wanted)
        if "sobol" in document:
            with inside("sobol"):
                parameters._add_sobol(Sobol(**table_of(document["sobol"])))
        return parameters

    def _add(self, name: str, value: Any) -> None:
        if check_name(name) in self.values:
            raise InputError("", f"the parameter {name!r} is given twice; remove one")
        self.values[name] = value

    def add_cases(self, dim: str, labels: Array, columns: Mapping[str, Array]) -> None:
        if dim in self.values or dim in columns:
            raise InputError("", f"no parameter may be called {dim!r}, the name of this dimension")
        coords = {dim: labels, **{name: (dim, values) for name, values in columns.items()}}
        for name, values in columns.items():
            self._add(name, xr.DataArray(values, coords, dim, name))

    def _add_scenarios(self, scenarios: Scenarios, wanted: Mapping[str, str]) -> None:
        try:
            table = scenarios.read(wanted)
            columns = {wanted[fold(name)]: table.numbers(name) for name in table.columns if fold(name) in wanted}
        except InputError as error:
            raise InputError("", str(error)) from None
        if len(columns) < sum(fold(name) in wanted for name in table.columns):
            raise InputError("path", "two columns differ only in letter case or spacing; rename one")
        spare = [name for name in table.columns if fold(name) not in wanted]
        naming = [name for name in spare if fold(name) in _LABEL_COLUMNS] or [
            n for n in spare if not table.is_numeric(n)
        ]
        labels = np.array(table.labels(naming[0]), dtype=object) if naming else np.arange(len(table.rows))
        if len(set(labels)) < len(labels):
            raise InputError("path", f"the labels in column {naming[0]!r} must differ from row to row")
        if unused := [name for name in spare if name not in naming[:1] and table.is_numeric(name)]:
            warnings.warn(f"scenarios: nothing in the study uses the columns {', '.join(unused)}", RuinlabWarning, 2)
        if not columns or not len(labels):
            raise InputError(
                "", f'the study uses none of the columns {", ".join(table.columns)}; write "$name" where one belongs'
            )
        self.add_cases(SCENARIO, labels, columns)

    def _add_sobol(self, sobol: Sobol) -> None:
        from scipy.stats import qmc

        # Whole powers of two, cut to size: a larger `num` then keeps the earlier samples.
        engine = qmc.Sobol(len(sobol.ranges), seed=sobol.seed)
        points = engine.random_base2((sobol.num - 1).bit_length())[: sobol.num]
        columns = {name: interval.at(points[:, at]) for at, (name, interval) in enumerate(sobol.ranges.items())}
        self.add_cases(SAMPLE, np.arange(sobol.num), columns)

    def substitute(self, value: Any, key: str = "") -> Any:
        """`value` with each "$name" replaced. File names and labels are text, and stay as they are."""
        if isinstance(value, Description):
            return value
        if key in _TEXT_FIELDS:
            return value
        if isinstance(value, str) and value.startswith("$") and re.fullmatch(r"\$\w+", value):
            if value[1:] not in self.values:
                raise InputError("", unknown("parameter", value, (f"${name}" for name in self.values)))
            return self._option(value[1:]) if isinstance(self.values[value[1:]], Options) else self.values[value[1:]]
        if isinstance(value, Mapping):
            entries = {name: self._entry(str(name), entry, name) for name, entry in value.items()}
            return {name: entry for name, entry in entries.items() if entry is not _LEFT_OUT}
        if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int}:
            listed = (self._entry(f"[{at}]", entry) for at, entry in enumerate(value))
            return [entry for entry in listed if entry is not _LEFT_OUT]
        return value

    def _option(self, name: str) -> Any:
        """An option may use other parameters. An empty table leaves the field out."""
        if name not in self.chosen:
            raise InputError(
                "", f"${name} ranges over descriptions, which can stand in the model only, and not in itself"
            )
        others = {each: label for each, label in self.chosen.items() if each != name}
        option = self.values[name].values[self.chosen[name]]
        return _LEFT_OUT if option == {} else Parameters(self.values, others).substitute(option)

    def used(self, value: Any) -> list[str]:
        """The names that `value` refers to, also through options, in the order of the parameters."""
        found, waiting = set(), list(references(value))
        while waiting:
            if (name := waiting.pop()) not in found and isinstance(self.values.get(name), Options):
                waiting += references(self.values[name].values)
            found.add(name)
        return [name for name in self.values if name in found]

    def _entry(self, path: str, value: Any, key: str = "") -> Any:
        with inside(path):
            return self.substitute(value, key)


_TEXT_FIELDS = frozenset({"path", "column", "sheet", "regimes", "regime", "to"})


_LEFT_OUT = object()


def is_options(value: Any) -> bool:
    """Whether a parameter is a table of labelled options, and not a range."""
    return isinstance(value, Mapping) and bool(value) and not value.keys() & Range.model_fields.keys()


def _axis(name: str, value: Any) -> Any:
    if is_options(value):
        if tags := value.keys() & {"law", "kind"}:
            raise InputError(
                "", f"must give each description a label, as in {{first = {{{tags.pop()} = ...}}, second = ...}}"
            )
        return Options(table_of(value))
    if isinstance(value, Mapping) or is_sequence(value):
        values = axis_values(value)
        return axis(name, values)
    return to_number(value)


def references(value: Any) -> Iterator[str]:
    if isinstance(value, str) and value.startswith("$"):
        yield value[1:]
    elif isinstance(value, Mapping | list | tuple):
        for entry in value.values() if isinstance(value, Mapping) else value:
            yield from references(entry)
