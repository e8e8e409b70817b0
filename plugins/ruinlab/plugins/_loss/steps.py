"""Steps in the law of a sum of claims that are multiples of one amount."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ruinlab.plugins._laplace.claims import Claims, fading
from ruinlab.plugins._laplace.laplace import Split
from ruinlab.plugins._loss.book import Book, Points, Read
from ruinlab.plugins._loss.exponent import Losses
from ruinlab.toolkit import Array

_FINEST = 1e-8
# A series does not see steps that are less than this many times its resolution apart.
_CLOSE = 4
# Its own error is read from the octave of wavelengths that begins at this many.
_END = 3.2
# Of Euclid's steps, relative to the largest size.
_ROUNDING = 1e-13


def common_span(sizes: Array) -> Array:
    """For each row, the largest amount of which all the sizes are multiples, by Euclid's steps; 0 if there is none."""
    largest = sizes.max(axis=1, initial=0)
    span = np.where(sizes > 0, sizes, largest[:, None]).min(axis=1, initial=np.inf)
    for _ in range(60):
        usable = np.isfinite(span) & (span > _FINEST * largest)
        # A span that divides the largest size but for rounding is made exact, so that rounding does not pile up.
        exact = largest / np.round(largest / np.where(usable, span, 1.0)).clip(1)
        span = np.where(usable, np.where(np.abs(exact - span) < _ROUNDING * largest, exact, span), 0.0)
        unit = np.where(usable, span, 1.0)[:, None]
        left = np.abs(sizes - np.round(sizes / unit) * unit) * usable[:, None]
        left = np.where(left > _ROUNDING * largest[:, None], left, np.inf).min(axis=1, initial=np.inf)
        if np.isinf(left).all():
            break
        span = np.where(np.isinf(left), span, left)
    return np.asarray(span)


def unblurred(book: Book) -> Array:
    """[cell]: the chance that no claim of any line comes from the smooth part of its law."""

    def read(_: Losses, claims: Claims, __: Array, rows: Array, ___: Array) -> Read:
        smooth = claims.smooth[claims.owner[rows], None]
        return Read(Split(np.zeros((1, 1)), smooth, smooth))

    cells = len(book.counts)
    found = book.logarithm(np.arange(cells), Points(np.ones(1), np.ones(cells), read, claims_only=True))
    return np.asarray(np.exp(found.value[:, 0].real))


def unresolved_steps(losses: Losses, claims: Claims, rows: Array, resolved: Array, most: Callable[[], Array]) -> Array:
    """The distance by which steps too close for a series may shift the law.

    The line's other claims and its diffusion blur them. Other lines leave at `most` a share of them in each cell.
    """
    owner, (sizes, masses), total = claims.owner[rows], claims.atoms, np.zeros(len(rows))
    median, waves = (each[owner] for each in claims.ringing)
    discrete = ((masses * (sizes > 0)).sum(axis=1) / claims.positive)[owner, None]
    span = common_span(sizes * (masses > 0))[owner] if sizes.size else np.zeros(len(rows))
    for length, strength in ((median, waves), (span, discrete)):
        lengths = length[:, None] / np.arange(1, strength.shape[1] + 1)
        close = (lengths < _CLOSE * resolved[:, None]) & (lengths > 0)
        if len(at := np.flatnonzero((strength * close).any(axis=1) & claims.rates[rows].any(axis=(1, 2)))):
            regimes = losses.start.shape[1]
            rates = fading(losses.claims, rows[at], losses.generator, losses.variance, regimes, length[at])
            left = np.exp(-losses.t[rows[at], None] * rates[:, : strength.shape[1]])
            left = strength[at] * np.minimum(left, np.resize(most(), len(losses.t))[rows[at], None])
            # Steps that the series tells apart show in its own error, if their harmonics last until it fades out. Those
            # of sizes that are nearly multiples of each other die away, and come back later.
            at_end = (lengths[at] >= _END * resolved[at, None]) & (lengths[at] < 2 * _END * resolved[at, None])
            shown = np.minimum(*((left * each).max(axis=1, keepdims=True) for each in (at_end, ~close[at])))
            total[at] = np.maximum(total[at], (np.maximum(left - shown, 0) * close[at] * lengths[at]).sum(axis=1) / 2)
    return total
