"""Descriptions that were made a moment ago. A loop that changes one number need not check all the others again."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

_MOST_KEPT = 32
_MOST_NUMBERS = 4096
_SIMPLE = frozenset({float, int, str, bool, np.float64})
_kept: dict[Hashable, Any] = {}


def _frozen(value: Any) -> Any:
    """Equal only for values of the same types and bits; raises `TypeError` for anything but small, plain data."""
    kind = type(value)
    if kind in _SIMPLE:
        return kind, value or repr(value)
    if kind is np.ndarray and value.size <= _MOST_NUMBERS and value.dtype.kind in "fiu":
        return value.dtype.str, value.shape, value.tobytes()
    if kind in (list, tuple) and len(value) <= _MOST_NUMBERS:
        if set(map(type, value)) == {float}:
            return np.array(value).tobytes()
        return tuple(map(_frozen, value))
    if kind is range:
        return kind, value
    raise TypeError


def made(cls: Any, fields: Mapping[str, Any]) -> Any:
    """`cls(**fields)`, or the very object that the same call made before, if that says it is `_reusable`."""
    try:
        key = cls, tuple(fields), tuple(map(_frozen, fields.values()))
    except (TypeError, RecursionError):
        return cls(**fields)
    if (found := _kept.get(key)) is None and getattr(found := cls(**fields), "_reusable", False):
        if len(_kept) >= _MOST_KEPT:
            _kept.clear()
        _kept[key] = found
    return found
