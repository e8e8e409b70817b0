"""A picture of amounts by line, side by side."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ruinlab.pipelines._queries import wording
from ruinlab.pipelines._queries.plotting import literal

_COLOURS = ("#9db7cc", "#0b63a8", "#e08214", "#5aae61")


def draw_lines(amounts: xr.Dataset, title: str, ax: Any) -> Figure:
    """A bar for each variable and line. The legend gives the sums."""
    lines, count = amounts["line"].values, len(amounts)
    axes: Any = ax or Figure(figsize=(7.5, 1.8 + 0.25 * count * len(lines)), layout="constrained").add_subplot()
    for at, (name, each) in enumerate(amounts.items()):
        total = wording.brief(float(f"{float(each.sum()):.3g}"))
        label = f"{each.attrs.get('long_name', str(name).replace('_', ' '))} (sum {total})"
        places = np.arange(len(lines)) + 0.8 * (at + 0.5) / count - 0.4
        axes.barh(places, each.values, 0.8 / count, label=literal(label), color=_COLOURS[at % len(_COLOURS)])
    axes.set_yticks(np.arange(len(lines)), [literal(each) for each in lines])
    axes.set(ylim=(len(lines) - 0.5, -0.5), title=literal(title))
    axes.set_xlabel(literal(amounts.attrs.get("quantity", "").replace("_", " ").capitalize()))
    axes.axvline(0, color="black", linewidth=0.9)
    axes.xaxis.set_major_formatter(wording.brief)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0 + 0.1 * bool(title)), ncols=2, frameon=False)
    figure: Figure = axes.figure
    return figure
