"""Laplace inversion by a Fourier series at half-integer frequencies, for points anywhere in its half period U:

    f(x) = 1 / (2U) * the sum over all k of F(s_k) exp(s_k x),    s_k = (damping / 2 + i pi (k + 1/2)) / U,

up to the alias exp(-damping) f(x + 2U). A window ends the series: Euler's for short ones, an erfc for long ones.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from ruinlab.plugins._laplace.rows import powers
from ruinlab.toolkit import Array, erfc_window

LONGEST_EULER = 80


def nodes(terms: int, damping: Array | float) -> Array:
    """U s_k for k >= 0. The other half are their conjugates."""
    return np.asarray(damping / 2 + 1j * np.pi * (np.arange(terms) + 0.5))


def long_windows(terms: int) -> tuple[Array, Array]:
    """`_windows` for more than LONGEST_EULER terms, which are the same at every position."""
    return erfc_window(terms, terms), 2 * (erfc_window(terms, terms) - erfc_window(terms, 0.65 * terms))


def _windows(terms: int, position: Array) -> tuple[Array, Array]:
    """The window, and a multiple of its difference from a shorter one that bounds the error even at a kink.

    Euler's means remove a factor z ** k from the terms. That is -1 at the end of the half period, and here any z.
    """
    if terms > LONGEST_EULER:
        return long_windows(terms)
    order, dropped = min(24, terms // 2 + 1), max(2, terms // 10)
    later = 1 / (1 - np.exp(1j * np.pi * position))
    shares = (powers(later, order + 1) * powers(1 - later, order + 1)[::-1]).T * _binomials(order)
    window = np.ones((len(position), terms + dropped), dtype=complex)
    window[:, terms - order : terms], window[:, terms:] = np.cumsum(shares[:, :0:-1], axis=1)[:, ::-1], 0
    return window[:, :terms], terms / dropped * (window[:, :terms] - window[:, dropped:])


@cache
def _binomials(order: int) -> Array:
    return np.array([float(math.comb(order, k)) for k in range(order + 1)])


def weights(terms: int, position: Array) -> Array:
    """[point, row, k]: the window times exp(i pi (k + 1/2) x / U), and two rows for its error, at `position` x / U.

    The two are in quadrature, so that they cannot both vanish by luck.
    """
    k, coarse = np.arange(terms) + 0.5, np.round(position * 2.0**30) / 2.0**30
    # The turns of the coarse part are exact, so the rounding of a phase does not grow with k.
    waves = np.exp(1j * np.pi * (np.fmod(np.outer(coarse, k), 2) + np.outer(position - coarse, k)))
    window, doubt = _windows(terms, position)
    return np.stack([window * waves, doubt * waves, 1j * doubt * waves], axis=1)
