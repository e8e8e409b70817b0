"""The claim laws of a batch of models, each distinct one prepared once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ruinlab import SizeLaw
from ruinlab.plugins._laplace.laplace import Laplace
from ruinlab.plugins._laplace.moments import Moments
from ruinlab.plugins._laplace.profile import Function, Profile, Span
from ruinlab.plugins._laplace.rows import distinct, flat
from ruinlab.toolkit import SAME, Array, cached_property

_QUANTILES, HARMONICS = 64, 96
# So few quantiles give a characteristic function this large by chance.
_CHANCE = 0.42
# A law's own mean is believed to differ from its profile's only beyond this share, which is ten times the fit.
_UNSEEN = 1e-10


@dataclass(frozen=True)
class Detail:
    """What the profiles of the laws must hold: see `Span.of`."""

    order: int = 0
    fine: bool = False
    deep: bool = False


@dataclass(frozen=True)
class Claims:
    """All the claims of one law. `law` is a row of `count` distinct laws, and `owner` says which each model has.

    Their profile may have been `fitted` already, among others.
    """

    law: SizeLaw
    count: int
    owner: Array
    rates: Array
    detail: Detail
    fitted: Profile | None = None

    @classmethod
    def of(cls, law: SizeLaw, rates: Array, shape: tuple[int, ...], detail: Detail) -> Claims:
        swept = [flat(array, shape) for _, array in law.arrays()]
        if not swept:
            return cls(law, 1, np.zeros(len(rates), dtype=int), rates, detail)
        _, first, owner = np.unique(swept, axis=1, return_index=True, return_inverse=True)
        return cls(law.map_arrays(lambda array: flat(array, shape)[first]), len(first), owner, rates, detail)

    def laws(self, owner: Array) -> SizeLaw:
        return self.law.map_arrays(lambda array: array[owner])

    @property
    def survival(self) -> Function:
        return lambda owner, x: self.laws(owner).survival(x)

    @cached_property
    def atoms(self) -> tuple[Array, Array]:
        sizes, masses = (
            flat(each, (self.count,), 1) if len(each) else np.zeros((self.count, 0)) for each in self.law.atoms()
        )
        return sizes, masses

    @cached_property
    def positive(self) -> Array:
        """The chance that a claim is above 0."""
        return np.asarray(self.law.survival(np.zeros(1)) + np.zeros(self.count))

    @cached_property
    def profile(self) -> Profile:
        if self.fitted is not None:
            return self.fitted
        span = Span.of(self.survival, self.count, self.detail.order, self.detail.fine, self.detail.deep)
        return Profile.fit(self.survival, span, *self.atoms)

    @cached_property
    def laplace(self) -> Laplace:
        return Laplace(Moments(self.profile))

    @cached_property
    def is_capped(self) -> bool:
        """Whether every law ends in an atom, so that its profile holds all of its mean."""
        sizes, masses = self.atoms
        last = np.where(masses > 0, sizes, 0.0).max(axis=1, initial=0.0)
        return bool(last.all() and not np.any(self.law.survival(last * (1 + SAME))))

    @cached_property
    def unseen_mean(self) -> Array:
        """What the law says of its mean beyond its profile: a survival function written as 1 - F ends too early."""
        if self.is_capped:
            return np.zeros(self.count)
        seen = self.laplace.total(np.arange(self.count))
        unseen = self.law.mean_size() - seen
        return np.where(np.abs(unseen) > _UNSEEN * seen, unseen, 0.0)

    @cached_property
    def _peaks(self) -> tuple[Array, Array]:
        """[law, k]: sizes and their masses, which are the atoms, or quantiles of a law with a narrow peak."""
        profile, (sizes, masses) = self.profile, self.atoms
        masses = masses * (sizes > 0) / self.positive[:, None]
        # Splitting finds kinks too, but a peak is where the survival function falls within a narrow panel.
        octave, drop = np.frexp(profile.keys.imag)[1], np.abs(profile.values[:, 0] - profile.values[:, -1])
        fall = np.bincount(profile.keys.real.astype(int), drop * (profile.level < octave - 4), self.count)
        steep = (profile.level < octave - 20) & (profile.values[:, 0] > 0.02)
        undeclared = np.isin(np.arange(self.count), profile.keys.real[steep]) & ~masses.any(axis=1)
        if len(peaked := np.flatnonzero((fall > 0.02) | undeclared)):
            sizes, masses = (np.pad(each, [(0, 0), (0, _QUANTILES)]) for each in (sizes, masses))
            sizes[peaked, -_QUANTILES:], masses[peaked] = self._quantiles(peaked).T, 0.0
            masses[peaked, -_QUANTILES:] = 1 / _QUANTILES
        return sizes, masses

    @cached_property
    def smooth(self) -> Array:
        """The chance that a claim is above 0, and neither on an atom nor in a law with a narrow peak."""
        return np.asarray(self.positive * np.maximum(1 - self._peaks[1].sum(axis=1), 0))

    def _quantiles(self, owner: Array) -> Array:
        chances = (np.arange(_QUANTILES)[:, None] + 0.5) / _QUANTILES * self.positive[owner]
        return np.asarray(self.laws(owner).inverse_survival(chances) + np.zeros(len(owner)))

    def waves(self, owner: Array, length: Array) -> Array:
        """[row, harmonic]: the modulus of the peaks' characteristic function at the multiples of 2 pi / length."""
        owner, length, which = distinct(owner, length)
        sizes, masses = (each[owner] for each in self._peaks)
        turn = np.exp(2j * np.pi * sizes / length[:, None])
        terms, found = masses + 0j, np.zeros((HARMONICS, len(owner)))
        for row in found if masses.any() else ():
            terms *= turn
            row[:] = np.abs(terms.sum(axis=1))
        return np.asarray(found.T[which])

    @cached_property
    def ringing(self) -> tuple[Array, Array]:
        """Each median, and the `waves` of that length which are too strong to be chance."""
        median, waves = np.ones(self.count), np.zeros((self.count, HARMONICS))
        if len(suspect := np.flatnonzero(self._peaks[1].sum(axis=1) > _CHANCE)):
            median[suspect] = self.laws(suspect).inverse_survival(self.positive[suspect] / 2)
            waves[suspect] = self.waves(suspect, median[suspect])
        return median, np.where(waves > _CHANCE, waves, 0.0)

    @cached_property
    def rings(self) -> bool:
        return bool(self.ringing[1].any())


def fading(
    claims: Sequence[Claims], rows: Array, generator: Array, variance: Array, regimes: int, length: Array
) -> Array:
    """[row, harmonic]: the rate at which the waves of this `length` fade from the law of a sum of claims.

    It is minus the largest eigenvalue of the generator in which each claim keeps only its share of the wave. States
    after the `regimes` are phases of injections, which take no time.
    """
    frequency = 2 * np.pi * np.arange(1, HARMONICS + 1) / length[:, None]
    blur = variance[rows, None] * frequency[..., None] ** 2 / 2
    matrix = generator[rows, None] - blur[..., None] * np.eye(generator.shape[-1])
    for each in claims:
        owner = each.owner[rows]
        lost = each.positive[owner, None] * (1 - each.waves(owner, length))
        matrix = matrix - each.rates[rows, None] * lost[..., None, None]
    if generator.shape[-1] > regimes:
        inside = np.linalg.solve(-matrix[..., regimes:, regimes:], matrix[..., regimes:, :regimes])
        matrix = matrix[..., :regimes, :regimes] + matrix[..., :regimes, regimes:] @ inside
    return np.asarray(-(matrix[..., 0, 0] if regimes == 1 else np.linalg.eigvals(matrix).real.max(axis=-1)))
