"""The transform of the loss L up to time t, for a batch of models: E[exp(-s L)] = start exp(t F(s)) 1, where

    F(s) = Q + s (C - sum of R_k S_k(s)) + s^2 V / 2 + sum of J_k (E[exp(s I_k)] - 1).

Q holds every change of regime, C and V the premiums and variances, R_k and J_k the rates of claims and injections from
regime to regime, and S_k is the transform of a claim's survival function.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ruinlab import Jumps, SizeLaw, SurplusProcess
from ruinlab.plugins._kernels.products import batch_first, batch_last
from ruinlab.plugins._kernels.tiles import Tiles, is_long
from ruinlab.plugins._laplace.claims import Claims, Detail
from ruinlab.plugins._laplace.laplace import Split
from ruinlab.plugins._laplace.rows import flat, inverse, times
from ruinlab.plugins._shared import polar
from ruinlab.toolkit import TINY, Array, cached_property

# So many terms are exact for a norm of a half.
_TERMS = 14
# What NumPy takes for each entry of a matrix.
_SECONDS_AN_ENTRY = 1e-6


def _two_by_two(matrix: Array) -> tuple[Array, Array]:
    """From the eigenvalues (a + d) / 2 +- r, with r^2 = h^2 + b c and h = (a - d) / 2, and with no cancellation."""
    a, b, c, d = (matrix[..., row, column] for row in (0, 1) for column in (0, 1))
    half, both = (a - d) / 2 + 0j, b * c
    root = np.sqrt(half * half + both)
    aligned = root.real * half.real + root.imag * half.imag >= 0
    large = root + np.where(aligned, half, -half)
    small = both / np.where(large == 0, 1, large)
    # The mean of exp(-2 r x) over x from 0 to 1.
    rest, near = polar.exp(-2 * root), np.abs(root) < 1
    mean = np.asarray((1 - rest) / (2 * root))
    mean[near] = np.where(root[near] == 0, 1, np.expm1(-2 * root[near]) / (-2 * root[near]))
    first, last = (rest + mean * np.where(aligned, *pair) for pair in ((large, small), (small, large)))
    result = np.moveaxis(np.array([[first, b * mean], [c * mean, last]]), (0, 1), (-2, -1))
    top = np.where(aligned, a, d) + small
    return (top, result) if np.iscomplexobj(matrix) else (top.real, result.real)


def scaled_exponential(matrix: Array) -> tuple[Array, Array]:
    """exp(matrix) = exp(shift) * result, for stacked complex matrices, by squaring a Taylor polynomial.

    A squaring doubles the rounding, so each matrix gets only as many as its own norm needs.
    """
    if matrix.shape[-1] == 2:
        return _two_by_two(matrix)
    unit = np.eye(matrix.shape[-1])
    shift = np.diagonal(matrix, axis1=-2, axis2=-1).real.max(axis=-1)
    rest = matrix - shift[..., None, None] * unit
    if len(unit) == 1:
        return shift, np.exp(rest)
    squarings = np.maximum(np.frexp(np.abs(rest).sum(axis=-1).max(axis=-1))[1] + 1, 0)
    step = rest * 0.5 ** squarings[..., None, None]
    is_many = np.iscomplexobj(step) and is_long(_SECONDS_AN_ENTRY * step.size)
    growth, result = (_in_lanes if is_many else _squared_series)(step, squarings)
    return shift + growth, result


def _squared_series(step: Array, squarings: Array) -> tuple[Array, Array]:
    unit, growth = np.eye(step.shape[-1]), np.zeros(squarings.shape)
    result = unit + step / _TERMS
    for order in range(_TERMS - 1, 0, -1):
        result = unit + times(step, result) / order
    for done in range(squarings.max(initial=0)):
        going = squarings > done
        square = times(part := result[going], part)
        largest = np.maximum(np.abs(square).max(axis=(-2, -1)), TINY)
        result[going], growth[going] = square / largest[:, None, None], 2 * growth[going] + np.log(largest)
    return growth, result


def _in_lanes(step: Array, squarings: Array) -> tuple[Array, Array]:
    from ruinlab.plugins._kernels.compiled_squaring import squared_series

    tiles, n = Tiles(squarings.shape, np.dtype(complex)), step.shape[-1]
    result, growth, work = tiles.empty(n, n), np.zeros(tiles.padded), Tiles((1,), tiles.dtype).empty(n + 1, n)
    squared_series(tiles.pack(batch_last(step)), _TERMS, tiles.pack(squarings[None, None]), result, growth, work)
    return tiles.unpack(growth), batch_first(tiles.unpack(result))


@dataclass(frozen=True)
class Losses:
    """One `line` of a book, with a row for each cell of `shape`. `start` is the law of the first regime."""

    process: SurplusProcess
    shape: tuple[int, ...]
    start: Array
    t: Array
    line: int = 0
    # Whether a continuous factor scales its claims, which leaves their sum no steps.
    blurred: bool = False

    def _rates(self, stream: Jumps) -> Array:
        return np.asarray(flat(stream.rates, self.shape, 1)[..., None] * flat(stream.to, self.shape, 1)[:, None])

    @cached_property
    def claims(self) -> list[Claims]:
        rates: dict[SizeLaw, Array] = {}
        for each in self.process.claims:
            rates[each.size] = self._rates(each) + rates[each.size] if each.size in rates else self._rates(each)
        return [Claims.of(law, each, self.shape, Detail()) for law, each in rates.items()]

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
        """[cell, regime]: the expected time in each regime up to t, start * the integral of exp(Q s)."""
        (cells, count), t = self.start.shape, self.t[:, None]
        if count == 1:
            return t
        block = np.zeros((cells, count + 1, count + 1))
        block[:, 0, 1:], block[:, 1:, 1:] = self.start, self.generator * t[..., None]
        shares = scaled_exponential(block)[1][:, 0, 1:]
        return np.asarray(t * shares / shares.sum(axis=1, keepdims=True))

    def _amounts(self, streams: Sequence[Jumps]) -> Array:
        """The expected sum of the jumps of `streams`."""
        total = np.zeros(len(self.t))
        for each in streams:
            count = (self.stays * flat(each.rates, self.shape, 1)).sum(axis=1)
            total += count * np.where(count > 0, flat(each.size.mean_size(), self.shape), 0.0)
        return total

    @cached_property
    def counts(self) -> list[Array]:
        """The expected number of the claims of each law."""
        return [(self.stays[..., None] * each.rates).sum(axis=(1, 2)) for each in self.claims]

    @cached_property
    def outgo(self) -> Array:
        """The expected claims. Under draws many rows have the same law, whose mean may be dear."""
        total = np.zeros(len(self.t))
        for claims, count in zip(self.claims, self.counts, strict=True):
            # One quadrature for all the scalings of a law would have to resolve the kinks of each.
            by_profile = self.blurred and claims.is_capped and not claims.profile.rough.any()
            means = claims.laplace.total(np.arange(claims.count)) if by_profile else claims.law.mean_size()
            total += count * np.where(count > 0, (means + np.zeros(claims.count))[claims.owner], 0.0)
        return total

    @cached_property
    def income(self) -> Array:
        """The expected premiums and injections."""
        return np.asarray(self._amounts(self.process.injections) + (self.stays * self.premium).sum(axis=1))

    def moving(self, rows: Array, s: Array, claims: Sequence[Split], claims_only: bool) -> tuple[Array, Array]:
        """[regime, regime, row, k]: t (F(s) - Q), and the size of the terms that were rounded in it."""
        level, change = self._per_unit(rows, s, claims, claims_only)
        times_t = s * self.t[rows, None]
        return times_t * (level + change), np.abs(times_t) * (np.abs(level) + np.abs(change))

    def log_transform(self, rows: Array, moving: Array, size: Array, end: Array | None) -> tuple[Array, Array]:
        """[row, k]: log(start exp(t Q + moving) end), and the size of the terms that were rounded in it."""
        if len(moving) == 1:
            return moving[0, 0], size[0, 0]
        switching = (self.generator[rows] * self.t[rows, None, None]).transpose(1, 2, 0)[..., None]
        shift, matrix = scaled_exponential((switching + moving).transpose(2, 3, 0, 1))
        weights = self.start[rows, :, None] * (np.ones(len(moving)) if end is None else end[rows, None])
        mean = np.einsum("rij,rkij->rk", weights, matrix)
        logarithm = shift + polar.log(np.where(np.abs(mean) < TINY, TINY, mean) + 0j)
        # The squarings multiply a rounding by up to four times the norm.
        return logarithm, (4 * np.abs(switching) + 2 * size).sum(axis=1).max(axis=0)

    def _per_unit(self, rows: Array, s: Array, claims: Sequence[Split], claims_only: bool) -> tuple[Array, Array]:
        """[regime, regime, row, k]: (F(s) - Q) / s, as a level and what changes with s."""
        level, change = self.premium[rows].T[None, ..., None], self.variance[rows].T[None, ..., None] / 2
        if claims_only:
            level, change = 0 * level, 0 * change
        change = change * s if change.any() else change
        if (count := self.start.shape[1]) > 1:
            unit = np.eye(count)[..., None, None]
            level, change = unit * level, unit * change
        for each, split in zip(self.claims, claims, strict=True):
            rates = each.rates[rows].transpose(1, 2, 0)[..., None]
            level, change = level - rates * split.base, change - rates * split.rest
        for stream in () if claims_only else self.process.injections:
            assert stream.phases is not None
            initial, moves = flat(stream.phases.initial, self.shape, 1), flat(stream.phases.generator, self.shape, 2)
            resolvent = inverse(-moves[rows, None] - s[..., None, None] * np.eye(moves.shape[-1]))
            tail = (initial[rows, None] * resolvent.sum(axis=-1)).sum(axis=-1)
            beyond = s.real >= flat(stream.size.tail_rate(), self.shape)[rows, None]
            change = change + self._rates(stream)[rows].transpose(1, 2, 0)[..., None] * np.where(beyond, np.nan, tail)
        return level, change
