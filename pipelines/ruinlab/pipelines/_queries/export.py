"""Results as rows: aligned text, CSV and JSON, written a block at a time; and netCDF."""

from __future__ import annotations

import csv
import json
import math
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import xarray as xr

from ruinlab._arrays.grid import Grid
from ruinlab._arrays.layout import Array, blocks, fill_budget
from ruinlab._base.errors import InputError, unknown
from ruinlab._base.files import rename

FORMATS = ("table", "csv", "json", "netcdf")
_SUFFIXES = {".csv": "csv", ".json": "json", ".nc": "netcdf", ".nc4": "netcdf", ".txt": "table"}
_ROWS_AT_ONCE = 2**21
Columns = dict[str, Array]


def row_blocks(data: xr.Dataset, mask: xr.DataArray | None = None) -> Iterator[Columns]:
    """The cells where `mask` holds, as columns: the coordinates, then the variables. There is always one block."""
    variables = [*data.data_vars.variables.values(), *([] if mask is None else [mask.variable])]
    sizes = {dim: size for each in variables for dim, size in each.sizes.items()}
    coords = [name for name in sizes if name in data.coords] + [name for name in data.coords if name not in sizes]
    late = [name for name in coords if name == "error_estimate"]
    names = [*(name for name in coords if name not in late), *data.data_vars, *late]
    table = {str(name): data.variables[name] for name in names} | ({} if mask is None else {"": mask.variable})
    for region in blocks(list(sizes.values()), fill_budget(list(sizes.values()), _ROWS_AT_ONCE)):
        block = _loaded(table, dict(zip(sizes, region, strict=True)))
        grid = Grid({str(dim): part.stop - part.start for dim, part in zip(sizes, region, strict=True)}, {})
        shape = tuple(grid.sizes.values())
        columns = {
            dim: positions + part.start
            for dim, positions, part in zip(grid.sizes, np.indices(shape, sparse=True), region, strict=True)
            if dim not in data.coords
        }
        columns |= {name: grid.broadcastable(values) for name, values in block.items()}
        kept = np.broadcast_to(columns.pop("", True), shape)
        yield {name: np.broadcast_to(values, shape)[kept] for name, values in columns.items()}


def _loaded(table: dict[str, xr.Variable], region: dict[Any, slice]) -> dict[str, xr.Variable]:
    """A block of each variable. Lazy ones are computed together, so that a chunk they share is read once."""
    block = {name: each.isel(region, missing_dims="ignore") if each.ndim else each for name, each in table.items()}
    if lazy := {f"{name} ": each for name, each in block.items() if each.chunks}:
        block |= {str(name)[:-1]: each for name, each in xr.Dataset(lazy).compute().variables.items()}
    return block


def printable(value: Any) -> str:
    """A value for a terminal, where a label's control characters must not act."""
    if isinstance(value, float | np.floating):
        return f"{value:.10g}"
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in str(value))


def _as_cell(value: Any) -> Any:
    if isinstance(value, str) and (value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))):
        return "'" + value  # a spreadsheet would run it as a formula
    return "" if value != value else value


def _as_json(value: Any) -> Any:
    return value if not isinstance(value, float) or math.isfinite(value) else None if math.isnan(value) else str(value)


def _rows(columns: Columns) -> Iterator[tuple[Any, ...]]:
    for first in range(0, len(next(iter(columns.values()))), 10_000):
        yield from zip(*(values[first : first + 10_000].tolist() for values in columns.values()), strict=True)


class _Lines:
    """`csv` quotes a carriage return only if its lines end in one. This takes that off again."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def write(self, line: str) -> int:
        return self.stream.write(line[:-2] + "\n")


def write_rows(pieces: Iterable[Columns], form: str, stream: TextIO) -> None:
    writer, count = csv.writer(_Lines(stream), lineterminator="\r\n"), 0
    widths: list[int] = []
    for at, columns in enumerate(pieces):
        if form == "csv":
            writer.writerows([map(_as_cell, columns)] if at == 0 else [])
            writer.writerows(map(_as_cell, row) for row in _rows(columns))
        elif form == "json":
            for row in _rows(columns):
                stream.write(
                    (",\n" if count else "[\n") + json.dumps(dict(zip(columns, map(_as_json, row), strict=True)))
                )
                count += 1
        else:
            if at == 0:
                widths = [
                    max(len(printable(each)) for each in [name, *values[:: max(1, len(values) // 2000)]])
                    for name, values in columns.items()
                ]
            for row in [tuple(columns)] * (at == 0):
                stream.write(_aligned(row, widths))
            stream.writelines(_aligned(row, widths) for row in _rows(columns))
    if form == "json":
        stream.write("\n]\n" if count else "[]\n")


def _aligned(row: tuple[Any, ...], widths: list[int]) -> str:
    return "  ".join(printable(value).rjust(width) for value, width in zip(row, widths, strict=True)) + "\n"


def choose_format(form: str | None, path: Path | None) -> str:
    if form is None and path is not None and path.suffix.lower() not in _SUFFIXES:
        raise InputError(
            "format", f"cannot be told from {path.name!r}; end the name in {', '.join(_SUFFIXES)}, or give the format"
        )
    form = form or ("table" if path is None else _SUFFIXES[path.suffix.lower()])
    if form not in FORMATS:
        raise InputError("format", unknown("format", form, FORMATS))
    if form == "netcdf" and path is None:
        raise InputError("format", "netcdf needs a file to write to")
    return form


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary file that takes the place of `path` only once it is whole."""
    if path.exists() and not path.is_file() and not path.is_dir():  # a pipe or a device
        yield path
        return
    temporary = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        yield temporary
        rename(temporary, path)
    except OSError as error:
        raise InputError(
            str(path), f"cannot be written: {os.strerror(error.errno) if error.errno else error}"
        ) from None
    finally:
        temporary.unlink(missing_ok=True)


def export(data: xr.Dataset, path: Path, form: str | None = None, mask: xr.DataArray | None = None) -> None:
    form = choose_format(form, path)
    with replacing(path) as temporary:
        if form != "netcdf":
            with temporary.open("w", encoding="utf-8", newline="") as stream:
                write_rows(row_blocks(data, mask), form, stream)
            return
        data = (data if mask is None else data.where(mask)).drop_encoding().copy()
        holders: list[Any] = [data, *data.variables.values()]
        for holder in holders:
            holder.attrs = {
                name: json.dumps(value) if isinstance(value, dict | bool) else value
                for name, value in holder.attrs.items()
            }
        data.to_netcdf(temporary, engine="h5netcdf")
