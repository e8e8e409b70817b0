"""Matrix exponentials by Taylor series and squaring, which keep their relative accuracy in the far tail.

`scipy.linalg.expm` is silently wrong for triangular matrices with nearly equal diagonal entries, and eigenvectors
fail on Erlang blocks, so neither is used.
"""

from __future__ import annotations

import math
import threading
from typing import Any

import numpy as np

from ruinlab.plugins._kernels.products import batch_first, batch_last, common_shape, dot, product, with_leak
from ruinlab.plugins._kernels.tiles import Tiles, increments, overlap, worth_compiling
from ruinlab.plugins._kernels.tuning import MOST_DOUBLINGS, NEGLIGIBLE, SMALL_STEP, TAYLOR_TERMS, TRUSTED_ROW_MASS
from ruinlab.toolkit import TINY, Array, identity, join, lift

_MOST_ENTRIES_MARCHED, _FEWEST_POINTS_MARCHED = 20, 100
_TAYLOR = np.array([[1 / math.factorial(first + k) for k in range(4)] for first in range(1, TAYLOR_TERMS + 1, 4)])


def norm(matrix: Array) -> Array:
    """The largest absolute row sum of each matrix; 0 where it is not finite."""
    sums = np.abs(matrix).sum(axis=1).max(axis=0, initial=0.0)
    return np.where(np.isfinite(sums), sums, 0.0)


def halvings(extent: Array) -> int:
    """How often the longest of these steps must be halved to be small."""
    longest = float(np.maximum.reduce(extent, None, initial=0.0, where=np.isfinite(extent)))
    return math.frexp(longest / SMALL_STEP)[1] if longest > SMALL_STEP else 0


def renormalised(matrix: Array, counted: int | None = None) -> Array:
    """In place, so that the first `counted` columns of each row sum to 1."""
    chances = matrix[:, :counted]
    trusted = np.add.reduce(np.abs(chances), 1, keepdims=True) < TRUSTED_ROW_MASS
    matrix *= 1 / np.where(trusted, np.add.reduce(chances, 1, keepdims=True), 1.0)
    return matrix


def small_step(generator: Array, step: Any) -> Array:
    """The transition matrix over a small step: Horner's rule in the fourth power (Paterson and Stockmeyer)."""
    n, powers = len(generator), [generator * step]
    for _ in range(3):
        powers.append(product(powers[-1][:, :n], powers[0]))
    total, *lower = (_TAYLOR[::-1] @ np.array(powers).reshape(4, -1)).reshape(-1, *powers[0].shape)
    for part in lower:
        total = product(powers[-1][:, :n], total)
        total += part
    total[np.arange(n), np.arange(n)] += 1
    return np.asarray(total)


def squared(transition: Array) -> Array:
    result = product(transition[:, :-1], transition)
    result[:, -1] += transition[:, -1]
    return renormalised(result)


def exponential(generator: Array, x: Any) -> Array:
    """exp(generator * x), without the leaving column."""
    return advance(identity(len(generator), generator.ndim - 2), generator, x)


def advance(rows: Array, generator: Array, x: Any) -> Array:
    """`rows` times exp(generator * x), for x >= 0. Points that share a generator share its powers."""
    rows, generator, x = _aligned(rows, generator, x)
    if len(generator) and worth_compiling(generator, x):
        return _march(rows, generator, x, None)
    if len(generator) == 1:
        return np.asarray(rows * np.exp(generator[0, 0] * x))
    if (
        x.size > 8
        and max(x.shape) == x.size
        and not overlap(x.shape, common_shape(rows.shape[2:], generator.shape[2:]))
    ):
        steps, unit, order = increments(x)
        if isinstance(order, slice) and (steps[1:] == unit).all():
            return _on_even_grid(advance(rows, generator, steps[0]) if steps[0] else rows, generator, unit, x.shape)
    return _by_binary_digits(rows, generator, x)


