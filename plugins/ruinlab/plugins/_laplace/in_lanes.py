"""Handing a profile to the compiled kernel of its transform."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from ruinlab.plugins._kernels import compiled_taylor as kernel
from ruinlab.plugins._kernels.tiles import ONE_TILE, Tiles
from ruinlab.plugins._kernels.tuning import CELL_TERMS, HEAD_TERMS, POINTS
from ruinlab.plugins._laplace.moments import AS_A_CELL, IN_AN_OCTAVE, split, taylor_terms
from ruinlab.plugins._laplace.profile import NODES, WEIGHTS, Profile
from ruinlab.toolkit import Array


@cache
def _maps() -> Array:
    top, bottom = taylor_terms(np.array([0.5, -0.5]), CELL_TERMS + 1)[:, 1:]
    rows = {
        kernel.NODES: NODES,
        kernel.WEIGHTS: WEIGHTS,
        kernel.HALVING: 0.5 ** np.arange(HEAD_TERMS),
        kernel.INVERSES: 1 / np.arange(1, HEAD_TERMS + 2),
        kernel.FLAT_HEAD: taylor_terms(np.ones(()), HEAD_TERMS + 1)[1:],
        kernel.FLAT_CELL: top - bottom,
    }
    maps = ONE_TILE.scratch(kernel.ROWS + 1, POINTS)
    maps[:], maps[kernel.HALVES], maps[kernel.AS_CELL, :, :CELL_TERMS] = 0, split(1), AS_A_CELL
    maps[kernel.IN_OCTAVE : kernel.AS_CELL, :, :HEAD_TERMS] = list(IN_AN_OCTAVE.values())
    for at, row in rows.items():
        maps[kernel.ROWS, at, : len(row)] = row
    return maps


@dataclass(frozen=True)
class InLanes:
    panels: kernel.Pieces
    steps: kernel.Pieces

    @classmethod
    def of(cls, profile: Profile) -> InLanes:
        def pieces(keys: Array, size: Array, values: Array) -> kernel.Pieces:
            starts = np.searchsorted(keys.real, np.arange(profile.count + 1))
            return kernel.Pieces(starts, *map(np.ascontiguousarray, (keys.imag, size, values)))

        steps = profile.steps
        return cls(
            pieces(profile.keys, np.ldexp(1.0, profile.level), profile.values),
            pieces(steps.keys[:-1], steps.height, steps.totals[:, None]),
        )

    def sums(self, owner: Array, level: Array, counts: Array, z: Array, with_slope: bool) -> tuple[Array, Array, Array]:
        """The parts that `Laplace` joins: the integral over the first cell, what z adds to it, and the other cells."""
        tiles = Tiles(z.shape[1:], np.dtype(complex))
        first, sums = np.empty(len(z)), tiles.empty(4 if with_slope else 2, len(z))
        kernel.transforms(
            self.panels,
            self.steps,
            np.array(owner, np.int64),
            np.ldexp(1.0, level),
            np.array(counts, np.int64),
            tiles.pack(z[None]),
            _maps(),
            ONE_TILE.scratch(1, int(counts.max(initial=1))),
            tiles.scratch(2, HEAD_TERMS + 1),
            Tiles((1,), tiles.dtype).empty(1, 2),
            first,
            sums,
        )
        return first[:, None], tiles.unpack(sums[::2]), tiles.unpack(sums[1::2])
