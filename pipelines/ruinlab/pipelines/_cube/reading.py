"""A cube as a lazy dataset."""

from __future__ import annotations

import asyncio
import warnings
from typing import Any

import xarray as xr
from zarr.storage import WrapperStore

from ruinlab._base.errors import CubeError, Status
from ruinlab._reading.parameters import label_attributes
from ruinlab.pipelines import accessor  # noqa: F401 (gives cubes `.ruinlab`)
from ruinlab.pipelines._cube.format import ERROR, STATUS
from ruinlab.pipelines._cube.store import DAMAGE, Cube, attributes_of, damaged_error

_BOOKKEEPING = ("id", "sizes", "order", "coordinates_held", "coordinate_digests", "arrays", "inputs", "revisions")


class _SameLayout(WrapperStore[Any]):
    """A store that ends its reads once a run has laid the cube out anew, as chunks then hold other cells."""

    def __init__(self, store: Any, cube: Cube) -> None:
        super().__init__(store)
        self.cube = cube

    def _with_store(self, store: Any) -> _SameLayout:
        return _SameLayout(store, self.cube)

    def _is_current(self) -> bool:
        now = attributes_of(self.cube.location) or {}
        return now.get("id") == self.cube.attrs["id"] and not now.get("moving")

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        content = await self._store.get(key, *arguments, **options)
        # After the read, so that no change can come between the two.
        if not key.endswith("zarr.json") and not await asyncio.to_thread(self._is_current):
            raise CubeError(f"{self.cube.location} has changed since this dataset was opened; open it again")
        return content


def as_dataset(cube: Cube) -> xr.Dataset:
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
                _SameLayout(cube.location.store(), cube),
                consolidated=False,
                zarr_format=3,
                drop_variables=list(strangers),
            )
    except DAMAGE as error:
        raise CubeError(f"{unfinished} ({error})") from None
    dataset.attrs |= cube.attrs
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
