"""A cube as a lazy dataset."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from typing import Any

import xarray as xr

from ruinlab._base.errors import CubeError, Status
from ruinlab._reading.parameters import label_attributes
from ruinlab.pipelines import accessor  # noqa: F401 (gives cubes `.ruinlab`)
from ruinlab.pipelines._cube.format import ERROR, STATUS
from ruinlab.pipelines._cube.location import Location
from ruinlab.pipelines._cube.store import DAMAGE, Cube, damaged_error

_BOOKKEEPING = ("id", "sizes", "order", "coordinates_held", "coordinate_digests", "arrays", "inputs")


def open_cube(cube: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """A cube as a lazy dataset, finished or not. Cells that are not done are NaN, and `NAME_status` says why.

    `cube` is a path or an fsspec URL, and `storage_options` go to fsspec. The `.ruinlab` accessor queries the result.
    """
    location = Location.of(cube, storage_options)
    with location.reporting("read"):
        return _dataset(Cube.open(location))


def _dataset(cube: Cube) -> xr.Dataset:
    unfinished = CubeError(
        f"{cube.location} is being set up, or its run was killed at that moment; run the study again"
    )
    if not cube.output_names or cube.attrs.get("moving"):
        raise unfinished
    for name in cube.attrs["coordinates_held"]:
        if cube.coordinate(name) is None:
            raise damaged_error(f"the coordinate {name!r} is not whole")
    names = [
        name + suffix
        for name in cube.output_names
        for suffix in sorted(cube.parts(name), key=("", STATUS, ERROR).index)
    ]
    strangers = set(cube.location.names()) - {*names, *cube.attrs["coordinates_held"]}
    try:
        with warnings.catch_warnings():
            # A lock, a killed writer's leftovers or a user's notes in the folder are no reason to warn.
            warnings.filterwarnings("ignore", "Object at .* is not recognized")
            dataset: xr.Dataset = xr.open_zarr(
                cube.location.store(), consolidated=False, zarr_format=3, drop_variables=list(strangers)
            )
    except DAMAGE as error:
        raise CubeError(f"{unfinished} ({error})") from None
    if any(dataset.sizes.get(dim) != size for dim, size in dataset.attrs["sizes"].items()):
        raise unfinished
    for name in cube.output_names if not dataset.attrs.get("complete") else ():
        # The values of a chunk land before its status, and count only once that has.
        for each in {name, name + ERROR} & set(names):
            dataset[each] = dataset[each].where(dataset[name + STATUS] == Status.DONE).assign_attrs(dataset[each].attrs)
    dataset = dataset[names].isel(dataset.attrs["order"])
    labels = {
        name: coord.astype(object) if coord.dtype.kind == "T" else coord.compute()
        for name, coord in dataset.coords.variables.items()
    }
    shown = {name: value for name, value in dataset.attrs.items() if name not in _BOOKKEEPING}
    dataset = dataset.assign_coords(labels).drop_attrs(deep=False).assign_attrs(shown)
    for name, attributes in label_attributes(cube.document).items():
        if name in dataset.variables:
            dataset.variables[name].attrs.update(attributes)
    return dataset
