"""How a fluid gets through a layer of levels, and the doubling algorithm, which makes the layer endless.

The first `rising` phases of a fluid move up and the rest move down, all at unit speed. A layer is a transition
matrix. Its rows are the rising phases entering at the bottom, then the falling phases entering at the top. Its
columns are the rising phases leaving at the top, the falling phases leaving at the bottom, and being killed within.
Any further columns are rewards that are collected on the way, and are no part of a row's sum.
Stacking layers only adds and multiplies probabilities, so nothing cancels, overflows or turns singular.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ruinlab.plugins._kernels.exponential import halvings, norm, renormalised, small_step
from ruinlab.plugins._kernels.products import batch_first, batch_last, exit_law, exit_or_trap, product
from ruinlab.plugins._kernels.tiles import Tiles, increments, overlap, worth_compiling
from ruinlab.plugins._kernels.tuning import FEWEST_BLAS_PHASES, MOST_DOUBLINGS, NEGLIGIBLE
from ruinlab.toolkit import TINY, Array, absorb, diagonal, identity, join, lift

_GROUP_BYTES = 2**19


def _onwards(lower: Array, up: Array) -> Array:
    """The exits of whatever enters `lower`, given the exits `up` of what leaves it at the top."""
    exits = product(lower[:, : len(up)], up)
    exits[:, len(up) :] += lower[:, len(up) :]
    return exits


def stack(lower: Array, upper: Array, rising: int) -> tuple[Array, Array]:
    """The layer of `upper` on `lower`, and the law of leaving it from their common level, by phase there."""
    r = rising
    if worth_compiling(upper):
        return _stack_compiled(lower, upper, r)
    layer, up, down = _stacked(lower, upper, r)
    return layer, np.concatenate([up, down])


def _stacked(lower: Array, upper: Array, r: int) -> tuple[Array, Array, Array]:
    n = len(upper)
    bounce = product(upper[:r, r:n], lower[r:])
    bounce[:, n:] += upper[:r, n:]
    work = np.empty_like(bounce, shape=(r, r + bounce.shape[1], *bounce.shape[2:]))
    work[:, :r], work[:, r : 2 * r], work[:, 2 * r :] = bounce[:, :r], upper[:r, :r], bounce[:, r:]
    up = exit_law(work, upper.shape[1] - n - 1)
    onwards = _onwards(lower, up)
    from_above = product(upper[r:, r:n], onwards[r:])
    from_above[:, :r] += upper[r:, :r]
    from_above[:, n:] += upper[r:, n:]
    return np.concatenate([onwards[:r], renormalised(from_above, n + 1)]), up, onwards[r:]


def _stack_compiled(lower: Array, upper: Array, rising: int) -> tuple[Array, Array]:
    from ruinlab.plugins._kernels import compiled

    (n, width), shape = upper.shape[:2], np.broadcast_shapes(lower.shape[2:], upper.shape[2:])
    tiles = Tiles(shape[-1:], np.result_type(lower, upper))

    out = tiles.empty(math.prod(shape[:-1]), 2 * n, width)
    below, above = _points_first(tiles, lower, shape), _points_first(tiles, upper, shape, shared=False)
    compiled.stack(below, above, rising, out, tiles.scratch(4, n, width))
    both = _points_last(tiles, out, shape)
    return both[:n], both[n:]


def _points_first(tiles: Tiles, matrix: Array, shape: tuple[int, ...], shared: bool = True) -> Array:
    """[point, row, column, model], with one point if it is `shared` by all."""
    rows, columns = matrix.shape[:2]
    if shared and matrix.size == rows * columns * matrix.shape[-1]:
        return tiles.pack(matrix.reshape(1, rows, columns, -1))
    spread = np.broadcast_to(matrix, (rows, columns, *shape)) if matrix.shape[2:] != shape else matrix
    return tiles.pack(np.moveaxis(spread.reshape(rows, columns, -1, shape[-1]), 2, 0))


def _points_last(tiles: Tiles, out: Array, shape: tuple[int, ...]) -> Array:
    return Tiles((1,) * (len(shape) - 1) + shape[-1:], tiles.dtype).unpack(np.moveaxis(out, 0, 2), (*shape[:-1], 1))


def capped(layer: Array, returns: Array) -> tuple[Array, Array]:
    """A layer under something that sends each rising phase back by the law `returns`, or kills it, and rewards it.

    The results have the columns of `returns`, for the bottom: from each rising phase that enters there, and from each
    phase at the top.
    """
    (n, width), r = layer.shape[:2], len(returns)
    layer, returns = lift(layer, 2, returns.ndim - 2), lift(returns, 2, layer.ndim - 2)
    bounce = product(returns[:, : n - r], layer[r:])
    work = np.zeros_like(bounce, shape=(r, r + returns.shape[1], *bounce.shape[2:]))
    work[:, :width] = bounce
    work[:, n:] += returns[:, n - r :]
    up = exit_or_trap(work, work.shape[1] - n - 1)
    onwards = product(layer[:, :r], up)
    onwards[:, : width - r] += layer[:, r:]
    below = onwards[:r].copy()
    onwards[:r] = up
    return below, onwards


def from_top(layer: Array, returns: Array, phases: slice) -> Array:
    """The second result of `capped`, for some `phases` only, where nothing can be trapped."""
    layer, returns = lift(layer, 2, returns.ndim - 2), lift(returns, 2, layer.ndim - 2)
    if not worth_compiling(layer, returns[0, 0]):
        return capped(layer, returns)[1][phases]
    from ruinlab.plugins._kernels import compiled

    n, shape = len(layer), np.broadcast_shapes(layer.shape[2:], returns.shape[2:])
    tiles = Tiles(shape[-1:], np.result_type(layer, returns))
    out = tiles.empty(math.prod(shape[:-1]), phases.stop - phases.start, returns.shape[1])
    below, above = (_points_first(tiles, each, shape) for each in (layer, returns))
    compiled.capped(below, above, phases.start, out, tiles.scratch(3, n, len(returns) + returns.shape[1]))
    return _points_last(tiles, out, shape)


def returns_below(generator: Array, thickness: Any, returns: Array) -> Array:
    """The first result of `capped`, for a layer of this `thickness`, where nothing can be trapped."""
    ndim, r = max(generator.ndim - 2, returns.ndim - 2, np.ndim(thickness)), len(returns)
    generator, returns, thickness = lift(generator, 2, ndim), lift(returns, 2, ndim), lift(thickness, 0, ndim)
    shape, n = np.broadcast_shapes(generator.shape[2:], returns.shape[2:]), len(generator)
    if overlap(thickness.shape, shape) or not worth_compiling(generator, thickness):
        return capped(layer(generator, r, thickness), returns)[0]
    from ruinlab.plugins._kernels import compiled

    tiles, (steps, _, order) = Tiles(shape, np.result_type(generator, returns)), increments(thickness)
    out, scratch = tiles.empty(len(steps), *returns.shape[:2]), tiles.scratch(4, n, r + returns.shape[1])
    compiled.descend(tiles.pack(flow_of(generator, r)), tiles.pack(returns), steps, out, scratch)
    return tiles.unpack(np.moveaxis(out[order], 0, 2), thickness.shape)


def flow_of(generator: Array, rising: int) -> Array:
    """The exit probabilities f, as functions of the level, obey f' = flow f."""
    signs = np.where(np.arange(len(generator)) < rising, -1.0, 1.0)
    return np.asarray(generator * lift(signs[:, None], 2, generator.ndim - 2))


