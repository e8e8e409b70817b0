"""Markov chain algebra without subtraction (Grassmann, Taksar and Heyman), for batches."""

from __future__ import annotations

import numpy as np

from ruinlab._arrays.layout import Array, identity, join, lift

_LARGE = 64


def _touched(work: Array, column: int, rows: slice) -> slice:
    """The span of these rows that has an entry in the column. For Erlang and Coxian laws that is one row, or none."""
    if len(work) < _LARGE:
        return rows
    used = rows.start + np.flatnonzero(work[rows, column].reshape(rows.stop - rows.start, -1).any(axis=1))
    return slice(used[0], used[-1] + 1) if len(used) else slice(0, 0)


def absorb(moves: Array, exits: Array, rewards: Array | None = None) -> Array:
    """Where a chain leaves, and what it collects before: `inv(M) @ [exits, rewards]`.

    `M` has off-diagonal `-moves` and the row sums of `exits`; the diagonal of `moves` is ignored. A state that can
    never leave gets a row of zeros.

    >>> absorb(np.array([[0.0, 1.0], [0.0, 0.0]]), exits=np.array([[3.0, 0.0], [0.0, 2.0]])).tolist()
    [[0.75, 0.25], [0.0, 1.0]]
    """
    size, counted = moves.shape[0], moves.shape[0] + exits.shape[1]
    work = join([moves, exits] if rewards is None else [moves, exits, rewards], 1, 2)
    for pivot in range(size):
        row = work[pivot, pivot + 1 :]
        total = np.add.reduce(work[pivot, pivot + 1 : counted])
        row /= total if np.count_nonzero(total) == total.size else np.where(total == 0, np.inf, total)
        if pivot + 1 < size:
            below = _touched(work, pivot, slice(pivot + 1, size))
            work[below, pivot + 1 :] += work[below, pivot, None] * row
    for pivot in range(size - 1, 0, -1):
        above = _touched(work, pivot, slice(0, pivot))
        work[above, size:] += work[above, pivot, None] * work[pivot, size:]
    return work[:, size:]


def reachable(rates: Array) -> Array:
    """Whether state j can be reached from state i, in any number of steps, none included.

    >>> reachable(np.array([[0.0, 1.0], [0.0, 0.0]])).tolist()
    [[True, True], [False, True]]
    """
    size = rates.shape[0]
    reach = np.moveaxis((rates != 0) | (identity(size, rates.ndim - 2) > 0), (0, 1), (-2, -1))
    for _ in range((size - 1).bit_length()):
        if reach.all():
            break
        paths = reach.astype(np.float32)
        reach = paths @ paths > 0
    return np.asarray(np.moveaxis(reach, (-2, -1), (0, 1)))


def visited(start: Array, rates: Array) -> Array:
    """The states that a chain can be in, from a start with this law.

    >>> visited(np.array([0.0, 1.0]), np.array([[0.0, 1.0], [0.0, 0.0]])).tolist()
    [False, True]
    """
    return np.asarray(((start[:, None] > 0) & reachable(rates)).any(axis=0))


def stationary_law(rates: Array) -> Array:
    """The stationary law of a generator; NaN where there are several.

    >>> stationary_law(np.array([[-1.0, 1.0], [3.0, -3.0]])).round(12).tolist()
    [0.75, 0.25]
    """
    size, ndim = rates.shape[0], rates.ndim - 2
    if size == 1:
        return lift(np.ones(1), 1, ndim)
    # Time spent in each state during a cycle from a state that every other can reach.
    common = reachable(rates).all(axis=0)
    anchor = common & (np.cumsum(common, axis=0) == 1)
    others = np.where(anchor[None], 0.0, rates)
    returns = np.where(anchor[:, None], 1.0, (rates * anchor[None]).sum(axis=1, keepdims=True))
    departures = (others * anchor[:, None]).sum(axis=0)
    visits = absorb(np.where(anchor[:, None], 0.0, others), returns, identity(size, ndim))[:, 1:]
    times = (departures[:, None] * visits).sum(axis=0) + anchor
    return np.asarray(times / np.where(common.any(axis=0), times.sum(axis=0), np.nan))
