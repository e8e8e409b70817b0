"""What a cube holds, and whether it is whole."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ruinlab._arrays.layout import Array, blocks
from ruinlab._base.errors import CubeError, Status
from ruinlab.pipelines._cube.chunks import chunk_key, forget_chunk, has_own_encoding, read_chunk
from ruinlab.pipelines._cube.format import ERROR, STATUS, Region
from ruinlab.pipelines._cube.location import Location
from ruinlab.pipelines._cube.reading import as_dataset
from ruinlab.pipelines._cube.staging import recovered, update
from ruinlab.pipelines._cube.store import (
    DAMAGE,
    Cube,
    attributes_of,
    damaged_error,
    spare_attributes,
    stored_attributes,
)
from ruinlab.pipelines._cube.writer import writing
from ruinlab.pipelines._queries.export import printable


def verify(location: Location) -> list[str]:
    """Read every chunk, make the damaged ones pending, and say what the next run must mend."""
    found = []
    with location.reporting("written"):
        if lost_record := stored_attributes(location) is None and spare_attributes(location):
            found += ["zarr.json: was damaged, and is restored"] * (attributes_of(location) is None)
        if lost_record or Cube.open(location).attrs.get("moving"):
            with writing(location) as writer:
                recovered(writer)
        cube = Cube.open(location)
        lost = [name for name in cube.attrs.get("coordinates_held", ()) if cube.coordinate(name) is None]
        lost += [name for name in cube.output_names if not cube.is_readable(name)]
        damaged = {name: list(_damaged_chunks(cube, name)) for name in cube.output_names if name not in lost}
        if lost or any(damaged.values()):
            with writing(location) as writer:
                if Cube.open(location).attrs["id"] != cube.attrs["id"]:
                    raise CubeError(f"{location} was changed while it was checked; check it again")
                update(writer, Cube.open(location), complete=False)
                for name, regions in damaged.items():
                    parts = cube.parts(name)
                    for region in regions:
                        forget_chunk(writer, parts, region)
    found += [f"{name}: the array is damaged" for name in lost]
    return found + [f"{name}: {len(each)} damaged chunks, now pending" for name, each in damaged.items() if each]


def _damaged_chunks(cube: Cube, name: str) -> Iterator[Region]:
    parts = cube.parts(name)
    status, own = parts[STATUS], has_own_encoding(parts)
    for region in blocks(status.shape, status.shards or status.chunks):
        chunk = read_chunk(parts, region)
        if chunk is None or (cube.attrs.get("complete") and (chunk[STATUS] == Status.PENDING).any()):
            yield region
        elif own and ERROR in parts and np.isnan(chunk[ERROR]).all() and (chunk[STATUS] == Status.DONE).any():
            # A solver need not give errors, so only the file can tell whether they are lost.
            yield from [region] * (not cube.location.exists(chunk_key(parts[ERROR], region)))


def _status_counts(cube: Cube, name: str) -> Array:
    status, counts = cube.array(name + STATUS), np.zeros(256, dtype=np.int64)
    for region in blocks(status.shape, status.chunks):
        try:
            codes = np.ravel(status[region])
        except DAMAGE as error:
            raise damaged_error(error) from None
        if codes.min() == codes.max():
            counts[codes[0]] += codes.size
        else:
            counts += np.bincount(codes, minlength=256)
    return counts


def describe(location: Location) -> Iterator[str]:
    with location.reporting("read"):
        dataset = as_dataset(cube := Cube.open(location))
    attrs = cube.attrs
    if attrs["title"]:
        yield printable(attrs["title"])
    plugins = ", ".join(f"{name} {version}" for name, version in attrs["plugins"].items())
    written = f"format {attrs['format_version']}, ruinlab {attrs['ruinlab_version']}"
    yield f"{written}, plugins: {plugins}; {location.size() / 1e6:,.1f} MB"
    yield "axes" if dataset.sizes else "no axes"
    for dim, size in dataset.sizes.items():
        labels = [printable(each) for each in dataset[dim].values[slice(None) if size <= 6 else [0, 1, -1]]]
        yield f"  {dim} ({size:,}): {', '.join(labels if size <= 6 else [*labels[:2], '...', labels[2]])}"
    yield "outputs"
    for name in cube.output_names:
        output, counts = dataset[name], _status_counts(cube, name)
        yield f"  {name}({', '.join(map(str, output.dims))}): {output.attrs['quantity']} by {output.attrs['solver']}"
        for status in (each for each in Status if counts[each]):
            cause = dataset[name + STATUS].attrs.get(f"cause_{status.name.lower()}")
            share = f"{counts[status]:,} {status.name.lower()} ({counts[status] / output.size:.1%})"
            yield f"    {share}" + (f", such as {printable(cause)}" if cause else "")
