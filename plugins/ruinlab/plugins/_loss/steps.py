"""Steps in the law of a sum of claims that are multiples of one amount."""

from __future__ import annotations

import numpy as np

from ruinlab.plugins._loss.exponent import Losses
from ruinlab.plugins._transform.laws.claims import HARMONICS, Claims
from ruinlab.toolkit import Array

_FINEST = 1e-8


def common_span(sizes: Array) -> Array:
    """For each row, the largest amount of which all the sizes are multiples, by Euclid's steps; 0 if there is none."""
    largest = sizes.max(axis=1, initial=0)
    span = np.where(sizes > 0, sizes, largest[:, None]).min(axis=1, initial=np.inf)
    for _ in range(60):
        usable = np.isfinite(span) & (span > _FINEST * largest)
        # A span that divides the largest size but for rounding is made exact, so that rounding does not pile up.
        exact = largest / np.round(largest / np.where(usable, span, 1.0)).clip(1)
        span = np.where(usable, np.where(np.abs(exact - span) < 1e-13 * largest, exact, span), 0.0)
        unit = np.where(usable, span, 1.0)[:, None]
        left = np.abs(sizes - np.round(sizes / unit) * unit) * usable[:, None]
        left = np.where(left > 1e-13 * largest[:, None], left, np.inf).min(axis=1, initial=np.inf)
        if np.isinf(left).all():
            break
        span = np.where(np.isinf(left), span, left)
    return np.asarray(span)


def unresolved_steps(losses: Losses, claims: Claims, count: Array, rows: Array, resolved: Array) -> Array:
    """The distance by which steps too close for a series may shift the law. Other claims and a diffusion blur them."""
    owner, (sizes, masses), t = claims.owner[rows], claims.atoms, losses.t[rows, None]
    median, waves = (each[owner] for each in claims.ringing)
    if not (waves.any() or sizes.size):
        return np.zeros(len(rows))
    discrete = (masses * (sizes > 0)).sum(axis=1) / claims.positive
    lengths = np.column_stack([median[:, None] / np.arange(1, HARMONICS + 1), common_span(sizes * (masses > 0))[owner]])
    waves = np.column_stack([waves, discrete[owner]])
    rates = claims.rates[rows].sum(axis=-1) * claims.positive[owner, None]
    rate = np.fmin(np.where(rates > 0, rates, np.inf).min(axis=1), count[rows] / t[:, 0])
    blur = losses.variance[rows].min(axis=1)[:, None] * (2 * np.pi / lengths) ** 2 / 2
    left = np.where(
        (lengths > 0) & (lengths < 4 * resolved[:, None]),
        waves * np.exp(-t * (rate[:, None] * (1 - waves) + blur)),
        0.0,
    )
    return np.where(rates.any(axis=1), (left * lengths).sum(axis=1) / 2, 0.0)
