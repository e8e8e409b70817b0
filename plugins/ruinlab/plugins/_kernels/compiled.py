"""The compiled forms of doubling, layers and matrix exponentials, which solve a tile of models side by side.

They follow the NumPy forms in `layers` and `exponential` step for step. Arrays are (row, column, model); a scratch
array holds one tile, and the number of models is a whole number of tiles.
"""

from __future__ import annotations

import math

from ruinlab.plugins._kernels.jit import helper, kernel
from ruinlab.plugins._kernels.lanes import (
    constant,
    larger,
    largest,
    load,
    prefetch,
    reciprocal,
    scaled,
    size,
    store,
    store_across,
    where_below,
)
from ruinlab.plugins._kernels.tuning import MOST_DOUBLINGS, NEGLIGIBLE, SMALL_STEP, TAYLOR_TERMS, TRUSTED_ROW_MASS
from ruinlab.toolkit import Array


@helper
def _copy(source: Array, source_at: int, target: Array, target_at: int, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            store(target, i, j, target_at, load(source, i, j, source_at))


@helper
def _norm(generator: Array, n: int) -> float:
    widest = constant(generator, 0.0)
    for i in range(n):
        total = constant(generator, 0.0)
        for j in range(n + 1):
            total += size(load(generator, i, j, 0))
        widest = larger(total, widest)
    return largest(widest)  # type: ignore[no-any-return]


@helper
def _halvings(extent: float) -> int:
    return math.frexp(min(extent, 1e300) / SMALL_STEP)[1] if extent > SMALL_STEP else 0


@helper
def _absorb(work: Array, n: int, counted: int, end: int) -> None:
    """Subtraction-free elimination of [moves | exits | rewards], in place: the exits become the law of leaving."""
    for pivot in range(n):
        total = constant(work, 0.0)
        for j in range(pivot + 1, counted):
            total += load(work, pivot, j, 0)
        factor = where_below(size(total), 1e-307, constant(work, 0.0), reciprocal(total))
        for j in range(pivot + 1, end):
            entry = factor * load(work, pivot, j, 0)
            store(work, pivot, j, 0, entry)
            for i in range(pivot + 1, n):
                store(work, i, j, 0, load(work, i, j, 0) + load(work, i, pivot, 0) * entry)
    for pivot in range(n - 1, 0, -1):
        for i in range(pivot):
            factor = load(work, i, pivot, 0)
            for j in range(n, end):
                store(work, i, j, 0, load(work, i, j, 0) + factor * load(work, pivot, j, 0))


@helper
def _renormalise(matrix: Array, first: int, n: int, width: int) -> None:
    for i in range(first, n):
        total, mass = constant(matrix, 0.0), constant(matrix, 0.0)
        for j in range(n + 1):
            total += load(matrix, i, j, 0)
            mass += size(load(matrix, i, j, 0))
        factor = where_below(mass, TRUSTED_ROW_MASS, reciprocal(total), constant(matrix, 1.0))
        for j in range(width):
            store(matrix, i, j, 0, factor * load(matrix, i, j, 0))


@helper
def _stack(lower: Array, upper: Array, out: Array, work: Array, r: int, n: int, width: int) -> None:
    zero = constant(lower, 0.0)
    for i in range(r):
        for j in range(width):
            total = load(upper, i, j, 0) if j >= n else zero
            for k in range(r, n):
                total += load(upper, i, k, 0) * load(lower, k, j, 0)
            if j < r:
                store(work, i, j, 0, total)
                total = load(upper, i, j, 0)
            store(work, i, r + j, 0, total)
    _absorb(work, r, r + n + 1, r + width)
    for j in range(width):
        for i in range(n):
            total = zero if j < r else load(lower, i, j, 0)
            for k in range(r):
                total += load(lower, i, k, 0) * load(work, k, r + j, 0)
            store(out if i < r else work, i, j, 0, total)
        for i in range(r, n):
            total = zero if r <= j < n else load(upper, i, j, 0)
            for k in range(r, n):
                total += load(upper, i, k, 0) * load(work, k, j, 0)
            store(out, i, j, 0, total)
    _renormalise(out, r, n, width)


@helper
def _taylor(generator: Array, step: float, out: Array, spare: Array, n: int, width: int) -> None:
    """exp(generator * step) by Horner's rule."""
    for order in range(TAYLOR_TERMS, 0, -1):
        source, target = (spare, out) if order % 2 else (out, spare)
        for i in range(n):
            for j in range(width):
                total = load(generator, i, j, 0)
                if order < TAYLOR_TERMS:
                    total = total if j >= n else constant(out, 0.0)
                    for k in range(n):
                        total += load(generator, i, k, 0) * load(source, k, j, 0)
                total = scaled(total, step / order)
                store(target, i, j, 0, total + constant(out, 1.0) if i == j else total)


@kernel
def doubling(generator: Array, r: int, returns: Array, scratch: Array) -> None:
    n = generator.shape[0]
    layer, other, work = scratch[0], scratch[1], scratch[2]
    zero, one = constant(layer, 0.0), constant(layer, 1.0)
    for at in range(0, generator.shape[2], scratch.shape[3]):
        rising, falling = constant(layer, 1e-300), constant(layer, 1e-300)
        for i in range(n):
            if i < r:
                rising = larger(size(load(generator, i, i, at)), rising)
            else:
                falling = larger(size(load(generator, i, i, at)), falling)
        lean = 1.0 if generator.itemsize == 16 else 1e-6
        rising, falling = larger(scaled(falling, lean), rising), larger(scaled(rising, lean), falling)
        up, down = reciprocal(rising), reciprocal(falling)
        for i in range(n):
            for j in range(n):
                rate = load(generator, i, j, at)
                store(work, i, j, 0, rate * (down if j < r else up))
                store(work, i, n + j, 0, rate * (up if j < r else down) + (one if i == j else zero))
            store(work, i, 2 * n, 0, load(generator, i, n, at) * (up + down))
        _absorb(work, n, 2 * n + 1, 2 * n + 1)
        for i in range(n):
            for j in range(n + 1):
                store(layer, i, j, 0, load(work, i, n + j, 0))
        for _ in range(MOST_DOUBLINGS):
            _stack(layer, layer, other, work, r, n, n + 1)
            layer, other = other, layer
            through_up, through_down, killed = zero, zero, constant(layer, 1e-100)
            for i in range(r):
                killed = larger(size(load(layer, i, n, 0)), killed)
                for j in range(r):
                    through_up += size(load(layer, i, j, 0))
            for i in range(r, n):
                for j in range(r, n):
                    through_down += size(load(layer, i, j, 0))
            left = through_down
            if generator.itemsize == 16:
                left = left * through_up * reciprocal(through_up + killed)
            if largest(where_below(through_up, 1e-9 * NEGLIGIBLE, zero, left)) < NEGLIGIBLE:
                break
        for i in range(r):
            escape = load(layer, i, n, 0)
            for j in range(r):
                escape += load(layer, i, j, 0)
            for j in range(r, n):
                store(returns, i, j - r, at, load(layer, i, j, 0))
            store(returns, i, n - r, at, escape)


@helper
def _thin_layer(flow: Array, step: float, out: Array, transfer: Array, work: Array, r: int, n: int, width: int) -> None:
    _taylor(flow, step, transfer, work, n, width)
    for i in range(r):
        for j in range(width):
            opposite = scaled(load(transfer, i, j, 0), -1.0)
            if j < r:
                store(work, i, j, 0, opposite)
                opposite = constant(out, 1.0 if i == j else 0.0)
            store(work, i, r + j, 0, opposite)
    _absorb(work, r, r + n + 1, r + width)
    for j in range(width):
        for i in range(r):
            store(out, i, j, 0, load(work, i, r + j, 0))
        for i in range(r, n):
            total = constant(out, 0.0) if j < r else load(transfer, i, j, 0)
            for k in range(r):
                total += load(transfer, i, k, 0) * load(work, k, r + j, 0)
            store(out, i, j, 0, total)


@helper
def _thick_layer(flow: Array, extent: float, step: float, scratch: Array, r: int, n: int, width: int) -> None:
    """Into `scratch[0]`, by doubling a thin one."""
    if step == 0:
        for i in range(n):
            for j in range(width):
                store(scratch[0], i, j, 0, constant(flow, 1.0 if i == j else 0.0))
        return
    halvings = _halvings(extent)
    _thin_layer(flow, step * 0.5**halvings, scratch[halvings % 2], scratch[1 - halvings % 2], scratch[2], r, n, width)
    for left in range(halvings, 0, -1):
        _stack(scratch[left % 2], scratch[left % 2], scratch[1 - left % 2], scratch[2], r, n, width)


@kernel
def layers(flow: Array, r: int, steps: Array, out: Array, scratch: Array) -> None:
    """`out[p]` is the layer as thick as the first p + 1 `steps`."""
    n, width = flow.shape[:2]
    piece, work, local, whole, other = scratch[0], scratch[2], scratch[3], scratch[4], scratch[5]
    for at in range(0, flow.shape[2], scratch.shape[3]):
        _copy(flow, at, local, 0, n, width)
        norm = _norm(local, n)
        for p in range(len(steps)):
            if p == 0 or steps[p] != steps[p - 1]:
                _thick_layer(local, norm * steps[p], steps[p], scratch, r, n, width)
            if p == 0:
                _copy(piece, 0, whole, 0, n, width)
            else:
                _stack(whole, piece, other, work, r, n, width)
                whole, other = other, whole
            _copy(whole, 0, out[p], at, n, width)


@kernel
def stack(lower: Array, upper: Array, r: int, out: Array, scratch: Array) -> None:
    """`out[p]` is `upper[p]` on `lower[p]`, or on `lower[0]` if that is all; then the exits from between them."""
    n, width = lower.shape[1:3]
    below, above, both, work = scratch[0], scratch[1], scratch[2], scratch[3]
    for p in range(len(upper)):
        target = out[p]
        for at in range(0, upper.shape[3], scratch.shape[3]):
            _copy(lower[min(p, len(lower) - 1)], at, below, 0, n, width)
            _copy(upper[p], at, above, 0, n, width)
            _stack(below, above, both, work, r, n, width)
            _copy(both, 0, target, at, n, width)
            for i in range(n):
                for j in range(width):
                    store(target, n + i, j, at, load(work, i, r + j if i < r else j, 0))


@helper
def _cap(layer: Array, returns: Array, at: int, work: Array, r: int, n: int, width: int, columns: int) -> None:
    """`work[:r, r:]` becomes the laws from the rising phases at the top of `layer`, under `returns`."""
    zero = constant(work, 0.0)
    for i in range(r):
        for j in range(r + columns):
            total = load(returns, i, j - r, at) if j >= n else zero
            for k in range(n - r if j < width else 0):
                total += load(returns, i, k, at) * load(layer, r + k, j, 0)
            store(work, i, j, 0, total)
    _absorb(work, r, n + 1, r + columns)


@helper
def _onwards(layer: Array, phase: int, work: Array, r: int, width: int, out: Array, row: int, at: int) -> None:
    """The law from a phase that enters `layer`, after `_cap`."""
    for j in range(r, r + out.shape[1]):
        total = load(layer, phase, j, 0) if j < width else constant(work, 0.0)
        for k in range(r):
            total += load(layer, phase, k, 0) * load(work, k, j, 0)
        store(out, row, j - r, at, total)


@kernel
def descend(flow: Array, returns: Array, steps: Array, out: Array, scratch: Array) -> None:
    """`out[p]` is the law of returning to the first p + 1 `steps` below the level of `returns`."""
    (n, width), (r, columns) = flow.shape[:2], returns.shape[:2]
    piece, work, local = scratch[0], scratch[2], scratch[3]
    for at in range(0, flow.shape[2], scratch.shape[3]):
        _copy(flow, at, local, 0, n, width)
        norm = _norm(local, n)
        for p in range(len(steps)):
            if p == 0 or steps[p] != steps[p - 1]:
                _thick_layer(local, norm * steps[p], steps[p], scratch, r, n, width)
            _cap(piece, out[p - 1] if p else returns, at, work, r, n, width, columns)
            for i in range(r):
                _onwards(piece, i, work, r, width, out[p], i, at)


@kernel
def capped(layers: Array, returns: Array, first: int, out: Array, scratch: Array) -> None:
    """`out[p]` is the laws from the top of `layers[p]` under `returns[p]`, from phase `first` on. Either may be one."""
    (n, width), (r, columns) = layers.shape[1:3], returns.shape[1:3]
    layer, work = scratch[0], scratch[1]
    for at in range(0, out.shape[3], scratch.shape[3]):
        for p in range(len(out)):
            if p < len(layers):
                _copy(layers[p], at, layer, 0, n, width)
            _cap(layer, returns[min(p, len(returns) - 1)], at, work, r, n, width, columns)
            target = out[p]
            for i in range(out.shape[1]):
                if first + i >= r:
                    _onwards(layer, first + i, work, r, width, target, i, at)
                for j in range(columns if first + i < r else 0):
                    store(target, i, j, at, load(work, first + i, r + j, 0))


@helper
def _powers(generator: Array, base: float, longest: float, powers: Array, n: int) -> int:
    """Fill `powers` with exp(generator * base * 2 ** k) up to the longest step, and return the last k."""
    _taylor(generator, base, powers[0], powers[1], n, n + 1)
    top = 0
    while 2 * base <= longest and top + 1 < len(powers):
        power, square = powers[top], powers[top + 1]
        for i in range(n):
            for j in range(n + 1):
                total = load(power, i, n, 0) if j == n else constant(power, 0.0)
                for k in range(n):
                    total += load(power, i, k, 0) * load(power, k, j, 0)
                store(square, i, j, 0, total)
        _renormalise(square, 0, n, n + 1)
        top, base = top + 1, 2 * base
    return top


@helper
def _move(vectors: Array, now: int, generator: Array, powers: Array, top: int, widest: float, left: float) -> int:
    """Move row `now` (0 or 1) on by `left`: binary digits by the powers, the rest by Taylor. Returns the new row."""
    n, zero = vectors.shape[1] - 1, constant(vectors, 0.0)
    while top >= 0 and left > 0:
        if left < widest:
            top, widest = top - 1, widest / 2
            continue
        power = powers[top]
        for j in range(n):
            total = zero
            for k in range(n):
                total += load(vectors, now, k, 0) * load(power, k, j, 0)
            store(vectors, 1 - now, j, 0, total)
        now, left = 1 - now, left - widest
    if left <= 0:
        return now
    source = now
    for order in range(TAYLOR_TERMS, 0, -1):
        target = 2 + order % 2 if order > 1 else 1 - now
        for j in range(n):
            total = zero
            for k in range(n):
                total += load(vectors, source, k, 0) * load(generator, k, j, 0)
            store(vectors, target, j, 0, load(vectors, now, j, 0) + scaled(total, left / order))
        source = target
    return 1 - now


@kernel
def march(rows: Array, generator: Array, weights: Array, unit: float, steps: Array, out: Array, scratch: Array) -> None:
    """`out[:, p]` is the row times exp(generator * (the first p + 1 `steps`)).

    With `weights`, `out[0, :, p]` is its weighted sum: a row for each model, so that memory is written in order.
    Steps of `unit` cost least. `scratch` has room for the powers from a small step up to the longest.
    """
    n, count = generator.shape[0], len(steps)
    local, vectors, columns, sums, powers = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4:]
    zero, longest = constant(local, 0.0), 4 * unit if len(weights) and count > 4 else 0.0
    for step in steps:
        longest = max(longest, step)
    for at in range(0, generator.shape[2], scratch.shape[3]):
        _copy(generator, at, local, 0, n, n + 1)
        halvings = _halvings(_norm(local, n) * unit)
        top = _powers(local, unit * 0.5**halvings, longest, powers, n)
        widest = unit * 2.0 ** (top - halvings)
        _copy(rows, at, vectors, 0, 1, n)
        _copy(weights, at, columns, 0, len(weights), n)
        # The weights moved back by 1, 2 and 3 units give four points of an even grid from one row.
        for ahead in range(1, 4 if len(weights) and count > 4 else 0):
            for i in range(n):
                total = zero
                for k in range(n):
                    total += load(powers[halvings], i, k, 0) * load(columns, ahead - 1, k, 0)
                store(columns, ahead, i, 0, total)
        now, p, owed = 0, 0, 0.0
        while p < count:
            now = _move(vectors, now, local, powers, top, widest, steps[p] + owed)
            if not len(weights):
                for j in range(n):
                    store(out, j, p, at, load(vectors, now, j, 0))
                p += 1
                continue
            even = p & 3 == 0 and 4 < count >= p + 4 and steps[p + 1] == steps[p + 2] == steps[p + 3] == unit
            for ahead in range(4 if even else 1):
                total = zero
                for j in range(n):
                    total += load(vectors, now, j, 0) * load(columns, ahead, j, 0)
                store(sums, (p + ahead) & 3, 0, 0, total)
            p, owed = (p + 4, 3 * unit) if even else (p + 1, 0.0)
            if p & 3 == 0:
                four = (load(sums, 0, 0, 0), load(sums, 1, 0, 0), load(sums, 2, 0, 0), load(sums, 3, 0, 0))
                store_across(out, 0, at, p - 4, four)
                # The processor cannot follow a whole tile of rows at once, so the next tile is fetched in order.
                prefetch(out, 0, at + sums.shape[2], (p - 4) * sums.shape[2])
        for last in range(count & ~3, count if len(weights) else 0):
            store_across(out, 0, at, last, (load(sums, last & 3, 0, 0),))
