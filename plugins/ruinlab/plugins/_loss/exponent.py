"""The transform of the loss L up to time t, for a batch of models: E[exp(-s L)] = start exp(t F(s)) 1, where

    F(s) = Q + s (C - sum of R_k S_k(s)) + s^2 V / 2 + sum of J_k (E[exp(s I_k)] - 1).

Q holds every change of regime, C and V the premiums and variances, R_k and J_k the rates of claims and injections from
regime to regime, and S_k is the transform of a claim's survival function.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ruinlab import Jumps, SurplusProcess
from ruinlab.plugins._transform.laws.claims import Claims, Detail
from ruinlab.plugins._transform.laws.laplace import Split
from ruinlab.plugins._transform.rows import between, flat, inverse, paired, times
from ruinlab.toolkit import Array, cached_property

# The loss is below its floor with a chance of exp(-this).
UNLIKELY = 50.0


def scaled_exponential(matrix: Array) -> tuple[Array, Array]:
    """exp(matrix) = exp(shift) * result, for stacked complex matrices, by squaring a Taylor polynomial of exp - 1."""
    unit = np.eye(matrix.shape[-1])
    shift = np.diagonal(matrix, axis1=-2, axis2=-1).real.max(axis=-1)
    if len(unit) == 1:
        return shift, np.exp(matrix - shift[..., None, None])
    rest = matrix - shift[..., None, None] * unit
    norm = np.abs(rest).sum(axis=-1)
    squarings = max(0, int(np.frexp(norm[np.isfinite(norm)].max(initial=0))[1]) + 2)
    step = rest * 0.5**squarings
    result = unit + step / 12
    for order in range(11, 0, -1):
        result = unit + times(step, result) / order
    growth = np.zeros(shift.shape)
    for _ in range(squarings):
        result = times(result, result)
        largest = np.maximum(np.abs(result).max(axis=(-2, -1)), 1e-300)
        result, growth = result / largest[..., None, None], 2 * growth + np.log(largest)
    return shift + growth, result


def occupation(process: SurplusProcess, start: Array, t: Array, shape: tuple[int, ...]) -> Array:
    """[cell, regime]: the expected time in each regime up to t, start * the integral of exp(Q s)."""
    count, t = process.regime_count, flat(t, shape)[:, None]
    if count == 1:
        return t
    block = np.zeros((len(t), count + 1, count + 1))
    block[:, 0, 1:], block[:, 1:, 1:] = flat(start, shape, 1), flat(process.regime_generator, shape, 2) * t[..., None]
    shares = scaled_exponential(block)[1][:, 0, 1:]
    return np.asarray(t * shares / shares.sum(axis=1, keepdims=True))


def amounts(process: SurplusProcess, streams: Sequence[Jumps], stays: Array, shape: tuple[int, ...]) -> Array:
    """The expected sum of the jumps of `streams`, given the expected time in each regime."""
    total = np.zeros(len(stays))
    for each in streams:
        count = (stays * flat(each.rates, shape, 1)).sum(axis=1)
        total = total + count * np.where(count > 0, flat(each.size.mean_size(), shape), 0.0)
    return total


def _real_transform(claims: Claims, s: Array) -> Array:
    """The transform of each row's survival function at real points, by quadrature on its profile."""
    distinct, which = np.unique(paired(claims.owner, s[:, 0]), return_index=True, return_inverse=True)[1:]
    profile, owner, s = claims.profile, claims.owner[distinct], s[distinct]
    everything = owner, np.zeros(len(s)), np.full(len(s), np.inf)
    (row, panel), (step_row, step) = between(profile.keys, *everything), between(profile.steps.keys[:-1], *everything)
    (x, weights), sizes, heights = profile.points(panel), profile.steps.keys.imag[step], profile.steps.height[step]
    smooth = np.einsum("pk,pjk->pj", weights, np.exp(np.maximum(-s[row, :, None] * x[:, None], -700)))
    stepped = heights[:, None] * np.expm1(-s[step_row] * sizes[:, None]) / s[step_row]
    places = np.append(row, step_row)[:, None] * s.shape[1] + np.arange(s.shape[1])
    return np.asarray(np.bincount(places.ravel(), np.append(smooth, -stepped), s.size).reshape(s.shape)[which])


