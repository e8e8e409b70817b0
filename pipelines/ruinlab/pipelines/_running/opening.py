"""Opening a cube, with a warning of the cells that are out of date."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from typing import Any

import xarray as xr

from ruinlab._base.errors import RuinlabWarning
from ruinlab.pipelines._cube.location import Location
from ruinlab.pipelines._cube.reading import as_dataset
from ruinlab.pipelines._cube.store import Cube
from ruinlab.pipelines._running.revisions import notices


def open_cube(cube: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """A cube as a lazy dataset, finished or not. Cells that are not done are NaN, and `NAME_status` says why.

    `cube` is a path or an fsspec URL, and `storage_options` go to fsspec. The `.ruinlab` accessor queries the result.
    An output whose solver has been corrected since brings a warning, and has it as `attrs["out_of_date"]`. Once a run
    has changed the cube's axes, reading from this dataset raises `CubeError`: open the cube again.

    >>> model = {"kind": "cramer_lundberg", "premium": 1.25, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    >>> _ = rl.run({"model": model, "outputs": {"psi": {"quantity": "ruin_probability", "u": [0, 5]}}}, "psi.zarr")
    >>> round(float(rl.open_cube("psi.zarr").psi.sel(u=0)), 6)
    0.8
    """
    location = Location.of(cube, storage_options)
    with location.reporting("read"):
        dataset = as_dataset(stored := Cube.open(location))
        for name, notice in notices(stored).items():
            dataset[name].attrs["out_of_date"] = notice
            warnings.warn(notice, RuinlabWarning, stacklevel=2)
    return dataset
