"""The study that a cube holds, built again."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._base.errors import InputError
from ruinlab._reading.parameters import SAMPLE, SCENARIO, Parameters, references
from ruinlab.pipelines._cube.store import Cube, digest_of
from ruinlab.pipelines._running.study import Study, load_study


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


def stored_study(cube: Cube, folder: Path) -> tuple[Study, dict[str, Array]]:
    """With its stored coordinates. Scenarios and samples are those in the cube, whatever their file holds now."""
    document, coords = cube.document, _stored_coordinates(cube, folder)
    parameters = Parameters.read({"parameters": document.get("parameters", {})})
    sampled = set(document.get("sobol", {}).get("ranges", ()))
    listed = (
        set(references([document.get(each) for each in ("model", "outputs", "parameters")]))
        - sampled
        - set(parameters.values)
    )
    for dim, names in ((SCENARIO, listed), (SAMPLE, sampled)):
        if dim in coords and dim not in parameters.values:
            parameters.add_cases(dim, coords[dim], {name: coords[name] for name in names if name in coords})
    return load_study(document, folder, parameters), coords
