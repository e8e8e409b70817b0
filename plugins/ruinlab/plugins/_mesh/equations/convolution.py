"""Convolutions of matrix sequences by FFT; the sequence is the last axis."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ruinlab.plugins._kernels.products import inverse, product
from ruinlab.toolkit import EPSILON, TINY, Array, identity

# The logarithm of the largest tilt that stays finite.
MOST_GROWTH = 650.0
_DAMPING = 7.0
_PADDING = 4


@dataclass(frozen=True)
class Fourier:
    length: int
    real: bool

    @classmethod
    def at_least(cls, length: int, *arrays: Array) -> Fourier:
        from scipy.fft import next_fast_len

        return cls(next_fast_len(length, real=True), not any(np.iscomplexobj(each) for each in arrays))

    def forward(self, values: Array) -> Array:
        from scipy import fft

        return np.asarray((fft.rfft if self.real else fft.fft)(values, self.length))

    def back(self, values: Array) -> Array:
        from scipy import fft

        return np.asarray((fft.irfft if self.real else fft.ifft)(values, self.length))


def hat_weights(moments: Array) -> Array:
    """What a unit in one cell adds to the mean of the cell that many later, for a kernel with these cell moments."""
    weights = moments[0] / 2 - moments[1]
    weights[..., 1:] += moments[0][..., :-1] / 2 + moments[1][..., :-1]
    return np.asarray(weights)


def slopes(means: Array) -> Array:
    return np.asarray(np.gradient(means, axis=-1, edge_order=2))


def at_nodes(moments: Array, means: Array, gradients: Array, growth: float = 0.0) -> Array:
    """The convolution at each node, 0 included, of a kernel with a function that is linear in each cell.

    `growth` per cell is put in before the FFT and taken out after it, so that a decaying result keeps its digits.
    """
    count = moments.shape[-1]
    fourier, tilt = Fourier.at_least(count + means.shape[-1], moments, means), np.exp(growth * np.arange(count))
    parts = [fourier.forward(each * tilt[: each.shape[-1]]) for each in (moments[0], means, moments[1], gradients)]
    values = fourier.back(product(*parts[:2]) - product(*parts[2:]))[..., :count] / tilt
    return np.concatenate([np.zeros_like(values[..., :1]), values], axis=-1)


def at_end(moments: Array, means: Array) -> Array:
    """The last node of `at_nodes`."""
    return np.asarray(np.einsum("pikn,pkjn->ij", moments, np.array([means, -slopes(means)])[..., ::-1]))


def renew(weights: Array, forcing: Array, growth: float) -> tuple[Array, Array]:
    """The solution of x = forcing + weights * x, and a bound on its rounding and wrap-around in each cell.

    It is one division of transforms on a circle inside the unit disc, so the time grows like n log n.
    """
    count = forcing.shape[-1]
    fourier = Fourier.at_least(_PADDING * count, weights, forcing)
    tilt = np.exp((growth - _DAMPING / count) * np.arange(count))
    resolvent = inverse(identity(len(weights), 1) - fourier.forward(weights * tilt))
    padded = fourier.back(product(resolvent, fourier.forward(forcing * tilt)))
    sizes = np.abs(padded).max(axis=(0, 1))
    rounding = 1.5 * EPSILON * np.sqrt(np.mean(sizes**2)) * (4 + np.abs(resolvent[..., 0]).max())
    # What wraps around is the end of the padding, which goes on fading as it did before, but no faster than damped.
    last, earlier = sizes[-count // 8 :].max(), sizes[-count // 8 - count : -count].max()
    fading = np.clip(last / max(earlier, TINY), np.exp(-_DAMPING), 1.0) ** (np.arange(count) / count)
    return padded[..., :count] / tilt, (rounding + last * fading) / tilt
