"""The transform of a book under uncertain parameters: the mean of its transforms given them.

The book `within` has a row for each point of a rule and each cell, the cells running fastest.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ruinlab.plugins._loss.book import Book, Logarithm, Over, Points
from ruinlab.plugins._loss.exponent import Losses
from ruinlab.plugins._shared import polar
from ruinlab.toolkit import Array, cached_property, pulse

_ENTRIES_AT_ONCE = 200_000
# The logarithm of a term's share of the largest, below which it is far beneath their rounding.
_NEGLIGIBLE = -100.0


class Rule(NamedTuple):
    """`scores`[draw, point] and `weights`. Each of the `coarser` rules has 1 - sign times these weights."""

    scores: Array
    weights: Array
    coarser: dict[Any, Array]


@dataclass
class Mean(Book):
    """The mean over some draws. `rule` gives one for the `levels` of its keys, or None past the finest.

    The levels are shared with the other books of the tree, so that a book that is made anew keeps them.
    """

    cells: int
    rule: Callable[[dict[Any, int]], Rule | None]
    book_at: Callable[[Array], Book]
    levels: dict[Any, int]
    _made: tuple[Rule, Book] | None = field(default=None, repr=False)

    @property
    def _current(self) -> tuple[Rule, Book]:
        if self._made is None:
            rule = self.rule(self.levels)
            assert rule is not None
            self._made = rule, self.book_at(rule.scores)
        return self._made

    def parts(self) -> Iterator[Book]:
        yield self._current[1]

    @cached_property
    def is_drawn(self) -> bool:
        return bool(self._current[0].coarser) or self._current[1].is_drawn

    def refined(self, rule: Any = None) -> bool:
        finer = super().refined(rule)
        for key in {each[0] for each in self._current[0].coarser if rule in (None, each)}:
            if self.rule(self.levels | {key: self.levels.get(key, 0) + 1}) is not None:
                self.levels[key], self._made, finer = self.levels.get(key, 0) + 1, None, True
        return finer

    def total(self, amount: Callable[[Losses], Array], lines: Any = np.add, draws: Over = "mean") -> Array:
        rule, within = self._current
        each = within.total(amount, lines, draws)
        each = each.reshape(*each.shape[:-1], -1, self.cells)
        if draws == "largest":
            return np.asarray(each.max(axis=-2))
        weights = rule.weights
        for signs in rule.coarser.values() if draws == "rough mean" else ():
            weights = weights * (1 - signs) if np.any(weights * (1 - signs)) else weights
        return np.asarray(weights[weights > 0] / weights.sum() @ each[..., weights > 0, :])

    def logarithm(self, rows: Array, points: Points) -> Logarithm:
        rule, within = self._current
        most, sums = max(1, _ENTRIES_AT_ONCE // (len(rows) * len(points.unit))), []
        for first in range(0, len(rule.weights), most):
            pulse()
            some = np.arange(first, min(first + most, len(rule.weights)))
            found = _at_each(within, some, self.cells, rows, points)
            doubts = found.doubts | {key: signs[some, None, None] for key, signs in rule.coarser.items()}
            sums.append(_weighted_sum(replace(found, doubts=doubts), rule.weights[some]))
            if len(sums) > 1:
                sums = [_weighted_sum(_stacked(*sums), np.ones(2))]
        return sums[0]


@dataclass(frozen=True)
class GammaRates(Book):
    """The mean over a gamma factor G, with mean 1 and this `variance` v, that multiplies Poisson rates alone.

    Given G the logarithm is A + G B, and its mean is A - log(1 - v B) / v: negative binomial counts. The book `within`
    has G = 1 and then G = 0.
    """

    within: Book
    variance: Array

    def parts(self) -> Iterator[Book]:
        yield self.within

    def total(self, amount: Callable[[Losses], Array], lines: Any = np.add, draws: Over = "mean") -> Array:
        return self.within.total(amount, lines, draws)[..., : len(self.variance)]

    def logarithm(self, rows: Array, points: Points) -> Logarithm:
        both = _at_each(self.within, np.arange(2), len(self.variance), rows, points)
        variance, (whole, rest) = self.variance[rows, None], both.value
        x = variance * (rest - whole)
        # NumPy's log1p loses the digits of a small complex number.
        logarithm = np.log1p(x.real * (2 + x.real) + x.imag**2) / 2 + 1j * np.arctan2(x.imag, 1 + x.real)
        value = np.where(variance > 1e-100, rest - logarithm / variance, whole)
        slopes = {line: zero + (one - zero) / (1 + x) for line, (one, zero) in both.slopes.items()}
        return Logarithm(value, both.size.sum(axis=0), both.shift[0], both.noise[0], {}, slopes)


def _at_each(within: Book, nodes: Array, cells: int, rows: Array, points: Points) -> Logarithm:
    """With a first axis for the nodes."""
    found = within.logarithm(
        (cells * nodes[:, None] + rows).ravel(), replace(points, length=np.tile(points.length, len(nodes)))
    )
    shape, flat = (len(nodes), len(rows)), np.zeros(len(nodes) * len(rows))
    return Logarithm(
        found.value.reshape(*shape, -1),
        found.size.reshape(*shape, -1),
        (found.shift + flat).reshape(shape),
        (found.noise + flat).reshape(shape),
        {key: each.reshape(*shape, -1) for key, each in found.doubts.items()},
        {key: each.reshape(*shape, -1) for key, each in found.slopes.items()},
    )


def _stacked(one: Logarithm, other: Logarithm) -> Logarithm:
    pairs = zip(vars(one).values(), vars(other).values(), strict=True)
    return Logarithm(
        *(
            {key: np.array([left[key], right[key]]) for key in left}
            if isinstance(left, dict)
            else np.array([left, right])
            for left, right in pairs
        )  # type: ignore[arg-type]
    )


def _weighted_sum(each: Logarithm, weights: Array) -> Logarithm:
    """Of the transforms along the first axis."""
    top = (each.value.real + np.log(weights)[:, None, None]).max(axis=0)
    logs = each.value + (np.log(weights)[:, None, None] - top)
    # Numbers near the underflow are slow.
    np.maximum(logs.real, _NEGLIGIBLE, out=logs.real)
    terms = polar.exp(logs)
    total = terms.sum(axis=0)
    total = np.where(np.abs(total) < 1e-200, 1e-200, total)

    def mean(parts: dict[Any, Array]) -> dict[Any, Array]:
        return {key: (terms * part).sum(axis=0) / total for key, part in parts.items()}

    size = (np.abs(terms) * (each.size + 2)).sum(axis=0) / np.abs(total)
    return Logarithm(
        top + polar.log(total), size, weights @ each.shift, weights @ each.noise, mean(each.doubts), mean(each.slopes)
    )
