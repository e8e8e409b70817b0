"""Questions along an axis: crossings, best points and sensitivities. All stay lazy on a lazy cube.

Each is a cell-by-cell step and then a reduction, so no more than a few chunks are held, however long the axis.
"""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr

from ruinlab._arrays.layout import Array, fill_budget
from ruinlab._base.errors import InputError, RuinlabWarning
from ruinlab.pipelines._queries.selection import axis_of, is_numeric, numeric_axis

_CELLS_AT_ONCE = 2**23
_COARSE = 0.25


def _cellwise(function: Callable[..., Any], *arrays: Any, dtype: type = float) -> xr.DataArray:
    def quietly(*blocks: Array) -> Any:
        with np.errstate(all="ignore"):
            return function(*blocks)

    result: xr.DataArray = xr.apply_ufunc(
        quietly, *arrays, dask="parallelized", output_dtypes=[dtype], keep_attrs=False
    )
    return result


def _ranked(rank: Array, payload: Any) -> Array:
    """Complex numbers sort by their real part, so the least of these carries the payload of the least rank."""
    pairs = np.empty(np.broadcast_shapes(np.shape(rank), np.shape(payload)), dtype=complex)
    pairs.real, pairs.imag = rank, payload
    return pairs


def _first(pairs: xr.DataArray, dims: Sequence[str]) -> xr.DataArray:
    """The payload of the least rank; NaN where that payload is -inf, which stands for none."""
    payload = pairs.min(list(dims), skipna=False).imag
    return payload.where(payload > -np.inf)


def _increasing(array: xr.DataArray, dim: str, finite: bool) -> tuple[xr.DataArray, Array]:
    axis = numeric_axis(array, dim)
    order = np.argsort(axis)
    order = order[np.isfinite(axis[order])] if finite else order
    if finite and len(order) < 2:
        raise InputError(dim, "needs at least two finite values for this")
    array = array.drop_vars("error_estimate", errors="ignore")
    return (array if np.array_equal(order, np.arange(len(axis))) else array.isel({dim: order})), axis[order].astype(
        float
    )


def _taken(array: xr.DataArray, dim: str, index: Any) -> xr.DataArray:
    return array.drop_vars([name for name, coord in array.coords.items() if dim in coord.dims]).isel({dim: index})


def crossing(array: xr.DataArray, dim: str, level: float) -> xr.DataArray:
    array, axis = _increasing(array, dim, finite=True)
    logarithmic = level > 0 and (array.attrs.get("is_probability") or array.name == "ruin_probability")

    def between(before: Array, after: Array, left: Array, right: Array) -> Array:
        share = (level - before) / (after - before)
        if logarithmic:
            share = np.where((before > 0) & (after > 0), np.log(level / before) / np.log(after / before), share)
        found = left + np.where(before == level, 0, np.where(np.isinf(before), 1, share)) * (right - left)
        crosses = (np.sign(before - level) * np.sign(after - level) <= 0) | (before == level)
        # The curve may cross where a cell is missing, so a later crossing need not be the first.
        ends = crosses | (np.isnan(after) & ~np.isnan(before))
        return _ranked(np.where(ends, left, np.inf), np.where(crosses, found, -np.inf))

    sides = slice(-1), slice(1, None)
    pairs = _cellwise(
        between,
        *(_taken(array, dim, each) for each in sides),
        *(xr.DataArray(axis[each], dims=dim) for each in sides),
        dtype=complex,
    )
    return _first(pairs, [dim]).rename(dim).assign_attrs(long_name=f"{dim} where {array.name} crosses {level:g}")


def least(met: xr.DataArray, known: xr.DataArray, dim: str) -> xr.DataArray:
    known = _increasing(known.broadcast_like(met), dim, finite=False)[0]
    met, axis = _increasing(met, dim, finite=False)

    def candidate(holds: Array, there: Array, at: Array) -> Array:
        # If the value just before is missing, the answer may lie there.
        return _ranked(np.where(holds, at, np.inf), np.where(holds & there, axis[at], -np.inf))

    at = np.arange(len(axis))
    before = _taken(known, dim, np.maximum(at - 1, 0))
    return _first(
        _cellwise(candidate, _taken(met, dim, slice(None)), before, xr.DataArray(at, dims=dim), dtype=complex), [dim]
    ).rename(dim)


def best(array: xr.DataArray, dims: Sequence[str], largest: bool) -> xr.Dataset:
    dims = list(dict.fromkeys(axis_of(array, each)[0] for each in dims))
    shape, sign, huge = [array.sizes[dim] for dim in dims], -1 if largest else 1, np.finfo(float).max

    def ranked(values: Array, *index: Array) -> Array:
        position = sum(at * math.prod(shape[k + 1 :]) for k, at in enumerate(index))
        missing = np.isnan(values)
        return _ranked(np.where(missing, np.inf, np.minimum(sign * values, huge)), np.where(missing, -1, position))

    indices = (xr.DataArray(np.arange(size), dims=dim) for dim, size in zip(dims, shape, strict=True))
    plain = array.drop_vars("error_estimate", errors="ignore")
    pair = _cellwise(ranked, plain, *indices, dtype=complex).min(dims, skipna=False)
    value = (sign * pair.real.where(pair.real < huge, np.inf)).where(pair.imag >= 0)
    result = {array.name or "value": value.assign_attrs(array.attrs)}
    beside = (str(name) for name, coord in plain.coords.items() if coord.ndim == 1 and coord.dims[0] in dims)
    for name in dict.fromkeys([*dims, *beside]):
        dim, axis = axis_of(array, name)

        def label(position: Array, axis: Array = axis, at: int = dims.index(dim)) -> Any:
            labels, index = np.append(axis, np.nan), np.unravel_index(np.maximum(position, 0).astype(int), shape)[at]
            return np.asarray(labels[np.where(position < 0, -1, index)], labels.dtype)

        result[name] = _cellwise(label, pair.imag, dtype=object if axis.dtype == object else float)
    return xr.Dataset(result)


