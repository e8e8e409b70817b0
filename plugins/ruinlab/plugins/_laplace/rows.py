"""Helpers for batches of rows: small stacked matrices, ragged look-ups, and remembering results row by row."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from ruinlab.plugins._kernels import products
from ruinlab.toolkit import Array, lift

_MEMO_BYTES = 96e6


def flat(array: Any, shape: tuple[int, ...], leading: int = 0) -> Array:
    """A row for each cell of `shape`, from an array with `leading` indices and then axes that broadcast against it."""
    lifted = lift(array, leading, len(shape))
    own = lifted.shape[:leading]
    whole = (lifted if lifted.shape == own + shape else np.broadcast_to(lifted, own + shape)).reshape(*own, -1)
    rows = whole.T if leading < 2 else whole.transpose(-1, *range(leading))
    rows.setflags(write=False)
    return rows


def times(left: Array, right: Array) -> Array:
    """The stacked matrix product. For tiny matrices, whole-array operations beat a call for each."""
    inner = left.shape[-1]
    if not 0 < inner <= 2:
        return np.asarray(left @ right)
    first = left[..., :1] * right[..., :1, :]
    return np.asarray(first if inner == 1 else first + left[..., 1:] * right[..., 1:, :])


def inverse(matrix: Array) -> Array:
    """The stacked inverse, NaN where singular. Rows and columns are balanced first, as they span many decades."""
    if matrix.shape[-1] < 2:
        return np.asarray(1 / matrix)
    if matrix.shape[-1] == 2:
        return products.batch_first(products.inverse(products.batch_last(matrix)))
    rows = 1 / np.abs(matrix).max(axis=-1, keepdims=True)
    columns = 1 / np.abs(matrix * rows).max(axis=-2, keepdims=True)
    balanced = products.inverse(products.batch_last(matrix * (rows * columns)))
    return np.asarray(products.batch_first(balanced) * (columns.mT * rows.mT))


def powers(base: Array, count: int) -> Array:
    """base ** 0 up to base ** (count - 1), along a new first axis."""
    result, known = np.empty((count, *base.shape), base.dtype), 1
    result[0] = 1
    while known < count:
        more = min(known, count - known)
        np.multiply(result[:more], result[known - 1] * base, out=result[known : known + more])
        known += more
    return result


def paired(owner: Array, x: Array) -> Array:
    """Keys that sort by owner and then by x, as complex numbers do."""
    keys = np.empty(products.common_shape(np.shape(owner), np.shape(x)), dtype=complex)
    keys.real, keys.imag = owner, x
    return keys


def distinct(owner: Array, x: Array) -> tuple[Array, Array, Array | slice]:
    """The different pairs of owner and x, and which of them each row has."""
    if len(owner) == 1:
        return owner, x, slice(None)
    pairs, which = np.unique(paired(owner, x), return_inverse=True)
    return pairs.real.astype(int), pairs.imag, which


def between(keys: Array, owner: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """For sorted `paired` keys: the row and the position of each one that has the row's owner and low <= x < high."""
    first, last = (np.searchsorted(keys, paired(owner, each)) for each in (low, high))
    return ragged(first, last - first)


def ragged(first: Array, counts: Array) -> tuple[Array, Array]:
    """Each row, with each of its `counts` positions from its `first` on."""
    row = np.repeat(np.arange(len(first)), counts)
    return row, np.arange(len(row)) + (first - np.cumsum(counts) + counts)[row]


class Memo:
    """Results that are computed for many rows at once, and remembered for each."""

    def __init__(self) -> None:
        self._rows: dict[Hashable, tuple[Array, ...]] = {}
        self._bytes = 0

    def __call__(
        self, name: Hashable, columns: Sequence[Array], compute: Callable[[Array], Sequence[Array]]
    ) -> Sequence[Array]:
        """Arrays with a row for each entry of the key `columns`. `compute` gives those at some positions."""
        if self._bytes > _MEMO_BYTES:
            self._rows, self._bytes = {}, 0
        keys: list[Any] = [(name, *key) for key in zip(*(each.tolist() for each in columns), strict=True)]
        missing = {key: at for at, key in enumerate(keys) if key not in self._rows}
        known = self._rows
        if missing:
            found = compute(np.fromiter(missing.values(), int))
            self._bytes += sum(each.nbytes for each in found)
            known.update(zip(missing, zip(*found, strict=True), strict=True))
            if len(missing) == len(keys):
                return found
        return [np.array(parts) for parts in zip(*(known[key] for key in keys), strict=True)]
