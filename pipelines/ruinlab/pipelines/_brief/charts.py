"""The brief's pictures. They are small, so that their text stays readable on a phone."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from ruinlab.pipelines._brief.sections import Chart
from ruinlab.pipelines._queries import wording
from ruinlab.pipelines._queries.plotting import literal

BLUE, ORANGE, GREY = "#0b63a8", "#c8551b", "#55606e"
_STYLE: Any = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.3,
    "legend.frameon": False,
    "legend.fontsize": 9,
    # The browser sets the letters, and so has those of any script.
    "svg.fonttype": "none",
    "svg.hashsalt": "ruinlab",
}


@contextmanager
def drawing(across: str, up: str) -> Iterator[Any]:
    """Axes in the brief's style. Make them a `chart` before leaving."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        axes = Figure(figsize=(4.5, 3.1), layout="constrained").add_subplot()
        axes.set(xlabel=literal(across), ylabel=literal(up))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(wording.brief)
        yield axes


def mark(axes: Any, x: float, y: float, label: str, marker: str = "o", colour: str = ORANGE, size: float = 7) -> None:
    axes.plot([x], [y], marker, color=colour, markersize=size, label=label, zorder=5, clip_on=False)


def chart(axes: Any, caption: str) -> Chart:
    if axes.get_legend_handles_labels()[0]:
        axes.figure.legend(loc="outside upper center", ncols=2)
    drawn = io.BytesIO()
    axes.figure.savefig(drawn, format="svg", metadata={"Date": None, "Creator": None, "Type": None, "Format": None})
    return Chart("data:image/svg+xml;base64," + base64.b64encode(drawn.getvalue()).decode(), caption)
