"""Pictures of one output: curves, heat maps with contours, and facets."""

from __future__ import annotations

import itertools
import math
import textwrap
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ruinlab._base.errors import InputError, unknown
from ruinlab.pipelines._queries import wording
from ruinlab.pipelines._queries.export import printable, replacing
from ruinlab.pipelines._queries.selection import axis_of, is_numeric

_KINDS = ("auto", "curves", "map")
_MOST_CURVES, _MOST_PANELS, _MOST_POINTS = 10, 16, 1200
_DECADES, _LETTERS_AN_INCH = 12, 10
_STYLES, _MARKERS = ("-", "--", "-.", ":"), "os^Dv"


def literal(text: Any) -> str:
    """Text that matplotlib draws as it is, not as mathematics."""
    return printable(text).replace("$", r"\$")


def _label(array: xr.DataArray) -> str:
    return literal(wording.label(array))


def _setting(name: Any, value: Any) -> str:
    return literal(wording.setting(name, value))


def _write_amounts(axis: Any) -> None:
    """Ticks that need no factor or offset in the corner. A log scale of small values keeps its powers of ten."""
    low, high = axis.get_view_interval()
    if axis.get_scale() == "linear" and high - low > 1e-4 * max(abs(low), abs(high)):
        axis.set_major_formatter(wording.brief)
    elif axis.get_scale() == "log" and low >= 1e-4:
        axis.set_major_formatter(wording.brief)
        axis.set_minor_formatter(wording.brief if high < 8 * low else NullFormatter())


def _is_continuous(array: xr.DataArray, dim: str) -> bool:
    values = array[dim].values
    return (
        is_numeric(values)
        and np.isfinite(values).sum() > 1
        and dim not in ("regime", "end_regime", "scenario", "sample", "layer")
    )


def _roles(array: xr.DataArray, x: str | None, kind: str) -> tuple[str, str | None, list[str], bool]:
    """The dimension across, the one of the curves or up the map, those of the facets, and whether it is a map."""
    if kind not in _KINDS:
        raise InputError("kind", unknown("kind", kind, _KINDS))
    dims = sorted(map(str, array.dims), key=lambda dim: (not _is_continuous(array, dim), -array.sizes[dim]))
    if not dims:
        raise InputError("sel", "one number is left, and there is nothing to plot; select less")
    across = axis_of(array, x)[0] if x else dims[0]
    second, *facets = [dim for dim in dims if dim != across] or [""]
    can_map = bool(second) and _is_continuous(array, across) and _is_continuous(array, second)
    if kind == "map" and not can_map:
        raise InputError("kind", "a map needs two numeric axes; select less, or draw curves")
    if (panels := math.prod(array.sizes[dim] for dim in facets)) > _MOST_PANELS:
        raise InputError(
            "sel", f"{panels} panels are too many (the limit is {_MOST_PANELS}); select values of {', '.join(facets)}"
        )
    return (
        across,
        second or None,
        facets,
        kind == "map" or (kind == "auto" and can_map and array.sizes[second] > _MOST_CURVES),
    )


def _drawable(array: xr.DataArray, dim: str, most: int) -> xr.DataArray:
    """The finite coordinates in order, thinned to what a picture can show."""
    order = np.arange(array.sizes[dim])
    if _is_continuous(array, dim):
        order = np.argsort(array[dim].values)
        order = order[np.isfinite(array[dim].values[order])]
    return array.isel({dim: order[np.unique(np.linspace(0, len(order) - 1, most).round().astype(int))]})


def _suits_log(array: xr.DataArray, positive: Any) -> bool:
    """A probability that falls through more than a decade. A distribution function is read near 1."""
    quantity = str(array.attrs.get("quantity", array.name))
    is_probability = array.attrs.get("is_probability") or quantity == "ruin_probability"
    return bool(is_probability and not quantity.endswith("_cdf") and positive.max() > 10 * positive.min())


