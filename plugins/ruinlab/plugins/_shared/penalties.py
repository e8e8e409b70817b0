"""Built-in penalties, and the calling of anybody's."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ruinlab import InputError
from ruinlab.toolkit import SAME, Array


def one(x: Array, y: Array) -> Array:
    """1, which gives the transform of the ruin time."""
    return np.ones_like(x + y)


def surplus(x: Array, y: Array) -> Array:
    """The surplus just before ruin."""
    return x


def deficit(x: Array, y: Array) -> Array:
    """The deficit at ruin."""
    return y


def claim(x: Array, y: Array) -> Array:
    """The claim that causes ruin."""
    return np.asarray(x + y)


def minimum(x: Array, y: Array, z: Array) -> Array:
    """The lowest surplus before ruin."""
    return z


PENALTIES: dict[str, Callable[..., Any]] = {each.__name__: each for each in (one, surplus, deficit, claim, minimum)}


def arity(function: Callable[..., Any]) -> int:
    """2 for w(x, y), 3 for w(x, y, z)."""
    if isinstance(function, np.ufunc) and function.nin in (2, 3):
        return function.nin
    try:
        signature = inspect.signature(getattr(function, "pyfunc", function))
    except (TypeError, ValueError):
        return 2
    for count in (2, 3):
        try:
            signature.bind(*[0.0] * count)
        except TypeError:
            continue
        return count
    raise InputError("", f"must take (x, y) or (x, y, z), but takes {signature}")


class Penalty:
    """A user's function, callable on arrays whether or not it was written for them."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.arity = arity(function)
        self._function = function
        self._takes_arrays: bool | None = None

    def __call__(self, *arguments: Any) -> Array:
        arrays = np.broadcast_arrays(*(np.asarray(each, dtype=float) for each in arguments[: self.arity]))
        flat = [array.ravel() for array in arrays]
        values = self._on_arrays(flat) if self._takes_arrays is not False and flat[0].size > 2 else None
        if values is None:
            values = self._one_by_one(flat)
        if np.isnan(values).any():
            at = ", ".join(f"{each[np.argmax(np.isnan(values))]:g}" for each in flat)
            raise InputError("penalty", f"is NaN at ({at}); it must be a number wherever ruin can happen")
        return values.reshape(arrays[0].shape)

    def _one_by_one(self, flat: list[Array]) -> Array:
        try:
            return np.array(list(map(self._function, *(each.tolist() for each in flat))), dtype=float)
        except Exception as error:
            raise InputError("penalty", f"raised {type(error).__name__}: {error}") from error

    def _on_arrays(self, flat: list[Array]) -> Array | None:
        try:
            values = np.broadcast_to(np.asarray(self._function(*flat), dtype=float), flat[0].shape)
        except Exception:
            self._takes_arrays = False
            return None
        if self._takes_arrays is None:
            # A function such as np.max([x, y]) accepts arrays, yet gives something else for them.
            some = np.linspace(0, len(values) - 1, 7).astype(int)
            singly = self._one_by_one([each[some] for each in flat])
            self._takes_arrays = bool(np.allclose(values[some], singly, rtol=SAME, atol=0, equal_nan=True))
        return values if self._takes_arrays else None
