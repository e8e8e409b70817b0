"""The systems (A - delta M) f + load = 0 for many discounts delta at once, by a sweep up through the levels.

The unknowns come in blocks, by level. Claims lead from a level to all below it, but the surplus rises only through the
few unknowns z at the foot of the next block. So A is block Hessenberg, and below any level f = g + W z: g is the value
of what happens before the surplus first rises past that level, and W the discounted law of that passage. The lower
half of the blocks is solved so, then the upper half given that, and each half likewise. One product with A serves all
the discounts. Values are sums of such terms, and so keep their digits however small they are.

Arrays are [unknown, discount, column]. Within a sweep the columns are g for each load, and then W for each z.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ruinlab.plugins._bands.mesh import BLOCK
from ruinlab.plugins._bands.operator import Operator
from ruinlab.plugins._kernels.tiles import Tiles
from ruinlab.toolkit import EPSILON, Array, cached_property, pulse

_ENTRIES_AT_ONCE = 1_000_000
# The coarse solution has this many degrees fewer.
_DROPPED = 2
# The compiled sweep wants enough discounts for its lanes, and a matrix that is too small for BLAS to gain much.
_FEWEST_IN_LANES, _MOST_IN_LANES = 4, 1000


def solve_stacked(matrices: Array, right: Array) -> Array:
    """With balanced rows, as they span many decades. NaN if a matrix is singular."""
    rows = 1 / (np.abs(matrices[:1]) + np.abs(matrices[-1:])).max(axis=-1, keepdims=True)
    try:
        return np.asarray(np.linalg.solve(matrices * rows, right * rows))
    except np.linalg.LinAlgError:
        return np.full(right.shape, np.nan)


def substituted(values: Array, z: Array) -> Array:
    """g + W z, where z is itself given as a g and perhaps a W."""
    loads = values.shape[2] - len(z)
    result = (values[..., loads:].swapaxes(0, 1) @ z.swapaxes(0, 1)).swapaxes(0, 1)
    result[..., :loads] += values[..., :loads]
    return np.asarray(result)


@dataclass(frozen=True)
class Resolvent:
    """(delta M - A)^-1 for the unknowns of some consecutive `faces`, beyond which all is 0."""

    operator: Operator
    faces: Array
    coarse: bool
    compiled: bool = False

    @cached_property
    def unknowns(self) -> slice:
        width = BLOCK * self.operator.regimes
        return slice(self.faces[0] * width, (self.faces[-1] + 1) * width)

    @property
    def mass(self) -> Array:
        return self.operator.mass[self.unknowns]

    @cached_property
    def _blocks(self) -> Array:
        """[block, face]. Jumps upwards make all the faces one block."""
        return self.faces[None] if self.operator.jumps_up else self.faces[:, None]

    @cached_property
    def _used(self) -> Array:
        """The unknowns of a block that this solution has."""
        place = np.arange(self._blocks.shape[1] * BLOCK).repeat(self.operator.regimes) % BLOCK
        return np.flatnonzero(place < BLOCK - _DROPPED * self.coarse)

    @cached_property
    def _within(self) -> Array:
        """[block, unknown, unknown]"""
        blocks = self.operator.parts(self._blocks, self._blocks)[:, self._used[:, None], self._used]
        # A diffusion's terms dwarf the others. The coarse solution takes their rounding, so that it shows.
        return np.asarray(blocks * (1 + EPSILON * (self.coarse and self.operator.diffuses) * np.eye(len(self._used))))

    @cached_property
    def _onward(self) -> tuple[Array, Array]:
        """The places of z among a block's unknowns, and [block, unknown, z] for how each block leads to the next."""
        onward = np.zeros(self._within.shape)
        if len(onward) > 1:
            onward[:-1] = self.operator.parts(self._blocks[:-1], self._blocks[1:])[:, self._used[:, None], self._used]
        z = np.flatnonzero(onward.any(axis=(0, 1)))
        return z, onward[..., z]

    def __call__(self, delta: Array, loads: Array) -> Array:
        """The solutions. `loads` has one entry for all the discounts, or one for each."""
        if self.compiled and len(delta) >= _FEWEST_IN_LANES and self._whole is not None:
            return self._in_lanes(delta, loads)
        (size, _, count), columns = loads.shape, loads.shape[2] + len(self._onward[0])
        step = max(1, _ENTRIES_AT_ONCE // (len(self._used) ** 2 + size * columns))
        loads, values = np.broadcast_to(loads, (size, len(delta), count)), []
        for some in np.array_split(np.arange(len(delta)), -(-len(delta) // step)):
            work = np.zeros((size, len(some), columns), np.result_type(delta, loads))
            work[..., :count] = loads[:, some]
            self._sweep(work, delta[some], 0, len(self._blocks))
            values.append(work[..., :count])
        return np.concatenate(values, axis=1)

    @cached_property
    def _whole(self) -> tuple[Array, Array] | None:
        """The unknowns that this solution has, and A among them; None where `_sweep` is faster than the kernel."""
        operator = self.operator
        if operator.jumps_up or operator.diffuses or len(self.mass) > _MOST_IN_LANES:
            return None
        used = (np.arange(0, len(self.mass), BLOCK * operator.regimes)[:, None] + self._used).ravel()
        matrix = operator.dense[self.unknowns, self.unknowns]
        return used, np.ascontiguousarray(matrix[used][:, used] if self.coarse else matrix)

    def _in_lanes(self, delta: Array, loads: Array) -> Array:
        from ruinlab.plugins._kernels.compiled_panels import sweep

        assert self._whole is not None
        (used, matrix), (size, _, count), block = self._whole, loads.shape, len(self._used)
        z, tiles = self._onward[0], Tiles(delta.shape, np.dtype(complex))
        work, values = tiles.empty(len(used), count + len(z)), np.zeros((size, len(delta), count), complex)
        work[:], work[:, :count, : len(delta)] = 0, loads[used].mT
        system = tiles.scratch(block + 1, block + count + len(z))
        sweep(matrix, self.mass[used], z, tiles.pack(delta[None, None]), work, system)
        values[used] = tiles.unpack(work[:, :count]).mT
        return values if np.iscomplexobj(delta) or np.iscomplexobj(loads) else values.real

    def _sweep(self, work: Array, delta: Array, first: int, end: int) -> None:
        """From the loads of these blocks, in terms of their own z, to their values in terms of the z above them."""
        if end - first == 1:
            return self._solve_block(work, delta, first)
        pulse()
        middle, z = (first + end) // 2, self._used[self._onward[0]]
        cut = len(work) // (end - first) * (middle - first)
        lower, upper = work[:cut], work[cut:]
        self._sweep(lower, delta, first, middle)
        if first:
            upper[:] = substituted(upper, lower[z])
        self.operator.add_falls(upper, lower, self.faces[middle])
        self._sweep(upper, delta, middle, end)
        lower[:] = substituted(lower, upper[z])

    def _solve_block(self, work: Array, delta: Array, block: int) -> None:
        (z, onward), used = self._onward, self._used
        right, loads = work[used].swapaxes(0, 1), work.shape[2] - len(z)
        matrices = np.empty((len(delta), len(used), len(used)), work.dtype)
        matrices[:] = self._within[block]
        matrices.reshape(len(delta), -1)[:, :: len(used) + 1] -= delta[:, None] * self.mass[block * len(work) + used]
        matrices[..., z] += right[..., loads:]
        right[..., loads:] = onward[block]
        work[:] = 0
        work[used] = -solve_stacked(matrices, right).swapaxes(0, 1)
