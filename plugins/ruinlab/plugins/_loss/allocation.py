"""Each line's share of the value at risk x, and of the tail value at risk (Euler's allocation).

With f the transform of the loss, f times the slope of line i is that of E[L_i; L in dx]. So

    share_i = E[L_i; L in dx] / P(L in dx),     tail share_i = share_i + E[L_i - share_i; L > x] / probability.

At an atom of L the high frequencies alone give the first ratio, and the second integrand has no jump. Steps too close
for a series count in the error, and are summed on their lattice if the claims have one.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ruinlab import AccuracyError
from ruinlab.plugins._loss.book import Book, refined
from ruinlab.plugins._loss.discretisation import Discretisation
from ruinlab.plugins._loss.exponent import Losses
from ruinlab.plugins._loss.measures import LONGEST, efforts
from ruinlab.plugins._loss.multiples import WIDTH, Multiples, span_of
from ruinlab.plugins._loss.profiled import Profiled
from ruinlab.plugins._loss.spectrum import BELOW, BELOW_CUT, DENSITY, DENSITY_CUT, FURTHEST, Spectrum
from ruinlab.toolkit import TINY, Array

# The high frequencies carry at least this share of the density where an atom dominates it.
_AT_ATOM = 0.2
# A line's share follows its own steps, which are up to this many times the shift that they give the whole loss.
_OF_STEPS = 2
# The relative error of the differences for the slopes on a lattice.
_OF_SLOPES = 1e-9
# The step of the difference for a slope. In a long series it must turn the fastest wave by little.
_NUDGE, _TURN = 2.0**-15, 2.0**-12


def by_line(book: Book, count: int, amount: str) -> tuple[Array, Array]:
    """[line, cell]: the expected `amount` of each line, an attribute of `Losses`, and its error."""

    def own(line: Losses) -> Array:
        return np.where(np.arange(count)[:, None] == line.line, getattr(line, amount), 0.0)

    value, error = book.mean(own)
    return value, error + np.zeros(value.shape)


def mean_profit(book: Book, lines: int = 0) -> tuple[Array, Any]:
    """-E[L] and its error: of the whole book, or as [line, cell] if there are so many `lines`."""
    if lines:
        (income, doubt), (outgo, error) = (by_line(book, lines, each) for each in ("income", "outgo"))
    else:
        (income, doubt), (outgo, error) = book.mean(lambda line: line.income), book.mean(lambda line: line.outgo)
    ceded, unsure = book.ceded(lines)
    return income - outgo + ceded, doubt + error + unsure


def _added_up(shares: Array, errors: Array, whole: Array) -> tuple[Array, Array]:
    """What the shares miss of the whole is an error, and is shared out by their sizes."""
    missing = (whole - shares.sum(axis=0)) * np.abs(shares) / np.maximum(np.abs(shares).sum(axis=0), TINY)
    return shares + missing, errors + np.abs(missing)


@dataclass(frozen=True)
class Allocation:
    """For `count` lines, at the quantiles `x`. With a `probability` it is the tail's."""

    book: Book
    count: int
    x: Array
    probability: Array | None
    tolerance: float

    def solve(self, whole: Array, going: Array) -> tuple[Array, Array, Array]:
        """[line, cell]: the shares, which add up to the `whole`, their errors, and the errors allowed."""
        shares, errors = np.full((self.count, len(whole)), np.nan), np.full((self.count, len(whole)), np.inf)
        at_atoms, scheme_of = shares.copy(), cache(lambda scheme: scheme(self.book))
        for effort in (
            each
            for each in efforts(self.book)
            if len(going) and each.terms <= LONGEST and self.book.affords(each.terms)
        ):
            if not len(rows := going[np.isfinite((scheme := scheme_of(effort.scheme)).floor[0][going])]):
                continue
            before = np.where(effort.terms > scheme.lengths[0], at_atoms[:, rows], np.nan)
            found, doubt, at_atoms[:, rows] = self._by_series(scheme, rows, effort.terms, before)
            found, doubt = _added_up(found, doubt, whole[rows])
            # A cell's shares are kept together, so that they add up.
            better = doubt.max(axis=0) < errors[:, rows].max(axis=0)
            shares[:, rows[better]], errors[:, rows[better]] = found[:, better], doubt[:, better]
            going = going[~np.all((errors <= self._allowed(shares))[:, going], axis=0)]
        if len(going) and (exact := self._on_lattice(scheme_of(Profiled), going)):
            shares[:, going], errors[:, going] = _added_up(*exact, whole[going])
        return shares, errors, self._allowed(shares)

    def _on_lattice(self, scheme: Discretisation, rows: Array) -> tuple[Array, Array] | None:
        """The shares and their errors, if the claims are multiples of one amount and not too many of them."""
        book, (floor, width) = self.book, scheme.floor
        if book.lower_bound is not book or book.is_drawn or not (span := span_of(book)):
            return None
        claims = Multiples(book, float(floor.min()), float(np.max((self.x - floor + width)[rows])) / WIDTH + span)
        try:
            first, masses, noise = claims.masses(span)
        except AccuracyError:
            return None
        weighted, masses = claims.claims_by_line(span), masses[rows]
        own = np.array([weighted[line][rows] for line in range(self.count)])
        above = first + np.arange(masses.shape[1]) - np.round((self.x + book.most_income)[rows, None] / span)
        # The year at the quantile counts by the share of the probability that the years above it leave.
        weights, chance = 1.0 * (above == 0), (masses * (above == 0)).sum(axis=1)
        if self.probability is not None:
            left = self.probability[rows] - (masses * (above > 0)).sum(axis=1)
            weights, chance = (above > 0) + weights * (left / chance)[:, None], self.probability[rows]
        else:
            noise /= np.sqrt(masses.shape[1])
        shares = (own * weights).sum(axis=2) / chance
        errors = np.abs(shares).sum(axis=0) * (noise / np.abs(chance) + _OF_SLOPES) + np.zeros(shares.shape)
        return shares - by_line(book, self.count, "income")[0][:, rows], errors

    def _allowed(self, shares: Array) -> Array:
        """A small share is held to the error of an average one."""
        return np.asarray(self.tolerance * np.maximum(np.abs(shares), np.abs(shares).mean(axis=0)))

    def _by_series(self, scheme: Discretisation, rows: Array, terms: int, before: Array) -> tuple[Array, Array, Array]:
        """The shares and their errors; and the ratios of the high frequencies, to compare with those `before`."""
        floor, width = (each[rows] for each in scheme.floor)
        above = np.maximum(self.x[rows] - floor, 0)
        period = 2.0 ** np.frexp(np.maximum(above / FURTHEST, np.maximum(width, 1e-6 * np.abs(floor))))[1]
        nudge = _NUDGE if terms == scheme.lengths[0] else _TURN / terms
        while True:
            spectrum, position = Spectrum.of(scheme, rows, period, terms, nudge), above / period
            plain = spectrum.sums(position)
            doubts = {
                key: each / np.abs(plain[DENSITY].real) for key, each in spectrum.doubts(position, DENSITY).items()
            }
            if not doubts or not refined(self.book, doubts, np.asarray(self.tolerance / 4)):
                break
        own = np.array([spectrum.sums(position, spectrum.found.slopes[line]) for line in range(self.count)]).swapaxes(
            0, 1
        )
        shares, at_atom = own[DENSITY].real / plain[DENSITY].real, own[DENSITY_CUT].real / plain[DENSITY_CUT].real
        cut = np.abs(own[DENSITY_CUT] - shares * plain[DENSITY_CUT]) / np.abs(plain[DENSITY].real)
        errors = 2 * (cut + np.abs(shares) * sum(doubts.values()))
        gap = 2 * np.abs(at_atom - before)
        atom = (plain[DENSITY_CUT].real > _AT_ATOM * plain[DENSITY].real) & (gap.max(axis=0) < errors.max(axis=0))
        shares, errors = np.where(atom, at_atom, shares), np.where(atom, gap, errors)
        errors = errors + _OF_STEPS * spectrum.found.shift
        if self.probability is None:
            return shares, errors, at_atom
        profit, unsure = mean_profit(self.book, self.count)
        chance, beyond = self.probability[rows], 1 - plain[BELOW].real
        excess = -profit[:, rows] - own[BELOW].real - shares * beyond
        cut = 2 * np.abs(own[BELOW_CUT] - shares * plain[BELOW_CUT]) + unsure[:, rows]
        cut += sum(spectrum.doubts(position).values()) * (np.abs(shares) + np.abs(excess / chance))
        cut += _OF_STEPS * np.abs(plain[DENSITY].real) / period * spectrum.ripple
        return shares + excess / chance, cut / chance + errors * np.abs(1 - beyond / chance), at_atom