def layer(generator: Array, rising: int, thickness: Any) -> Array:
    """A layer of any thickness, by doubling a thin one."""
    ndim = max(generator.ndim - 2, np.ndim(thickness))
    generator, thickness = lift(generator, 2, ndim), lift(thickness, 0, ndim)
    n, r = len(generator), rising
    flow = flow_of(generator, r)
    if worth_compiling(generator, thickness):
        return _layers_compiled(flow, r, thickness)
    doublings = halvings(norm(flow[:, : n + 1]) * thickness)
    transfer = small_step(flow, thickness * 0.5**doublings)
    # While the layer is this thin, the transfer matrix loses nothing by squaring, which is cheaper than stacking.
    for _ in range(squarings := min(doublings, 2)):
        transfer, onwards = product(transfer[:, :n], transfer), transfer[:, n:]
        transfer[:, n:] += onwards
    up = absorb(-transfer[:r, :r], join([identity(r, ndim), -transfer[:r, r : n + 1]], 1, 2), -transfer[:r, n + 1 :])
    result = np.concatenate([up, _onwards(transfer[r:], up)])
    for _ in range(doublings - squarings):
        result = _stacked(result, result, r)[0]
    return result


def _layers_compiled(flow: Array, rising: int, thickness: Array) -> Array:
    from ruinlab.plugins._kernels import compiled

    if overlap(thickness.shape, flow.shape[2:]):
        flow, thickness = flow * thickness, np.ones((1,) * thickness.ndim)
    (n, width), tiles = flow.shape[:2], Tiles(flow.shape[2:], flow.dtype)
    steps, _, order = increments(thickness)
    out = tiles.empty(len(steps), n, width)
    compiled.layers(tiles.pack(flow), rising, steps, out, tiles.scratch(6, n, width))
    return tiles.unpack(np.moveaxis(out[order], 0, 2), thickness.shape)


