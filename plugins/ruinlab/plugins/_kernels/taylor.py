"""Powers, polynomials and Taylor series over cells. The batch is first: a row is one law, with its own points z."""

from __future__ import annotations

import numpy as np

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


def polynomial(coefficients: Array, z: Array, with_slope: bool) -> Array:
    """[1 or 2, row, point]: the sum of coefficients[row, n] z ** n, and its derivative if wanted."""
    first = coefficients.T[..., None]
    both = [first, np.arange(1, len(first))[:, None, None] * first[1:]] if with_slope else [first]
    return np.array([horner(each, z) for each in both])


def cell_sums(coefficients: Array, z: Array) -> Array:
    """[2, row, point]: the sum of coefficients[row, j, n] z ** n exp((j + 1/2) z), and its derivative."""
    _, count, terms = coefficients.shape
    waves = np.swapaxes(powers(np.exp(z), count).view(float), 0, 1)
    plain = (coefficients.mT @ waves).view(complex)
    weighted = ((coefficients * np.arange(count)[:, None]).mT @ waves).view(complex)
    weighted[:, :-1] += np.arange(1, terms)[:, None] * plain[:, 1:]
    sums = np.array([horner(np.swapaxes(each, 0, 1), z) for each in (plain, weighted)])
    sums[1] += sums[0] / 2
    return np.asarray(sums * np.exp(z / 2))
