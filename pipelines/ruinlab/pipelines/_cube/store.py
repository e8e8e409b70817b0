"""The cube format: a Zarr group with a value, a status and perhaps an error array for each output."""

from __future__ import annotations

import json
import os
import uuid
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
import zarr

from ruinlab._arrays.layout import Array
from ruinlab._base.errors import CubeError, Status
from ruinlab._discovery.registry import own_version
from ruinlab.pipelines import accessor  # noqa: F401 (gives cubes `.ruinlab`)
from ruinlab.pipelines._cube.chunks import COMPRESSORS, chunk_key
from ruinlab.pipelines._cube.location import Location
from ruinlab.pipelines._running.chunking import Region
from ruinlab.pipelines._running.study import ERROR, STATUS, Output, Study

FORMAT_VERSION = 1
_BOOKKEEPING = ("id", "sizes", "order", "coordinates_held")


@contextmanager
def tolerating_strangers() -> Iterator[None]:
    """A lock, a killed writer's leftovers or a user's notes in the folder are no reason to warn."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        yield


def stored_attributes(location: Location) -> dict[str, Any] | None:
    """The cube's attributes, or None if what is there is no cube."""
    try:
        attributes = dict(json.loads(location.read("zarr.json"))["attributes"])
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError, KeyError, TypeError):
        return None
    except OSError as error:
        raise CubeError(f"{location} cannot be read: {error}") from None
    return attributes if "ruinlab_version" in attributes and "format_version" in attributes else None


@dataclass(frozen=True)
class Cube:
    """An existing cube."""

    location: Location
    group: zarr.Group

    @classmethod
    def open(cls, location: Location, writable: bool = False) -> Cube:
        attributes = stored_attributes(location)
        if attributes is None:
            raise CubeError(f"{location} is not a ruinlab cube; `ruinlab run STUDY -o CUBE` makes one")
        if attributes["format_version"] != FORMAT_VERSION:
            raise CubeError(
                f"{location} has cube format {attributes['format_version']}, "
                f"but this release reads up to {FORMAT_VERSION}; upgrade ruinlab"
            )
        return cls(
            location,
            zarr.open_group(location.store(not writable), mode="r+" if writable else "r", use_consolidated=False),
        )

    @classmethod
    def create(cls, location: Location) -> Cube:
        """An empty cube. The mark comes first, so that a kill at any later moment leaves something that is a cube."""
        mark = {"format_version": FORMAT_VERSION, "ruinlab_version": own_version(), "id": uuid.uuid4().hex}
        return cls(location, zarr.create_group(location.store(False), attributes=mark))

    @property
    def attrs(self) -> dict[str, Any]:
        return dict(self.group.attrs)

    @property
    def output_names(self) -> list[str]:
        return list(json.loads(self.attrs["study"])["outputs"]) if "study" in self.attrs else []

    def update(self, **attributes: Any) -> None:
        if any(self.attrs.get(name) != value for name, value in attributes.items()):
            self.group.update_attributes(attributes)

    def array(self, name: str) -> Any:
        try:
            array: Any = self.group[name]
        except (KeyError, ValueError) as error:
            raise CubeError(f"{self.location} has lost its array {name!r} ({error}); run with --overwrite") from None
        return array

    def parts(self, output: str) -> dict[str, Any]:
        """The arrays of an output by suffix, in the order in which a chunk is written: the status last."""
        values = self.array(output)
        suffixes = [ERROR] * (output + ERROR in values.attrs["ancillary_variables"].split()) + [STATUS]
        return {"": values} | {suffix: self.array(output + suffix) for suffix in suffixes}

    def coordinate(self, name: str) -> Array:
        """Its committed values: an extension that was cut short may have left more."""
        array = self.array(name)
        values = np.asarray(array[: self.attrs["sizes"][array.metadata.dimension_names[0]]])
        return values if values.dtype.kind in "fiu" else values.astype(object)

    def forget(self, output: str, region: Region) -> None:
        """Make a chunk pending, the status first."""
        for array in reversed(self.parts(output).values()):
            self.location.remove(chunk_key(array, region))

    def lay_out(self, study: Study, chunks: Mapping[str, tuple[int, ...]], order: Mapping[str, list[int]]) -> None:
        """Create or grow the arrays, then commit the study. It can be repeated after a kill at any point."""
        known, sizes = self.output_names, self.attrs.get("sizes", {})
        coords = study.coords
        new_sizes = {str(coord.dims[0]): coord.size for coord in coords.values()}
        if new_sizes != sizes or set(known) != set(study.outputs):
            self.update(complete=False)
        for name, coord in coords.items():
            if name not in self.attrs.get("coordinates_held", ()):
                self._create(name, coord.shape, (max(coord.size, 1024),), coord.dtype, coord.dims, {})
            if (
                name not in self.attrs.get("coordinates_held", ())
                or self.array(name).shape != coord.shape
                or sizes[coord.dims[0]] != coord.size
            ):
                self.array(name).resize(coord.shape)
                self.array(name)[:] = coord.values
        for name, output in study.outputs.items():
            if name not in known:
                self._create_output(
                    output,
                    chunks[name],
                    [
                        each
                        for each, coord in coords.items()
                        if coord.dims[0] in output.dims and each not in output.dims
                    ],
                )
            for array in self.parts(name).values():
                if array.shape != output.shape:
                    array.resize(output.shape)
        self._drop_uncommitted(study)
        self.update(
            title=str(study.document.get("title", "")),
            study=json.dumps(study.document, allow_nan=False),
            ruinlab_version=own_version(),
            plugins=self.attrs.get("plugins", {}) | study.plugins,
            data_files=study.files,
            sizes=new_sizes,
            coordinates_held=list(coords),
            order=dict(order),
        )

    def _drop_uncommitted(self, study: Study) -> None:
        """Arrays that an extension began and a different study did not finish."""
        wanted = {*study.coords, *(name + suffix for name in study.outputs for suffix in ("", STATUS, ERROR))}
        for name in set(self.own_arrays()) - wanted:
            self.location.remove(name)

    def own_arrays(self) -> list[str]:
        with tolerating_strangers():
            return [name for name, array in self.group.arrays() if array.attrs.get("source") == "ruinlab"]

    def _create_output(self, output: Output, chunks: tuple[int, ...], auxiliary: list[str]) -> None:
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
        self._create(name, output.shape, chunks, np.dtype(float), output.dims, described | placed)
        self._create(name + STATUS, output.shape, chunks, np.dtype(np.uint8), output.dims, flags | placed)
        if output.has_error:
            self._create(
                name + ERROR,
                output.shape,
                chunks,
                np.dtype(float),
                output.dims,
                {"long_name": "estimated absolute error"} | placed,
            )

    def _create(
        self, name: str, shape: Any, chunks: Any, dtype: np.dtype[Any], dims: Any, attributes: Mapping[str, Any]
    ) -> None:
        self.group.create_array(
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

    def erase(self) -> None:
        """Remove the cube's own arrays and nothing else. A kill on the way leaves a cube without a study."""
        self.group.attrs.put(
            {name: self.attrs[name] for name in ("format_version", "ruinlab_version")} | {"id": uuid.uuid4().hex}
        )
        for name in self.own_arrays():
            self.location.remove(name)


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
