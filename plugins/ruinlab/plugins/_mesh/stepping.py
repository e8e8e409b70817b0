"""Ruin in finite time by stepping along a lattice, for one premium and no diffusion.

Claims are shared between the two nearest nodes so that their mean is kept, and a step is the time in which the premium
earns one cell. For claims that are on the lattice already the result is exact, kinks in time included.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ruinlab import Solution
from ruinlab.plugins._kernels.products import product
from ruinlab.plugins._mesh.equations.convolution import Fourier
from ruinlab.plugins._mesh.equations.ladder import Ladder
from ruinlab.plugins._mesh.equations.renewal_equation import SourceTerms
from ruinlab.plugins._mesh.refinement import Measurement, converge, nodes_on
from ruinlab.plugins._shared.grid import on_node
from ruinlab.toolkit import SAME, Array

# A step holds at most this many events on average, so that Taylor series serve for it and for a part of it. An
# exact lattice takes long steps and long series.
_EVENTS, _EVENTS_IF_EXACT = 0.125, 2.0
# The series for a step, and for a part of one, end at terms this small.
_LAST_TERM, _LAST_TERM_OF_PART = 3e-18, 2e-11
_MOST_NODES = 4096
_MOST_WORK = 2**25
# The rounding of all the steps together, relative and absolute.
_ROUNDING, _LEAST_ROUNDING = 1e-10, 1e-12


def _convolution(kernel: Array) -> Callable[[Array], Array]:
    cells = kernel.shape[-1]
    fourier = Fourier.at_least(2 * cells)
    transformed = fourier.forward(kernel)
    return lambda values: fourier.back(product(transformed, fourier.forward(values)))[..., :cells]


def _shifted(values: Array) -> Array:
    """The values one cell higher. The last cell is beyond the reach of any start."""
    return np.concatenate([values[..., 1:], np.zeros_like(values[..., :1])], axis=-1)


def _series(generator: Callable[[Array], Array], first: Array, order: int, count: int) -> Iterator[Array]:
    """Successive terms of an exponential series, from the one of this `order`."""
    for later in range(order + 1, order + count + 1):
        yield first
        first = generator(first) / later


def _terms_for(events: float, last: float) -> int:
    return next(n for n in range(2, 99) if (2 * events) ** n / math.factorial(n) < last)


def _on_nodes(sizes: Array, width: float) -> bool:
    return bool(on_node(sizes / width).all())


def _rounding(values: Array) -> Array:
    return np.asarray(_ROUNDING * np.abs(values) + _LEAST_ROUNDING)


@dataclass(frozen=True)
class Stepping:
    """The chance of ruin from `u`, by the laws `starts`, before the premium has brought in `income`."""

    ladder: Ladder
    forcing: SourceTerms
    starts: Array
    u: Array
    income: float

    def solve(self, tolerance: float) -> Solution | None:
        """None if it is too much work."""
        atoms = [each.size.atoms() for each in self.ladder.fluid.claims]
        sizes, masses = (np.concatenate(parts) for parts in zip(*atoms, strict=True))
        sizes = sizes[np.argsort(-masses, kind="stable")] if len(sizes) else np.array([self.income])
        span = sizes.max() / nodes_on(sizes / sizes.max(), _MOST_NODES)
        width = span / math.ceil(span / min(self.income, _EVENTS_IF_EXACT / self._pace))
        if _on_nodes(sizes, span) and all(each.sum() > 1 - SAME for _, each in atoms) and self._levels(width) > 0:
            values = self._ruin(width, self.starts, self.u, self.income)
            return Solution(values, _rounding(values))
        # Otherwise the heaviest atoms get nodes, as far as three lattices are then affordable.
        span = sizes.max() / nodes_on(sizes / sizes.max(), 64)
        width = span / math.ceil(span / min(_EVENTS / self._pace, self.income / 8))
        aligned = _on_nodes(sizes, width)
        if (levels := self._levels(width)) < 3:
            return None
        return converge(lambda level: self._measure(width / 2**level, aligned), levels, tolerance, self.u >= 0)[0]

    @property
    def _pace(self) -> float:
        """The most events in one unit of income."""
        return float(np.abs(self.ladder.rates).max())

    def _levels(self, width: float) -> int:
        work = (self.u.max() + self.income) * self.income * (len(self.ladder.rates) / width) ** 2
        return math.floor(math.log(_MOST_WORK / work, 4)) + 1

    def _measure(self, width: float, aligned: bool) -> Measurement:
        """An atom between nodes blurs its kinks. Second differences in time and in level show those nearby."""
        middle = np.maximum(self.u, width)
        u = np.concatenate([self.u] * 3 + [middle - width, middle, middle + width])
        income = self.income + width * np.repeat([-1, 0, 1, 0, 0, 0], len(self.u))
        around = self._ruin(width, np.tile(self.starts, 6), u, income).reshape(2, 3, -1)
        roughness = 0.0 if aligned else np.abs(np.diff(around, 2, axis=1)).max(axis=(0, 1)) / 2
        return Measurement(around[0, 1], _rounding(around[0, 1]), 1.0, roughness, caution=2.0)

    def _ruin(self, width: float, starts: Array, u: Array, income: Array | float) -> Array:
        ladder, cells = self.ladder, int(np.max(u + income) / width) + 3
        terms, part_terms = (_terms_for(width * self._pace, each) for each in (_LAST_TERM, _LAST_TERM_OF_PART))
        beyond = np.array([tail.moments(0.0, width, cells)[0] for tail in ladder.tails])
        rates = np.einsum("is,sj,sn->ijn", ladder.claim_rates, ladder.entries, -np.diff(beyond, prepend=width))
        rates[..., 0] += ladder.rates * width
        generator, unit = _convolution(rates), np.eye(len(rates))[..., None] * (np.arange(cells) == 0)
        step = _convolution(sum(_series(generator, unit, 0, terms), 0 * unit))
        ruinous = sum(
            (columns[..., None] * source.moments(0.0, width, cells)[0] for source, columns in self.forcing.terms),
            0 * unit[:, :1],
        )
        within = np.concatenate(list(_series(generator, ruinous, 1, terms)), axis=1)

        # Each start goes a part of a step to the next node, whole steps from there, and a last part.
        cell = (u / width).astype(int)
        first = cell + 1 - u / width
        whole, last = np.divmod(np.maximum(income / width - first, 0), 1)
        # Column k is the coefficient of last ** k.
        later = np.concatenate([0 * ruinous, within[:, : part_terms - 1]], axis=1)
        in_a_step, orders, values = within.sum(axis=1), np.arange(terms)[:, None], np.zeros(len(u))
        for steps in range(int(whole.max()) + 1):
            if (due := np.flatnonzero(whole == steps)).size:
                series = np.array([each[..., cell[due]] for each in _series(generator, _shifted(later), 0, terms)])
                by_regime = np.einsum("pikc,pc,kc->ic", series, first[due] ** orders, last[due] ** orders[:part_terms])
                by_regime += (within[..., cell[due]] * first[due] ** (orders + 1)).sum(axis=1)
                values[due] = (starts[:, due] * by_regime).sum(axis=0)
            later = step(_shifted(later))
            later[:, 0] += in_a_step
        return values
