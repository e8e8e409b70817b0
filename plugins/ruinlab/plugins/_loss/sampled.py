"""Smooth claim laws, read at fixed fractions of a length, so that a transform is one product with a table.

The survival function is taken as a polynomial on each panel below that length, and as 0 above it. To cap the claims
so changes nothing of the loss below its floor plus the cap. Where the polynomials misfit, the error estimate says so.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from ruinlab.plugins._kernels.tuning import POINTS
from ruinlab.plugins._laplace.claims import Claims
from ruinlab.plugins._laplace.laplace import Split
from ruinlab.plugins._laplace.profile import MISFIT, NODES, SAMPLED, WEIGHTS, interpolation
from ruinlab.plugins._laplace.rows import distinct
from ruinlab.plugins._loss.book import Read
from ruinlab.plugins._loss.discretisation import TRIALS, Discretisation, nodes
from ruinlab.plugins._loss.exponent import Losses
from ruinlab.toolkit import EPSILON, Array

# The panels shrink towards 0, and faster below the claims of any real book.
_EDGES = np.concatenate([[0], 2.0 ** np.arange(-43, -25, 2), 2.0 ** np.linspace(-25, 0, 37)])
_LEFT, _WIDTHS = _EDGES[:-1], np.diff(_EDGES)
_FRACTIONS = (_LEFT[:, None] + _WIDTHS[:, None] * SAMPLED).reshape(-1, 1)
_POINTS, _WEIGHTS = (_LEFT[:, None] + _WIDTHS[:, None] * NODES).ravel(), (_WIDTHS[:, None] * WEIGHTS).ravel()
# The signs of a misfit, and the first value, which stands for the rounding.
_SIGNS, _SHARES = (
    np.column_stack([MISFIT.T, np.eye(len(SAMPLED), 1)]),
    np.append(np.full(len(MISFIT), 3.0), 2 * EPSILON),
)
_TAYLOR_RADIUS, _TAYLOR_TERMS = 3.0, 26
_PROBES = 2.0 ** np.arange(-300, 331, 4)[:, None]
# The lengths that are read, over the scale of the loss, the period of its series, and a typical claim.
_OVER_SCALE, _OVER_PERIOD, _OVER_CLAIM = 2.0**15, 2.0, 2.0**24
_AT_TRIALS = _WEIGHTS[:, None] * np.exp(-np.minimum(_POINTS[:, None] * TRIALS * _OVER_SCALE, 300))
_ROUGH = 1e-5
# A law's own mean is taken to be this good.
_MEAN_FIT = 1e-10


class _Tables:
    """The integrals of exp(-s_k x) - 1 times each point's Lagrange polynomial, with k along pairs of floats.

    The first `small` panels are too short for the series to resolve. They go through their Taylor moments.
    """

    def __init__(self, terms: int) -> None:
        s, far = _OVER_PERIOD * nodes(terms), []
        self.small = int(_EDGES.searchsorted(_TAYLOR_RADIUS / abs(s[-1]))) - 1
        reach, orders = _EDGES[self.small], np.arange(1, _TAYLOR_TERMS + 1)
        x = _POINTS[: self.small * POINTS, None] / reach
        self.moments = _WEIGHTS[: len(x), None] * np.cumprod(x / orders, axis=1)
        self.near = ((-s * reach) ** orders[:, None]).view(float)
        for left, width in zip(_LEFT[self.small :], _WIDTHS[self.small :], strict=True):
            parts = 1 + int(abs(s[-1]) * width / 8)
            fractions = ((np.arange(parts)[:, None] + NODES) / parts).ravel()
            weighted = interpolation(fractions).T * np.tile(WEIGHTS * width / parts, parts)
            far.append(weighted @ np.expm1(-s * (left + width * fractions[:, None])).view(float))
        self.far = np.concatenate(far)

    def applied(self, values: Array) -> Array:
        split = len(self.moments)
        return np.asarray(values[:, :split] @ self.moments @ self.near + values[:, split:] @ self.far).view(complex)


_tables = cache(_Tables)


def _read(claims: Claims, owner: Array, length: Array) -> tuple[Array, Array]:
    """[row, point] the survival function at the nodes, and [row, panel] a bound for the misfit between them."""
    values = claims.survival(owner, _FRACTIONS * length).T.reshape(len(owner), len(_WIDTHS), -1)
    return values[..., :POINTS].reshape(len(owner), -1), np.abs(values @ _SIGNS) @ _SHARES


class Sampled(Discretisation):
    lengths = (128,)
    own_means = False
    # Up to here a bound would not halve the period of the series.
    few_claims = 250

    def typical(self, claims: Claims) -> Array:
        values = claims.law.survival(_PROBES) + np.zeros(claims.count)
        return np.asarray(_PROBES[(values < values[0] / 2).argmax(axis=0) - 1, 0])

    def at_trials(self, claims: Claims, owner: Array, scale: Array) -> Array:
        owner, length, which = distinct(owner, scale * _OVER_SCALE)
        values, misfit = _read(claims, owner, length)
        # The first panel may hold a singularity at 0, but is too short to matter.
        length = np.where(misfit[:, 1:].max(axis=1) < _ROUGH, length, np.nan)
        return np.asarray(((values - misfit.repeat(POINTS, axis=1)) @ _AT_TRIALS * length[:, None])[which])

    def on_line(
        self, terms: int, sloped: bool, losses: Losses, claims: Claims, count: Array, rows: Array, period: Array
    ) -> Read:
        """A misfit e adds the integral of e(y) times the density of the loss at x - y, which is at most the largest e.

        For a y too small for the series to resolve, that is a shift by the integral of e.
        """
        owner, length, which = distinct(claims.owner[rows], period * _OVER_PERIOD)
        values, misfit = _read(claims, owner, length)
        values, tables = values * length[:, None], _tables(terms)
        rest, small = tables.applied(values)[which], tables.small
        shift, noise = misfit[:, :small] @ _WIDTHS[:small] * length, misfit[:, small:].max(axis=1)
        count, slope = count[rows], rest
        if sloped:
            weighted = values * _POINTS * length[:, None]
            slope = -(tables.applied(weighted) + (weighted @ _WEIGHTS)[:, None])[which]
        return Read(Split((values @ _WEIGHTS)[which, None], rest, slope), count * shift[which], count * noise[which])

    def mean_size(self, claims: Claims) -> tuple[Array, Array]:
        """The law's own mean is taken to be good to ten digits, or to as many as the samples confirm."""
        mean, length = claims.law.mean_size() + np.zeros(claims.count), self.typical(claims) * _OVER_CLAIM
        seen = _read(claims, np.arange(claims.count), length)[0] @ _WEIGHTS * length
        return mean, np.fmin(np.abs(mean - seen), _MEAN_FIT * mean)
