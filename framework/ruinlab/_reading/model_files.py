"""Models that a study names by their file. Each is written out in its place, so that a cube holds the whole study."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ruinlab._base import limits
from ruinlab._base.errors import InputError
from ruinlab._discovery.registry import lookup
from ruinlab._reading.documents import check_depth, read_document
from ruinlab._reading.folder import resolve_path
from ruinlab._reading.parameters import inside, is_options, references, table_of

_FILE = "file"


def with_model_files(document: Mapping[str, Any]) -> dict[str, Any]:
    """The document with each `{file = "model.toml", "a.path" = value}` replaced by that model, so changed.

    The name of a file alone may stand for the study's model, a `base` or an option. A file's parameters serve where
    the study has none of that name, and its warnings become the study's.
    """
    check_depth(document)
    reader, result = _Reader(), dict(document)
    if "model" in document:
        with inside("model"):
            result["model"] = reader.written_out(document["model"], Path(), 0, True)
    if isinstance(given := document.get("parameters"), Mapping):
        with inside("parameters"):
            result["parameters"] = {name: reader.options(name, each) for name, each in given.items()}
    if needed := reader.parameters.keys() & set(references([result.get("model"), result.get("parameters")])):
        others = {name: each for name, each in reader.parameters.items() if name in needed}
        result["parameters"] = others | table_of(result.get("parameters", {}))
    return (
        result | {"warnings": [*_listed(document.get("warnings", [])), *reader.warnings]} if reader.warnings else result
    )


def _listed(notes: Any) -> list[Any]:
    return list(notes) if isinstance(notes, list | tuple) else [notes]


class _Reader:
    def __init__(self) -> None:
        self.parameters: dict[str, Any] = {}
        self.warnings: list[Any] = []

    def options(self, name: str, value: Any) -> Any:
        if not is_options(value):
            return value
        with inside(str(name)):
            return {label: self.written_out(each, Path(), 0, True) for label, each in value.items()}

    def written_out(self, value: Any, folder: Path, depth: int, may_be_name: bool = False) -> Any:
        """`folder` is that of the file which holds `value`, as seen from the study's."""
        if may_be_name and isinstance(value, str | Path) and Path(value).suffix.lower() in (".toml", ".json"):
            value = {_FILE: value}
        if isinstance(value, list) and not set(map(type, value)) <= {float, int}:
            return [self.written_out(each, folder, depth) for each in value]
        if not isinstance(value, Mapping):
            return value
        entries = {key: self.written_out(each, folder, depth, key == "base") for key, each in value.items()}
        if isinstance(entries.get("path"), str) and folder != Path():
            entries["path"] = (folder / entries["path"]).as_posix()
        if not isinstance(entries.get(_FILE), str | Path) or entries.keys() & {"kind", "law"}:
            return entries
        with inside(_FILE):
            model = self._read(folder / entries.pop(_FILE), depth)
        for path, new in _flattened(entries):
            model = _changed(model, path.split("."), new)
        return model

    def _read(self, path: Path, depth: int) -> Any:
        if depth > limits.NESTING:
            raise InputError("", f"{path} names itself, or files are nested more than {limits.NESTING} deep")
        document = read_document(resolve_path(path))
        if "model" not in document:
            raise InputError("", f"{path} has no [model] table")
        self.parameters |= table_of(document.get("parameters", {}))
        self.warnings += _listed(document.get("warnings", []))
        return self.written_out(document["model"], path.parent, depth + 1, True)


def _flattened(changes: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """TOML reads size.limit = 1 as a table. A table that is no whole law or model changes only what it names."""
    found: list[tuple[str, Any]] = []
    for key, value in changes.items():
        part = isinstance(value, Mapping) and value and not value.keys() & {"kind", "law"}
        found += [(f"{key}.{path}", new) for path, new in _flattened(value)] if part else [(key, value)]
    return found


def _has(description: Any, field: str) -> bool:
    return isinstance(description, Mapping) and (field in description or _has(description.get("base"), field))


def _changed(value: Any, steps: list[str], new: Any) -> Any:
    """A field that the description lacks is looked for in its base; one that none has goes to the innermost model."""
    if not steps:
        return new
    step, rest = steps[0], steps[1:]
    if isinstance(value, list) and (step == "*" or (step.isdecimal() and int(step) < len(value))):
        return [_changed(each, rest, new) if step in ("*", str(at)) else each for at, each in enumerate(value)]
    if not isinstance(value, Mapping):
        raise InputError(".".join(steps), "names no part of the model in the file")
    if step == "*":
        return {key: _changed(each, rest, new) for key, each in value.items()}
    if step not in value and (
        _has(value.get("base"), step) or ("kind" in value and "base" in value and not _is_field(value, step))
    ):
        return {**value, "base": _changed(value["base"], steps, new)}
    with inside(step):
        return {**value, step: _changed(value.get(step), rest, new)}


def _is_field(description: Mapping[str, Any], field: str) -> bool:
    return field in lookup("model", description["kind"]).model_fields
