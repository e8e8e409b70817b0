"""Columns of text. A long one is kept in NumPy's string arrays, at 16 bytes a cell where Python's strings take 65."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np

from ruinlab._arrays.layout import Array

BATCH = 50_000


class _Packed(Sequence[str]):
    """Each of the `packs` but the last has BATCH cells."""

    def __init__(self, packs: list[Array]) -> None:
        self.packs = packs

    def __len__(self) -> int:
        return sum(map(len, self.packs))

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(each.tolist() for each in self.packs)

    def __getitem__(self, at: Any) -> Any:
        rows = range(len(self))[at]
        return [self[each] for each in rows] if isinstance(rows, range) else self.packs[rows // BATCH][rows % BATCH]


def packed(cells: list[str]) -> Array:
    return np.array(cells, dtype=np.dtypes.StringDType())


def joined(packs: list[Array]) -> Sequence[str]:
    return _Packed(packs) if len(packs) > 1 else [cell for each in packs for cell in each.tolist()]


def batches(cells: Iterable[str]) -> Iterator[list[str]]:
    rest = iter(cells)
    return iter(lambda: list(islice(rest, BATCH)), [])


def column_of(cells: Iterable[str]) -> Sequence[str]:
    return joined(list(map(packed, batches(cells))))
