"""Whether a study may go on in an existing cube, and where its cells then lie."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._base.errors import CubeError, RuinlabWarning
from ruinlab.pipelines._cube.store import Cube
from ruinlab.pipelines._queries.selection import positions
from ruinlab.pipelines._running.study import Study


def align(study: Study, cube: Cube) -> tuple[Study, dict[str, list[int]]]:
    """The study with its axes in the cube's order, new values last; and the order that undoes this for readers."""
    if not cube.output_names:
        return study, {}
    coords, held = study.coords, cube.attrs["coordinates_held"]
    differences = list(_differences(study, cube))
    orders: dict[str, Array] = {}
    for dim in (each for each in cube.attrs["sizes"] if each in coords):
        stored = cube.coordinate(dim)
        found = positions(coords[dim].values, stored)
        if (found < 0).any():
            differences.append(
                f"{dim}: the cube has the value {stored[found.argmin()]!s}, and the study no longer does"
            )
            continue
        orders[dim] = np.concatenate([found, np.setdiff1d(np.arange(coords[dim].size), found)])
        for name in (each for each in held if each != dim and each in coords and coords[each].dims == (dim,)):
            before, now = cube.coordinate(name), coords[name].values[found]
            if len(changed := np.flatnonzero(~np.isclose(before, now, rtol=1e-14, atol=0))):
                at, source = changed[0], study.document.get("scenarios", {}).get("path", "the study")
                differences.append(f"{name} of {dim} {stored[at]}: was {before[at]}, and is now {now[at]} in {source}")
    if differences:
        listed = "".join(f"\n  {each}" for each in differences[:12])
        raise CubeError(
            f"{cube.location} holds a different study:{listed}\n"
            "Write another cube, or replace this one with --overwrite"
        )
    for plugin, version in study.plugins.items():
        if (earlier := cube.attrs["plugins"].get(plugin, version)) != version:
            warnings.warn(
                f"the cells done so far used plugin {plugin!r} {earlier}; the rest use {version}", RuinlabWarning, 2
            )
    moved = {dim: order for dim, order in orders.items() if (np.diff(order) != 1).any()}
    outputs = {name: replace(output, question=output.question.isel(moved)) for name, output in study.outputs.items()}
    return replace(study, outputs=outputs), {dim: np.argsort(order).tolist() for dim, order in moved.items()}


def _differences(study: Study, cube: Cube) -> Iterator[str]:
    before, now = json.loads(cube.attrs["study"]), study.document
    yield from _changes("model", before["model"], now["model"])
    for name, value in before.get("parameters", {}).items():
        other = now.get("parameters", {}).get(name, value)
        if not (_is_axis(value) and _is_axis(other)):
            yield from _changes(f"parameters.{name}", value, other)
    for name, described in before["outputs"].items():
        if name not in study.outputs:
            yield f"outputs.{name}: is in the cube, and no longer in the study"
            continue
        output, array = study.outputs[name], cube.array(name)
        settled = (
            {key: "an axis" if _is_axis(value) and key != "solver" else value for key, value in each.items()}
            for each in (described, now["outputs"][name])
        )
        yield from _changes(f"outputs.{name}", *settled)
        yield from _changes(
            f"the dimensions of {name}", ", ".join(array.metadata.dimension_names or ()), ", ".join(output.dims)
        )
        # What "auto" takes may change with a release. Any of its solvers gives the same values, within their errors.
        if array.attrs["solver"] not in (each.solver for each in output.solvers):
            yield from _changes(f"the solver of {name}", array.attrs["solver"], output.solver.solver)
        if output.has_error and len(array.attrs["ancillary_variables"].split()) == 1:
            yield f"outputs.{name}: its new values are approximate, and the cube has no place for their errors"
    for path, digest in study.files.items():
        if cube.attrs["data_files"].get(path, digest) != digest:
            yield f"the data file {path} has changed"


def _is_axis(value: Any) -> bool:
    return isinstance(value, list | dict)


def _changes(path: str, before: Any, now: Any) -> Iterator[str]:
    if isinstance(before, dict) and isinstance(now, dict):
        for key in before | now:
            yield from _changes(f"{path}.{key}", before.get(key), now.get(key))
    elif isinstance(before, list) and isinstance(now, list) and len(before) == len(now):
        for at, pair in enumerate(zip(before, now, strict=True)):
            yield from _changes(f"{path}[{at}]", *pair)
    elif before != now:
        was, has = ("not given" if each is None else f"{each!r:.80}" for each in (before, now))
        yield f"{path}: was {was}, and is now {has}"
