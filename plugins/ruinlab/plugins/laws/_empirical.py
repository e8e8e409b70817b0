"""The law of a column of data."""

from __future__ import annotations

import hashlib
import os
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, PlainValidator

from ruinlab import InputError, SizeLaw, Vector
from ruinlab.plugins._shared.checks import check_length
from ruinlab.plugins.laws._arguments import for_any_numbers
from ruinlab.toolkit import NON_NEGATIVE, Array, TableOptions, cached_property, read_table, resolve_path, to_vector


class Empirical(SizeLaw, TableOptions):
    """The `values`, or the amounts in a `column` of the table at `path`. Zeros are allowed.

    Each has the same weight, unless `weights` lists them or names another column.
    """

    law = "empirical"
    example = {"values": [0.25, 0.5, 0.5, 2.75]}
    meanings = {
        "values": "The amounts; zeros are allowed",
        "path": "A table to read them from, relative to the file that names it",
        "column": "The column of the amounts",
        "weights": "A weight for each amount, or the name of their column",
        "decimal": "The decimal mark of the table",
        "encoding": "The text encoding of the table",
        "sheet": "The sheet of a workbook",
    }
    values: Annotated[Vector, NON_NEGATIVE] | None = None
    path: (
        Annotated[str, BeforeValidator(lambda each: os.fspath(each) if isinstance(each, os.PathLike) else each)] | None
    ) = None
    column: str | None = None
    weights: (
        Annotated[Any, PlainValidator(lambda each: each if isinstance(each, str) else to_vector(each)), NON_NEGATIVE]
        | None
    ) = None

    def check_structure(self) -> None:
        if (self.values is None) == (self.path is None):
            raise InputError("values", "give either values, or path and column")
        if any(self.arrays()):
            raise InputError("values", "cannot be swept; sweep the share of a retained law to scale them")
        if isinstance(self.weights, str) and self.path is None:
            raise InputError("weights", "can name a column only with a path; list them instead")
        amounts, weights = self._data  # the file is read now, while its folder is known
        if weights is not None:
            check_length("weights", weights, len(amounts), "value")
        if not np.any(amounts != 0 if weights is None else (amounts != 0) & (weights != 0)):
            raise InputError("values" if weights is None else "weights", "must give some weight to an amount above 0")

    @cached_property
    def _data(self) -> tuple[Array, Array | None]:
        listed = self.array(self.weights) if isinstance(self.weights, tuple) else None
        if self.path is None:
            return self.array(self.values), listed
        try:
            table = read_table(resolve_path(self.path), self)
            named = table.find(self.weights) if isinstance(self.weights, str) else None
            numeric = [name for name in table.columns if table.is_numeric(name) and name != named]
            if self.column is None and len(numeric) != 1:
                raise InputError(table.source, f"name the column with the amounts, one of: {', '.join(table.columns)}")
            amounts = table.amounts(table.find(self.column or numeric[0]), zeros=True)
            return amounts, listed if named is None else table.amounts(named, zeros=True)
        except InputError as error:
            raise InputError("path", str(error)) from None

    @cached_property
    def _atoms(self) -> tuple[Array, Array]:
        amounts, weights = self._data
        sizes, which = np.unique(amounts, return_inverse=True)
        totals = np.bincount(which, weights)
        return sizes[totals > 0], totals[totals > 0]

    @cached_property
    def _beyond(self) -> Array:
        """The probability of each size and those above it, and then 0."""
        totals = np.append(np.cumsum(self._atoms[1][::-1])[::-1], 0)
        return np.asarray(totals / totals[0])

    def external_data(self) -> dict[str, str]:
        if self.path is None:
            return {}
        content = np.sort(self._data[0]) if self.weights is None else np.array(self._atoms)
        return {self.path: hashlib.sha256(content.tobytes()).hexdigest()}

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Empirical) and all(map(np.array_equal, self.atoms(), other.atoms()))

    __hash__ = SizeLaw.__hash__

    @for_any_numbers(1.0)
    def survival(self, x: Array) -> Array:
        return np.asarray(self._beyond[np.searchsorted(self._atoms[0], x, side="right")])

    @for_any_numbers(0.0)
    def density(self, x: Array) -> Array:
        return np.zeros(np.shape(x))

    def atoms(self) -> tuple[Array, Array]:
        return self._atoms[0], self._atoms[1] / self._atoms[1].sum()

    @for_any_numbers(np.nan)
    def inverse_survival(self, probability: Array) -> Array:
        return np.asarray(self._atoms[0][np.searchsorted(-self._beyond[1:], -np.asarray(probability))])

    def mean_size(self) -> Array:
        return np.asarray(np.average(self._atoms[0], weights=self._atoms[1]))

    def tail_rate(self) -> Array:
        return np.full((), np.inf)