def draw(array: xr.DataArray, x: str | None, kind: str, log: bool | None, title: str, ax: Any = None) -> Figure:
    """Curves get a band from the coordinate `error_estimate`. `ax` is the axes to draw a single panel in."""
    array = array.squeeze() if array.size > 1 else array
    is_fan = "surplus_quantile" in (array.name, array.attrs.get("quantity")) and {"t", "probability"} <= set(array.dims)
    x, kind = (x or "t", kind.replace("auto", "curves")) if is_fan else (x, kind)
    across, second, facets, as_map = _roles(array, x, kind)
    array = _drawable(array, across, _MOST_POINTS if _is_continuous(array, across) else 20_000)
    if second and (as_map or array.sizes[second] > 2 * _MOST_CURVES):
        array = _drawable(array, second, _MOST_POINTS if as_map else _MOST_CURVES)
    array = array.compute()
    array = array.where(np.isfinite(array))
    positive = array.values[array.values > 0]
    log = len(positive) > 0 and (_suits_log(array, positive) if log is None else log)
    if array.isnull().all():
        raise InputError(str(array.name), "has no finished, finite cell in this selection; see `ruinlab info`")
    low, high = (
        (max(positive.min(), positive.max() * 10.0**-_DECADES), positive.max())
        if log
        else (float(array.min()), float(array.max()))
    )
    scale = (LogNorm if log else Normalize)(low, high if high > low else low + abs(low) * 0.1 + 1e-300)
    cases = list(itertools.product(*(range(array.sizes[dim]) for dim in facets)))
    columns = (
        array.sizes[facets[-1]]
        if len(facets) > 1
        else len(cases)
        if len(cases) < 4
        else math.ceil(math.sqrt(len(cases)))
    )
    rows = -(-len(cases) // columns)
    if ax is not None and len(cases) > 1:
        raise InputError("ax", f"holds one panel, and this needs {len(cases)}; select values of {', '.join(facets)}")
    figure: Figure = ax.figure if ax else Figure(figsize=(3 + 3.8 * columns, 1.4 + 3.1 * rows), layout="constrained")
    panels = [ax or figure.add_subplot(rows, columns, at + 1) for at in range(len(cases))]
    for at, (axes, case) in enumerate(zip(panels, cases, strict=True)):
        part = array.isel(dict(zip(facets, case, strict=True)))
        drawn = (
            _map(axes, part, across, str(second), scale) if as_map else _curves(axes, part, x or across, second, scale)
        )
        if is_fan and second == "probability" and not as_map:
            _fan(axes, drawn)
        axes.set_title(", ".join(_setting(dim, part[dim].item()) for dim in facets), fontsize="medium")
        axes.set_xlabel(_label(array[x or across]) if at + columns >= len(cases) else "")
        axes.set_ylabel(_label(array[second] if as_map else array) if at % columns == 0 else "")
        if _is_continuous(array, across) and wording.is_geometric(array[across].values):
            axes.set_xscale("log")
        for axis in [axes.yaxis, *[axes.xaxis] * is_numeric(array[x or across].values)]:
            _write_amounts(axis)
    if as_map:
        bar = figure.colorbar(
            drawn, ax=panels, label=_label(array), extend="min" if log and low > positive.min() else "neither"
        )
        _write_amounts(bar.ax.yaxis)
    elif second:
        texts = [_setting(second, each) for each in array[second].values.tolist()]
        heading = _label(array[second]) if "long_name" in array[second].attrs else None
        (ax or figure).legend(drawn, texts, title=heading, loc="best" if ax else "outside right center")
    fixed = ", ".join(
        _setting(name, coord.item())
        for name, coord in array.coords.items()
        if coord.ndim == 0 and name != "error_estimate"
    )
    (ax.set_title if ax else figure.suptitle)(_wrapped([literal(title), fixed], ax or figure))
    return figure


def _wrapped(lines: list[str], place: Any) -> str:
    """Broken to the width of a figure or of one panel, but not at an equals sign."""
    letters = int(_LETTERS_AN_INCH * place.bbox.width / place.figure.dpi)
    parts = (part for line in lines for part in textwrap.wrap(line.replace(" = ", "\0=\0"), max(letters, 20)))
    return "\n".join(parts).replace("\0", " ")


def _curves(axes: Any, part: xr.DataArray, across: str, second: str | None, scale: Normalize) -> Any:
    places, dim = part[across].values, str(part[across].dims[0])
    values = part.transpose(dim, ...).values.reshape(len(places), -1)
    if second and _is_continuous(part, second):
        axes.set_prop_cycle(color=mpl.colormaps["viridis"](np.linspace(0, 0.88, values.shape[1])))
    style = ("o-" if len(places) <= 12 else "-") if _is_continuous(part, dim) else "o"
    lines = axes.plot(places if is_numeric(places) else np.arange(len(places)), values, style, markersize=4)
    errors = part.coords.get("error_estimate", xr.DataArray(0.0)).broadcast_like(part).transpose(dim, ...)
    for at, (line, error) in enumerate(zip(lines, errors.values.reshape(values.shape).T, strict=True)):
        line.set(linestyle=_STYLES[at % 4] if "-" in style else "", marker=_MARKERS[at % 5] if "o" in style else "")
        if (error > 1e-4 * np.abs(values[:, at])).any():
            # A log scale would drop the corners at or below 0, and join the others across the picture.
            least = (scale.vmin or 0) / 1e3 if isinstance(scale, LogNorm) else -np.inf
            band = (np.maximum(values[:, at] + side * error, least) for side in (-1, 1))
            axes.fill_between(line.get_xdata(), *band, color=line.get_color(), alpha=0.2, linewidth=0)
    if not is_numeric(places):
        shown = np.arange(0, len(places), -(-len(places) // 25))
        axes.set_xticks(shown, [literal(each) for each in places[shown]], rotation=30, ha="right")
    low, high = scale.inverse(np.array([-0.04, 1.04]))
    axes.set_yscale(**({"value": "log", "nonpositive": "mask"} if isinstance(scale, LogNorm) else {"value": "linear"}))
    axes.set_ylim(low, high)
    axes.grid(alpha=0.3)
    return lines


def _fan(axes: Any, lines: Any) -> None:
    """Shades between the quantiles, darker towards the middle."""
    lines = sorted(lines, key=lambda each: np.nansum(each.get_ydata()))
    for low, high in zip(lines[: len(lines) // 2], lines[::-1], strict=False):
        axes.fill_between(low.get_xdata(), low.get_ydata(), high.get_ydata(), color="#0b63a8", alpha=0.15, linewidth=0)


def _map(axes: Any, part: xr.DataArray, across: str, up: str, scale: Normalize) -> Any:
    places, values = (part[across].values, part[up].values), part.transpose(up, across).values
    values = np.maximum(values, scale.vmin / 10) if isinstance(scale, LogNorm) and scale.vmin else values
    mesh = axes.pcolormesh(*places, values, norm=scale, shading="nearest", rasterized=True)
    low, high = scale.inverse(np.array([0.0, 1.0]))
    locator = LogLocator(numticks=8) if isinstance(scale, LogNorm) and high > 300 * low else MaxNLocator(7)
    levels = [
        each
        for each in locator.tick_values(low, high)
        if (values < each).any() and (values > each).any() and each >= low
    ]
    if levels:
        axes.clabel(
            axes.contour(*places, values, levels, colors="white", linewidths=0.8), fmt=wording.brief, fontsize="small"
        )
    if wording.is_geometric(places[1]):
        axes.set_yscale("log")
    axes.set(xlim=places[0][[0, -1]], ylim=places[1][[0, -1]])
    return mesh


def save(figure: Figure, path: Path) -> None:
    formats = figure.canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise InputError(str(path), unknown("picture format", path.suffix[1:], formats))
    # Publishers ask for TrueType fonts.
    with replacing(path) as temporary, mpl.rc_context({"pdf.fonttype": 42}):
        figure.savefig(temporary, dpi=130 if path.suffix.lower() == ".png" else 300, format=path.suffix[1:].lower())
