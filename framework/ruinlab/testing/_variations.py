"""The same question put differently: as a batch, in other units, or with other arguments."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ruinlab._arrays.grid import axis
from ruinlab._base.errors import InputError
from ruinlab._interfaces.description import Description
from ruinlab._interfaces.law import SizeLaw, load_law
from ruinlab._interfaces.quantity import Quantity

_MONEY, _TIME = 1e-6, 1e-3
_ARGUMENT_UNITS = (
    dict.fromkeys("ubxyz", (1, 0)) | {"t": (0, 1)} | dict.fromkeys(("delta", "gamma", "gamma_star"), (0, -1))
)
# Values that a solver must honour, or else refuse.
_OTHER_ARGUMENTS = {"t": 3.0, "delta": 0.07, "cause": "creeping", "order": 2.0}


def _with(description: Description, **changes: Any) -> Any:
    return description.model_copy(update=changes)


def sweeps(description: Description) -> Iterator[tuple[str, Any, list[Any]]]:
    """For each number that may vary: the description as a batch of two, and those two alone."""
    for name, value in description:
        if isinstance(value, float) and 0 < abs(value) < np.inf:
            values = np.array([value, value * 0.97])
            try:
                singles = [_with(description, **{name: each}) for each in values]
            except InputError:
                continue
            try:
                yield name, _with(description, **{name: axis("swept", values)}), singles
            except InputError as error:
                raise AssertionError(
                    f"broadcasting: {name} takes no array ({error}); give it a type such as ruinlab.Positive"
                ) from None


def in_other_units(value: Any, powers: tuple[float, float] | None = None) -> Any:
    """The same thing when money and time are counted in much larger units."""
    if isinstance(value, SizeLaw):
        return load_law({"law": "retained", "base": value, "share": _TIME if powers == (0, 1) else _MONEY})
    if isinstance(value, Description):
        units = (_ARGUMENT_UNITS if isinstance(value, Quantity) else {}) | dict(value.units)
        given = value.model_fields_set | {
            name for name, each in value if name in units and isinstance(each, float) and 0 < each < np.inf
        }
        return _with(value, **{name: in_other_units(each, units.get(name)) for name, each in value if name in given})
    if isinstance(value, dict):
        return {key: in_other_units(each, powers) for key, each in value.items()}
    if isinstance(value, tuple):
        return [in_other_units(each, powers) for each in value]
    return value * _MONEY ** powers[0] * _TIME ** powers[1] if isinstance(value, float) and powers else value


def with_other_arguments(quantity: Quantity) -> Iterator[Quantity]:
    """The question with each usual argument, in turn, away from its default."""
    for name, value in _OTHER_ARGUMENTS.items():
        if name in type(quantity).model_fields and name not in quantity.model_fields_set:
            with suppress(InputError):
                yield _with(quantity, **{name: value})
