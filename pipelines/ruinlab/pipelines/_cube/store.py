"""The cube format: a Zarr group with a value, a status and perhaps an error array for each output."""

from __future__ import annotations

import json
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from ruinlab._arrays.layout import Array
from ruinlab._base.errors import CubeError
from ruinlab._discovery.registry import own_version
from ruinlab.pipelines._cube.chunks import chunk_key
from ruinlab.pipelines._cube.format import ERROR, FORMAT_VERSION, STATUS, Region
from ruinlab.pipelines._cube.location import Location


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

    def own_arrays(self) -> list[str]:
        with tolerating_strangers():
            return [name for name, array in self.group.arrays() if array.attrs.get("source") == "ruinlab"]

    def erase(self) -> None:
        """Remove the cube's own arrays and nothing else. A kill on the way leaves a cube without a study."""
        self.group.attrs.put(
            {name: self.attrs[name] for name in ("format_version", "ruinlab_version")} | {"id": uuid.uuid4().hex}
        )
        for name in self.own_arrays():
            self.location.remove(name)
