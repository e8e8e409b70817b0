"""The moments of a profile over octaves and over even cells, from which Taylor series give its transform."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from ruinlab.plugins._kernels.taylor import powers
from ruinlab.plugins._kernels.tiles import are_many
from ruinlab.plugins._kernels.tuning import CELL_TERMS, HEAD_TERMS, POINTS
from ruinlab.plugins._laplace.profile import NODES, WEIGHTS, Profile, interpolation
from ruinlab.plugins._laplace.rows import Memo, between
from ruinlab.toolkit import Array, cached_property

_FACTORIALS = np.cumprod(np.maximum(np.arange(HEAD_TERMS + 1.0), 1))
_LARGEST_SPREAD = 5
_FEW_POINTS = 1500


def taylor_terms(x: Array, terms: int) -> Array:
    return np.asarray(np.moveaxis(powers(x, terms), 0, -1) / _FACTORIALS[:terms])


# From a panel's values to its share of its octave's moments, for the whole octave and for its halves. The key is the
# panel's left edge over its width.
IN_AN_OCTAVE = {
    place: WEIGHTS[:, None] * taylor_terms((NODES + place) / 2 ** place.bit_length(), HEAD_TERMS) for place in (1, 2, 3)
}
AS_A_CELL = WEIGHTS[:, None] * taylor_terms(NODES - 0.5, CELL_TERMS)


@cache
def split(level: int) -> Array:
    """From a panel's values to those of its 2 ** level equal parts."""
    return interpolation((np.arange(2**level)[:, None] + NODES).ravel() / 2**level).T


@cache
def _spread(level: int) -> Array:
    """From a panel's values to the moments of its 2 ** level cells of unit width."""
    return np.asarray((split(level).reshape(-1, POINTS) @ AS_A_CELL).reshape(POINTS, -1))