def doubling(generator: Array, rising: int) -> Array:
    """For each rising phase, the law of the falling phase at the first return to its level, and of no return.

    This is the minimal solution of the fluid's Riccati equation, by the alternating-directional doubling algorithm
    (the symmetric one for complex rates) in its subtraction-free form. It converges quadratically, and at zero
    drift linearly, without losing digits.
    """
    n, r = len(generator), rising
    if r == 1 and (direct := _from_one_rising_phase(generator)) is not None:
        return direct
    if worth_compiling(generator):
        from ruinlab.plugins._kernels import compiled

        tiles = Tiles(generator.shape[2:], generator.dtype)
        returns = tiles.empty(r, n - r + 1)
        compiled.doubling(tiles.pack(generator), r, returns, tiles.scratch(3, n, n + 1))
        return tiles.unpack(returns)
    if n < FEWEST_BLAS_PHASES:
        return _doubled(generator, r)
    # BLAS wants each matrix in one piece, and a group that outgrows the cache spends its time on memory.
    flat = batch_first(generator.reshape(n, n + 1, -1))
    groups = np.array_split(flat, min(len(flat), -(-flat.nbytes // _GROUP_BYTES)))
    returns = np.concatenate([_doubled(batch_last(np.ascontiguousarray(each)), r) for each in groups], axis=2)
    return returns.reshape(r, -1, *generator.shape[2:])


def _from_one_rising_phase(generator: Array) -> Array | None:
    """Pollaczek and Khinchine: for one rising phase, no killing and a clear profit, they are Q+- (-Q--) ** -1."""
    if np.iscomplexobj(generator) or generator[:, -1].any():
        return None
    falls, first = generator[1:, :-1], generator[(slice(1, None), slice(-1), *[slice(1)] * (generator.ndim - 2))]
    if (falls == first).all():
        falls = first
    elif worth_compiling(generator):
        return None
    law = absorb(falls[:, 1:], falls[:, :1], identity(len(falls), generator.ndim - 2))
    returns = product(generator[:1, 1:-1], law[:, 1:])
    escapes = 1 - returns.sum(axis=1, keepdims=True)
    return np.concatenate([returns, escapes], axis=1) if escapes.min() > 0.01 and law[:, 0].min() > 0.5 else None


def _cayley_layer(generator: Array, r: int) -> Array:
    """A layer with the same returns as the fluid's, from one solve."""
    n, index = len(generator), np.arange(len(generator))
    speeds = np.maximum(np.abs(diagonal(generator)), TINY)
    fastest_up, fastest_down = speeds[:r].max(axis=0), speeds[r:].max(axis=0)
    lean = 1.0 if np.iscomplexobj(generator) else 1e-6
    up, down = 1 / np.maximum(fastest_up, lean * fastest_down), 1 / np.maximum(fastest_down, lean * fastest_up)
    work = np.empty_like(generator, shape=(n, 2 * n + 1, *generator.shape[2:]))
    np.multiply(generator[:, :n], np.repeat([down, up], [r, n - r], axis=0), out=work[:, :n])
    np.multiply(generator, np.repeat([up, down, up + down], [r, n - r, 1], axis=0), out=work[:, n:])
    work[index, n + index] += 1
    return exit_law(work)


def _doubled(generator: Array, r: int) -> Array:
    n, current = len(generator), _cayley_layer(generator, r)
    for _ in range(MOST_DOUBLINGS):
        current = _stacked(current, current, r)[0]
        through_up, through_down = (np.abs(block).sum(axis=(0, 1)) for block in (current[:r, :r], current[r:, r:n]))
        left = through_down
        if np.iscomplexobj(generator):
            # What is missing has gone through both ways, in any of the many tries that a faint discount allows.
            left = left * through_up / (through_up + np.abs(current[:r, n]).max(axis=0) + TINY)
        if not ((through_up >= 1e-9 * NEGLIGIBLE) & (left >= NEGLIGIBLE)).any():
            break
    current[:r, n] += current[:r, :r].sum(axis=1)
    return current[:r, r:]
