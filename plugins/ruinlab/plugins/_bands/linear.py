"""Linear systems whose rows and unknowns span many decades."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ruinlab.toolkit import Array


def _banded(matrix: Array, load: Array, above: int) -> Callable[[Array], Array] | None:
    """Substitution for a matrix with nothing further than `above` over its diagonal: its transpose is a band."""
    from scipy.linalg import get_lapack_funcs

    n = len(matrix)
    band = np.zeros((n, n + 2 * above), np.result_type(matrix, load))
    for at, row in enumerate(matrix):
        band[at, n + above - 1 - at : n + above - 1 - at + min(n, at + above + 1)] = row[: at + above + 1]
    factor, substitute = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
    factors, pivots, singular = factor(band.T, above, n - 1, overwrite_ab=True)
    return None if singular else lambda right: substitute(factors, above, n - 1, right, pivots, trans=1)[0]


def _dense(matrix: Array, load: Array) -> Callable[[Array], Array] | None:
    from scipy.linalg import get_lapack_funcs

    factor, substitute = get_lapack_funcs(("getrf", "getrs"), (matrix, load))
    factors, pivots, singular = factor(matrix)
    return None if singular else lambda right: substitute(factors, pivots, right)[0]


def solved(matrix: Array, load: Array) -> Array:
    """The f with matrix f + load = 0; NaN if there is none. Two steps of refinement give small entries their digits.

    With the unknowns in the order of their levels, and no jumps upwards, the work grows as the square of their number.
    """
    rows = 1 / np.abs(matrix).max(axis=1)
    matrix, load = matrix * rows[:, None], (load.T * -rows).T
    above = int(np.max(np.arange(len(matrix))[::-1] - (matrix[:, ::-1] != 0).argmax(axis=1)))
    substitute = _banded(matrix, load, above) if 0 < 8 * above < len(matrix) else _dense(matrix, load)
    if substitute is None:
        return np.full(load.shape, np.nan)
    values = substitute(load)
    for _ in range(2 if load.ndim == 1 else 0):
        values = values + substitute(load - matrix @ values)
    return np.asarray(values)
