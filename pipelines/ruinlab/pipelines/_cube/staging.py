"""Changing a cube's arrays and attributes so that a kill at any moment loses nothing.

New arrays are put together in a folder of their own. One write then commits to them, and they are moved into place.
Before that write the old cube is whole; after it, whoever comes next finishes the move.
"""

from __future__ import annotations

import json
import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
import zarr.storage

from ruinlab._discovery.registry import own_version
from ruinlab._interfaces.problem import joined_notes
from ruinlab.pipelines._cube.chunks import COMPRESSORS
from ruinlab.pipelines._cube.format import FORMAT_VERSION, SPARE, STAGE, STATUS
from ruinlab.pipelines._cube.store import Cube, attributes_of, group_metadata, spare_attributes, stored_attributes
from ruinlab.pipelines._cube.writer import Writer


def put_attributes(writer: Writer, attributes: dict[str, Any]) -> Cube:
    cube, content = Cube(writer.location, attributes), group_metadata(attributes)
    if cube.output_names and not attributes.get("moving"):
        writer.write(f"{min(cube.output_names)}{STATUS}/{SPARE}", content)
    writer.write("zarr.json", content)
    return cube


def update(writer: Writer, cube: Cube, **changes: Any) -> Cube:
    return cube if cube.attrs | changes == cube.attrs else put_attributes(writer, cube.attrs | changes)


def annotate(writer: Writer, array: str, notes: Mapping[str, Any]) -> None:
    metadata = json.loads(writer.location.read(f"{array}/zarr.json"))
    metadata["attributes"] |= joined_notes(
        {"fallback": each} if (each := metadata["attributes"].get("fallback")) else {}, notes
    )
    writer.write(f"{array}/zarr.json", json.dumps(metadata, indent=2).encode())


def mark() -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "ruinlab_version": own_version(), "id": uuid.uuid4().hex}


def recovered(writer: Writer) -> Cube:
    """The cube, with whatever a kill or a power cut left half done put right; an empty one if there is none."""
    if stored_attributes(writer.location) is None:
        spare = spare_attributes(writer.location)
        damaged: dict[str, Any] = spare | {"complete": False} if spare else mark() | {"arrays": []}
        put_attributes(writer, attributes_of(writer.location) or damaged)
    cube = Cube.open(writer.location)
    cube = _move_in(writer, cube) if cube.attrs.get("moving") else cube
    if writer.location.exists(STAGE):
        writer.remove(STAGE)
    return cube


def stage_array(
    writer: Writer, name: str, like: xr.Variable | Any, chunks: tuple[int, ...], attributes: Mapping[str, Any]
) -> Any:
    """An array with the `dims`, `shape` and `dtype` of `like`, and with its values if it is a variable."""
    files: dict[str, Any] = {}
    array = zarr.create_array(
        zarr.storage.MemoryStore(files),
        name=f"{STAGE}/{name}",
        shape=like.shape,
        chunks=chunks,
        dtype=str if like.dtype.kind in "OUT" else like.dtype,
        fill_value={"f": np.nan, "i": 0, "u": 0}.get(like.dtype.kind, ""),
        compressors=COMPRESSORS,
        dimension_names=list(map(str, like.dims)),
        attributes={**attributes, "source": "ruinlab"},
    )
    if isinstance(like, xr.Variable):
        array[:] = like.values
    for key, content in files.items():
        if key.startswith(f"{STAGE}/{name}/"):
            writer.write(key, content.to_bytes())
    return array


def commit(writer: Writer, cube: Cube, attributes: dict[str, Any]) -> Cube:
    """Put the staged arrays in place, and remove those of the cube's own that the new `attributes` do not list."""
    writer.write(f"{STAGE}/zarr.json", group_metadata(attributes))
    own = cube.own_arrays
    if cube.output_names:
        writer.remove(f"{min(cube.output_names)}{STATUS}/{SPARE}")
    cube = _move_in(writer, put_attributes(writer, cube.attrs | {"arrays": own, "moving": True}))
    writer.remove(STAGE)
    return cube


def _move_in(writer: Writer, cube: Cube) -> Cube:
    location, attributes = writer.location, stored_attributes(writer.location, STAGE)
    if attributes is None:  # only damage does this, and the arrays may be of two studies
        return put_attributes(writer, mark() | {"arrays": cube.own_arrays})
    present = location.names()
    for name in set(cube.own_arrays).intersection(present) - set(attributes["arrays"]):
        writer.remove(name)
    for name in attributes["arrays"]:
        if location.exists(f"{STAGE}/{name}/zarr.json"):
            writer.check()
            location.move_array(f"{STAGE}/{name}", name)
    return put_attributes(writer, attributes)
