"""Finding values on a grid whose coordinates carry rounding."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from ruinlab._arrays.layout import Array
from ruinlab._base.errors import InputError, Status, unknown
from ruinlab._interfaces.fields import is_sequence

Data = TypeVar("Data", xr.DataArray, xr.Dataset)
_CLOSE = 1e-12


@dataclass(frozen=True)
class Nearest:
    value: Any


def is_numeric(values: Array) -> bool:
    return values.dtype.kind in "fiu"


def slack(axis: Array, values: Any) -> Array:
    """How far a value may lie from a coordinate and still mean it. A linear axis can miss 0 by rounding too."""
    finite = axis[np.isfinite(axis)]
    through_zero = np.abs(finite).max() if len(finite) and finite.min() < 0 < finite.max() else 0.0
    return np.asarray(_CLOSE * np.abs(np.nan_to_num(values, posinf=0, neginf=0)) + 1e-15 * through_zero)


def _nearest(axis: Array, values: Array) -> Array:
    order = np.argsort(axis)
    right = order[np.minimum(np.searchsorted(axis[order], values), len(axis) - 1)]
    left = order[np.maximum(np.searchsorted(axis[order], values) - 1, 0)]
    with np.errstate(invalid="ignore"):
        return np.where(
            (axis[right] == values) | (np.abs(axis[right] - values) < np.abs(axis[left] - values)), right, left
        )


def positions(axis: Array, values: Array) -> Array:
    """Where each value lies on the axis; -1 where it does not."""
    if not (is_numeric(axis) and is_numeric(values)):
        known = {label: at for at, label in enumerate(axis.tolist())}
        return np.array([known.get(each, -1) for each in values.tolist()], dtype=int)
    found = _nearest(axis, values)
    with np.errstate(invalid="ignore"):
        return np.where((axis[found] == values) | (np.abs(axis[found] - values) <= slack(axis, values)), found, -1)


def axis_of(data: Data, name: str) -> tuple[str, Array]:
    """The dimension that a coordinate runs along, and its values."""
    choices = [
        *data.sizes,
        *(each for each, coord in data.coords.items() if coord.ndim == 1 and each not in data.sizes),
    ]
    if name not in choices:
        raise InputError(name, unknown("axis", name, choices))
    values = data[name].values
    return str(data[name].dims[0]), values if is_numeric(values) else values.astype(object)


def numeric_axis(data: Data, name: str) -> Array:
    dim, axis = axis_of(data, name)
    if dim != name or not is_numeric(axis):
        raise InputError(name, "is not a numeric dimension; choose an axis of the grid")
    return axis


def _number(name: str, value: Any) -> float:
    try:
        if not np.isnan(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise InputError(name, f"has numbers on its axis, and {value!r} is not one")


def _off_grid(name: str, axis: Array, value: Any) -> InputError:
    if not is_numeric(axis):
        return InputError(name, unknown("label", value, axis))
    sides = [
        side.max() if below else side.min()
        for below, side in ((True, axis[axis < value]), (False, axis[axis > value]))
        if len(side)
    ]
    neighbours = " and ".join(f"{each:.12g}" for each in sides)
    return InputError(
        name, f"{value:.12g} is not on the grid; its neighbours are {neighbours}. Take the nearest, or interpolate"
    )


def _indexer(name: str, axis: Array, wanted: Any, is_dimension: bool) -> Any:
    if isinstance(wanted, slice | Nearest) and not is_numeric(axis):
        raise InputError(name, "has labels, which have no range and no nearest")
    if isinstance(wanted, slice):
        low, high = (
            limit if each is None else _number(name, each)
            for each, limit in ((wanted.start, -np.inf), (wanted.stop, np.inf))
        )
        inside = np.flatnonzero((axis >= low - slack(axis, low)) & (axis <= high + slack(axis, high)))
        if not len(inside):
            raise InputError(
                name, f"has no value from {low:g} to {high:g}; it runs from {axis.min():g} to {axis.max():g}"
            )
        return slice(inside[0], inside[-1] + 1, wanted.step) if np.all(np.diff(inside) == 1) else inside[:: wanted.step]
    given = wanted.value if isinstance(wanted, Nearest) else wanted
    listed = list(given) if is_sequence(given) else [given]
    values = np.array([_number(name, each) for each in listed]) if is_numeric(axis) else np.array(listed, dtype=object)
    found = _nearest(axis, values) if isinstance(wanted, Nearest) else positions(axis, values)
    if (found < 0).any():
        raise _off_grid(name, axis, values[found.argmin()])
    if not is_dimension:  # a column of the scenarios, whose values may repeat
        return np.flatnonzero(np.isin(axis, axis[found]))
    return found if is_sequence(given) else int(found[0])


def select(data: Data, wanted: dict[str, Any]) -> Data:
    for name, value in wanted.items():
        dim, axis = axis_of(data, name)
        data = data.isel({dim: _indexer(name, axis, value, dim == name)})
    return data


def interpolate(data: Data, wanted: dict[str, Any]) -> Data:
    """Linear interpolation that reads only the two neighbours, and never reaches towards an infinite coordinate."""
    for name, given in wanted.items():
        values = np.array([_number(name, each) for each in (given if is_sequence(given) else [given])])
        around = _bracket(name, numeric_axis(data, name), values)
        blended: Any = (
            _blend(data, name, *around)
            if isinstance(data, xr.DataArray)
            else xr.Dataset({key: _blend(each, name, *around) for key, each in data.items()}, attrs=data.attrs)
        )
        data = blended.assign_coords({name: values}).isel({name: slice(None) if is_sequence(given) else 0})
    return data


def _bracket(name: str, axis: Array, values: Array) -> tuple[Array, Array, Array]:
    """The positions below and above each value, and how far it lies between them."""
    exact, finite = positions(axis, values), np.flatnonzero(np.isfinite(axis))
    order = finite[np.argsort(axis[finite])]
    after = np.searchsorted(axis[order], values)
    if (outside := (exact < 0) & ((after == 0) | (after == len(order)))).any():
        span = f"from {axis[order[0]]:g} to {axis[order[-1]]:g}" if len(order) else "nowhere"
        raise InputError(name, f"{values[outside][0]:g} is outside the finite grid, which runs {span}")
    low, high = (np.where(exact < 0, np.append(order, 0)[np.maximum(after + shift, 0)], exact) for shift in (-1, 0))
    with np.errstate(invalid="ignore", divide="ignore"):
        return low, high, np.where(exact < 0, (values - axis[low]) / (axis[high] - axis[low]), 0.0)


def _blend(array: xr.DataArray, dim: str, low: Array, high: Array, shares: Array) -> xr.DataArray:
    if dim not in array.dims:
        return array
    below, above = (array.isel({dim: each}).drop_vars(dim, errors="ignore") for each in (low, high))
    if "flag_meanings" in array.attrs:
        return below.where(below != Status.DONE, above)
    share = xr.DataArray(shares, dims=dim)
    return below.where(share == 0, below * (1 - share) + above * share).assign_attrs(array.attrs)
