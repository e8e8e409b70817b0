"""Named axes, and how labelled arrays broadcast over them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ruinlab._core.arrays import Array
from ruinlab._core.errors import InputError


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
                if coord.ndim and not coords.setdefault(name, coord).equals(coord):
                    raise InputError(path, f"has other coordinates along {name!r} than another array; rename one axis")
        return cls(sizes, coords)

    def broadcastable(self, array: Any) -> Array:
        """The array's values with one axis for each of the grid's."""
        dims = list(self.sizes)
        values = np.transpose(array.values, np.argsort([dims.index(dim) for dim in array.dims]))
        return values.reshape([size if dim in array.dims else 1 for dim, size in self.sizes.items()])
