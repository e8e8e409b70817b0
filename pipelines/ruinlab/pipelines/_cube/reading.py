"""A cube as a lazy dataset."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

from ruinlab._base.errors import CubeError, Status
from ruinlab.pipelines import accessor  # noqa: F401 (gives cubes `.ruinlab`)
from ruinlab.pipelines._cube.format import ERROR, STATUS
from ruinlab.pipelines._cube.location import Location
from ruinlab.pipelines._cube.store import Cube, tolerating_strangers

_BOOKKEEPING = ("id", "sizes", "order", "coordinates_held")


def open_cube(cube: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """A cube as a lazy dataset, finished or not. Cells that are not done are NaN, and `NAME_status` says why.

    `cube` is a path or an fsspec URL, and `storage_options` go to fsspec. The `.ruinlab` accessor queries the result.
    """
    opened = Cube.open(Location.of(cube, storage_options))
    unfinished = CubeError(
        f"{opened.location} is being set up, or its run was killed at that moment; run the study again"
    )
    if not opened.output_names:
        raise unfinished
    try:
        with tolerating_strangers():
            dataset: xr.Dataset = xr.open_zarr(opened.group.store, consolidated=False, zarr_format=3)
    except ValueError as error:
        raise CubeError(f"{unfinished} ({error})") from None
    if any(dataset.sizes.get(dim) != size for dim, size in dataset.attrs["sizes"].items()):
        raise unfinished
    for name in opened.output_names if not dataset.attrs.get("complete") else ():
        # The values of a chunk land before its status, and count only once that has.
        for each in {name, name + ERROR} & set(dataset.data_vars):
            dataset[each] = dataset[each].where(dataset[name + STATUS] == Status.DONE).assign_attrs(dataset[each].attrs)
    names = [
        name + suffix for name in opened.output_names for suffix in ("", STATUS, ERROR) if name + suffix in dataset
    ]
    dataset = dataset[names].isel(dataset.attrs["order"])
    labels = {
        name: coord.astype(object) if coord.dtype.kind == "T" else coord.compute()
        for name, coord in dataset.coords.variables.items()
    }
    return (
        dataset.assign_coords(labels)
        .drop_attrs(deep=False)
        .assign_attrs({name: value for name, value in dataset.attrs.items() if name not in _BOOKKEEPING})
    )
