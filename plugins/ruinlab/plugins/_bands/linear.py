"""Linear systems whose rows and unknowns span many decades."""

from __future__ import annotations

import numpy as np

from ruinlab.toolkit import Array


def solved(matrix: Array, load: Array) -> Array:
    """The f with matrix f + load = 0; NaN if there is none. Two steps of refinement give small entries their digits."""
    from scipy.linalg import get_lapack_funcs

    rows = 1 / np.abs(matrix).max(axis=1)
    matrix, load = matrix * rows[:, None], (load.T * -rows).T
    factor, substitute = get_lapack_funcs(("getrf", "getrs"), (matrix, load))
    factors, pivots, singular = factor(matrix)
    if singular:
        return np.full(load.shape, np.nan)
    values = substitute(factors, pivots, load)[0]
    for _ in range(2 if load.ndim == 1 else 0):
        values = values + substitute(factors, pivots, load - matrix @ values)[0]
    return np.asarray(values)