def _on_even_grid(rows: Array, generator: Array, unit: float, points: tuple[int, ...]) -> Array:
    """One exponential, and then one product for each point: the points so far, moved on by their own span."""
    n, count, ndim = len(generator), max(points), len(points)
    doublings = halvings(norm(generator) * unit)
    step = batch_first(small_step(generator, unit * 0.5**doublings))
    # With the state of having left as a last row, and the batch first, a squaring is one call.
    power = np.zeros((*step.shape[:-2], n + 1, n + 1), step.dtype)
    power[..., :n, :], power[..., n, n] = step, 1
    chances = not np.iscomplexobj(step) and step.min() >= 0

    def square(matrix: Array) -> Array:
        matrix = matrix @ matrix
        if chances:
            return np.asarray(np.divide(matrix, np.add.reduce(matrix, -1, keepdims=True), out=matrix))
        return batch_first(renormalised(batch_last(matrix)))

    for _ in range(doublings):
        power = square(power)
    batch, done = common_shape(rows.shape[2:], generator.shape[2:]), len(rows)
    total = np.empty((*batch, count * done, n), np.result_type(rows, power))
    total[..., :done, :] = batch_first(rows)
    while (more := min(done, total.shape[-2] - done)) > 0:
        np.matmul(total[..., :more, :], power[..., :n, :n], out=total[..., done : done + more, :])
        done += more
        power = square(power) if done < total.shape[-2] else power
    axes = [ndim if size > 1 else at for at, size in enumerate(points)]
    spread = total.reshape(*batch, count, len(rows), n).transpose(ndim + 1, ndim + 2, *axes, points.index(count))
    return spread[..., 0]


def _by_binary_digits(rows: Array, generator: Array, x: Array) -> Array:
    step = SMALL_STEP / np.maximum(norm(generator), TINY)
    count = np.floor(np.minimum(x / step, 1e300))
    rest = np.clip(x - count * step, 0, step)
    term = total = rows * np.ones_like(rest)
    square = generator[:, :-1]
    # A chain of many phases needs as many terms before its last entry appears at all.
    for order in range(1, TAYLOR_TERMS + (len(generator) if len(generator) <= 40 else 0)):
        term = product(term, square) * (rest / order)
        total = total + term
    power = None
    while np.any(count >= 1):
        power = small_step(generator, step) if power is None else squared(power)
        half = np.floor(count / 2)
        if np.any(odd := count > 2 * half):
            total = np.where(odd, product(total, power[:, :-1]), total)
        count = half
        if not power[:, :-1].any():
            return np.where(count >= 1, 0.0, total)
    return np.asarray(total)


def advance_and_sum(row: Array, generator: Array, x: Any, weights: Array) -> Array:
    """`row` exp(generator * x) `weights`, without holding a row for every point where that can be avoided."""
    rows, generator, x = _aligned(row[None], generator, x)
    weights = lift(weights, 1, x.ndim)
    shared = common_shape(rows.shape[2:], generator.shape[2:])
    if len(generator) and worth_compiling(generator, x) and common_shape(shared, weights.shape[1:]) == shared:
        return np.asarray(_march(rows, generator, x, weights)[0, 0])
    return dot(advance(rows, generator, x)[0], weights)


def _aligned(rows: Array, generator: Array, x: Any) -> tuple[Array, Array, Array]:
    ndim = max(rows.ndim - 2, generator.ndim - 2, np.ndim(x))
    return lift(rows, 2, ndim), lift(generator, 2, ndim), lift(x, 0, ndim)


def largest_entry(matrix: Array) -> Array:
    """A bound on every entry that is not NaN, in one pass."""
    parts = matrix.ravel(order="K").view(float)
    return np.asarray(min(max(np.fmax.reduce(parts), -np.fmin.reduce(parts)), 1e290))


def scratch_to_march(size: int, largest: Any, steps: Array, unit: float) -> tuple[int, int, int]:
    """The shape of the work space in `compiled_march`, for generators with no entry beyond `largest`."""
    return 10 + halvings(2 * (size + 1) * largest * steps.max()) + halvings(steps.max() / unit), max(size, 4), size + 1


def _march(rows: Array, generator: Array, x: Array, weights: Array | None) -> Array:
    from ruinlab.plugins._kernels.compiled_march import march, march_and_sum

    n = len(generator)
    if overlap(x.shape, common_shape(rows.shape[2:], generator.shape[2:])):
        generator, x = generator * x, np.ones((1,) * x.ndim)
    shape = (len(rows), *common_shape(rows.shape[2:], generator.shape[2:]))
    tiles = Tiles(shape, np.result_type(rows, generator, float if weights is None else weights))
    steps, unit, order = increments(x)
    given = tiles.pack(np.swapaxes(rows, 0, 1)[None]), tiles.pack(generator[:, :, None])
    scratch = tiles.scratch(*scratch_to_march(n, largest_entry(generator), steps, unit))
    if weights is None:
        march(*given, unit, steps, out := tiles.empty(n, len(steps)), scratch)
    else:
        out, values = np.empty((1, tiles.padded, len(steps)), tiles.dtype), tiles.scratch(1, len(steps))
        march_and_sum(*given, tiles.pack(weights[None, :, None]), unit, steps, out, values, scratch)
        out = np.swapaxes(out, 1, 2)
    return np.swapaxes(tiles.unpack(out[:, order], (1, *x.shape)), 0, 1)


