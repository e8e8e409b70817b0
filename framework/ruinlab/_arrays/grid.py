"""Named axes, and how labelled arrays broadcast over them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._base.errors import InputError


def _same(one: Any, other: Any) -> bool:
    return one is other or (one.dims == other.dims and np.array_equal(one.values, other.values))


def variable(dims: Any, values: Array, attrs: Any = None) -> Any:
    """An `xarray.Variable` made without xarray's look at the data, which would import dask and double the start-up."""
    import xarray as xr

    return xr.Variable(dims, values, attrs, fastpath=True)


def axis(name: str, values: Array) -> Any:
    """A labelled array along `name` that is its own coordinate."""
    return labelled_array(variable(name, values), {name: variable(name, values)}, name)


def labelled_array(values: Any, coords: Mapping[str, Any], name: str) -> Any:
    """An `xarray.DataArray` from variables that are known to fit, without xarray's checks and deep copies."""
    import xarray as xr

    # A MultiIndex has levels to keep.
    if any(coord.dtype.kind == "O" for coord in coords.values()):
        return xr.DataArray(values, coords, values.dims, name, values.attrs)
    own: dict[Any, Any] = {}
    indexes: dict[Any, Any] = {}
    for key, coord in coords.items():
        if coord.dims != (key,):
            own[key] = coord.copy(deep=False)
            continue
        if isinstance(coord, xr.IndexVariable):
            index = indexes[key] = xr.indexes.PandasIndex(coord.to_index(), key, coord.dtype)
        else:
            index = indexes[key] = xr.indexes.PandasIndex.from_variables({key: coord}, options={})
        own |= index.create_variables({key: coord})
    return xr.DataArray(values, own, name=name, indexes=indexes, fastpath=True)


@dataclass(frozen=True)
class Grid:
    """The axes that a set of labelled arrays span, in order of first appearance."""

    sizes: dict[str, int]
    coords: dict[str, Any]

    @classmethod
    def spanning(cls, arrays: Iterable[tuple[str, Any]]) -> Grid:
        """Arrays that share an axis must agree on it: nothing is aligned or dropped behind the user's back."""
        sizes: dict[str, int] = {}
        coords: dict[str, Any] = {}
        for path, array in arrays:
            for dim, size in array.sizes.items():
                if sizes.setdefault(dim, size) != size:
                    raise InputError(
                        path, f"has {size} values along {dim!r}, but another array has {sizes[dim]}; rename one axis"
                    )
            for name, coord in array.coords.variables.items():
                if coord.ndim and not _same(coords.setdefault(name, coord), coord):
                    raise InputError(path, f"has other coordinates along {name!r} than another array; rename one axis")
        return cls(sizes, coords)

    def broadcastable(self, array: Any) -> Array:
        """The array's values with one axis for each of the grid's."""
        dims = tuple(self.sizes)
        if array.dims == dims:
            return np.asarray(array.values)
        values = np.transpose(array.values, np.argsort([dims.index(dim) for dim in array.dims]))
        return values.reshape([size if dim in array.dims else 1 for dim, size in self.sizes.items()])


def labelled_positions(name: str, labels: Sequence[str | int]) -> Any:
    """The positions 0, 1, ... along the dimension `name`, which has these labels.

    >>> float(labelled_positions("line", ["fire", "motor"]).sel(line="motor"))
    1.0
    """
    coordinate = np.array(labels, dtype=object if isinstance(labels[0], str) else int)
    return labelled_array(variable(name, np.arange(len(labels), dtype=float)), {name: variable(name, coordinate)}, name)