def _add_power_sums(table: Array, bins: Array, weights: Array, x: Array, first: int) -> None:
    """Add weights * x ** n / n!, for n from `first`, 0 or 1, to the sorted rows `bins` of the table."""
    if not len(bins):
        return
    starts = np.flatnonzero(np.diff(bins, prepend=-1))
    term, cuts = weights * (x if first else 1), starts * (x.size // len(bins))
    if term.size <= _FEW_POINTS:
        sums = np.add.reduceat((powers(x, table.shape[1]) * term).reshape(table.shape[1], -1), cuts, axis=1)
    else:
        sums = np.empty((table.shape[1], len(starts)))
        for row in sums:
            np.add.reduceat(term.ravel(), cuts, out=row)
            term *= x
    table[bins[starts]] += sums.T / _FACTORIALS[first : first + len(sums)]


@dataclass(frozen=True)
class Moments:
    profile: Profile
    _memo: Memo = field(default_factory=Memo)
    _beyond: dict[int, tuple[Array, Array]] = field(default_factory=dict)

    @cached_property
    def levels(self) -> tuple[int, int]:
        """The powers of two between which all the profiles lie."""
        span, sizes = self.profile.span, self.profile.steps.keys.imag[:-1]
        least = int(np.frexp(sizes.min())[1]) - 1 if len(sizes) else int(span.low.min())
        return min(int(span.low.min()), least), int(span.top.max())

    @cached_property
    def are_many(self) -> bool:
        """Whether the compiled kernel takes the transforms, which needs none of the tables but `beyond`."""
        return are_many(laws=self.profile.count)

    @cached_property
    def _all_octaves(self) -> Array:
        return self._octaves(HEAD_TERMS)

    def _octaves(self, terms: int) -> Array:
        """[owner, j, n]: the integral of f(x) (x / h) ** n / n! from h / 2 to h, for h = 2 ** (lowest + j)."""
        profile, (lowest, highest) = self.profile, self.levels
        count, steps = highest - lowest + 2, profile.steps
        table: Array = np.zeros((profile.count * count, terms))
        edges = 2.0 ** np.arange(lowest, lowest + count)
        octave = np.frexp(profile.keys.imag)[1]
        bins, width = profile.keys.real.astype(int) * count + octave - lowest, 2.0**profile.level
        place = profile.keys.imag / width
        for each, matrix in IN_AN_OCTAVE.items():
            chosen = np.flatnonzero(place == each)
            table[bins[chosen]] += (profile.values[chosen] * width[chosen, None]) @ matrix[:, :terms]
        narrow = np.flatnonzero(place > max(IN_AN_OCTAVE))
        x, weights = profile.points(narrow)
        _add_power_sums(table, bins[narrow], weights, x * 0.5 ** octave[narrow, None], 0)
        fraction, octave = np.frexp(steps.keys.imag[:-1])
        bins = steps.keys.real[:-1].astype(int) * count + np.minimum(octave - lowest, count - 1)
        _add_power_sums(table, bins, np.ldexp(steps.height, octave), fraction, 1)
        above = steps.above(np.arange(profile.count)[:, None], edges) * edges
        table, divisors = table.reshape(profile.count, count, terms), _FACTORIALS[1 : terms + 1]
        used = np.flatnonzero(above.any(axis=0)).max(initial=0) + 1
        table[:, :used] += above[:, :used, None] / divisors
        table[:, 1 : used + 1] -= above[:, : min(used, count - 1), None] * (0.5 ** np.arange(terms) / divisors)
        return table

    @cached_property
    def _heads(self) -> Array:
        table, halving = np.swapaxes(self._all_octaves, 0, 1).copy(), 0.5 ** np.arange(HEAD_TERMS)
        if table.shape[1] > 2:
            for at in range(1, len(table)):
                table[at] += table[at - 1] * halving
            return table
        # For so few laws, the calls cost more than the sums.
        for span in 2 ** np.arange((len(table) - 1).bit_length()):
            table[span:] += table[:-span] * halving
            halving = halving * halving
        return table

    def head(self, owner: Array, level: Array) -> Array:
        """[row, n]: the integral of f(x) (x / h) ** n / n! from 0 to h = 2 ** level."""
        at = level - self.levels[0]
        inside = np.clip(at, 0, len(self._heads) - 1)
        shift = np.where((at < 0)[:, None], at[:, None], (inside - at)[:, None] * np.arange(HEAD_TERMS))
        return np.asarray(np.ldexp(self._heads[inside, owner], shift))

    def beyond(self, owner: Array, level: Array | None, order: int) -> Array:
        """The integral of f(x) x ** order / order! from 2 ** level, or from 0; inf if it diverges."""
        lowest, table = self.from_the_top(order)
        if level is None:
            return np.asarray(table[owner, 0])
        at = level - self.levels[0]
        values = table[owner, np.clip(at + 1, 0, table.shape[1] - 1)]
        # Below its lowest octave the function is constant.
        return np.asarray(values - (at < 0) * np.ldexp(lowest[owner], np.minimum(at, 0) + order * level))

    def from_the_top(self, order: int) -> tuple[Array, Array]:
        """The moment of the lowest octave, and the integrals beyond each octave's foot.

        Above its span, a heavy tail goes on as a geometric series, which is exact for a power.
        """
        if order in self._beyond:
            return self._beyond[order]
        span, lowest, owner = self.profile.span, self.levels[0], np.arange(self.profile.count)
        moments = (self._octaves(order + 1) if self.are_many else self._all_octaves)[..., order]
        parts = np.ldexp(moments, order * (lowest + np.arange(moments.shape[1])))
        last, earlier = (parts[owner, span.top - lowest - back] for back in (0, 1))
        ratio = np.where(span.goes_on & (last != 0), np.abs(last / earlier), 0.0)
        rest = np.where(ratio < 1 - 1e-9, last * ratio / (1 - ratio), np.inf)
        self._beyond[order] = moments[:, 0], np.cumsum(np.column_stack([parts, rest])[:, ::-1], axis=1)[:, ::-1]
        return self._beyond[order]

    def cells(self, owner: Array, level: Array, count: int) -> Array:
        """[row, j, n]: the integral of f(x) (x / h - j - 1/2) ** n / n! over cell j of width h = 2 ** level.

        `count` is a power of two. Cell 0 is left at 0, since `head` has it.
        """
        return self._memo(count, [owner, level], lambda at: [self._cells(owner[at], level[at], count)])[0]

    def _cells(self, owner: Array, level: Array, count: int) -> Array:
        profile, steps, width = self.profile, self.profile.steps, 2.0**level
        table = np.zeros((len(owner) * count, CELL_TERMS))
        row, at = between(profile.keys, owner, width, width * count)
        spread, cell = profile.level[at] - level[row], (profile.keys.imag[at] / width[row]).astype(int)
        for each in np.unique(spread[spread >= 0]).tolist():
            chosen = spread == each
            values, left = profile.values[at[chosen]] * width[row[chosen], None], each
            while left > _LARGEST_SPREAD:
                values, left = (values @ split(_LARGEST_SPREAD)).reshape(-1, POINTS), left - _LARGEST_SPREAD
            bins = (row * count + cell)[chosen, None] + np.arange(2**each)
            table[bins.ravel()] = (values @ _spread(left)).reshape(-1, CELL_TERMS)
        row, cell, (x, weights) = row[spread < 0], cell[spread < 0], profile.points(at[spread < 0])
        _add_power_sums(table, row * count + cell, weights, x / width[row, None] - cell[:, None] - 0.5, 0)
        if steps.above(owner, width).any():
            row, at = between(steps.keys, owner, width, width * count)
            fraction, cell = np.modf(steps.keys.imag[at] / width[row])
            _add_power_sums(table, row * count + cell.astype(int), steps.height[at] * width[row], fraction - 0.5, 1)
            above = steps.above(owner[:, None], width[:, None] * np.maximum(np.arange(count + 1), 1)) * width[:, None]
            ends = np.stack([above[:, 1:], -above[:, :-1]], axis=-1) * (np.arange(count) > 0)[:, None]
            table += ends.reshape(-1, 2) @ taylor_terms(np.array([0.5, -0.5]), CELL_TERMS + 1)[:, 1:]
        return table.reshape(len(owner), count, CELL_TERMS)
