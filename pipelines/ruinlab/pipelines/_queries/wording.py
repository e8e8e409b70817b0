"""Names, labels and amounts as a reader wants them."""

from __future__ import annotations

import itertools
import re
from typing import Any

import numpy as np
import xarray as xr

from ruinlab.pipelines._queries.export import printable

_MEANINGS = {
    "u": "initial surplus",
    "t": "time horizon",
    "delta": "force of discount",
    "y": "deficit",
    "b": "upper level",
}
_ADVICE = re.compile(r"\w= |\w=True|\(--|^See the picture|^Leave out regimes|^compare other|^try a lower")


def label(array: xr.DataArray) -> str:
    """From the attributes `long_name` and `units`, which a study's `[labels]` set."""
    name = str(array.name or "value")
    text = array.attrs.get("long_name") or (
        f"{_MEANINGS[name]} ({name})" if name in _MEANINGS else name.replace("_", " ")
    )
    return printable(f"{text} ({array.attrs['units']})" if array.attrs.get("units") else text)


def amount(value: float) -> str:
    """1,200,000 and 0.005, and a power of ten only for the very large and small."""
    if value and not 1e-5 <= abs(value) < 1e15:
        return f"{value:.6g}"
    return (
        f"{value:,.0f}"
        if abs(value) >= 1e6
        else np.format_float_positional(value, 6, fractional=False, trim="-")
        if abs(value) < 1
        else f"{value:,.6g}"
    )


def brief(value: float, _: Any = None) -> str:
    """For a tick: 1.2m, 400k."""
    unit, letter = next(
        (
            (unit, letter)
            for least, unit, letter in ((1e9, 1e9, "bn"), (1e6, 1e6, "m"), (1e4, 1e3, "k"))
            if least <= abs(value) < 1e15
        ),
        (1, ""),
    )
    return amount(value / unit) + letter


def coordinate(name: Any, value: Any) -> str:
    if not isinstance(value, float):
        return printable(value)
    return ("no time limit" if str(name).split("_")[-1] == "t" else "unlimited") if value == np.inf else amount(value)


def setting(name: Any, value: Any) -> str:
    text = coordinate(name, value)
    return text if text == "no time limit" and isinstance(value, float) else f"{printable(name)} = {text}"


def is_geometric(values: Any) -> bool:
    """Whether increasing values are spread more evenly on a log scale."""
    if len(values) < 3 or not np.isfinite(values).all() or values.min() <= 0 or values.max() < 20 * values.min():
        return False
    return bool(
        np.std(np.diff(np.log(values))) / np.log(values[-1] / values[0]) < np.std(np.diff(values)) / np.ptp(values)
    )


def finding(warning: str) -> str:
    """What a fit's warning found, as sentences, without its advice on options for whoever runs the fit."""
    clauses = re.split(r"(?<=[.;]) ", warning)
    kept = [clauses[0], *itertools.takewhile(lambda each: not _ADVICE.search(each), clauses[1:])]
    text = " ".join(kept).rstrip(".;")
    return printable(text[:1].upper() + text[1:] + ".")