@dataclass(frozen=True)
class Losses:
    """A row for each cell of `shape`. `start` is the law of the first regime."""

    process: SurplusProcess
    shape: tuple[int, ...]
    start: Array
    t: Array

    def _rates(self, stream: Jumps) -> Array:
        return np.asarray(flat(stream.rates, self.shape, 1)[..., None] * flat(stream.to, self.shape, 1)[:, None])

    @cached_property
    def claims(self) -> list[Claims]:
        streams, found = list(self.process.claims), []
        while streams:
            alike = [each for each in streams if each.size == streams[0].size]
            found.append(Claims.of(alike[0].size, np.sum(list(map(self._rates, alike)), axis=0), self.shape, Detail()))
            streams = [each for each in streams if all(each is not other for other in alike)]
        return found

    @cached_property
    def premium(self) -> Array:
        return flat(self.process.premium, self.shape, 1)

    @cached_property
    def variance(self) -> Array:
        return flat(self.process.volatility, self.shape, 1) ** 2

    @cached_property
    def generator(self) -> Array:
        return flat(self.process.regime_generator, self.shape, 2)

    @cached_property
    def stays(self) -> Array:
        return occupation(self.process, self.start.T.reshape(-1, *self.shape), self.t.reshape(self.shape), self.shape)

    def counts(self, claims: Claims) -> Array:
        return np.asarray((self.stays * claims.rates.sum(axis=-1)).sum(axis=1))

    @cached_property
    def outgo(self) -> Array:
        """The expected claims, with the means that go with the transforms."""
        means = ((each.laplace.total(np.arange(each.count)) + each.unseen_mean)[each.owner] for each in self.claims)
        totals = (
            np.where(self.counts(each) > 0, self.counts(each) * mean, 0.0)
            for each, mean in zip(self.claims, means, strict=True)
        )
        return np.asarray(sum(totals, np.zeros(len(self.t))))

    @cached_property
    def mean(self) -> Array:
        injected = amounts(self.process, self.process.injections, self.stays, self.shape)
        return np.asarray(self.outgo - injected - (self.stays * self.premium).sum(axis=1))

    @cached_property
    def rough(self) -> Array:
        return np.asarray(np.any([self.t < 0, *(each.profile.rough[each.owner] for each in self.claims)], axis=0))

    def exponent(self, rows: Array, s: Array, claims: Sequence[Split]) -> tuple[Array, Array]:
        """[row, k, regime, regime]: t F(s); and [row, k] the size of the terms that were rounded in it."""
        unit, point = np.eye(self.process.regime_count), s[..., None, None]
        level, change = self.premium[rows, None, :, None] * unit, point * self.variance[rows, None, :, None] * unit / 2
        for each, split in zip(self.claims, claims, strict=True):
            level = level - each.rates[rows, None] * split.base[..., None, None]
            change = change - each.rates[rows, None] * split.rest[..., None, None]
        for stream in self.process.injections:
            assert stream.phases is not None
            initial, moves = flat(stream.phases.initial, self.shape, 1), flat(stream.phases.generator, self.shape, 2)
            resolvent = inverse(-moves[rows, None] - point * np.eye(moves.shape[-1]))
            tail = (initial[rows, None] * resolvent.sum(axis=-1)).sum(axis=-1)
            beyond = s.real >= flat(stream.size.tail_rate(), self.shape)[rows, None]
            change = change + self._rates(stream)[rows, None] * np.where(beyond, np.nan, tail)[..., None, None]
        switching, t = self.generator[rows, None], self.t[rows, None]
        size = (np.abs(switching) + np.abs(point) * (np.abs(level) + np.abs(change))).max(axis=(-2, -1))
        return (switching + point * (level + change)) * t[..., None, None], size * t

    def log_transform(self, rows: Array, s: Array, claims: Sequence[Split]) -> tuple[Array, Array]:
        exponent, size = self.exponent(rows, s, claims)
        shift, matrix = scaled_exponential(exponent)
        mean = (self.start[rows, None] * matrix.sum(axis=-1)).sum(axis=-1)
        return shift + np.log(np.where(np.abs(mean) < 1e-300, 1e-300, mean) + 0j), size

    @cached_property
    def floor(self) -> tuple[Array, Array]:
        """A loss that is all but never undercut, by Chernoff's bound P(L <= x) <= exp(s x) E[exp(-s L)].

        Also UNLIKELY / s at the best s, which is about ten standard deviations of the loss, large claims left out.
        """
        scale = np.sqrt(self.variance.max(axis=1) * self.t)
        for each in self.claims:
            scale = scale + 2.0 ** each.profile.span.typical[each.owner] * np.sqrt(1 + self.counts(each))
        for stream in self.process.injections:
            scale = scale + flat(stream.size.mean_size(), self.shape)
        scale = np.where(scale > 0, scale, np.abs(self.premium).max(axis=1) * self.t + (self.premium == 0).all(axis=1))
        rows, s = np.arange(len(self.t)), 2.0 ** (np.arange(8, -24, -2) - np.frexp(scale)[1][:, None])
        claims = [Split(_real_transform(each, s), 0 * s, 0 * s) for each in self.claims]
        bounds = np.nan_to_num(((-UNLIKELY - self.log_transform(rows, s, claims)[0]) / s).real, nan=-np.inf)
        best = rows, bounds.argmax(axis=1)
        return bounds[best], UNLIKELY / s[best]
