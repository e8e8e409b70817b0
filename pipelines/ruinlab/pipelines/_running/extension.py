"""Whether a study may go on in an existing cube, and where the stored cells lie in its outputs."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._asking.question import END, START
from ruinlab._base.errors import CubeError, InputError, RuinlabError, RuinlabWarning
from ruinlab._discovery.registry import registry
from ruinlab._reading.parameters import SAMPLE, SCENARIO, Parameters, references
from ruinlab.pipelines._cube.store import Cube, digest_of
from ruinlab.pipelines._queries.selection import positions, slack
from ruinlab.pipelines._running.inputs import Comparison, digests, is_foreign
from ruinlab.pipelines._running.study import Output, Study, load_study


@dataclass(frozen=True)
class Carried:
    """A stored output. Along its k-th dimension, it lies at `positions[k]` of the study's dimension `dims[k]`."""

    dims: tuple[str, ...]
    positions: tuple[Array, ...]


def _stored_coordinates(cube: Cube, folder: Path) -> dict[str, Array]:
    """One that is damaged is worked out again from the stored study."""
    coords = {name: cube.coordinate(name) for name in cube.attrs["coordinates_held"]}
    if lost := [name for name, values in coords.items() if values is None]:
        planned = load_study(cube.document, folder).coords
        for name in lost:
            values, (dim,) = planned[name].values, planned[name].dims
            values = coords[name] = values[np.argsort(cube.attrs["order"].get(dim, np.arange(len(values))))]
            known = cube.attrs.get("coordinate_digests", {}).get(name)
            from_file = dim == SCENARIO and "path" in cube.document["scenarios"]
            if digest_of(values) != known if known else from_file:
                raise InputError(name, "is damaged in the cube, and its file may have changed since")
    return {name: values for name, values in coords.items() if values is not None}


def _stored_study(cube: Cube, coords: Mapping[str, Array], folder: Path) -> Study:
    """Its scenarios and samples are those in the cube, whatever their file holds now."""
    document = cube.document
    parameters = Parameters.read({"parameters": document.get("parameters", {})})
    sampled = set(document.get("sobol", {}).get("ranges", ()))
    listed = set(references([document["model"], document["outputs"]])) - sampled - set(parameters.values)
    for dim, names in ((SCENARIO, listed), (SAMPLE, sampled)):
        if dim in coords and dim not in parameters.values:
            parameters.add_cases(dim, coords[dim], {name: coords[name] for name in names if name in coords})
    return load_study(document, folder, parameters)


def carry_over(study: Study, cube: Cube) -> dict[str, Carried]:
    """The outputs whose stored cells hold for this study. Any stored cell that does not is a refusal."""
    if not cube.output_names:
        return {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuinlabWarning)
            coords = _stored_coordinates(cube, study.folder)
            stored = _stored_study(cube, coords, study.folder)
    except RuinlabError as error:
        raise _refusal(cube, [f"its own study can no longer be read: {error}"]) from None
    differences: list[str] = []
    carried = {}
    for name, before in stored.outputs.items():
        if name not in study.outputs:
            differences.append(f"outputs.{name}: is in the cube, and no longer in the study")
            continue
        comparison = Comparison.of(before, study.outputs[name])
        differences += [*comparison.differences, *_changed_sources(cube, study, study.outputs[name])]
        places = _places(before, study.outputs[name], comparison, coords, differences)
        if not differences and cube.is_readable(name):
            dims = cube.array(name).metadata.dimension_names or ()
            carried[name] = Carried(tuple(places[dim][0] for dim in dims), tuple(places[dim][1] for dim in dims))
    if differences:
        raise _refusal(cube, differences)
    for plugin, version in study.plugins.items():
        if (earlier := cube.attrs["plugins"].get(plugin, version)) != version:
            warnings.warn(
                f"the cells done so far used plugin {plugin!r} {earlier}; the rest use {version}", RuinlabWarning, 2
            )
    return carried


def _refusal(cube: Cube, differences: list[str]) -> CubeError:
    listed = "".join(f"\n  {each}" for each in list(dict.fromkeys(differences))[:12])
    return CubeError(
        f"{cube.location} holds a different study:{listed}\nWrite another cube, or replace this one with --overwrite"
    )


def _changed_sources(cube: Cube, study: Study, output: Output) -> Iterator[str]:
    """A cube of the first release has one digest for each file, and none of code."""
    if (known := cube.attrs.get("inputs", {}).get(output.name)) is not None:
        yield from (
            f"{name} has changed" for name, digest in digests(output).items() if known.get(name, digest) != digest
        )
    else:
        changed = (path for path, digest in study.files.items() if cube.attrs["data_files"].get(path, digest) != digest)
        yield from (f"the data file {path} has changed" for path in changed)
    # "auto" may come to another solver. Those built in agree within their errors, unless they simulate.
    earlier = cube.array(output.name).attrs["solver"] if cube.is_readable(output.name) else output.solver.solver
    if earlier != output.solver.solver:
        entry = registry().entries("solver").get(earlier)
        if not all(
            each and each.automatic == "yes" and not is_foreign(each)
            for each in (entry and entry.component, output.solver)
        ):
            yield f"the solver of {output.name}: was {earlier}, and is now {output.solver.solver}"


def _places(
    before: Output, now: Output, comparison: Comparison, coords: Mapping[str, Array], differences: list[str]
) -> dict[str, tuple[str, Array]]:
    """For each stored dimension, the study's that stands in its place, and the stored cells' positions along that."""
    pairs = {(str(old.dims[0]), str(new.dims[0])) for old, new in comparison.arrays}
    pairs |= {(dim, dim) for dim in before.dims if dim in (START, END) and dim in now.dims and dim not in dict(pairs)}
    if len(pairs) != len(before.dims) or len(pairs) != len(now.dims):
        moved = f"the dimensions of {now.name}: were ({', '.join(before.dims)}), and are now ({', '.join(now.dims)})"
        differences += [moved] * (not comparison.differences)
        return {}
    places = {}
    for old, new in sorted(pairs):
        found = positions(now.question.grid.coords[new].values, coords[old])
        if (found < 0).any() or len(np.unique(found)) < len(found):
            differences.append(
                f"{old}: the cube has the value {coords[old][found.argmin()]!s}, and the study no longer does"
            )
            return {}
        places[old] = new, found
    for stored, array in (pair for pair in comparison.arrays if pair[0].name is not None):
        dim = str(stored.dims[0])
        was, has = coords[str(stored.name)], array.values[places[dim][1]]
        if len(
            changed := np.flatnonzero(
                (was != has) & ~(np.abs(was - np.where(np.isinf(was), 0, has)) <= slack(was, was))
            )
        ):
            at = changed[0]
            differences.append(f"{stored.name} of {dim} {coords[dim][at]}: was {was[at]}, and is now {has[at]}")
    return places
