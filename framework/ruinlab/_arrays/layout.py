"""The array convention: vector and matrix indices come first, the batch of cells last."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ruinlab._base.caching import cached_property

Array: TypeAlias = NDArray[Any]


class Constants(tuple[Any, ...]):
    """A vector or matrix with no swept entry, which walks over a description can skip."""

    @classmethod
    def of(cls, values: Array) -> Constants:
        """From a vector or matrix, which is copied once and not gathered again from the entries."""
        private = np.array(values, dtype=float)
        private.flags.writeable = False
        constants = cls(private.tolist() if private.ndim == 1 else map(cls, private.tolist()))
        constants.__dict__["array"] = private
        return constants

    @cached_property
    def array(self) -> Array:
        values = np.array(self, dtype=float)
        values.flags.writeable = False
        return values


def lift(array: Any, leading: int, ndim: int) -> Array:
    """Give `array`, which has `leading` vector or matrix indices, at least `ndim` batch axes.

    >>> lift(np.zeros((2, 2, 7)), leading=2, ndim=3).shape
    (2, 2, 1, 1, 7)
    """
    values = array if type(array) is np.ndarray else np.asarray(array)
    missing = ndim + leading - values.ndim
    if missing <= 0:
        return values
    shape = values.shape
    return values.reshape(shape[:leading] + (1,) * missing + shape[leading:])


def stack(values: Any, ndim: int) -> Array:
    """Turn a vector or matrix of numbers, some of them batches, into one array with `ndim` batch axes."""
    if isinstance(values, Constants):
        return lift(values.array, values.array.ndim, ndim)
    if isinstance(values, tuple | list):
        if set(map(type, values)) == {float}:
            return np.array(values).reshape((-1,) + (1,) * ndim)
        parts = [stack(each, ndim) for each in values]
        return np.array(np.broadcast_arrays(*parts)) if parts else np.zeros((0,) + (1,) * ndim)
    return lift(np.asarray(values, dtype=float), 0, ndim)


def join(parts: Sequence[Array], axis: int, leading: int) -> Array:
    """Concatenate along a vector or matrix index, broadcasting the batch.

    >>> join([np.zeros((2, 1)), np.ones((3, 5))], axis=0, leading=1).shape
    (5, 5)
    """
    if len({part.shape[leading:] for part in parts}) == 1:
        return np.concatenate(parts, axis=axis)
    ndim = max(part.ndim for part in parts) - leading
    lifted = [lift(part, leading, ndim) for part in parts]
    if len(batches := {part.shape[leading:] for part in lifted}) > 1:
        batch = np.broadcast_shapes(*batches)
        lifted = [np.broadcast_to(part, part.shape[:leading] + batch) for part in lifted]
    return np.concatenate(lifted, axis=axis)


def compact(values: Any) -> Array:
    """Drop the length of each axis along which nothing changes.

    >>> compact([[1, 2], [1, 2]]).tolist()
    [[1, 2]]
    """
    values = np.asarray(values)
    for axis in range(values.ndim):
        if values.shape[axis] > 1 and (values == (first := values.take([0], axis=axis))).all():
            values = first
    return np.asarray(values)


def identity(size: int, ndim: int) -> Array:
    """The identity matrix of this `size`, with `ndim` batch axes of length 1.

    >>> identity(3, ndim=2).shape
    (3, 3, 1, 1)
    """
    return lift(np.eye(size), 2, ndim)


def diagonal(matrix: Array) -> Array:
    """The diagonal of a matrix with at least as many columns as rows.

    >>> diagonal(np.array([[1, 2], [3, 4]])).tolist()
    [1, 4]
    """
    index = np.arange(matrix.shape[0])
    return matrix[index, index]


def with_diagonal(matrix: Array, values: Any) -> Array:
    """A copy of the `matrix` with these `values` on its diagonal.

    >>> with_diagonal(np.ones((2, 2)), 0.0).tolist()
    [[0.0, 1.0], [1.0, 0.0]]
    """
    batch = np.broadcast_shapes(matrix.shape[2:], np.shape(values)[1:])
    result = np.array(np.broadcast_to(matrix, matrix.shape[:2] + batch), dtype=np.result_type(matrix, values))
    index = np.arange(matrix.shape[0])
    result[index, index] = values
    return result


def as_generator(rates: Array, in_place: bool = False) -> Array:
    """Replace the diagonal by minus the sum of the rest of each row.

    >>> as_generator(np.array([[0, 2], [3, 0]])).tolist()
    [[-2.0, 2.0], [3.0, -3.0]]
    """
    result = rates if in_place else rates.astype(np.result_type(rates, float))
    index = np.arange(rates.shape[0])
    result[index, index] = 0
    result[index, index] = -result.sum(axis=1)
    return result


def blocks(shape: Sequence[int], block: Sequence[int]) -> Iterator[tuple[slice, ...]]:
    """Tile an array of `shape`, the last axis fastest."""
    return itertools.product(
        *(
            [slice(start, min(start + step, size)) for start in range(0, size, step)]
            for size, step in zip(shape, block, strict=True)
        )
    )


def fill_budget(shape: Sequence[int], budget: float) -> tuple[int, ...]:
    """A block of at most `budget` cells that takes later axes whole first, and splits an axis evenly."""
    block: list[int] = []
    for size in reversed(shape):
        pieces = -(-size // max(1, min(size, int(budget))))
        block.append(-(-size // pieces))
        budget /= block[-1]
    return tuple(reversed(block))
