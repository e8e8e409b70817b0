"""The papers' figures."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from ruinlab.pipelines._papers.sources import cube_of, entries
from ruinlab.pipelines._queries.plotting import draw


def _values(entry: dict[str, Any]) -> xr.DataArray:
    array = cube_of(entry["study"])[entry["output"]].ruinlab.sel(**entry.get("at", {}))
    if "curves" in entry:
        names = [f"{each['u']} in regime {each['regime']}" for each in entry["curves"]]
        curves = [array.ruinlab.sel(**each).reset_coords(drop=True) for each in entry["curves"]]
        array = xr.concat(curves, xr.DataArray(names, dims="surplus"))
    # An output's own axis is named after the output too, where another output has one of that name.
    array = array.rename(
        {dim: short for dim in array.dims if (short := dim.removeprefix(f"{entry['output']}_")) != dim}
    )
    for name, label in entry["labels"].items():
        (array if name == "value" else array[name]).attrs["long_name"] = label
    values: xr.DataArray = array
    return values


def figures() -> Iterator[tuple[str, Figure]]:
    for entry in entries("figures"):
        yield (
            entry["title"],
            draw(_values(entry).copy(), entry["across"], "auto", False, f"{entry['title']}: {entry['shows']}"),
        )
