"""Making room in a cube for a study's outputs."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from ruinlab._base.errors import Status
from ruinlab._discovery.registry import own_version
from ruinlab.pipelines._cube.chunks import COMPRESSORS
from ruinlab.pipelines._cube.format import ERROR, STATUS
from ruinlab.pipelines._cube.store import Cube
from ruinlab.pipelines._running.study import Output, Study


def lay_out(cube: Cube, study: Study, chunks: Mapping[str, tuple[int, ...]], order: Mapping[str, list[int]]) -> None:
    """Create or grow the arrays, then commit the study. It can be repeated after a kill at any point."""
    known, sizes = cube.output_names, cube.attrs.get("sizes", {})
    coords = study.coords
    new_sizes = {str(coord.dims[0]): coord.size for coord in coords.values()}
    if new_sizes != sizes or set(known) != set(study.outputs):
        cube.update(complete=False)
    for name, coord in coords.items():
        if name not in cube.attrs.get("coordinates_held", ()):
            _create(cube, name, coord.shape, (max(coord.size, 1024),), coord.dtype, coord.dims, {})
        if (
            name not in cube.attrs.get("coordinates_held", ())
            or cube.array(name).shape != coord.shape
            or sizes[coord.dims[0]] != coord.size
        ):
            cube.array(name).resize(coord.shape)
            cube.array(name)[:] = coord.values
    for name, output in study.outputs.items():
        if name not in known:
            _create_output(
                cube,
                output,
                chunks[name],
                [each for each, coord in coords.items() if coord.dims[0] in output.dims and each not in output.dims],
            )
        for array in cube.parts(name).values():
            if array.shape != output.shape:
                array.resize(output.shape)
    _drop_uncommitted(cube, study)
    cube.update(
        title=str(study.document.get("title", "")),
        study=json.dumps(study.document, allow_nan=False),
        ruinlab_version=own_version(),
        plugins=cube.attrs.get("plugins", {}) | study.plugins,
        data_files=study.files,
        sizes=new_sizes,
        coordinates_held=list(coords),
        order=dict(order),
    )


def _drop_uncommitted(cube: Cube, study: Study) -> None:
    """Arrays that an extension began and a different study did not finish."""
    wanted = {*study.coords, *(name + suffix for name in study.outputs for suffix in ("", STATUS, ERROR))}
    for name in set(cube.own_arrays()) - wanted:
        cube.location.remove(name)


def _create_output(cube: Cube, output: Output, chunks: tuple[int, ...], auxiliary: list[str]) -> None:
    name, quantity = output.name, output.question.quantity
    placed = {"coordinates": " ".join(auxiliary)} if auxiliary else {}
    described = {
        "long_name": quantity.quantity.replace("_", " "),
        "quantity": quantity.quantity,
        "solver": output.solver.solver,
        "is_probability": int(quantity.bounds == (0, 1)),
        "ancillary_variables": " ".join([name + STATUS] + [name + ERROR] * output.has_error),
    }
    flags = {
        "flag_values": [int(each) for each in Status],
        "flag_meanings": " ".join(each.name.lower() for each in Status),
    }
    _create(cube, name, output.shape, chunks, np.dtype(float), output.dims, described | placed)
    _create(cube, name + STATUS, output.shape, chunks, np.dtype(np.uint8), output.dims, flags | placed)
    if output.has_error:
        _create(
            cube,
            name + ERROR,
            output.shape,
            chunks,
            np.dtype(float),
            output.dims,
            {"long_name": "estimated absolute error"} | placed,
        )


def _create(
    cube: Cube, name: str, shape: Any, chunks: Any, dtype: np.dtype[Any], dims: Any, attributes: Mapping[str, Any]
) -> None:
    cube.group.create_array(
        name,
        shape=shape,
        chunks=chunks,
        dtype=str if dtype.kind in "OUT" else dtype,
        fill_value={"f": np.nan, "i": 0, "u": 0}.get(dtype.kind, ""),
        compressors=COMPRESSORS,
        dimension_names=dims,
        attributes={**attributes, "source": "ruinlab"},
        overwrite=True,
    )
