"""What a series misses while it looks settled: kinks that come at even distances, closer than it resolves."""

from __future__ import annotations

import numpy as np

from ruinlab.plugins._transform.book import Book
from ruinlab.plugins._transform.laws.claims import HARMONICS
from ruinlab.plugins._transform.rows import paired
from ruinlab.toolkit import Array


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
        total += np.where(inside & (gap < 3 * resolved), mass * reach, 0.0)
    return total


def ripple_in_time(book: Book, model: Array, t: Array) -> Array:
    """The time by which kinks may shift the law of the ruin time, when claims favour the multiples of one size.

    There is a kink wherever the income just pays for a sum of such claims. Other claims and a diffusion blur them.
    """
    total, harmonic = np.zeros(len(t)), np.arange(1, HARMONICS + 1)
    for claims in book.claims:
        median, waves = (each[claims.owner[model]] for each in claims.ringing)
        if not waves.any():
            continue
        rates = claims.rates[model].sum(axis=-1) * claims.positive[claims.owner[model], None]
        rate = np.fmin(np.where(rates > 0, rates, np.inf).min(axis=1), (rates * book.stationary[model]).sum(axis=1))
        blur = (
            book.variance[model][:, book.timed].min(axis=1)[:, None] * (2 * np.pi * harmonic / median[:, None]) ** 2 / 2
        )
        left = waves * np.exp(-t[:, None] * (rate[:, None] * (1 - waves) + blur))
        speed = np.where(book.premium[model] == 0, np.inf, np.abs(book.premium[model]))[:, book.timed].min(axis=1)
        total += np.where(rates.any(axis=1), (left / harmonic**2).sum(axis=1) * median / speed / 3, 0.0)
    return total
