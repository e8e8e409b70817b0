"""Handing a fluid and the nodes of an inversion in time to the kernel that sums over them."""

from __future__ import annotations

import numpy as np

from ruinlab.plugins._kernels.exponential import largest_entry, scratch_to_march
from ruinlab.plugins._kernels.products import common_shape
from ruinlab.plugins._kernels.tiles import ONE_TILE, Tiles, increments, overlap, worth_compiling
from ruinlab.toolkit import Array


def summed_over_discounts(
    generator: Array, slowness: Array, start: Array, ending: Array, u: Array, delta: Array, factors: Array
) -> Array | None:
    """The real part of a [A; I] exp(U u) e, summed over the first axis of `delta` by each row of `factors`.

    A discount adds itself times the `slowness` of a phase to its killing. None if the kernel does not pay, or could
    not share its matrices among the surpluses, starts and endings.
    """
    nodes = common_shape(generator.shape[2:], slowness.shape[1:], delta.shape)
    shared = common_shape(nodes, start.shape[1:], ending.shape[1:]) == nodes and not overlap(u.shape, nodes)
    n, tiles = len(generator), Tiles((1, *nodes[1:]), np.dtype(complex))
    if not (shared and worth_compiling(np.broadcast_to(generator, (n, n + 1, *tiles.shape)), u, sized=True)):
        return None
    from ruinlab.plugins._kernels.compiled_discounts import MATRICES, Fluids, Space, discounted_sums

    steps, unit, order = increments(u)
    fluids = Fluids(tiles.pack(generator), *(tiles.pack(row[None]) for row in (slowness, start, ending)))
    largest = 2 * (largest_entry(generator) + largest_entry(slowness) * largest_entry(delta))
    rows, pairs, falling = len(factors), (len(steps) + 1) // 2, len(ending)
    to_march = tiles.scratch(*scratch_to_march(falling, largest, steps, unit))
    space = Space(
        tiles.scratch(MATRICES, n, n + 1), to_march, tiles.scratch(1, 2 * pairs), ONE_TILE.scratch(rows, pairs)
    )
    out, discounts = np.empty((rows, len(steps), tiles.padded)), tiles.pack(delta[None, :, None])
    discounted_sums(fluids, discounts, factors + 0j, unit, steps, out, space, (0,) * (n - falling), (0,) * falling)
    return tiles.unpack(out[:, order], u.shape)