def on_edge(found: xr.Dataset, array: xr.DataArray, dim: str) -> xr.DataArray:
    """Where a best point is the least or the greatest value of a numeric axis."""
    axis = array[dim].values
    if not is_numeric(axis) or dim in ("regime", "end_regime", "scenario", "sample") or len(axis) < 2:
        return xr.DataArray(False)
    return found[dim].isin([axis.min(), axis.max()])


def quantiles(array: xr.DataArray, name: str, probabilities: Sequence[float]) -> xr.DataArray:
    dim = axis_of(array, name)[0]
    if not all(0 <= each <= 1 for each in probabilities):
        raise InputError("quantiles", "the probabilities must lie between 0 and 1")

    def of(part: xr.DataArray) -> xr.DataArray:
        # Values that occurred, not interpolations, since a required capital may be infinite.
        return part.quantile(list(probabilities), dim, method="inverted_cdf")

    if not array.chunks or array.size <= _CELLS_AT_ONCE:
        return of(array.chunk({dim: -1}) if array.chunks else array)
    # Each block reads its own slice. Sharing the reads would hold every chunk until its last block is done.
    others = [each for each in array.dims if each != dim]
    steps = fill_budget([array.sizes[each] for each in others], _CELLS_AT_ONCE / array.sizes[dim])
    template = of(array.chunk({dim: -1}))
    lazy = dask.array.empty(template.shape, chunks=(-1, *steps))

    def block(block_info: Any = None) -> Array:
        spans = (slice(*each) for each in block_info[None]["array-location"][1:])
        part = array.isel(dict(zip(others, spans, strict=True))).copy(deep=False)
        return of(part.copy(data=part.data.map_blocks(np.copy).compute(scheduler="synchronous"))).values

    return template.copy(data=dask.array.map_blocks(block, chunks=lazy.chunks, dtype=float, meta=np.empty(0)))


def _slope_weights(axis: Array, stencil: Array, used: Array) -> Array:
    """[point, k]: the derivative at each point of the polynomial through the `used` nodes of its `stencil`."""
    nodes, weights, others = axis[stencil] - axis[:, None], np.zeros(stencil.shape), range(stencil.shape[1])
    with np.errstate(all="ignore"):
        for j, k in itertools.permutations(others, 2):
            rest = [
                np.where(used[:, m], nodes[:, m] / (nodes[:, m] - nodes[:, j]), 1) for m in others if m not in (j, k)
            ]
            weights[:, j] += np.where(used[:, j] & used[:, k], math.prod(rest) / (nodes[:, j] - nodes[:, k]), 0)
    return weights


def sensitivity(array: xr.DataArray, dim: str) -> xr.DataArray:
    """The slope of the parabola through three values, held to the sign of the data and to three times their slope.

    Its error is twice the change that a fourth value makes, plus whatever the holding changed.
    """
    array, axis = _increasing(array, dim, finite=True)
    count, at = len(axis), np.arange(len(axis))
    width = min(4, count)
    stencil = np.clip(at - 1, 0, count - width)[:, None] + np.arange(width)

    def weights(first: Array, points: int) -> Array:
        first = np.clip(first, 0, max(count - points, 0))[:, None]
        return _slope_weights(axis, stencil, (stencil >= first) & (stencil < first + points))

    rules = [weights(at - 1, 3), weights(at - 1, 4 if count > 3 else 2), weights(at - 1, 2), weights(at, 2)]

    def slope(index: Array, *values: Array) -> Array:
        parabola, finer, before, after = (
            sum(np.where(rule[index, k] != 0, rule[index, k] * each, 0) for k, each in enumerate(values))
            for rule in rules
        )
        monotone = np.sign(before) * np.sign(after) >= 0
        least = np.where(np.abs(before) < np.abs(after), before, after)
        held = np.where(parabola * least > 0, np.sign(least) * np.minimum(np.abs(parabola), 3 * np.abs(least)), least)
        value = np.where(monotone, held, parabola) + 0 * parabola
        error = 2 * np.abs(finer - parabola) + np.abs(value - parabola) if count > 2 else np.nan * value
        if np.any(monotone & (error > _COARSE * np.maximum(np.abs(value), 1e-9 * np.abs(values[0]) / np.ptp(axis)))):
            message = (
                f"the grid of {dim} is too coarse for some slopes; see their errors, refine it, or use sensitivity()"
            )
            warnings.warn(message, RuinlabWarning, stacklevel=1)
        return _ranked(value, error)

    taken = (_taken(array, dim, each) for each in stencil.T)
    both = _cellwise(slope, xr.DataArray(at, dims=dim), *taken, dtype=complex).transpose(*array.dims)
    return (
        both.real.assign_coords(array.coords)
        .assign_coords(error_estimate=both.imag.variable)
        .rename(f"d_{array.name}_d_{dim}")
    )
