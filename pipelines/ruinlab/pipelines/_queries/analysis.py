"""Questions along an axis: crossings, best points and sensitivities. All stay lazy on a lazy cube."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ruinlab._arrays.layout import Array
from ruinlab._base.errors import InputError
from ruinlab.pipelines._queries.selection import axis_of, numeric_axis


def _along(
    function: Callable[..., Array], dims: Sequence[str], *arrays: xr.DataArray, dtype: type = float
) -> xr.DataArray:
    whole = [
        each.chunk({dim: -1 if dim in dims else "auto" for dim in each.dims}) if each.chunks else each
        for each in arrays
    ]
    result: xr.DataArray = xr.apply_ufunc(
        function,
        *whole,
        input_core_dims=[list(dims)] * len(whole),
        dask="parallelized",
        output_dtypes=[dtype],
        keep_attrs=False,
    )
    return result


def _increasing(array: xr.DataArray, dim: str, finite: bool) -> tuple[xr.DataArray, Array]:
    axis = numeric_axis(array, dim)
    order = np.argsort(axis)
    order = order[np.isfinite(axis[order])] if finite else order
    if finite and len(order) < 2:
        raise InputError(dim, "needs at least two finite values for this")
    return (array if np.array_equal(order, np.arange(len(axis))) else array.isel({dim: order})), axis[order].astype(
        float
    )


def _pick(values: Array, index: Array) -> Array:
    return np.take_along_axis(values, index[..., None], -1)[..., 0]


def crossing(array: xr.DataArray, dim: str, level: float) -> xr.DataArray:
    array, axis = _increasing(array, dim, finite=True)
    logarithmic = level > 0 and (array.attrs.get("is_probability") or array.name == "ruin_probability")

    def first_crossing(values: Array) -> Array:
        with np.errstate(all="ignore"):
            sides = np.sign(values - level)
            crosses = sides[..., :-1] * sides[..., 1:] <= 0
            at = crosses.argmax(axis=-1)
            before, after = _pick(values, at), _pick(values, at + 1)
            share = (level - before) / (after - before)
            if logarithmic:
                share = np.where((before > 0) & (after > 0), np.log(level / before) / np.log(after / before), share)
            found = axis[at] + np.where(before == level, 0, np.where(np.isinf(before), 1, share)) * (
                axis[at + 1] - axis[at]
            )
        return np.where(crosses.any(axis=-1), found, np.nan)

    return (
        _along(first_crossing, [dim], array)
        .rename(dim)
        .assign_attrs(long_name=f"{dim} where {array.name} crosses {level:g}")
    )


def least(met: xr.DataArray, known: xr.DataArray, dim: str) -> xr.DataArray:
    met, axis = _increasing(met, dim, finite=False)

    def first(holds: Array, there: Array) -> Array:
        at = holds.argmax(axis=-1)
        # If the value just before is missing, the answer may lie there.
        return np.where(holds.any(axis=-1) & ((at == 0) | _pick(there, np.maximum(at - 1, 0))), axis[at], np.nan)

    return _along(first, [dim], met, _increasing(known.broadcast_like(met), dim, finite=False)[0]).rename(dim)


def best(array: xr.DataArray, dims: Sequence[str], largest: bool) -> xr.Dataset:
    dims = list(dict.fromkeys(axis_of(array, each)[0] for each in dims))
    shape = [array.sizes[dim] for dim in dims]

    def position(values: Array) -> Array:
        flat = values.reshape((*values.shape[: -len(dims)], -1)) * (-1 if largest else 1)
        ranks = np.where(np.isnan(flat), np.inf, np.minimum(flat, np.finfo(float).max))
        return np.where(np.isnan(flat).all(axis=-1), -1, ranks.argmin(axis=-1))

    found = _along(position, dims, array, dtype=int)
    result = {array.name or "value": (array.max if largest else array.min)(dims, keep_attrs=True)}
    for name in [
        *dims,
        *(
            str(each)
            for each, coord in array.coords.items()
            if coord.ndim == 1 and each not in dims and coord.dims[0] in dims and each != "error_estimate"
        ),
    ]:
        dim, axis = axis_of(array, name)

        def label(index: Array, axis: Array = axis, at: int = dims.index(dim)) -> Any:
            labels = np.append(axis, np.nan)
            return np.asarray(
                labels[np.where(index < 0, -1, np.unravel_index(np.maximum(index, 0), shape)[at])], labels.dtype
            )

        result[name] = _along(label, [], found, dtype=object if axis.dtype == object else float)
    return xr.Dataset(result)


def quantiles(array: xr.DataArray, name: str, probabilities: Sequence[float]) -> xr.DataArray:
    dim = axis_of(array, name)[0]
    if not all(0 <= each <= 1 for each in probabilities):
        raise InputError("quantiles", "the probabilities must lie between 0 and 1")
    # Values that occurred, not interpolations, since a required capital may be infinite.
    return (array.chunk({dim: -1}) if array.chunks else array).quantile(list(probabilities), dim, method="inverted_cdf")


def sensitivity(array: xr.DataArray, dim: str) -> xr.DataArray:
    array, axis = _increasing(array, dim, finite=True)

    def slope(values: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.asarray(np.gradient(values, axis, axis=-1, edge_order=2 if len(axis) > 2 else 1))

    whole = array.chunk({dim: -1}) if array.chunks else array
    result: xr.DataArray = xr.apply_ufunc(
        slope,
        whole,
        input_core_dims=[[dim]],
        output_core_dims=[[dim]],
        dask="parallelized",
        output_dtypes=[float],
        keep_attrs=False,
    )
    return result.transpose(*array.dims).drop_vars("error_estimate", errors="ignore").rename(f"d_{array.name}_d_{dim}")
