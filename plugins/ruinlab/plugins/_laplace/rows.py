"""Helpers for batches of rows: small stacked matrices, ragged look-ups, and remembering results row by row."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, field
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
    """The stacked inverse, NaN where singular."""
    return products.batch_first(inverse_by_entries(products.batch_last(matrix)))


def inverse_by_entries(matrix: Array) -> Array:
    """The same with the indices first. Up to three rows it is the adjugate, which no scaling of a row or a column
    changes. Larger matrices are balanced first, as they span many decades.
    """
    if len(matrix) < 2:
        return np.asarray(1 / matrix)
    if len(matrix) > 3:
        rows = 1 / np.abs(matrix).max(axis=1, keepdims=True)
        columns = 1 / np.abs(matrix * rows).max(axis=0, keepdims=True)
        return np.asarray(products.inverse(matrix * (rows * columns)) * (columns * rows).swapaxes(0, 1))
    adjugate = np.empty(matrix.shape, matrix.dtype)
    for i, j in np.ndindex(matrix.shape[:2]):
        if len(matrix) == 2:
            np.multiply(matrix[1 - j, 1 - i], (-1) ** (i + j), out=adjugate[i, j])
        else:
            np.multiply(matrix[j - 2, i - 2], matrix[j - 1, i - 1], out=adjugate[i, j])
            adjugate[i, j] -= matrix[j - 2, i - 1] * matrix[j - 1, i - 2]
    determinant = times_by_entries(matrix[:1], adjugate[:, :1])
    determinant[determinant == 0] = np.nan
    adjugate *= 1 / determinant
    return adjugate


def times_by_entries(left: Array, right: Array) -> Array:
    """The product of tiny matrices with the indices first."""
    total = left[:, :1] * right[:1]
    for inner in range(1, len(right)):
        total += left[:, inner, None] * right[inner]
    return np.asarray(total)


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
    """Results that are computed for many rows at once, and remembered for each. Anything else may be `kept` too."""

    def __init__(self) -> None:
        self.kept: dict[Hashable, Any] = {}
        self._shelves: dict[Hashable, _Shelf] = {}
        self.bytes = 0

    def __call__(
        self, name: Hashable, columns: Sequence[Array], compute: Callable[[Array], Sequence[Array]]
    ) -> Sequence[Array]:
        """Arrays with a row for each entry of the key `columns`. `compute` gives those at some positions."""
        if self.bytes > _MEMO_BYTES:
            self._shelves, self.bytes = {}, 0
        shelf, keys = self._shelves.setdefault(name, _Shelf()), _as_bytes(columns)
        if missing := {key: at for at, key in enumerate(keys) if key not in shelf.numbers}:
            found = compute(np.fromiter(missing.values(), int))
            self.bytes += sum(each.nbytes for each in found)
            shelf.add(missing, found)
            if len(missing) == len(keys):
                return found
        return shelf.rows(np.fromiter(map(shelf.numbers.__getitem__, keys), int))


def numbered(numbers: dict[bytes, int], columns: Sequence[Array]) -> Array:
    """The number of each row of the key `columns`. New keys are added to the `numbers`."""
    return np.array([numbers.setdefault(key, len(numbers)) for key in _as_bytes(columns)])


def _as_bytes(columns: Sequence[Array]) -> list[bytes]:
    """A key for each row. Unlike tuples, bytes do not wake the garbage collector."""
    rows = np.array(columns, dtype=complex).T.copy()
    return list(rows.view(f"V{rows.shape[1] * rows.itemsize}")[:, 0].tolist())


@dataclass
class _Shelf:
    """Rows are numbered as they come, and stay in their batches, so that NumPy copies them without the GIL."""

    numbers: dict[Hashable, int] = field(default_factory=dict)
    batches: list[Sequence[Array]] = field(default_factory=list)
    starts: list[int] = field(default_factory=lambda: [0])

    def add(self, keys: Collection[Hashable], batch: Sequence[Array]) -> None:
        self.numbers.update(zip(keys, itertools.count(self.starts[-1])))
        self.batches.append(batch)
        self.starts.append(self.starts[-1] + len(keys))

    def rows(self, numbers: Array) -> Sequence[Array]:
        which = np.searchsorted(self.starts, numbers, side="right") - 1
        first, *others = np.unique(which).tolist()
        if not others and np.array_equal(numbers, np.arange(self.starts[first], self.starts[first + 1])):
            return list(self.batches[first])
        if not others:
            return [each[numbers - self.starts[first]] for each in self.batches[first]]
        kinds = zip(*(self.batches[at] for at in (first, *others)), strict=True)
        found = [
            np.empty((len(numbers), *each[0].shape[1:]), np.result_type(*{one.dtype for one in each})) for each in kinds
        ]
        for at in (first, *others):
            places = np.flatnonzero(which == at)
            for whole, part in zip(found, self.batches[at], strict=True):
                whole[places] = part[numbers[places] - self.starts[at]]
        return found
