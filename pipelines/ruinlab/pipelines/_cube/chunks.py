"""Reading and writing whole chunks of a cube's arrays.

The bytes are what zarr would write. Going through zarr costs two more copies of each chunk, and its single event loop
keeps two workers from writing at once.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc
from zarr.codecs import BloscCodec, Crc32cCodec

from ruinlab._arrays.layout import Array
from ruinlab._base.errors import Status
from ruinlab.pipelines._cube.format import STATUS, Region
from ruinlab.pipelines._cube.store import DAMAGE
from ruinlab.pipelines._cube.writer import Writer

COMPRESSORS = (BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec())
_BLOSC = Blosc(cname="lz4", clevel=5, shuffle=Blosc.SHUFFLE)


def has_own_encoding(parts: Mapping[str, Any]) -> bool:
    """Whether `write_chunk` may write these arrays, which somebody may have encoded anew."""

    def plain(array: Any, dtype: type) -> bool:
        codecs = [each.to_dict() for each in array.metadata.codecs]
        names, order = [each["name"] for each in codecs], codecs[0].get("configuration", {}).get("endian", "little")
        alike = array.chunks == parts[""].chunks and array.dtype == dtype
        return bool(alike and names == ["bytes", "blosc", "crc32c"] and order == "little")

    return all(plain(array, np.uint8 if suffix == STATUS else float) for suffix, array in parts.items())


def chunk_key(array: Any, region: Region) -> str:
    index = tuple(part.start // size for part, size in zip(region, array.shards or array.chunks, strict=True))
    return f"{array.path}/{array.metadata.encode_chunk_key(index)}"


def write_chunk(writer: Writer, array: Any, region: Region, values: Array) -> None:
    if values.shape != array.chunks:
        padded = np.full(array.chunks, array.fill_value, array.dtype)
        padded[tuple(map(slice, values.shape))] = values
        values = padded
    packed = _BLOSC.encode(np.ascontiguousarray(values, array.dtype.newbyteorder("<")))
    writer.write(chunk_key(array, region), packed, google_crc32c.value(packed).to_bytes(4, "little"))


def read_chunk(parts: Mapping[str, Any], region: Region) -> dict[str, Array] | None:
    """A chunk of each array of an output; None if one fails its checksum, or lacks values said to be done."""
    try:
        chunk = {suffix: np.array(parts[suffix][region]) for suffix in reversed(list(parts))}
    except DAMAGE:
        return None
    return None if (np.isnan(chunk[""]) & (chunk[STATUS] == Status.DONE)).any() else chunk


def forget_chunk(writer: Writer, parts: Mapping[str, Any], region: Region) -> None:
    """Make a chunk pending, the status first. In another encoding, chunks may hold other cells' values too."""
    if has_own_encoding(parts):
        for suffix in reversed(list(parts)):
            writer.remove(chunk_key(parts[suffix], region))
    else:
        writer.remove(chunk_key(parts[STATUS], region))
