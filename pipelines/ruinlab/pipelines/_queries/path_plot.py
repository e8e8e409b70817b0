"""A picture of sample paths."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ruinlab.pipelines._queries import wording
from ruinlab.pipelines._queries.plotting import literal


def draw_paths(paths: xr.Dataset, title: str, ax: Any) -> Figure:
    """Ruined paths are red, and end in a cross."""
    axes: Any = ax or Figure(figsize=(7.5, 4.2), layout="constrained").add_subplot()
    times, surplus = paths["time"].values, paths["surplus"].transpose("path", "time").values
    ruined = np.isfinite(paths["ruin_time"].values)
    axes.plot(times, surplus[~ruined].T, color="#0b63a8", alpha=0.55, linewidth=0.9)
    axes.plot(times, surplus[ruined].T, color="#c62828", linewidth=1.1)
    last = np.isfinite(surplus[ruined]).sum(axis=1) - 1
    label = f"ruin ({ruined.sum():,} of {len(ruined):,} paths)"
    axes.plot(times[last], surplus[ruined, last], "x", color="black", markersize=7, label=label)
    axes.axhline(0, color="black", linewidth=0.9)
    axes.set(
        xlabel=literal(wording.label(paths["time"])),
        ylabel=literal(wording.label(paths["surplus"])),
        title=literal(title),
        xlim=times[[0, -1]],
    )
    axes.yaxis.set_major_formatter(wording.brief)
    axes.legend(loc="upper left")
    figure: Figure = axes.figure
    return figure
