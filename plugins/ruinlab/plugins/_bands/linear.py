"""The systems (A - delta M) f + load = 0 for many discounts delta at once, by a sweep up through the levels.

The unknowns come in blocks, by level. Claims lead from a level to all below it, but the surplus rises only through the
few unknowns z at the foot of the next block. So A is block Hessenberg, and below any level f = g + W z: g is the value
of what happens before the surplus first rises past that level, and W the discounted law of that passage. The lower
half of the blocks is solved so, then the upper half given that, and each half likewise. One product with A serves all
the discounts. Values are sums of such terms, and so keep their digits however small they are.

Arrays are [discount, row, unknown]. The rows are g for each column of the load, and then W for each z.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ruinlab.toolkit import Array, cached_property, pulse

_ENTRIES_AT_ONCE = 4_000_000
_NONE = np.zeros(0, dtype=int)


def solve_stacked(matrices: Array, right: Array) -> Array:
    """With balanced rows, as they span many decades. NaN if a matrix is singular."""
    rows = 1 / (np.abs(matrices[:1]) + np.abs(matrices[-1:])).max(axis=-1, keepdims=True)
    try:
        return np.asarray(np.linalg.solve(matrices * rows, right * rows))
    except np.linalg.LinAlgError:
        return np.full(right.shape, np.nan)


@dataclass(frozen=True)
class Resolvent:
    """`generator` is A, `mass` the diagonal of M, and `block` the rising number of each unknown's block."""

    generator: Array
    mass: Array
    block: Array

    @cached_property
    def _blocks(self) -> list[tuple[slice, Array]]:
        """Each block, with the unknowns above it that it leads to. Jumps upwards make all of them one block."""
        size = len(self.mass)
        spans = [slice(*each) for each in pairwise([*np.flatnonzero(np.diff(self.block, prepend=-1)), size])]
        onward = [each.stop + np.flatnonzero(self.generator[each, each.stop :].any(axis=0)) for each in spans]
        if any(len(reached) and reached[-1] >= above.stop for reached, above in zip(onward, spans[1:], strict=False)):
            return [(slice(0, size), _NONE)]
        return list(zip(spans, onward, strict=True))

    def __call__(self, delta: Array, loads: Array) -> Array:
        """The solutions. `loads` has one row for all the discounts, or one for each."""
        widest = max(span.stop - span.start for span, _ in self._blocks)
        step = max(1, _ENTRIES_AT_ONCE // (widest**2 + len(self.mass) * (loads.shape[1] + widest // 8)))
        loads = np.broadcast_to(loads, (len(delta), *loads.shape[1:]))
        parts = (slice(at, at + step) for at in range(0, len(delta), step))
        return np.concatenate([self._sweep(self._blocks, delta[part], loads[part], _NONE) for part in parts])

    def _sweep(self, blocks: list[tuple[slice, Array]], delta: Array, loads: Array, entry: Array) -> Array:
        """g and W on these blocks. The `loads` hold what lies below them, in terms of their own unknowns `entry`."""
        first = blocks[0][0].start
        if len(blocks) == 1:
            (span, onward), columns = blocks[0], loads.shape[1] - len(entry)
            kind, local = np.result_type(delta, loads), np.arange(span.stop - first)
            matrices = np.repeat(self.generator[None, span, span].astype(kind), len(delta), axis=0)
            matrices[:, local, local] -= delta[:, None] * self.mass[span]
            matrices[:, :, entry - first] += loads[:, columns:].mT
            right = np.empty((len(delta), len(local), columns + len(onward)), kind)
            right[..., :columns], right[..., columns:] = loads[:, :columns].mT, self.generator[span, onward]
            return -solve_stacked(matrices, right).mT
        pulse()
        half = len(blocks) // 2
        middle, passage = blocks[half][0].start, blocks[half - 1][1]
        lower = self._sweep(blocks[:half], delta, loads[..., : middle - first], entry)
        fallen = _times_real(lower, self.generator[middle : blocks[-1][0].stop, first:middle].T)
        fallen += _substituted(loads[..., middle - first :], lower[..., entry - first])
        upper = self._sweep(blocks[half:], delta, fallen, passage)
        return np.concatenate([_substituted(lower, upper[..., passage - middle]), upper], axis=-1)


def _substituted(values: Array, z: Array) -> Array:
    """g + W z, where z is itself given as a g and a W."""
    columns = values.shape[1] - z.shape[2]
    result = z @ values[:, columns:]
    result[:, :columns] += values[:, :columns]
    return np.asarray(result)


def _times_real(values: Array, matrix: Array) -> Array:
    """The real and imaginary parts go through one real product."""
    rows = values.reshape(-1, len(matrix))
    if not np.iscomplexobj(rows):
        return np.asarray(rows @ matrix).reshape(*values.shape[:2], -1)
    product = (matrix.T @ np.ascontiguousarray(rows.T).view(float)).view(complex)
    return np.asarray(product.T).reshape(*values.shape[:2], -1)
