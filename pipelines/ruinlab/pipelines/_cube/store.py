"""A cube as it is stored: a Zarr group with a value, a status and perhaps an error array for each output."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from ruinlab._arrays.layout import Array
from ruinlab._backwards.posing import variable_names
from ruinlab._base.errors import CubeError
from ruinlab.pipelines._cube.format import ERROR, FORMAT_VERSION, SPARE, STATUS
from ruinlab.pipelines._cube.location import Location

# What zarr and the codecs raise for a chunk or for metadata that is not whole.
DAMAGE = (ValueError, RuntimeError, IndexError, KeyError, TypeError, EOFError)


def _is_record(attributes: Mapping[str, Any]) -> bool:
    """A dataset that xarray writes back has the attributes that `open_cube` shows, which leave out the `id`."""
    later = attributes.get("format_version", FORMAT_VERSION) != FORMAT_VERSION
    return "ruinlab_version" in attributes and "format_version" in attributes and ("id" in attributes or later)


def _attributes(location: Location, key: str) -> dict[str, Any] | None:
    try:
        attributes = dict(json.loads(location.read(key))["attributes"])
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError, KeyError, TypeError):
        return None
    return attributes if _is_record(attributes) else None


def stored_attributes(location: Location, group: str = "") -> dict[str, Any] | None:
    """The attributes of the cube or of a `group` in it, or None if what is there is no cube."""
    with location.reporting("read"):
        return _attributes(location, f"{group}/zarr.json".lstrip("/"))


def spare_attributes(location: Location) -> dict[str, Any] | None:
    """What the cube's attributes were, if a power cut has emptied them or xarray has replaced them."""
    with location.reporting("read"):
        if not location.exists("zarr.json"):
            return None
        spares = (_attributes(location, f"{name}/{SPARE}") for name in location.names() if name.endswith(STATUS))
        return next(filter(None, spares), None)


def attributes_of(location: Location) -> dict[str, Any] | None:
    """The attributes by which a cube can be read. Adding an array with xarray replaces them, and harms nothing else."""
    if (attributes := stored_attributes(location)) is not None:
        return attributes
    spare = spare_attributes(location)
    return spare if spare and location.read("zarr.json").rstrip(b"\0 \n").endswith(b"}") else None


def group_metadata(attributes: Mapping[str, Any]) -> bytes:
    return json.dumps({"attributes": attributes, "zarr_format": 3, "node_type": "group"}, indent=2).encode()


def damaged_error(cause: object) -> CubeError:
    return CubeError(f"the cube is damaged ({cause}); run `ruinlab info --verify`, and then the study again")


@dataclass(frozen=True)
class Cube:
    """The attributes of an existing cube, and the way to its arrays."""

    location: Location
    attrs: dict[str, Any]

    @classmethod
    def open(cls, location: Location) -> Cube:
        attributes = attributes_of(location)
        if attributes is None and spare_attributes(location):
            raise damaged_error("its zarr.json is not whole")
        if attributes is None:
            raise CubeError(f"{location} is not a ruinlab cube; `ruinlab run STUDY -o CUBE` makes one")
        if attributes["format_version"] != FORMAT_VERSION:
            raise CubeError(
                f"{location} has cube format {attributes['format_version']}, "
                f"but this release reads up to {FORMAT_VERSION}; upgrade ruinlab"
            )
        return cls(location, attributes)

    @property
    def document(self) -> dict[str, Any]:
        return dict(json.loads(self.attrs.get("study", "{}")))

    @property
    def output_names(self) -> list[str]:
        return [name for output in self.document.get("outputs", {}).items() for name in variable_names(*output)]

    @property
    def own_arrays(self) -> list[str]:
        """Those that a run put there, by the cube's own record. What an array says of itself can be inherited."""
        if "arrays" in self.attrs:
            return list(self.attrs["arrays"])
        suffixes = {
            name: self.parts(name) if self.is_readable(name) else ("", STATUS, ERROR) for name in self.output_names
        }
        return [*self.attrs.get("coordinates_held", ()), *(name + each for name in suffixes for each in suffixes[name])]

    def array(self, name: str) -> Any:
        try:
            return zarr.open_array(self.location.store(), path=name, mode="r", zarr_format=3)
        except (FileNotFoundError, *DAMAGE):
            raise damaged_error(f"{self.location} has lost its array {name!r}") from None

    def parts(self, output: str) -> dict[str, Any]:
        """The arrays of an output by suffix, in the order in which a chunk is written: the status last."""
        values = self.array(output)
        suffixes = [ERROR] * (output + ERROR in values.attrs.get("ancillary_variables", "").split()) + [STATUS]
        return {"": values} | {suffix: self.array(output + suffix) for suffix in suffixes}

    def is_readable(self, output: str) -> bool:
        try:
            return bool(self.parts(output))
        except CubeError:
            return False

    def coordinate(self, name: str) -> Array | None:
        """Its committed values; None if they are damaged."""
        try:
            array = self.array(name)
            values = np.asarray(array[: self.attrs["sizes"][array.metadata.dimension_names[0]]])
        except (CubeError, *DAMAGE):
            return None
        values = values if values.dtype.kind in "fiu" else values.astype(object)
        if known := self.attrs.get("coordinate_digests", {}).get(name):
            return values if digest_of(values) == known else None
        # A chunk that is gone reads as the fill value.
        lost = (
            np.isnan(values).any()
            if values.dtype.kind == "f"
            else len(values) > 1 and (values == array.fill_value).all()
        )
        return None if lost else values


def digest_of(values: Array) -> str:
    content = json.dumps(values.tolist()).encode() if values.dtype == object else values.astype("<f8").tobytes()
    return hashlib.sha256(content).hexdigest()[:16]
