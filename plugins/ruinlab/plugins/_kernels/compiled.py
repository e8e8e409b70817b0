"""The compiled forms of doubling and of layers, which follow those in `layers` step for step."""

from __future__ import annotations

from ruinlab.plugins._kernels.compiled_chains import absorb, copy, follow, halvings, norm, renormalise, taylor
from ruinlab.plugins._kernels.jit import helper, inlined, kernel
from ruinlab.plugins._kernels.lanes import constant, larger, largest, load, reciprocal, scaled, size, store, where_below
from ruinlab.plugins._kernels.tuning import MOST_DOUBLINGS, NEGLIGIBLE
from ruinlab.toolkit import Array


@inlined
def _stack(lower: Array, upper: Array, out: Array, between: Array, r: int, n: int, width: int) -> None:
    """`between` gets the law of leaving from the common level."""
    follow(upper[:r], r, n, 0, lower, between, width)
    copy(between, 0, out, 0, r, r)
    copy(upper, 0, between, 0, r, r)
    absorb(out, between, r, n + 1, width)
    follow(lower[:r], 0, r, 0, between, out, width)
    follow(lower[r:n], 0, r, 0, between, between[r:], width)
    follow(upper[r:n], r, n, r, between, out[r:], width)
    renormalise(out, r, n, width)


@inlined
def _cayley_layer(generator: Array, out: Array, moves: Array, r: int, n: int) -> None:
    rising, falling = constant(out, 1e-300), constant(out, 1e-300)
    for i in range(r):
        rising = larger(size(load(generator, i, i, 0)), rising)
    for i in range(r, n):
        falling = larger(size(load(generator, i, i, 0)), falling)
    lean = 1.0 if generator.itemsize == 16 else 1e-6
    up, down = reciprocal(larger(scaled(falling, lean), rising)), reciprocal(larger(scaled(rising, lean), falling))
    for i in range(n):
        for j in range(n):
            rate = load(generator, i, j, 0)
            store(moves, i, j, 0, rate * (down if j < r else up))
            store(out, i, j, 0, rate * (up if j < r else down) + constant(out, 1.0 if i == j else 0.0))
        store(out, i, n, 0, load(generator, i, n, 0) * (up + down))
    absorb(moves, out, n, n + 1, n + 1)


@inlined
def _is_endless(layer: Array, r: int, n: int) -> bool:
    zero = constant(layer, 0.0)
    through_up, through_down, killed = zero, zero, constant(layer, 1e-100)
    for i in range(r):
        killed = larger(size(load(layer, i, n, 0)), killed)
        for j in range(r):
            through_up += size(load(layer, i, j, 0))
    for i in range(r, n):
        for j in range(r, n):
            through_down += size(load(layer, i, j, 0))
    left = through_down
    if layer.itemsize == 16:
        left = left * through_up * reciprocal(through_up + killed)
    return largest(where_below(through_up, 1e-9 * NEGLIGIBLE, zero, left)) < NEGLIGIBLE  # type: ignore[no-any-return]


@inlined
def doubled(generator: Array, r: int, n: int, returns: Array, at: int, scratch: Array) -> None:
    """The tile of `returns` from `at` on, for one tile of generators, with three matrices of `scratch`."""
    layer, other, between = scratch[0], scratch[1], scratch[2]
    _cayley_layer(generator, layer, other, r, n)
    for _ in range(MOST_DOUBLINGS):
        _stack(layer, layer, other, between, r, n, n + 1)
        layer, other = other, layer
        if _is_endless(layer, r, n):
            break
    for i in range(r):
        escape = load(layer, i, n, 0)
        for j in range(r):
            escape += load(layer, i, j, 0)
        for j in range(r, n):
            store(returns, i, j - r, at, load(layer, i, j, 0))
        store(returns, i, n - r, at, escape)


@kernel
def doubling(generator: Array, r: int, returns: Array, scratch: Array) -> None:
    n, local = len(generator), scratch[2]
    for at in range(0, generator.shape[2], scratch.shape[3]):
        copy(generator, at, local, 0, n, n + 1)
        doubled(local, r, n, returns, at, scratch)


@helper
def _thin_layer(flow: Array, step: float, out: Array, transfer: Array, work: Array, r: int, n: int, width: int) -> None:
    taylor(flow, step, transfer, out, work, n, width)
    for i in range(r):
        for j in range(width):
            store(work if j < r else out, i, j, 0, scaled(load(transfer, i, j, 0), -1.0))
        for j in range(r):
            store(out, i, j, 0, constant(out, 1.0 if i == j else 0.0))
    absorb(work, out, r, n + 1, width)
    follow(transfer[r:n], 0, r, 0, out, out[r:], width)


