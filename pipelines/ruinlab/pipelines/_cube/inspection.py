"""What a cube holds, and whether it is whole."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ruinlab._arrays.layout import Array, blocks
from ruinlab._base.errors import CubeError, Status
from ruinlab.pipelines._cube.chunks import read_chunk
from ruinlab.pipelines._cube.format import STATUS, Region
from ruinlab.pipelines._cube.location import Location
from ruinlab.pipelines._cube.locking import sole_writer
from ruinlab.pipelines._cube.reading import open_cube
from ruinlab.pipelines._cube.store import Cube
from ruinlab.pipelines._queries.export import printable


def verify(location: Location) -> dict[str, int]:
    """Read every chunk, make the damaged ones pending, and count them by output."""
    cube = Cube.open(location)
    damaged: dict[str, list[Region]] = {}
    for name in cube.output_names:
        parts = cube.parts(name)
        damaged[name] = []
        for region in blocks(parts[""].shape, parts[""].chunks):
            chunk = read_chunk(parts, region)
            if chunk is None or (cube.attrs.get("complete") and (chunk[STATUS] == Status.PENDING).any()):
                damaged[name].append(region)
    if any(damaged.values()):
        with sole_writer(location):
            cube = Cube.open(location, writable=True)
            cube.update(complete=False)
            for name, regions in damaged.items():
                for region in regions:
                    cube.forget(name, region)
    return {name: len(regions) for name, regions in damaged.items()}


def _status_counts(cube: Cube, name: str) -> Array:
    status, counts = cube.array(name + STATUS), np.zeros(256, dtype=np.int64)
    for region in blocks(status.shape, status.chunks):
        try:
            codes = np.ravel(status[region])
        except (ValueError, RuntimeError) as error:
            raise damaged_error(error) from None
        if codes.min() == codes.max():
            counts[codes[0]] += codes.size
        else:
            counts += np.bincount(codes, minlength=256)
    return counts


def damaged_error(cause: Exception) -> CubeError:
    return CubeError(f"the cube is damaged ({cause}); `ruinlab info --verify` marks what the next run must redo")


def describe(location: Location) -> Iterator[str]:
    cube, dataset = Cube.open(location), open_cube(location.address, storage_options=location.options)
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
