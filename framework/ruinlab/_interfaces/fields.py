"""Field types for descriptions. Wherever one of them takes a number, it also takes an `xarray.DataArray`."""

from __future__ import annotations

import numbers
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import PlainValidator, ValidationInfo

from ruinlab._arrays.grid import axis
from ruinlab._arrays.layout import Array, Constants
from ruinlab._base import limits
from ruinlab._base.errors import InputError


@dataclass(frozen=True)
class Domain:
    """The values that a field may take: `Annotated[Number, Domain("at least 2", lambda x: x >= 2)]`.

    >>> from typing import Annotated
    >>> Share = Annotated[rl.Number, rl.Domain("from 0 to 1", lambda x: (x >= 0) & (x <= 1))]
    """

    text: str
    contains: Callable[[Array], Array]


def is_labelled(value: object) -> bool:
    """Whether `value` is an `xarray.DataArray`, without importing xarray for the answer."""
    return "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].DataArray)


def is_sequence(value: object) -> bool:
    """Whether a field's value is a list of entries. Text and labelled arrays are single entries.

    >>> is_sequence([1, 2]), is_sequence("12")
    (True, False)
    """
    if isinstance(value, str | bytes) or is_labelled(value):
        return False
    return isinstance(value, Sequence) or (hasattr(value, "__array__") and np.ndim(value) > 0)


def _brief(value: object) -> str:
    text = repr(value)
    return text if len(text) < 60 else text[:57] + "..."


def to_number(value: Any) -> Any:
    if type(value) is float:
        return value
    if is_labelled(value):
        if value.dtype.kind not in "fiu":
            raise InputError("", f"expected numbers, got an array of {value.dtype}")
        if value.size == 0:
            raise InputError("", "the array is empty; give it at least one value")
        if value.ndim == 0:
            return float(value)
        private = np.array(value.values, dtype=float)
        private.flags.writeable = False
        return value.copy(deep=False, data=private)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, str) and value.strip().lower() in ("inf", "infinity"):
        return np.inf  # JSON has no other way to say it
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            return float(value)
        except OverflowError:
            raise InputError("", "the number is beyond double precision") from None
    advice = "; to sweep it, give an xarray.DataArray or a study parameter" if is_sequence(value) else ""
    raise InputError("", f"expected a number, got {_brief(value)}{advice}")


def _entries(value: Any, convert: Callable[[Any], Any], what: str) -> tuple[Any, ...]:
    if not is_sequence(value) or len(value) == 0:
        raise InputError("", f"expected {what}, got {_brief(value)}")
    entries = []
    for position, entry in enumerate(value):
        try:
            entries.append(convert(entry))
        except InputError as error:
            raise error.within(f"[{position}]") from None
    constant = all(isinstance(entry, float | Constants) for entry in entries)
    return Constants(entries) if constant else tuple(entries)


def to_vector(value: Any) -> tuple[Any, ...]:
    """A list of numbers as a field holds it. An entry may be a labelled array.

    >>> list(to_vector([1, 2.5]))
    [1.0, 2.5]
    """
    if isinstance(value, np.ndarray) and value.ndim == 1 and value.size and value.dtype.kind in "fiu":
        return Constants.of(value)
    if isinstance(value, range) and value:
        return Constants.of(np.arange(value.start, value.stop, value.step))
    if isinstance(value, list | tuple) and set(map(type, value)) == {float}:
        return Constants(value)
    return _entries(value, to_number, "a list of numbers")


def to_matrix(value: Any) -> tuple[Any, ...]:
    if is_sequence(value) and len(value) > limits.PHASES:
        raise InputError("", f"has {len(value)} rows; the limit is {limits.PHASES}")
    if (
        isinstance(value, np.ndarray)
        and value.ndim == 2
        and 0 < len(value) == len(value.T)
        and value.dtype.kind in "fiu"
    ):
        return Constants.of(value)
    rows = _entries(value, to_vector, "a square matrix, as a list of rows")
    for position, row in enumerate(rows):
        if len(row) != len(rows):
            raise InputError(f"[{position}]", f"has {len(row)} entries, but a square matrix needs {len(rows)}")
    return rows


def _to_one_or_each(value: Any) -> Any:
    return to_vector(value) if is_sequence(value) else to_number(value)


def _to_argument(value: Any, info: ValidationInfo) -> Any:
    if not is_sequence(value):
        return to_number(value)
    entries = to_vector(value)
    if not isinstance(entries, Constants):
        raise InputError("", "a list may hold plain numbers only; pass one xarray.DataArray instead")
    return axis(str(info.field_name), entries.array)


FINITE = Domain("finite", np.isfinite)
POSITIVE = Domain("positive and finite", lambda x: (x > 0) & (x < np.inf))
NON_NEGATIVE = Domain("finite and not negative", lambda x: (x >= 0) & (x < np.inf))
# These take a float as it is.
PLAIN_DOMAINS = frozenset(map(id, (POSITIVE, NON_NEGATIVE, FINITE)))

Number: TypeAlias = Annotated[Any, PlainValidator(to_number)]
Real: TypeAlias = Annotated[Number, FINITE]
Positive: TypeAlias = Annotated[Number, POSITIVE]
NonNegative: TypeAlias = Annotated[Number, NON_NEGATIVE]
Vector: TypeAlias = Annotated[Any, PlainValidator(to_vector)]
Matrix: TypeAlias = Annotated[Any, PlainValidator(to_matrix)]
OneOrEach: TypeAlias = Annotated[Any, PlainValidator(_to_one_or_each)]
# A quantity's argument: as a Number, and a sequence adds a dimension named after the field.
Argument: TypeAlias = Annotated[Any, PlainValidator(_to_argument)]
