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
from ruinlab.plugins._kernels.tiles import Tiles, Work
from ruinlab.toolkit import EPSILON, Array, cached_property, pulse

_ENTRIES_AT_ONCE = 1_000_000
# The compiled sweep wants enough discounts for its lanes. It leaves the falls between runs of so many blocks to BLAS.
_FEWEST_IN_LANES, _BLOCKS_IN_A_RUN = 4, 8
# An odd number of tiles, so that the rows of the work do not compete for the same lines of the cache.
_MOST_IN_LANES = 7 * 16
# What NumPy takes for each entry of a block's matrix and each discount, and BLAS for each fall and each column.
_SECONDS_AN_ENTRY, _SECONDS_A_FALL = 2.5e-8, 8e-11


def solve_stacked(matrices: Array, right: Array) -> Array:
    """With balanced rows, as they span many decades. NaN if a matrix is singular."""
    rows = 1 / (np.abs(matrices[:1]) + np.abs(matrices[-1:])).max(axis=-1, keepdims=True)
    try:
        return np.asarray(np.linalg.solve(matrices * rows, right * rows))
    except np.linalg.LinAlgError:
        return np.full(right.shape, np.nan)


@dataclass(frozen=True)
class Resolvent:
    """(delta M - A)^-1 for the unknowns of some consecutive `faces`, beyond which all is 0.

    Its polynomials lack the `dropped` highest degrees. If it `grows`, the solution rises by many decades.
    """

    operator: Operator
    faces: range
    dropped: int
    work: Work
    grows: bool = False

    @property
    def width(self) -> int:
        """The unknowns of a face."""
        return BLOCK * self.operator.regimes

    @property
    def unknowns(self) -> slice:
        return slice(self.faces.start * self.width, self.faces.stop * self.width)

    @property
    def mass(self) -> Array:
        return self.operator.mass[self.unknowns]

    def in_order(self, unknowns: Array) -> Array:
        """For elimination. The largest values go first, or else small ones would be found as differences of those."""
        return unknowns[::-1] if self.operator.jumps_up and self.grows else unknowns

    @cached_property
    def used(self) -> Array:
        """The unknowns of a block that this solution has. Jumps upwards make all the faces one block."""
        place = np.arange((len(self.faces) if self.operator.jumps_up else 1) * BLOCK).repeat(self.operator.regimes)
        return self.in_order(np.flatnonzero(place % BLOCK < BLOCK - self.dropped))

    @cached_property
    def z(self) -> Array:
        places = self.operator.entrances(self.faces[:1] if self.operator.jumps_up else self.faces)
        return places[places < len(self.used)]

    def part(self, faces: range) -> tuple[Array, Array]:
        """A from these faces to them and the next, and their mass."""
        reached = range(faces.start, min(faces.stop + 1, self.faces.stop))
        return self.operator.between(faces, reached), self.operator.mass[faces.start * self.width :]

    def __call__(self, delta: Array, loads: Array) -> Array:
        """The solutions. `loads` has one entry for all the discounts, or one for each."""
        (size, _, count), operator = loads.shape, self.operator
        kind: type[_Sweep]
        suits = len(delta) >= _FEWEST_IN_LANES and not (operator.jumps_up or operator.diffuses)
        if suits and self.work.compiles(_SECONDS_AN_ENTRY * len(delta) * len(self.faces) * self.width**2):
            kind, step = _CompiledSweep, _MOST_IN_LANES
        else:
            kind, step = _Sweep, max(1, _ENTRIES_AT_ONCE // (len(self.used) ** 2 + size * (count + len(self.z))))
        self.work.seconds += _SECONDS_A_FALL * operator.falls(self.faces) * len(delta) * (count + len(self.z))
        loads = np.broadcast_to(loads, (size, len(delta), count))
        # The discounts lie side by side, as the kernels have them.
        values = np.empty((size, count, len(delta)), np.result_type(delta, loads)).mT
        for some in (slice(at, at + step) for at in range(0, len(delta), step)):
            values[:, some] = kind(self, delta[some]).solved(loads[:, some])
        return values


@dataclass
class _Sweep:
    """One sweep in NumPy, which solves a block for all the discounts by LAPACK."""

    system: Resolvent
    delta: Array

    @property
    def _run(self) -> int:
        """So many faces are solved at once."""
        return len(self.system.faces) if self.system.operator.jumps_up else 1

    def solved(self, loads: Array) -> Array:
        size, discounts, count = loads.shape
        work = np.zeros((size, discounts, count + len(self.system.z)), np.result_type(self.delta, loads))
        work[..., :count] = loads
        self._in_halves(work, self.system.faces)
        return work[..., :count]

    def _in_halves(self, work: Array, faces: range) -> None:
        """From the loads of these faces, in terms of their own z, to their values in terms of the z above them."""
        if len(faces) <= self._run:
            return self._solve(work, *self.system.part(faces))
        pulse()
        half = len(faces) // 2
        lower, upper = work[: half * self.system.width], work[half * self.system.width :]
        self._in_halves(lower, faces[:half])
        if faces.start > self.system.faces.start:
            self._substitute(upper, lower)
        self.system.operator.add_falls(upper, lower, faces[half])
        self._in_halves(upper, faces[half:])
        self._substitute(lower, upper)

    def _substitute(self, work: Array, source: Array) -> None:
        """g + W z, where z is in the `source`, and is itself given as a g and a W."""
        z, loads = source[self.system.z], work.shape[2] - len(self.system.z)
        moved = (work[..., loads:].swapaxes(0, 1) @ z.swapaxes(0, 1)).swapaxes(0, 1)
        moved[..., :loads] += work[..., :loads]
        work[:] = moved

    def _solve(self, work: Array, matrix: Array, mass: Array) -> None:
        system, delta, used, z = self.system, self.delta, self.system.used, self.system.z
        right, loads, rows = work[used].swapaxes(0, 1), work.shape[2] - len(z), matrix[used]
        matrices = np.empty((len(delta), len(used), len(used)), work.dtype)
        matrices[:] = rows[:, used]
        diagonals = matrices.reshape(len(delta), -1)[:, :: len(used) + 1]
        if system.dropped and system.operator.diffuses:
            # A diffusion's terms dwarf the others. A coarse solution takes their rounding, so that it shows.
            diagonals *= 1 + EPSILON
        diagonals -= delta[:, None] * mass[used]
        matrices[..., z] += right[..., loads:]
        right[..., loads:] = rows[:, len(work) + z] if rows.shape[1] > len(work) else 0
        work[:] = 0
        work[used] = -solve_stacked(matrices, right).swapaxes(0, 1)


class _CompiledSweep(_Sweep):
    """The same with the discounts in the lanes of a kernel. Its work is [unknown, column, discount]."""

    @property
    def _run(self) -> int:
        return _BLOCKS_IN_A_RUN

    def solved(self, loads: Array) -> Array:
        (size, discounts, count), n = loads.shape, len(self.system.used)
        tiles, columns = Tiles((discounts,), np.dtype(complex)), count + len(self.system.z)
        work = tiles.empty(size, columns)
        work[:], work[:, :count, :discounts] = 0, loads.mT
        self._packed, self._space = tiles.pack(self.delta[None, None]), tiles.scratch(n, n + columns)
        self._in_halves(work, self.system.faces)
        values = tiles.unpack(work[:, :count]).mT
        return values if np.iscomplexobj(self.delta) or np.iscomplexobj(loads) else values.real

    def _substitute(self, work: Array, source: Array) -> None:
        from ruinlab.plugins._kernels.compiled_panels import substitute

        substitute(work, source, self.system.z, self._space)

    def _solve(self, work: Array, matrix: Array, mass: Array) -> None:
        from ruinlab.plugins._kernels.compiled_panels import sweep

        sweep(matrix, mass, self.system.z, self.system.width, self._packed, work, self._space)
