"""`ruinlab query`, and the selection that `ruinlab plot` and `ruinlab report` share."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from ruinlab._base.errors import InputError, RuinlabError, Status, unknown
from ruinlab.pipelines._cli.evaluate import split_pair
from ruinlab.pipelines._cube.format import ERROR, STATUS
from ruinlab.pipelines._cube.location import Location
from ruinlab.pipelines._cube.store import damaged_error
from ruinlab.pipelines._queries.analysis import on_edge
from ruinlab.pipelines._queries.conditions import Where
from ruinlab.pipelines._queries.export import choose_format, export, row_blocks, write_rows
from ruinlab.pipelines._queries.selection import Nearest, axis_of, interpolate, is_numeric, select
from ruinlab.pipelines._running.opening import open_cube


def wanted(data: xr.Dataset, pairs: list[str]) -> dict[str, Any]:
    values_of: dict[str, Any] = {}
    for name, text in map(split_pair, pairs):
        axis = axis_of(data, name)[1]
        if name in values_of:
            raise InputError(name, "is selected twice; list its values as a,b")
        if not is_numeric(axis):
            values_of[name] = text if text in axis.tolist() or "," not in text else text.split(",")
        elif text.count(":") == 1:
            values_of[name] = slice(*(each or None for each in text.split(":")))
        else:
            values = text.lstrip("~").split(",") if "," in text else text.lstrip("~")
            values_of[name] = Nearest(values) if text.startswith("~") else values
    return values_of


@contextmanager
def selected(
    cube: str, names: list[str], sel: list[str], interp: list[str], also: Sequence[str] = ()
) -> Iterator[xr.Dataset]:
    """Outputs with their status and error, and the variables `also`. Missing cells are reported at the end."""
    data = open_cube(cube)
    for name in (each for each in names if each not in data.data_vars):
        raise InputError(
            "OUTPUT", unknown("output", name, (each for each in data.data_vars if f"{each}{STATUS}" in data))
        )
    shown = [name + suffix for name in names for suffix in ("", STATUS, ERROR)]
    data = data[[each for each in dict.fromkeys([*shown, *also]) if each in data.data_vars]]
    data = select(data, wanted(data, sel))
    data = interpolate(data, wanted(data, interp))
    with _noticing_damage():
        with Location.of(cube).reporting("read"):
            yield data
        for name in (each for each in names if each + STATUS in data):
            _report_missing(data[name], data[name + STATUS], f" of {name}" * (len(names) > 1))


def _report_missing(values: xr.DataArray, status: xr.DataArray, which: str) -> None:
    counts = xr.Dataset({"missing": status != Status.DONE, "lost": (status == Status.DONE) & values.isnull()})
    missing, lost = map(int, counts.sum().compute().values())
    if lost:
        print(f"warning: {damaged_error(f'{lost:,} values{which} said to be done are gone')}", file=sys.stderr)
    if missing:
        cells = f"{missing:,} of the {status.size:,} cells{which} selected"
        print(f"warning: {cells} are pending or failed; see `ruinlab info`", file=sys.stderr)


@contextmanager
def _noticing_damage() -> Iterator[None]:
    try:
        yield
    except (ValueError, RuntimeError) as error:
        if isinstance(error, RuinlabError) or not any(word in str(error).lower() for word in ("checksum", "blosc")):
            raise
        raise damaged_error(error) from None


def report(cube: str, sel: list[str], path: Path) -> None:
    data = open_cube(cube)
    with _noticing_damage(), Location.of(cube).reporting("read"):
        select(data, wanted(data, sel)).ruinlab.report(path)


def _numbers(option: str, text: str) -> list[float]:
    try:
        return [float(each) for each in text.split(",")]
    except ValueError:
        raise InputError(option, f"{text!r} is not a number") from None


def _along(data: xr.Dataset, name: str, option: str, value: Any, where: str | None) -> xr.Dataset:
    if option == "least":
        if where is None:
            raise InputError("--least", 'needs a condition, such as --where "psi<=0.005"')
        return xr.Dataset({value: data.ruinlab.least(value, where)})
    output = data[name] if where is None else data[name].where(Where(where).mask(data))
    if option in ("min", "max"):
        best: xr.Dataset = output.ruinlab.best(*(each for listed in value for each in listed.split(",")), goal=option)
        best = best.compute()
        for dim in (each for each in map(str, output.dims) if each in best.data_vars):
            if count := int(on_edge(best, output, dim).sum()):
                where = "the best point is" if best[dim].size == 1 else f"{count:,} best points are"
                print(
                    f"warning: {where} on the edge of the grid of {dim}; a better one may lie beyond", file=sys.stderr
                )
        return best
    if option == "sensitivity":
        return xr.Dataset({(slope := output.ruinlab.sensitivity(value)).name: slope})
    axis, numbers = split_pair(value)
    if option == "cross":
        return xr.Dataset({axis: output.ruinlab.crossing(axis, *_numbers("--cross", numbers)[:1])})
    return xr.Dataset({name: output.ruinlab.quantiles(axis, _numbers("--quantiles", numbers))})


def _along_each(data: xr.Dataset, names: list[str], option: str, value: Any, where: str | None) -> xr.Dataset:
    """What several outputs would call alike, such as the axis at a crossing, is named after each."""
    if len(names) == 1 or option == "least":
        return _along(data, names[0], option, value, where)
    parts = ((name, _along(data, name, option, value, where)) for name in names)
    found = {
        key if name in str(key) else f"{name}_{key}": each.drop_vars("error_estimate", errors="ignore")
        for name, part in parts
        for key, each in part.data_vars.items()
    }
    return xr.Dataset(found)


def query(
    cube: str,
    outputs: list[str],
    sel: list[str],
    interp: list[str],
    where: str | None,
    along: dict[str, Any],
    form: str | None,
    path: Path | None,
) -> None:
    form = choose_format(form, path)
    if len(along) > 1:
        raise InputError(" and ".join(f"--{each}" for each in along), "cannot be combined; ask one at a time")
    condition = None if where is None else Where(where)
    names = list(dict.fromkeys(each for listed in outputs for each in listed.split(",")))
    with selected(cube, names, sel, interp, condition.names if condition else ()) as data:
        mask = condition.mask(data) if condition and not along else None
        result = data[[each for each in data.data_vars if each not in {name + STATUS for name in names}]]
        for option, value in along.items():
            result = _along_each(data, names, option, value, where).assign_attrs(data.attrs)
        if path is None:
            write_rows(row_blocks(result, mask), form, sys.stdout)
        else:
            export(result, path, form, mask)
