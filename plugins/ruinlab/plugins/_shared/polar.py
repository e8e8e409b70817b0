"""The complex exponential and logarithm from real functions, which NumPy computes with vector instructions."""

from __future__ import annotations

import numpy as np

from ruinlab.toolkit import Array

# For fewer numbers than this, the calls cost more than they save.
_FEWEST = 1000


def exp(z: Array) -> Array:
    """exp(x + i y) = exp(x) (1 - h^2 + 2 i h) / (1 + h^2), with h = tan(y / 2)."""
    if z.size < _FEWEST or not np.iscomplexobj(z):
        return np.asarray(np.exp(z))
    result, half = np.empty_like(z), np.tan(z.imag / 2)
    square = half * half
    size = np.exp(np.ascontiguousarray(z.real)) / (1 + square)
    np.multiply(size, 1 - square, out=result.real)
    np.multiply(size, 2 * half, out=result.imag)
    return result


def log(z: Array) -> Array:
    if z.size < _FEWEST or not np.iscomplexobj(z):
        return np.asarray(np.log(z))
    result = np.empty_like(z)
    result.real, result.imag = np.log(np.abs(z)), np.arctan2(z.imag, z.real)
    return result
