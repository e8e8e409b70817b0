"""Any claim law, read through its profile."""

from __future__ import annotations

import numpy as np

from ruinlab.plugins._laplace.claims import Claims
from ruinlab.plugins._laplace.laplace import Split
from ruinlab.plugins._laplace.rows import between, distinct
from ruinlab.plugins._loss.book import Read
from ruinlab.plugins._loss.discretisation import TRIALS, Discretisation, nodes
from ruinlab.plugins._loss.exponent import Losses
from ruinlab.plugins._loss.steps import unblurred, unresolved_steps
from ruinlab.toolkit import Array, cached_property

# The profiles of the laws are good to this share of the expected claims.
_FIT = 3e-12


class Profiled(Discretisation):
    lengths = (128, 512, 2048, 8192, 32768)
    own_means = True

    def typical(self, claims: Claims) -> Array:
        return np.asarray(2.0**claims.profile.span.typical)

    def at_trials(self, claims: Claims, owner: Array, scale: Array) -> Array:
        owner, scale, which = distinct(owner, scale)
        profile, s = claims.profile, TRIALS / scale[:, None]
        everything = owner, np.zeros(len(s)), np.full(len(s), np.inf)
        row, panel = between(profile.keys, *everything)
        step_row, step = between(profile.steps.keys[:-1], *everything)
        (x, weights), sizes, heights = profile.points(panel), profile.steps.keys.imag[step], profile.steps.height[step]
        smooth = np.einsum("pk,pjk->pj", weights, np.exp(np.maximum(-s[row, :, None] * x[:, None], -700)))
        stepped = heights[:, None] * np.expm1(-s[step_row] * sizes[:, None]) / s[step_row]
        places = np.append(row, step_row)[:, None] * s.shape[1] + np.arange(s.shape[1])
        sums = np.bincount(places.ravel(), np.append(smooth, -stepped), s.size).reshape(s.shape)
        return np.where(profile.rough[owner, None], np.nan, sums)[which]

    def on_line(
        self, terms: int, sloped: bool, losses: Losses, claims: Claims, count: Array, rows: Array, period: Array
    ) -> Read:
        owner = claims.owner[rows]
        misfit = _FIT * np.fmin(count[rows] * claims.laplace.total(owner), 1e3 * period)
        shift = misfit
        if not losses.blurred:
            shift = shift + unresolved_steps(losses, claims, rows, period / terms, lambda: self._unblurred)
        owner, period, which = distinct(owner, period)
        found = claims.laplace.on_line(owner, nodes(terms) / period[:, None], sloped)
        return Read(Split(*(each[which] for each in found)), shift)

    @cached_property
    def _unblurred(self) -> Array:
        return unblurred(self.book.lower_bound)

    def mean_size(self, claims: Claims) -> tuple[Array, Array]:
        return claims.laplace.total(np.arange(claims.count)) + claims.unseen_mean, np.zeros(claims.count)
