"""Windows that end a Fourier series smoothly, so that it converges exponentially where the function is smooth.

Short series use Euler's binomial means. Long ones use an erfc, which is as good when the function has a kink or a steep
rise elsewhere. A window's error is read from a shorter one.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from ruinlab._arrays.layout import Array

# The erfc is halfway down at this share of the terms, and so steep that it ends below rounding (Boyd 1996).
_MIDDLE, _STEEPNESS = 0.56, 12.5
# The most terms that Euler's window gets at the end of the half period, and within it; and there its highest order.
_LONGEST_AT_END, _LONGEST_WITHIN, _HIGHEST_ORDER = 40, 80, 24


@cache
def _erfc(terms: int, length: float) -> Array:
    return np.array([math.erfc((k / length - _MIDDLE) * _STEEPNESS) / 2 for k in range(terms)])


@cache
def _binomials(order: int) -> Array:
    return np.array([float(math.comb(order, k)) for k in range(order + 1)])


def _euler(terms: int, order: int, position: Array, zeros: int) -> Array:
    """[point, k], and then some `zeros`. Euler's means remove the factor exp(i pi k position) from the terms."""
    later = 1 / (1 - np.exp(1j * np.pi * position))
    shares = np.vander(later, order + 1) * np.vander(1 - later, order + 1, increasing=True) * _binomials(order)
    window = np.ones((len(position), terms + zeros), dtype=complex)
    window[:, terms - order : terms], window[:, terms:] = np.cumsum(shares[:, :-1], axis=1)[:, ::-1], 0
    return window


@cache
def at_the_end(terms: int) -> Array:
    """[row, k] for the end of the half period: the window and two shorter ones, and for a long series two limits.

    Those extrapolate at a kink, where the error has odd powers of 1 / terms only.
    """
    if terms <= _LONGEST_AT_END:
        window = _euler(terms, (terms - 1) // 2, np.ones(1), 3)[0].real
        return np.array([window[dropped : dropped + terms] for dropped in (0, 1, 3)])
    full, most, less, half, quarter, eighth = (_erfc(terms, terms * each) for each in (1, 0.85, 0.7, 0.5, 0.25, 0.125))
    limits = [(16 * a - 10 * b + c) / 7 for a, b, c in ((full, half, quarter), (half, quarter, eighth))]
    return np.array([full, most, less, *limits])


def within(terms: int, position: Array) -> tuple[Array, Array]:
    """The window, and a multiple of its difference from a shorter one that bounds the error even at a kink.

    They are [point, k], or just [k] for more than _LONGEST_WITHIN terms.
    """
    if terms > _LONGEST_WITHIN:
        return _erfc(terms, terms), 2 * (_erfc(terms, terms) - _erfc(terms, 0.65 * terms))
    dropped = max(2, terms // 10)
    window = _euler(terms, min(_HIGHEST_ORDER, terms // 2 + 1), position, dropped)
    return window[:, :terms], terms / dropped * (window[:, :terms] - window[:, dropped:])
