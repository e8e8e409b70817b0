"""Writing whole chunks of a cube's arrays.

The bytes are what zarr would write. Going through zarr costs two more copies of each chunk, and its single event loop
keeps two workers from writing at once.
"""

from __future__ import annotations

from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc
from zarr.codecs import BloscCodec, Crc32cCodec

from ruinlab._arrays.layout import Array
from ruinlab._base.errors import Status
from ruinlab.pipelines._cube.format import STATUS, Region
from ruinlab.pipelines._cube.location import Location

COMPRESSORS = (BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec())
_BLOSC = Blosc(cname="lz4", clevel=5, shuffle=Blosc.SHUFFLE)


def chunk_key(array: Any, region: Region) -> str:
    index = tuple(part.start // size for part, size in zip(region, array.chunks, strict=True))
    return f"{array.path}/{array.metadata.encode_chunk_key(index)}"


def write_chunk(location: Location, array: Any, region: Region, values: Array) -> None:
    if [type(each) for each in array.compressors] != [type(each) for each in COMPRESSORS] or array.shards:
        array[region] = values  # somebody has encoded this cube anew
        return
    if values.shape != array.chunks:
        padded = np.full(array.chunks, array.fill_value, array.dtype)
        padded[tuple(map(slice, values.shape))] = values
        values = padded
    packed = _BLOSC.encode(np.ascontiguousarray(values, array.dtype.newbyteorder("<")))
    location.write(chunk_key(array, region), packed, google_crc32c.value(packed).to_bytes(4, "little"))


def read_chunk(parts: dict[str, Any], region: Region) -> dict[str, Array] | None:
    """A chunk of each array of an output; None if one fails its checksum, or lacks values said to be done."""
    try:
        chunk = {suffix: np.array(array[region]) for suffix, array in reversed(parts.items())}
    except (ValueError, RuntimeError, IndexError):
        return None
    return None if (np.isnan(chunk[""]) & (chunk[STATUS] == Status.DONE)).any() else chunk