@helper
def _thick_layer(flow: Array, extent: float, step: float, scratch: Array, r: int, n: int, width: int) -> None:
    """Into `scratch[0]`, by doubling a thin one."""
    if step == 0:
        for i in range(n):
            for j in range(width):
                store(scratch[0], i, j, 0, constant(flow, 1.0 if i == j else 0.0))
        return
    count = halvings(extent)
    _thin_layer(flow, step * 0.5**count, scratch[count % 2], scratch[1 - count % 2], scratch[2], r, n, width)
    for left in range(count, 0, -1):
        _stack(scratch[left % 2], scratch[left % 2], scratch[1 - left % 2], scratch[2], r, n, width)


@kernel
def layers(flow: Array, r: int, steps: Array, out: Array, scratch: Array) -> None:
    """`out[p]` is the layer as thick as the first p + 1 `steps`."""
    n, width = flow.shape[:2]
    piece, work, local, whole, other = scratch[0], scratch[2], scratch[3], scratch[4], scratch[5]
    for at in range(0, flow.shape[2], scratch.shape[3]):
        copy(flow, at, local, 0, n, width)
        extent = norm(local, n)
        for p in range(len(steps)):
            if p == 0 or steps[p] != steps[p - 1]:
                _thick_layer(local, extent * steps[p], steps[p], scratch, r, n, width)
            if p == 0:
                copy(piece, 0, whole, 0, n, width)
            else:
                _stack(whole, piece, other, work, r, n, width)
                whole, other = other, whole
            copy(whole, 0, out[p], at, n, width)


@kernel
def stack(lower: Array, upper: Array, r: int, out: Array, scratch: Array) -> None:
    """`out[p]` is `upper[p]` on `lower[p]`, or on `lower[0]` if that is all; then the exits from between them."""
    n, width = lower.shape[1:3]
    below, above, both, work = scratch[0], scratch[1], scratch[2], scratch[3]
    for p in range(len(upper)):
        target = out[p]
        for at in range(0, upper.shape[3], scratch.shape[3]):
            copy(lower[min(p, len(lower) - 1)], at, below, 0, n, width)
            copy(upper[p], at, above, 0, n, width)
            _stack(below, above, both, work, r, n, width)
            copy(both, 0, target, at, n, width)
            copy(work, 0, target[n:], at, n, width)


@helper
def _cap(layer: Array, returns: Array, at: int, moves: Array, laws: Array, r: int, n: int, width: int) -> None:
    """`laws` gets those from the rising phases at the top of `layer`, under `returns`."""
    zero, columns = constant(laws, 0.0), returns.shape[1]
    for i in range(r):
        for j in range(r + columns):
            total = load(returns, i, j - r, at) if j >= n else zero
            for k in range(n - r if j < width else 0):
                total += load(returns, i, k, at) * load(layer, r + k, j, 0)
            if j < r:
                store(moves, i, j, 0, total)
            else:
                store(laws, i, j - r, 0, total)
    absorb(moves, laws, r, n + 1 - r, columns)


@helper
def _onwards(layer: Array, phase: int, laws: Array, r: int, width: int, out: Array, row: int, at: int) -> None:
    """The law from a phase that enters `layer`, after `_cap`."""
    for j in range(out.shape[1]):
        total = load(layer, phase, r + j, 0) if r + j < width else constant(laws, 0.0)
        for k in range(r):
            total += load(layer, phase, k, 0) * load(laws, k, j, 0)
        store(out, row, j, at, total)


@kernel
def descend(flow: Array, returns: Array, steps: Array, out: Array, scratch: Array) -> None:
    """`out[p]` is the law of returning to the first p + 1 `steps` below the level of `returns`."""
    (n, width), r = flow.shape[:2], len(returns)
    piece, moves, work, local = scratch[0], scratch[1], scratch[2], scratch[3]
    for at in range(0, flow.shape[2], scratch.shape[3]):
        copy(flow, at, local, 0, n, width)
        extent = norm(local, n)
        for p in range(len(steps)):
            if p == 0 or steps[p] != steps[p - 1]:
                _thick_layer(local, extent * steps[p], steps[p], scratch, r, n, width)
            _cap(piece, out[p - 1] if p else returns, at, moves, work, r, n, width)
            for i in range(r):
                _onwards(piece, i, work, r, width, out[p], i, at)


@kernel
def capped(layers: Array, returns: Array, first: int, out: Array, scratch: Array) -> None:
    """`out[p]` is the laws from the top of `layers[p]` under `returns[p]`, from phase `first` on. Either may be one."""
    (n, width), (r, columns) = layers.shape[1:3], returns.shape[1:3]
    layer, moves, work = scratch[0], scratch[1], scratch[2]
    for at in range(0, out.shape[3], scratch.shape[3]):
        for p in range(len(out)):
            if p < len(layers):
                copy(layers[p], at, layer, 0, n, width)
            _cap(layer, returns[min(p, len(returns) - 1)], at, moves, work, r, n, width)
            target = out[p]
            for i in range(out.shape[1]):
                if first + i >= r:
                    _onwards(layer, first + i, work, r, width, target, i, at)
                for j in range(columns if first + i < r else 0):
                    store(target, i, j, at, load(work, first + i, j, 0))
