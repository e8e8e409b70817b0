"""The generator A of a process on a mesh. An expected value f solves (A - delta mass) f + load = 0.

The unknowns are ordered by face, then by their place in its block, and then by regime. Far from its diagonal A holds
only jumps, which seldom change the regime. So it is kept as one matrix for each pair of regimes that a jump joins.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ruinlab import SurplusProcess
from ruinlab.plugins._bands.jumps import Kernel
from ruinlab.plugins._bands.mesh import BLOCK, Mesh
from ruinlab.plugins._bands.motion import Motion
from ruinlab.plugins._shared.levels import Levels
from ruinlab.toolkit import Array, cached_property


def _add_windows(matrix: Array, terms: Array) -> None:
    faces = np.arange(len(terms))
    blocks, terms = matrix.reshape(len(faces), BLOCK, len(faces), BLOCK), terms.reshape(len(faces), 2, BLOCK, 2, BLOCK)
    blocks[faces, :, faces] += terms[:, 1, :, 1]
    for row, column in ((0, 0), (0, 1), (1, 0)):
        blocks[faces[:-1] + row, :, faces[:-1] + column] += terms[1:, row, :, column]


@dataclass(frozen=True)
class Operator:
    """`matrices`[source, to] and `switching`[position, source, to] add up to A. The others are [regime, position]:
    time passes in the `timed` rows, and `killing` is their rate of ruin.
    """

    mesh: Mesh
    motions: list[Motion]
    matrices: dict[tuple[int, int], Array]
    switching: Array
    timed: Array
    killing: Array
    diffuses: bool
    jumps_up: bool
    _between: dict[tuple[range, range], Array] = field(default_factory=dict)

    @classmethod
    def of(
        cls, process: SurplusProcess, levels: Levels, kernels: Mapping[int, Kernel], mesh: Mesh, open_top: Array
    ) -> Operator:
        """`kernels` has the law of each stream, by its position."""
        count, ruinous = process.regime_count, mesh.faces[0] == levels.floor and not levels.bailout
        variances = process.volatility.ravel() ** 2
        motions = [Motion.of(levels, at, variances[at], mesh, ruinous, open_top[at]) for at in range(count)]
        timed = np.array([each.timed for each in motions])
        matrices: dict[tuple[int, int], Array] = {}
        by_law: dict[tuple[int, bool], tuple[Kernel, Array]] = {}
        for at, stream in enumerate(process.streams):
            key, rates = (id(kernels[at]), at < len(process.claims)), np.outer(stream.rates, stream.to)
            by_law[key] = kernels[at], rates + (by_law[key][1] if key in by_law else 0)
        for (_, down), (kernel, rates) in by_law.items():
            unit = kernel.downwards(mesh, ruinous) if down else kernel.upwards(mesh)
            pairs = [(source, to) for source, to in np.argwhere(rates).tolist()]
            for pair in pairs:
                # The last to need the matrix of a law may overwrite it.
                factors, out = rates[pair] * timed[pair[0], :, None], unit if pair == pairs[-1] else None
                jumps = np.multiply(factors, unit, out=out)
                matrices[pair] = np.add(matrices[pair], jumps, out=jumps) if pair in matrices else jumps
        for at, motion in enumerate(motions):
            _add_windows(matrices.setdefault((at, at), np.zeros((mesh.size, mesh.size))), motion.terms)
        killing = timed * [mesh.joined(each[:-1], each) for each in levels.at(mesh.faces).ruin_rate]
        rates = process.regime_generator.reshape(count, count) - killing.T[..., None] * np.eye(count)
        switching, jumps_up = rates * (mesh.mass * timed).T[..., None], bool(process.injections)
        return cls(mesh, motions, matrices, switching, timed, killing, bool(variances.any()), jumps_up)

    @property
    def regimes(self) -> int:
        return len(self.motions)

    @cached_property
    def mass(self) -> Array:
        """[unknown]"""
        return np.asarray((self.timed * self.mesh.mass).T.ravel())

    def between(self, rows: range, columns: range) -> Array:
        """[unknown, unknown]: A from some consecutive faces to others."""
        if (rows, columns) not in self._between:
            (top, bottom), (left, right) = ((each.start * BLOCK, each.stop * BLOCK) for each in (rows, columns))
            found = np.zeros((bottom - top, self.regimes, right - left, self.regimes))
            for (source, to), matrix in self.matrices.items():
                found[:, source, :, to] = matrix[top:bottom, left:right]
            shared = np.arange(max(top, left), min(bottom, right))
            found[shared - top, :, shared - left] += self.switching[shared]
            self._between[rows, columns] = found.reshape((bottom - top) * self.regimes, -1)
        return self._between[rows, columns]

    def entrances(self, faces: range) -> Array:
        """The unknowns of a block to which the block below it leads, anywhere among these faces."""
        found, upper = np.zeros((BLOCK, self.regimes), dtype=bool), np.arange(faces.start + 1, faces.stop)
        for (_, to), matrix in self.matrices.items():
            found[:, to] |= matrix.reshape(-1, BLOCK, len(self.mesh.faces), BLOCK)[upper - 1, :, upper].any(axis=(0, 1))
        return np.flatnonzero(found)

    @cached_property
    def _reach(self) -> tuple[list[int], list[int]]:
        """For each face: the lowest that anything above it leads to, and the end of those that lead below it."""
        faces = np.arange(len(self.mesh.faces))
        leads = np.any([each.reshape(len(faces), BLOCK, -1).any(axis=1) for each in self.matrices.values()], axis=0)
        lowest = np.minimum.accumulate(np.minimum(leads.argmax(axis=1) // BLOCK, faces)[::-1])[::-1]
        return lowest.tolist(), lowest.searchsorted(faces).tolist()

    def falls(self, faces: range) -> int:
        """The number of entries by which these faces lead down to each other."""
        lowest = np.maximum(self._reach[0][faces.start : faces.stop], faces.start)
        return int((np.array(faces) - lowest).sum()) * BLOCK**2 * len(self.matrices)

    def add_falls(self, upper: Array, lower: Array, face: int) -> None:
        """Adds A times the values `lower`, which end at this face, to the loads `upper`, which begin at it.

        Both are [unknown, ...], and contiguous. The real and the imaginary parts go through one real product.
        """
        upper, lower = (
            each.reshape(len(each) // self.regimes, self.regimes, -1).view(float) for each in (upper, lower)
        )
        at, (lowest, highest) = face * BLOCK, self._reach
        rows, columns = min(len(upper), highest[face] * BLOCK - at), min(len(lower), at - lowest[face] * BLOCK)
        for (source, to), matrix in self.matrices.items() if rows > 0 else ():
            upper[:rows, source] += matrix[at : at + rows, at - columns : at] @ lower[len(lower) - columns :, to]
