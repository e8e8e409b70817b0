"""Products and solves for batches whose matrix indices come first."""

from __future__ import annotations

import math

import numpy as np

from ruinlab._core.arrays import Array, identity, join, lift, with_diagonal
from ruinlab._core.chains import absorb

_BLAS_PRODUCT = 600
_BLAS_SOLVE = 12


def batch_first(matrix: Array) -> Array:
    return np.moveaxis(matrix, (0, 1), (-2, -1))


def batch_last(matrix: Array) -> Array:
    return np.moveaxis(matrix, (-2, -1), (0, 1))


def product(left: Array, right: Array) -> Array:
    if left.ndim != right.ndim:
        ndim = max(left.ndim, right.ndim) - 2
        left, right = lift(left, 2, ndim), lift(right, 2, ndim)
    (rows, inner), columns = left.shape[:2], right.shape[1]
    left_count, right_count = math.prod(left.shape[2:]), math.prod(right.shape[2:])
    if inner == 1:
        return np.asarray(left * right)
    if left_count == 1:
        flat = left.reshape(rows, inner) @ right.reshape(inner, columns * right_count)
        return flat.reshape((rows, *right.shape[1:]))
    if right_count == 1:
        flat = right.reshape(inner, columns).T @ left.reshape(rows, inner, left_count)
        return flat.reshape((rows, columns, *left.shape[2:]))
    if rows * inner * columns >= _BLAS_PRODUCT:
        return batch_last(_rows_contiguous(left) @ _rows_contiguous(right))
    return np.asarray(np.einsum("ik...,kj...->ij...", left, right))


def _rows_contiguous(matrix: Array) -> Array:
    return batch_first(matrix) if matrix.strides[1] == matrix.itemsize else np.ascontiguousarray(batch_first(matrix))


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


def exit_law(moves: Array, exits: Array) -> Array:
    """`absorb`, through LAPACK for large matrices whenever the row sums show that it lost nothing."""
    if len(moves) >= _BLAS_SOLVE:
        others = with_diagonal(moves, 0.0)
        matrix = with_diagonal(-others, others.sum(axis=1) + exits.sum(axis=1))
        # The transpose is dominant by columns, so LAPACK does not pivot and keeps the signs.
        law = product(np.swapaxes(inverse(np.swapaxes(matrix, 0, 1)), 0, 1), exits)
        sums = law.sum(axis=1, keepdims=True)
        if np.all(np.abs(sums - 1) < 2e-14):
            return np.asarray(law / sums)
    return absorb(moves, exits)
