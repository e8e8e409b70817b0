"""What the papers print, and the studies that compute it."""

from __future__ import annotations

import tempfile
import tomllib
from functools import cache
from pathlib import Path
from typing import Any

import xarray as xr

import ruinlab as rl
from ruinlab.pipelines._shipped import example_studies, examples_folder


def entries(kind: str) -> list[dict[str, Any]]:
    """The "tables" or the "figures"."""
    return list(tomllib.loads((examples_folder() / "papers.toml").read_text("utf-8"))[kind])


@cache
def cube_of(study: str) -> xr.Dataset:
    with tempfile.TemporaryDirectory() as folder:
        cube: xr.Dataset = rl.run(example_studies()[study], Path(folder, study)).load()
    return cube
