"""The law of a book's loss as a table, for the many amounts at which a plan needs it.

Far above the floor a law is smooth on a larger scale, so each octave has a series of its own, with a period to match.
One FFT gives a series at all its points, and cubic Hermite pieces join them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ruinlab import AccuracyError
from ruinlab.plugins._loss.book import Book
from ruinlab.plugins._loss.discretisation import DAMPING, Discretisation
from ruinlab.plugins._loss.measures import is_smooth
from ruinlab.plugins._loss.multiples import Multiples, end_chances, span_of
from ruinlab.plugins._loss.profiled import Profiled
from ruinlab.plugins._loss.sampled import Sampled
from ruinlab.plugins._loss.spectrum import BELOW, BELOW_CUT, DENSITY, DENSITY_CUT, SHORTFALL, SHORTFALL_CUT, Spectrum
from ruinlab.plugins._plan.steps import Steps
from ruinlab.toolkit import Array, PeriodLoss, cached_property

_POINTS_PER_TERM, _MOST_TERMS = 8, 8192
# The quick scheme serves if its misfit is below this, and a rule is refined until its doubt is.
_GOOD = 2e-9
# The distance from the floor to the bulk of the loss, in standard deviations.
_DEVIATIONS = 10


@dataclass(frozen=True)
class Tabulated(PeriodLoss):
    """The `book` has a cell for each pair of regimes. A table is made when it is first read, and grows when it must."""

    book: Book
    regimes: int
    terms: int = 128
    is_rough: bool = False
    tables: dict[str, Any] | None = None

    @cached_property
    def _known(self) -> dict[str, Any]:
        return {} if self.tables is None else self.tables

    def _scheme(self) -> Discretisation:
        if "scheme" not in self._known:
            quick = Sampled(self.book)
            usable = self.terms == 128 and is_smooth(self.book) and np.isfinite(quick.bound[0]).all()
            self._read_by(quick if usable else Profiled(self.book))
        scheme: Discretisation = self._known["scheme"]
        return scheme

    def _read_by(self, scheme: Discretisation) -> None:
        floors, widths = scheme.bound
        if not np.isfinite(floors).all():
            raise AccuracyError("solver: recursion cannot read a claim law, whose survival function is too rough")
        self._known["scheme"] = scheme
        # All the pairs of regimes share one grid.
        floor = self._known.setdefault("floor", float(floors.min()))
        self._known.setdefault("width", float(widths[floors.argmin()]))
        vars(scheme)["floor"] = np.full(len(floors), floor), widths

    @property
    def floor(self) -> float:  # type: ignore[override]
        self._scheme()
        return float(self._known["floor"])

    @property
    def spread(self) -> float:  # type: ignore[override]
        self._scheme()
        return float(self._known["width"]) / _DEVIATIONS

    @cached_property
    def _mass(self) -> Array:
        """The chance of each change of regime."""
        return np.ones(1) if self.regimes == 1 else end_chances(self.book)

    @property
    def steps(self) -> Steps | None:
        if "steps" not in self._known:
            claims, income = Multiples(self.book, self.floor, self.spread), float(self.book.most_income[0])
            span = span_of(self.book)
            self._known["steps"] = Steps(claims, span, income, self.floor, self.spread) if span else None
        steps: Steps | None = self._known["steps"]
        return steps

    def unseen(self, x: Array) -> Array:
        """How far from x the table's value may hold, since it does not resolve the steps of the law there."""
        self._spline(x, 0)
        periods, shifts = self._known["unseen"]
        return np.asarray(shifts[np.minimum(periods.searchsorted(x - self.floor), len(periods) - 1)])

    @property
    def most_unseen(self) -> float:
        return float(self._known["unseen"][1].max()) if "unseen" in self._known else 0.0

    def rough(self) -> PeriodLoss:
        return replace(self, is_rough=True, tables=self._known)

    def refined(self) -> PeriodLoss | None:
        if self._known.get("doubt", 0.0) > self._known.get("cut", 0.0) and sum(
            map(self.book.refined, self._known["rules"])
        ):
            return replace(self, tables=None)
        return (
            replace(self, terms=4 * self.terms, tables=None)
            if self.terms < _MOST_TERMS and self.book.affords(4 * self.terms)
            else None
        )

    def survival(self, x: Array) -> Array:
        return self._shaped(self._spline(x, 0)(np.maximum(x - self.floor, 0)))

    def mean_survival(self, edges: Array) -> Array:
        above = edges - self.floor
        integral = self._spline(edges, 1)(np.maximum(above, 0)) + self._mass[:, None] * np.minimum(above, 0)
        return self._shaped(np.diff(integral) / np.diff(edges))

    def _shaped(self, values: Array) -> Array:
        return values.reshape(self.regimes, self.regimes, -1)

    def _spline(self, x: Array, integrals: int) -> Callable[[Array], Array]:
        """Of P(L > x) or of its integral, in the distance above the floor."""
        reach = max(float(x.max()) - self.floor, 2 * _DEVIATIONS * self.spread)
        if reach > self._known.get("reach", 0.0):
            self._tabulate(reach)
        spline: Callable[[Array], Array] = self._known["splines"][self.is_rough][integrals]
        return spline

    def _spectrum(self, periods: Array) -> Spectrum:
        if not self.book.affords(self.terms):
            raise AccuracyError("solver: recursion needs too long a lattice for these annual terms")
        cells = self.regimes**2
        found = Spectrum.of(self._scheme(), np.tile(np.arange(cells), len(periods)), periods.repeat(cells), self.terms)
        misfit = np.max(found.found.noise + found.found.shift / self.spread)
        if isinstance(self._scheme(), Sampled) and not misfit < _GOOD:
            self._read_by(Profiled(self.book))
            return self._spectrum(periods)
        return found

    def _tabulate(self, reach: float) -> None:
        from scipy.interpolate import CubicHermiteSpline

        # A search goes further and further, so a table that must grow grows by much.
        last = math.ceil(math.log2(max(reach, min(reach, self._known.get("reach", 0.0)) * 16)))
        first = min(last, math.ceil(math.log2(max(2 * _DEVIATIONS * self.spread, reach * 2.0**-34))))
        periods, count = 2.0 ** np.arange(first, last + 1), _POINTS_PER_TERM * self.terms
        spectrum, positions = self._spectrum(periods), np.arange(count + 1) / count
        waves, sums = np.exp((DAMPING + 1j * np.pi) / 2 * positions), spectrum.weights.sums

        def series(terms: Array) -> Array:
            """[octave, cell, position]"""
            found = np.fft.ifft(terms, 2 * count, norm="forward")[..., : count + 1] * waves
            return np.asarray(found.real.reshape(*terms.shape[:-2], len(periods), -1, count + 1))

        def joined(octaves: Array) -> Array:
            return np.concatenate([octaves[0], *octaves[1:, ..., count // 2 + 1 :]], axis=-1)

        fine = spectrum.values * sums.T[[DENSITY, BELOW, SHORTFALL], None]
        cut = spectrum.values * sums.T[[DENSITY_CUT, BELOW_CUT, SHORTFALL_CUT], None]
        doubts = {key: fine * each for key, each in spectrum.found.doubts.items()}
        x, lengths, mass, splines = (
            joined(periods[:, None] * positions),
            periods[:, None, None],
            self._mass[:, None],
            [],
        )
        for terms in (fine, fine - cut - sum(doubts.values())):
            density, below, shortfall = series(terms)
            # At a jump every series gives the middle. Its conjugate shows that this is not the value.
            below = below if terms is fine else below - np.abs(series(1j * cut[1]))
            # The alias of the integral is nearly straight. Each octave goes on from where the last one ended.
            integral = (mass * positions - shortfall * (1 + math.exp(-DAMPING))) * lengths
            integral[1:] += np.cumsum(integral[:-1, :, -1:] - integral[1:, :, count // 2, None], axis=0)
            tables = joined(-density / lengths), joined(mass - below), joined(integral)
            splines.append([CubicHermiteSpline(x, tables[at + 1], tables[at], axis=1) for at in (0, 1)])
        sizes = {key: np.abs(joined(series(each[1]))).mean() for key, each in doubts.items()}
        worst = max(sizes.values(), default=0.0)
        self._known.update(reach=periods[-1], splines=splines, cut=np.abs(joined(series(cut[1]))).mean(), doubt=worst)
        self._known["unseen"] = (
            periods,
            (spectrum.found.shift + 0 * spectrum.period).reshape(len(periods), -1).max(axis=1),
        )
        self._known["rules"] = [key for key, size in sizes.items() if size > worst / 10]


@dataclass(frozen=True)
class Mapped(PeriodLoss):
    """The law of g(L), for a g that does not fall. `inverse` gives the largest L with g(L) <= x, with `kinks`."""

    law: PeriodLoss
    inverse: Callable[[Array], Array]
    kinks: Array
    lowest: float
    steps: Steps | None

    @property
    def floor(self) -> float:  # type: ignore[override]
        return self.lowest

    @property
    def spread(self) -> float:  # type: ignore[override]
        return self.law.spread

    def survival(self, x: Array) -> Array:
        loss = self.inverse(x)
        return np.asarray(self.law.survival(np.where(np.isinf(loss), self.law.floor, loss)) * np.isfinite(loss))

    def mean_survival(self, edges: Array) -> Array:
        cuts = np.union1d(edges, self.kinks[(self.kinks > edges[0]) & (self.kinks < edges[-1])])
        pieces = super().mean_survival(cuts) * np.diff(cuts)
        return np.asarray(np.add.reduceat(pieces, cuts.searchsorted(edges[:-1]), axis=-1) / np.diff(edges))

    def rough(self) -> PeriodLoss:
        return replace(self, law=self.law.rough())

    def refined(self) -> PeriodLoss | None:
        return None if (law := self.law.refined()) is None else replace(self, law=law)
