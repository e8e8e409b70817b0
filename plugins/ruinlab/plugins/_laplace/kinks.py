"""What a series misses while it looks settled: kinks that come at even distances, closer than it resolves."""

from __future__ import annotations

import numpy as np

from ruinlab.plugins._laplace.book import Book
from ruinlab.plugins._laplace.claims import HARMONICS, fading
from ruinlab.plugins._laplace.rows import paired
from ruinlab.toolkit import Array

# A series tells kinks apart that are this many times its resolution from each other.
_APART = 3


def between_atoms(book: Book, model: Array, x: Array, resolved: Array, slope: bool) -> Array:
    """The ripple in money at x, relative to the function's size, from atoms less than three times `resolved` apart.

    An atom bends the function by its rate over the premium. A lone one shows in the series' own error.
    """
    total = np.zeros(len(x))
    for claims in (each for each in book.claims if each.atoms[0].shape[1] > 1):
        steps, owner = claims.profile.steps, claims.owner[model]
        above = np.clip(np.searchsorted(steps.keys, paired(owner, x)), 1, len(steps.height) - 1)
        gap = steps.keys.imag[above] - steps.keys.imag[above - 1]
        inside = (steps.keys.real[above] == owner) & (steps.keys.real[above - 1] == owner) & (gap > 0)
        inside &= np.abs(steps.keys.imag[above] - x) <= 2 * gap
        speed = np.maximum(np.abs(book.premium[model]), book.variance[model] / gap[:, None])
        bend = np.fmax.reduce(claims.rates[model].sum(axis=-1) / speed, axis=-1)
        mass = np.maximum(steps.height[above], steps.height[above - 1])
        reach = np.fmin(bend * (x / 3 if slope else gap / 3), np.inf if slope else 1.0)
        total += np.where(inside & (gap < _APART * resolved), mass * reach, 0.0)
    return total


def ripple_in_time(book: Book, model: Array, t: Array, terms: int) -> Array:
    """The time by which kinks may shift the law of the ruin time, when claims favour the multiples of one size.

    There is a kink wherever the income just pays for a sum of such claims. Other claims and a diffusion blur them.
    Kinks that a series of this many `terms` tells apart show in its own error, and are left out.
    """
    total, harmonic, timed = np.zeros(len(t)), np.arange(1, HARMONICS + 1), book.timed
    for claims in (each for each in book.claims if each.rings):
        median, waves = (each[claims.owner[model]] for each in claims.ringing)
        if not len(rows := np.flatnonzero(waves.any(axis=1) & claims.rates[model].any(axis=(1, 2)))):
            continue
        own, median, waves = model[rows], median[rows], waves[rows]
        models, first, which = np.unique(own, return_index=True, return_inverse=True)
        rates = fading(book.claims, models, book.generator, book.variance, book.process.regime_count, median[first])
        left = waves * np.exp(-t[rows, None] * rates[which])
        speeds = np.abs(book.premium[own][:, timed])
        seen = median[:, None] / harmonic > (_APART * t[rows] / terms * speeds.max(axis=1))[:, None]
        # Where claims are on a lattice that can be stepped along exactly, that is the better method.
        seen &= ~(_can_be_stepped(book, own) & (waves.max(axis=1) > 1 - 1e-9))[:, None]
        left = np.maximum(left - (left * seen).max(axis=1, keepdims=True), 0)
        total[rows] += (left / harmonic**2).sum(axis=1) * median / np.where(speeds > 0, speeds, np.inf).min(axis=1) / 3
    return total


def _can_be_stepped(book: Book, model: Array) -> Array:
    plain = book.process.is_free and not book.process.injections and not book.diffusive.any()
    return np.asarray(plain & (np.ptp(book.premium[model], axis=1) == 0) & (book.premium[model, 0] > 0))