def sandwich(left: Array, middle: Array, right: Array, x: Any = np.inf) -> Array:
    """The integral of exp(left w) middle exp(right w) over 0 < w < x; NaN if x is infinite and it diverges."""
    endless = bool(np.all(np.isinf(x)))
    speed = norm(left) + norm(right)
    doublings = MOST_DOUBLINGS if endless else halvings(speed * x)
    step = SMALL_STEP / np.maximum(speed, TINY) if endless else x * 0.5**doublings
    term = total = middle * step
    for order in range(2, TAYLOR_TERMS + 2):
        term = (product(left[:, :-1], term) + product(term, right[:, :-1])) * (step / order)
        total = total + term
    before, after = small_step(left, step), small_step(right, step)
    remaining = np.zeros(())
    for _ in range(doublings):
        total = total + product(product(before[:, :-1], total), after[:, :-1])
        before, after = squared(before), squared(after)
        remaining = norm(before[:, :-1]) * norm(after[:, :-1])
        if remaining.max() < (NEGLIGIBLE if endless else TINY):
            break
    return np.where(remaining < NEGLIGIBLE, total, np.nan) if endless else np.asarray(total)


def sandwich_up_to(left: Array, middle: Array, right: Array, x: Any) -> Array:
    """`sandwich` for finite x. Its entries obey one linear equation, which many points follow step by step."""
    (rows, columns), ndim, x = middle.shape[:2], middle.ndim - 2, lift(x, 0, middle.ndim - 2)
    is_curve = x.size > _FEWEST_POINTS_MARCHED and left[0, 0].size == 1
    if rows * columns > _MOST_ENTRIES_MARCHED or not (is_curve or worth_compiling(left, x)):
        return sandwich(left, middle, right, x)
    both = left[:, None, :-1, None] * lift(np.eye(columns)[None, :, None], 4, ndim)
    both = both + np.swapaxes(right[:, :-1], 0, 1)[None, :, None] * lift(np.eye(rows)[:, None, :, None], 4, ndim)
    # A first state stays put and feeds the entries, at a rate no faster than their own.
    scale = np.maximum(norm(middle), TINY) * rows / np.maximum(norm(left) + norm(right), TINY)
    feeding, own = (each.reshape(-1, rows * columns, *each.shape[-ndim:]) for each in (middle / scale, both))
    moves = join([feeding, np.swapaxes(own, 0, 1)], 0, 2)
    found = advance(identity(len(moves), ndim)[:1], with_leak(join([np.zeros((len(moves), 1)), moves], 1, 2)), x)[0, 1:]
    return np.asarray(found.reshape(rows, columns, *found.shape[1:]) * scale)


class CompiledCurve:
    """`row` exp(generator * x) 1 at fixed points, for one model after another, with its buffers kept by each thread.

    No generator may have an entry beyond `largest`.
    """

    def __init__(self, x: Array, size: int, largest: float) -> None:
        from ruinlab.plugins._kernels.compiled_march import march_and_sum

        self._march, self._size, self._local = march_and_sum, size, threading.local()
        self._steps, self._unit, self._order = increments(x)
        self._scratch = scratch_to_march(size, largest, self._steps, self._unit)

    def _new_buffers(self) -> tuple[Array, ...]:
        tiles, n = Tiles((1,), np.dtype(float)), self._size
        weights, out = tiles.pack(np.ones((1, n, 1))), np.empty((1, tiles.padded, len(self._steps)))
        work = tiles.scratch(1, len(self._steps)), tiles.scratch(*self._scratch)
        self._local.buffers = buffers = tiles.empty(1, n), tiles.empty(n, n + 1), weights, out, *work
        return buffers

    def __call__(self, row: Array, generator: Array) -> Array:
        rows, generators, weights, out, *work = getattr(self._local, "buffers", None) or self._new_buffers()
        rows[0], generators[:] = row[:, None], generator[..., None]
        self._march(rows, generators, weights, self._unit, self._steps, out, *work)
        return np.array(out[0, 0, self._order])
