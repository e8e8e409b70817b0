"""The inner loops of a Laplace transform by Taylor series over cells. Their twin is in `compiled_taylor`.

Unlike the matrix kernels, these have the batch first: a row is one law, with its own points z.
"""

from __future__ import annotations

import numpy as np

from ruinlab.plugins._kernels.tiles import Tiles
from ruinlab.toolkit import Array


def powers(base: Array, count: int) -> Array:
    """base ** 0 up to base ** (count - 1), along a new first axis."""
    result, known = np.empty((count, *base.shape), base.dtype), 1
    result[0] = 1
    while known < count:
        more = min(known, count - known)
        np.multiply(result[:more], result[known - 1] * base, out=result[known : known + more])
        known += more
    return result


def horner(coefficients: Array, z: Array) -> Array:
    """The polynomial with `coefficients` along the first axis."""
    total = coefficients[-1] * np.ones_like(z)
    for each in coefficients[-2::-1]:
        total *= z
        total += each
    return np.asarray(total)


def polynomial(coefficients: Array, z: Array, with_slope: bool, compiled: bool) -> Array:
    """[1 or 2, row, point]: the sum of coefficients[row, n] z ** n, and its derivative if wanted."""
    if compiled:
        return _compiled_sums(coefficients[:, None], z, z)[: 1 + with_slope]
    first = coefficients.T[..., None]
    both = [first, np.arange(1, len(first))[:, None, None] * first[1:]] if with_slope else [first]
    return np.array([horner(each, z) for each in both])


def cell_sums(coefficients: Array, z: Array, compiled: bool) -> Array:
    """[2, row, point]: the sum of coefficients[row, j, n] z ** n exp((j + 1/2) z), and its derivative."""
    half_wave, (_, count, terms) = np.exp(z / 2), coefficients.shape
    if compiled:
        sums = _compiled_sums(coefficients, z, np.exp(z))
    else:
        waves = np.swapaxes(powers(np.exp(z), count).view(float), 0, 1)
        plain = (coefficients.mT @ waves).view(complex)
        weighted = ((coefficients * np.arange(count)[:, None]).mT @ waves).view(complex)
        weighted[:, :-1] += np.arange(1, terms)[:, None] * plain[:, 1:]
        sums = np.array([horner(np.swapaxes(each, 0, 1), z) for each in (plain, weighted)])
    sums[1] += sums[0] / 2
    return np.asarray(sums * half_wave)


def _compiled_sums(coefficients: Array, z: Array, wave: Array) -> Array:
    from ruinlab.plugins._kernels import compiled_taylor

    tiles = Tiles(z.shape[1:], np.dtype(complex))
    sums, work = tiles.empty(2, len(z)), tiles.scratch(1, coefficients.shape[-1])
    compiled_taylor.cell_sums(np.ascontiguousarray(coefficients), tiles.pack(np.array([z, wave])), sums, work)
    return tiles.unpack(sums)
