"""The law of a column of data."""

from __future__ import annotations

import hashlib
import os
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from ruinlab import InputError, SizeLaw, Vector
from ruinlab.toolkit import POSITIVE, Array, TableOptions, cached_property, read_table, resolve_path


class Empirical(SizeLaw, TableOptions):
    """Equal weight on each of the `values`, or on each amount in a `column` of the table at `path`."""

    law = "empirical"
    example = {"values": [0.25, 0.5, 0.5, 2.75]}
    values: Annotated[Vector, POSITIVE] | None = None
    path: (
        Annotated[str, BeforeValidator(lambda each: os.fspath(each) if isinstance(each, os.PathLike) else each)] | None
    ) = None
    column: str | None = None

    def check_structure(self) -> None:
        if (self.values is None) == (self.path is None):
            raise InputError("values", "give either values, or path and column")
        if any(self.arrays()):
            raise InputError("values", "cannot be swept; sweep the share of a retained law to scale them")
        self._sorted  # noqa: B018 (the file is read now, while its folder is known)

    @cached_property
    def _sorted(self) -> Array:
        if self.path is None:
            return np.sort(self.array(self.values))
        try:
            table = read_table(resolve_path(self.path), self)
            numeric = [name for name in table.columns if table.is_numeric(name)]
            if self.column is None and len(numeric) != 1:
                raise InputError(table.source, f"name the column with the amounts, one of: {', '.join(table.columns)}")
            return np.sort(table.amounts(table.find(self.column or numeric[0])))
        except InputError as error:
            raise InputError("path", str(error)) from None

    def external_data(self) -> dict[str, str]:
        return {} if self.path is None else {self.path: hashlib.sha256(self._sorted.tobytes()).hexdigest()}

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Empirical) and np.array_equal(self._sorted, other._sorted)

    __hash__ = SizeLaw.__hash__

    def survival(self, x: Array) -> Array:
        return np.asarray((len(self._sorted) - np.searchsorted(self._sorted, x, side="right")) / len(self._sorted))

    def density(self, x: Array) -> Array:
        return np.zeros(np.shape(x))

    def atoms(self) -> tuple[Array, Array]:
        return self._atoms

    @cached_property
    def _atoms(self) -> tuple[Array, Array]:
        sizes, counts = np.unique(self._sorted, return_counts=True)
        return sizes, counts / len(self._sorted)

    def inverse_survival(self, probability: Array) -> Array:
        above = np.minimum(np.floor(probability * len(self._sorted)).astype(int), len(self._sorted) - 1)
        return np.asarray(self._sorted[::-1][above])

    def mean_size(self) -> Array:
        return np.asarray(self._sorted.mean())

    def tail_rate(self) -> Array:
        return np.full((), np.inf)
