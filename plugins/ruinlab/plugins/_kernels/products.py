"""Products and solves for batches whose matrix indices come first."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from ruinlab.plugins._kernels.tuning import FEWEST_BLAS_PHASES
from ruinlab.toolkit import Array, absorb, identity, join, lift

_BLAS_PRODUCT = 600
_LARGEST_INVERSE = 50
_LAST_RESORT = 1e-300
common_shape = lru_cache(maxsize=256)(np.broadcast_shapes)
# LAPACK's inverse is kept if its rows sum to 1 this well.
_SUM_ROUNDING = 2e-14


def batch_first(matrix: Array) -> Array:
    return matrix.transpose(*range(2, matrix.ndim), 0, 1)


def batch_last(matrix: Array) -> Array:
    return matrix.transpose(-2, -1, *range(matrix.ndim - 2))


def product(left: Array, right: Array) -> Array:
    if left.ndim != right.ndim:
        ndim = max(left.ndim, right.ndim) - 2
        left, right = lift(left, 2, ndim), lift(right, 2, ndim)
    (rows, inner, *left_batch), (_, columns, *right_batch) = left.shape, right.shape
    if inner == 1:
        return np.asarray(left * right)
    left_count, right_count = math.prod(left_batch), math.prod(right_batch)
    if left_count == 1:
        flat = left.reshape(rows, inner).dot(right.reshape(inner, columns * right_count))
        return np.asarray(flat.reshape(rows, columns, *right_batch))
    if right_count == 1:
        flat = right.reshape(inner, columns).T @ left.reshape(rows, inner, left_count)
        return flat.reshape((rows, columns, *left.shape[2:]))
    if rows * inner * columns >= _BLAS_PRODUCT:
        return batch_last(_for_blas(left) @ _for_blas(right))
    return np.asarray(np.einsum("ik...,kj...->ij...", left, right))


def _for_blas(matrix: Array) -> Array:
    suits_blas = matrix.itemsize in matrix.strides[:2]
    return batch_first(matrix) if suits_blas else np.ascontiguousarray(batch_first(matrix))


def dot(left: Array, right: Array) -> Array:
    """The sum over the first index of two vectors."""
    return np.asarray(product(left[None], right[:, None])[0, 0])


def apply(matrix: Array, vector: Array) -> Array:
    return np.asarray(product(matrix, vector[:, None])[:, 0])


def with_leak(square: Array) -> Array:
    """A square matrix as a generator whose rows sum to 0."""
    return join([square, -square.sum(axis=1, keepdims=True)], 1, 2)


def finite(matrix: Array) -> Array:
    return np.asarray(np.isfinite(matrix).all(axis=(0, 1)))


def inverse(matrix: Array) -> Array:
    """The inverse with pivoting; NaN where the matrix is singular or not finite."""
    if len(matrix) < 2:
        return np.asarray(1 / np.where(matrix == 0, np.nan, matrix))
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        determinant = a * d - b * c
        return np.asarray(np.array([[d, -b], [-c, a]]) / np.where(determinant == 0, np.nan, determinant))
    unit = identity(len(matrix), matrix.ndim - 2)
    usable = finite(matrix)
    try:
        result = np.linalg.inv(batch_first(np.where(usable, matrix, unit)))
    except np.linalg.LinAlgError:
        usable = usable & (np.linalg.slogdet(batch_first(np.where(usable, matrix, unit)))[0] != 0)
        result = np.linalg.inv(batch_first(np.where(usable, matrix, unit)))
    return np.where(usable, batch_last(result), np.nan)


def exit_law(work: Array, rewards: int = 0) -> Array:
    """`absorb` for [moves | exits | rewards], which it overwrites. Large chains go by halves, so that BLAS works."""
    n, half, counted = len(work), len(work) // 2, work.shape[1] - rewards
    if n > _LARGEST_INVERSE:
        first = exit_law(work[:half], rewards)
        work[half:, half:] += product(work[half:, :half], first)
        work[:half, n:] += product(first[:, : n - half], exit_law(work[half:, half:], rewards))
    elif n < FEWEST_BLAS_PHASES or (visits := _visits(work[:, :counted])) is None:
        work[:, n:] = absorb(work[:, :n], work[:, n:counted], work[:, counted:])
    else:
        work[:, n:] = product(visits, work[:, n:])
    return work[:, n:]


def exit_or_trap(work: Array, rewards: int) -> Array:
    """`exit_law`, where the last exit is being killed. What can never leave counts as that, with infinite rewards."""
    killed = work.shape[1] - rewards - 1
    if work[:, killed].all():
        return exit_law(work, rewards)
    law = exit_law(work.copy(), rewards)
    if not (trapped := ~law[:, : law.shape[1] - rewards].any(axis=1).all(axis=0)).any():
        return law
    work[:, killed] += _LAST_RESORT * trapped
    law = exit_law(work, rewards)
    earned = law[:, law.shape[1] - rewards :]
    earned[trapped & ~(np.abs(earned) < 1e-40 / _LAST_RESORT)] = np.inf
    return law


def _visits(work: Array) -> Array | None:
    """The inverse that `absorb` applies, by LAPACK; None unless the row sums show that it lost nothing."""
    n, index = len(work), np.arange(len(work))
    leaving, matrix = work[:, n:].sum(axis=1), -work[:, :n]
    matrix[index, index] = 0
    matrix[index, index] = leaving - matrix.sum(axis=1)
    try:
        # The transpose is dominant by columns, so LAPACK does not pivot and keeps the signs.
        visits = batch_last(np.linalg.inv(batch_first(matrix).mT).mT)
    except np.linalg.LinAlgError:
        return None
    sums = product(visits, leaving[:, None])
    return visits / sums if np.abs(sums - 1).max() < _SUM_ROUNDING else None
