"""One HTML file in which to explore a cube, with the data and BokehJS inside it."""

from __future__ import annotations

import base64
import html
import importlib.util
import json
import math
import re
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ruinlab._base.errors import InputError, RuinlabWarning, Status
from ruinlab.pipelines._queries import wording
from ruinlab.pipelines._queries.export import printable, replacing
from ruinlab.pipelines._queries.selection import is_numeric

MOST_CELLS = 2_000_000
_LONGEST_AXIS, _FEWEST_DRAWS = 20_000, 10
_PAGE = Path(__file__).with_name("page")


def _outputs(data: xr.Dataset) -> list[str]:
    companions = {f"{name}{suffix}" for name in data.data_vars for suffix in ("_status", "_error")}
    return [str(name) for name, each in data.data_vars.items() if name not in companions and each.dtype.kind in "fiub"]


def _thinned(data: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """Numeric axes in order, and the longest cut down evenly until the cells fit."""
    sizes = {dim: min(size, _LONGEST_AXIS) for dim, size in data.sizes.items()}
    while sum(math.prod(sizes[dim] for dim in data[name].dims) for name in _outputs(data)) > MOST_CELLS:
        longest = max(sizes, key=sizes.__getitem__)
        if sizes[longest] <= 3:
            raise InputError(
                "sel",
                f"a page holds {MOST_CELLS:,} cells, and this has too many axes to thin; fix some with --sel",
            )
        sizes[longest] = int(sizes[longest] * 0.9)
    picks = {}
    for dim, size in sizes.items():
        order = (
            np.argsort(data[dim].values, kind="stable") if is_numeric(data[dim].values) else np.arange(data.sizes[dim])
        )
        picks[dim] = order[np.linspace(0, len(order) - 1, size).round().astype(int)]
    cut = ", ".join(
        f"{dim} ({size:,} of {data.sizes[dim]:,} values)" for dim, size in sizes.items() if size < data.sizes[dim]
    )
    note = f"The cube is too large for a page, so these axes are thinned evenly: {cut}. "
    note += "Choose a part with --sel, or with .ruinlab.sel, to see all of it."
    changed = {dim: index for dim, index in picks.items() if not np.array_equal(index, np.arange(data.sizes[dim]))}
    return data.isel(changed), [note] * bool(cut)


def _packed(values: Any, dtype: str) -> str:
    with np.errstate(over="ignore"):
        return base64.b64encode(zlib.compress(np.asarray(values, dtype).tobytes(), 3)).decode()


def _axis(array: xr.DataArray) -> dict[str, Any]:
    values = array.values
    ordered = is_numeric(values) and array.name not in ("regime", "end_regime")
    return {
        "name": printable(array.name),
        "label": wording.label(array),
        "is_named": bool({"long_name", "units"} & array.attrs.keys()),
        # Rows of a list that have no names are draws, whose order means nothing.
        "is_sample": array.name in ("scenario", "sample")
        and values.dtype.kind in "iuf"
        and len(values) >= _FEWEST_DRAWS,
        "texts": [wording.coordinate(array.name, each) for each in values.tolist()],
        "numbers": [each if math.isfinite(each) else json.dumps(each) for each in values.tolist()] if ordered else None,
        "geometric": bool(ordered) and wording.is_geometric(values),
    }


def _output(data: xr.Dataset, name: str) -> tuple[dict[str, Any], list[str]]:
    """An output as the page holds it, and what to say of its missing cells."""
    array, dims = data[name], data[name].dims
    error = data.get(f"{name}_error", array.coords.get("error_estimate"))
    stored = data.get(f"{name}_status", xr.full_like(array, Status.DONE, dtype="u1"))
    status = np.nan_to_num(stored.transpose(*dims).values, nan=Status.DONE).astype("u1")
    # A value that was filtered out, or lost, has no status of its own.
    status = np.where((status == Status.DONE) & np.isnan(array.values), len(Status), status)
    counts, notes = np.bincount(status.ravel(), minlength=len(Status) + 1), []
    for code in (each for each in Status if each != Status.DONE and counts[each]):
        cause = stored.attrs.get(f"cause_{code.name.lower()}")
        notes.append(
            f"{name}: {counts[code]:,} of {status.size:,} cells are {code.name.lower()}"
            + f", such as: {cause}" * bool(cause)
        )
    notes += [str(array.attrs["out_of_date"])] if "out_of_date" in array.attrs else []
    told = (
        f"{key}: {array.attrs[key]}"
        for key in ("quantity", "solver", "earlier_solver", "fallback", "simulation", "truncation")
        if key in array.attrs
    )
    return {
        "name": name,
        "label": wording.label(array)
        + f" [{name}]" * (sum(wording.label(data[each]) == wording.label(array) for each in _outputs(data)) > 1),
        "dims": list(dims),
        "is_probability": bool(array.attrs.get("is_probability") or name == "ruin_probability"),
        "method": "; ".join([*told, *(f"ruinlab {each}" for each in [data.attrs.get("ruinlab_version")] if each)]),
        "values": _packed(array.values, "<f8"),
        "errors": None if error is None else _packed(error.broadcast_like(array).transpose(*dims).values, "<f4"),
        "status": _packed(status, "u1"),
    }, notes


def _as_toml(document: Any) -> str:
    import tomli_w

    try:
        return tomli_w.dumps(document) if document else "Not recorded: this is not a stored cube."
    except TypeError:
        return json.dumps(document, indent=2, ensure_ascii=False)


def _library() -> Iterator[str]:
    spec = importlib.util.find_spec("bokeh")
    if spec is None or spec.origin is None:
        raise InputError("", "a report needs bokeh; install it with pip")
    for name in ("bokeh", "bokeh-api"):
        yield (Path(spec.origin).parent / "server" / "static" / "js" / f"{name}.min.js").read_text("utf-8")


def write_report(data: xr.Dataset, path: Path) -> None:
    from matplotlib import colormaps, colors

    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(str(path), "a report is an HTML file; end its name with .html")
    if not _outputs(data) or 0 in data.sizes.values():
        raise InputError("sel", "there is no cell to show")
    data, thinned = _thinned(data)
    data, study = data.compute(), json.loads(data.attrs.get("study", "{}"))
    outputs, notes = zip(*(_output(data, name) for name in _outputs(data)), strict=True)
    saved = study.get("warnings", [])
    fixed = ", ".join(
        wording.setting(name, each.item())
        for name, each in data.coords.items()
        if not each.ndim and name != "error_estimate"
    )
    cube = {
        "title": printable(data.attrs.get("title") or "ruinlab results") + f" ({fixed})" * bool(fixed),
        "model": _as_toml(study.get("model")),
        "study": _as_toml(study),
        "warnings": [
            *thinned,
            *(wording.finding(str(each)) for each in (saved if isinstance(saved, list) else [saved])),
            *(each for part in notes for each in part),
        ],
        "statuses": [*(each.name.lower() for each in Status), "missing"],
        "palette": [colors.to_hex(each) for each in colormaps["viridis"](np.linspace(0, 1, 128))],
        "axes": {dim: _axis(data[dim]) for dim in data.sizes},
        "outputs": outputs,
    }
    parts = {
        "TITLE": html.escape(str(cube["title"])),
        "CUBE": json.dumps(cube, allow_nan=False).replace("<", r"\u003c"),
        "LIBRARY": "\n".join(_library()),
        "SCRIPT": "\n".join((_PAGE / f"{name}.js").read_text("utf-8") for name in ("slices", "drawing", "controls")),
    }
    page = re.sub("@([A-Z]+)@", lambda found: parts[found[1]], (_PAGE / "page.html").read_text("utf-8"))
    with replacing(path) as temporary:
        temporary.write_text(page, "utf-8")
    for note in thinned:
        warnings.warn(note, RuinlabWarning, stacklevel=3)
