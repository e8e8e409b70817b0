"""Finite horizons on a mesh: inversion in time, and what it misses when claims have favoured sizes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ruinlab import SizeLaw, SurplusProcess
from ruinlab.plugins._mesh.refinement import Measure, Measurement
from ruinlab.toolkit import Array, Series, cached_property, damping_for, settle

# A mesh's FFT leaves about this noise in a transform.
_DAMPING = damping_for(1e-11)
TERMS = (24, 36, 96, 288)
_PIECES = 256
# A law has a narrow peak if an eighth of it lies within this share of its size.
_NARROW = 0.07
_FREQUENCIES = np.geomspace(1, 3e4, 2048)


def _waves(law: SizeLaw, frequencies: Array) -> Array:
    """The characteristic function of a law with a narrow peak; for any other law, that of its heaviest atoms."""
    sizes, masses = law.atoms()
    heaviest = np.argsort(-masses)[:_PIECES]
    waves: Array = np.exp(1j * np.outer(frequencies, sizes[heaviest])) @ masses[heaviest]
    edges = law.inverse_survival(np.linspace(1 - 1e-6, 1e-6, _PIECES + 1))
    eighths = edges[:: _PIECES // 8]
    if not np.any((np.diff(eighths) > 0) & (np.diff(eighths) < _NARROW * eighths[1:])):
        return waves
    middles, widths = np.outer(frequencies, edges[1:] + edges[:-1]) / 2, np.outer(frequencies, np.diff(edges))
    whole = (np.exp(1j * middles) * np.sinc(widths / (2 * np.pi))).mean(axis=1)
    return np.where(np.abs(whole) > np.abs(waves), whole, waves)


@dataclass(frozen=True)
class Ripple:
    """The kinks in the law of the ruin time near `t`, for one model whose claims may have atoms or narrow peaks.

    There is one wherever the income just pays for a sum of atoms. Their spectrum can lie wholly beyond the terms of an
    inversion, which then looks settled. It is bounded here by the characteristic function of the surplus.
    """

    process: SurplusProcess
    t: float

    @cached_property
    def _speeds(self) -> tuple[float, float]:
        """The slowest and the fastest that the surplus rises."""
        premium, volatility = self.process.premium[:, 0], self.process.volatility[:, 0]
        speeds = np.maximum(np.abs(premium), volatility / math.sqrt(self.t))
        return float(speeds.min()), float(speeds.max())

    def _unresolved(self, terms: int) -> float:
        return math.pi * terms / (2 * self.t * self._speeds[1])

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """Frequencies in money, and the rate of claims that ring at each, damped as by the time t."""
        process, frequencies = self.process, self._unresolved(TERMS[0]) * _FREQUENCIES
        waves = [_waves(each.size, frequencies) for each in process.claims]
        if not np.any(waves):
            return frequencies, 0 * frequencies
        ringing = np.einsum("sf,sij->fij", waves, [np.outer(each.rates, each.to) for each in process.claims])
        quiet = process.regime_generator[..., 0] - sum(np.outer(each.rates, each.to) for each in process.claims)
        moves = 1j * np.outer(frequencies, process.premium) + np.outer(frequencies, process.volatility) ** 2 / 2
        decay = np.linalg.eigvals(quiet + ringing - moves[:, None] * np.eye(len(quiet))).real.max(axis=1)
        return frequencies, np.abs(ringing).sum(axis=2).max(axis=1) * np.exp(np.minimum(decay, 0) * self.t)

    def missed(self, terms: int, cumulative: bool = True) -> float:
        """What a series of this many terms may miss of the distribution, or of the density."""
        frequencies, rates = self._spectrum
        sizes = rates / (frequencies * self._speeds[0]) if cumulative else rates
        return float(sizes[frequencies >= self._unresolved(terms)].sum() * math.log(_FREQUENCIES[1]) / math.pi)


def inverted(
    transform: Callable[[complex], Measure], ripple: Ripple, cumulative: bool, tolerance: float, accepted: float
) -> Measure:
    """Every node of the inversion has the same mesh, so its error is itself a transform, and is not amplified."""
    at_node, attempt, t = cache(transform), 0, ripple.t

    def measure(level: int) -> Measurement:
        nonlocal attempt
        found: list[Measurement] = []
        # This bounds the distribution at 3t, which aliasing brings in.
        real, factor = at_node(1 / (3 * t))(level), math.e / (1 if cumulative else t)
        later = factor * np.abs(real.values)
        exposure = np.minimum(1, 30 * np.abs(real.values))  # the kinks are no larger than ruin is likely
        while True:
            series = Series(TERMS[attempt], _DAMPING)
            found += [at_node(complex(delta))(level) for delta in series.nodes(np.array([t]))[len(found) :]]
            weights = series.weights(cumulative) / (1 if cumulative else t)
            value, error = settle((weights @ np.array([each.values for each in found])).real)
            missed, least = (exposure * ripple.missed(each, cumulative) for each in (series.terms, TERMS[-1]))
            scale = np.maximum(np.abs(value), later / 10)
            wanting = (error > tolerance * scale / 4) | (missed > accepted / 2)
            if not np.any(wanting & (least < accepted)) or attempt + 1 == len(TERMS) or level < 2:
                noise = np.abs(weights[0]) @ np.array([each.floor + 0 * value for each in found])
                floor = error + missed + noise + np.exp(-_DAMPING) * later
                return Measurement(value, floor, scale, factor * real.roughness)
            attempt += 1

    return measure
