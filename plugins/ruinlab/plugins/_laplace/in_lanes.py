"""Handing profiles to the compiled kernels."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from ruinlab.plugins._kernels import compiled_taylor as kernel
from ruinlab.plugins._kernels.tiles import COMPLEX_TILE, ONE_TILE, Tiles
from ruinlab.plugins._kernels.tuning import CELL_TERMS, HEAD_TERMS, POINTS
from ruinlab.plugins._laplace.moments import AS_A_CELL, IN_AN_OCTAVE, Moments, split, taylor_terms
from ruinlab.plugins._laplace.profile import NODES, WEIGHTS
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


def profiles_of(moments: Moments) -> kernel.Profiles:
    profile, steps, (first, beyond) = moments.profile, moments.profile.steps, moments.from_the_top(0)

    def pieces(keys: Array, size: Array, values: Array) -> kernel.Pieces:
        starts = np.searchsorted(keys.real, np.arange(profile.count + 1))
        return kernel.Pieces(starts, *map(np.ascontiguousarray, (keys.imag, size, values)))

    return kernel.Profiles(
        pieces(profile.keys, np.ldexp(1.0, profile.level), profile.values),
        pieces(steps.keys[:-1], steps.height, steps.totals[:, None]),
        beyond.copy(),
        first.copy(),
        moments.levels[0],
    )


def space_for(cells: int) -> kernel.Space:
    powers, waves = COMPLEX_TILE.scratch(2, HEAD_TERMS + 1), COMPLEX_TILE.empty(1, 2)
    return kernel.Space(_maps(), ONE_TILE.scratch(1, cells), powers, waves)


def transforms(
    profiles: kernel.Profiles, owner: Array, level: Array, counts: Array, s: Array, far: Sequence[Array | float]
) -> tuple[Array, Array, Array]:
    """The parts of a `Split`, from so many cells and the sums over those that are `far`: one, or two for the slope."""
    tiles = Tiles(s.shape[1:], np.dtype(complex))
    out = tiles.empty(len(s), 1 + len(far))
    out[..., s.shape[1] :] = 0
    for at, each in enumerate(far):
        out[:, 1 + at, : s.shape[1]] = each
    owner, level, counts = (np.array(each, np.int64) for each in (owner, level, counts))
    kernel.transforms(profiles, owner, level, counts, tiles.pack(s[:, None]), out, space_for(counts.max(initial=1)))
    found = tiles.unpack(out)
    return found[:, 0].real.copy(), found[:, 1].copy(), found[:, -1].copy()
