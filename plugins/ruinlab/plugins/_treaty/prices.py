"""What a layer is expected to pay, from the law of its year's total Z on finer and finer lattices.

For f(0) = 0, E[f(Z)] is the sum over j of P(Z > j steps) (f(j + 1 steps) - f(j steps)). The results are extrapolated to
a step of 0 by Richardson's method.
"""

from __future__ import annotations

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from ruinlab.plugins._laplace.claims import Claims
from ruinlab.plugins._laplace.laplace import Split
from ruinlab.plugins._loss.book import Book, Points, Read, refined
from ruinlab.plugins._loss.exponent import Losses
from ruinlab.plugins._shared.grid import node_above
from ruinlab.plugins._shared.limited import limited_mean
from ruinlab.plugins._treaty.layer import WRAPPED, Layer, lattice_for
from ruinlab.toolkit import SMALL_PROBABILITY, TINY, Array, ErrorBudget, refine_along, richardson

_FIRST_CELLS, _MOST_POINTS = 16, 2**17
_MOST_ALIGNED, _MOST_ENTRIES = 1024, 2**21
# The error is made this many times smaller than asked where it is regular, which is cheap, and elsewhere.
_MARGIN, _LEAST_MARGIN = 200, 3
# The rounding of a tail probability, over the chance that any claim reaches the layer.
_ROUNDING = 1e-12
# No relative error below this is aimed at, since rounding would hide it.
_FINEST = 3e-9
RECOVERED, REINSTATED, EXHAUSTED = range(3)
# The relative error of a limited mean.
_MEAN_FIT = 1e-11


class Expected(NamedTuple):
    """E[R], the expected reinstatement premiums over the first premium, and P(the cover is used up)."""

    values: Array
    errors: Array


def _allowed(tolerance: Array, values: Array) -> Array:
    """The reinstatements count beside the first premium, which is 1."""
    return np.asarray(tolerance * np.maximum(np.abs(values), [TINY, 1, SMALL_PROBABILITY]))


def _mean_total(book: Book, layer: Layer) -> tuple[float, float]:
    """E[Z], and its error."""
    low, top = layer.terms.attachment, layer.terms.attachment + layer.width

    def of_line(line: Losses) -> Array:
        total = np.zeros(len(line.t))
        for claims, count in zip(line.claims, line.counts, strict=True):
            if layer.treaty.covers(layer.terms, line.line):
                total += (
                    count * (limited_mean(claims.law, np.array([top]), 1, low) + np.zeros(claims.count))[claims.owner]
                )
        return total

    value, error = book.mean(of_line)
    return float(value[0]), float(np.max(error) + _MEAN_FIT * value[0])


def _on_lattice(book: Book, layer: Layer, cells: int, tolerance: Array) -> tuple[Array, Array]:
    """The three expectations, but without end of cover E[min(Z, deductible)] for the first; and their noise."""
    step, terms = layer.width / cells, layer.terms
    z = step * np.arange(node_above(layer.last_kink / step) + 2)
    lattice = lattice_for(len(z), half=True)
    paid = np.array([terms.recovered(z) if layer.is_limited else np.minimum(z, layer.last_kink), terms.reinstated(z)])
    rises, unit, nothing = paid[:, 1:] - paid[:, :-1], lattice.unit, np.zeros((1, 1))

    def read(line: Losses, claims: Claims, _: Array, rows: Array, __: Array) -> Read:
        if not layer.treaty.covers(terms, line.line):
            return Read(Split(nothing, 0 * unit, nothing))
        # Under a factor on the sizes there are many laws, and the book asks for a few at a time.
        laws, which = (
            np.unique(claims.owner[rows], return_inverse=True) if claims.count > 1 else (claims.owner[:1],) * 2
        )
        whole = lattice.transform(layer.tails(claims, laws, cells))[which]
        return Read(Split(nothing, whole / unit, nothing))

    def expectations(transform: Array) -> Array:
        beyond = lattice.tails(transform, len(z) - 1)
        # P(Z > j steps) stands for the middle of the cell after j.
        used_up = np.interp(layer.last_kink - step / 2, z[:-1] + step / 2, beyond) if layer.is_limited else 0.0
        return np.array([*(rises @ beyond), used_up, beyond[0]])

    while True:
        found = book.logarithm(np.zeros(1, int), Points(unit, np.ones(1), read, claims_only=True))
        *values, reached = expectations(-np.expm1(found.value[0]))
        doubts = {key: np.abs(expectations(np.exp(found.value[0]) * each[0])[:3]) for key, each in found.doubts.items()}
        rounding = _ROUNDING * abs(reached) * np.array([layer.last_kink, paid[1, -1], layer.is_limited])
        if not doubts or not refined(book, doubts, _allowed(tolerance / 2, np.array(values)) + rounding):
            return np.array(values), sum(doubts.values(), rounding + WRAPPED * np.abs(values))


def expected(book: Book, layer: Layer, tolerance: float, exhaustion: bool = False) -> Expected:
    """For the first cell of the book. The two means are refined to the `tolerance`, or else the `exhaustion`."""
    values, errors = np.zeros((2, 3))
    if layer.last_kink:
        values, errors = _extrapolated(book, layer, np.where([not exhaustion] * 2 + [exhaustion], tolerance, np.inf))
    if not layer.is_limited:
        total, doubt = _mean_total(book, layer)
        values[RECOVERED], errors[RECOVERED] = total - values[RECOVERED], errors[RECOVERED] + doubt
    return Expected(np.maximum(values, 0), errors)


def _extrapolated(book: Book, layer: Layer, tolerance: Array) -> tuple[Array, Array]:
    """The means have errors in even powers of the step, and the probability in all. Where the error is no such series,
    only the probability's first power is removed.
    """
    cells, _, regular = layer.alignment(book, _MOST_ALIGNED)
    tolerance = np.maximum(tolerance / (_MARGIN if regular and not book.is_drawn else _LEAST_MARGIN), _FINEST)
    ratios = np.array([4.0, 4.0, 2.0]) ** np.array([[1], [2], [3]]) if regular else [np.array([np.inf, np.inf, 2.0])]
    first = cells * 2 ** max(0, round(math.log2(_FIRST_CELLS / cells)))
    most = min(_MOST_POINTS, _MOST_ENTRIES / sum(len(each.t) for each in book.lines())) * layer.width / layer.last_kink
    history: list[Array] = []
    limits = [np.full(3, np.inf), np.full(3, -np.inf)]

    def measure(level: int, _: Array) -> tuple[Array, ErrorBudget]:
        value, noise = _on_lattice(book, layer, first << level, tolerance)
        history.append(value)
        limits.append(reduce(richardson, ratios[:level], history[-len(ratios) - 1 :])[-1])
        earlier, change = np.abs(np.diff(limits[-3:], axis=0))
        # Where the error is irregular, one small change may be luck.
        error = change if regular and level > 1 else np.maximum(change, earlier / 4)
        return limits[-1], ErrorBudget(money=error, rounding=4 * noise)

    def is_short(_: int, __: Array, values: Array, errors: ErrorBudget) -> bool:
        return bool(
            np.isinf(errors.money).any() or np.any(errors.money > _allowed(tolerance, values) + errors.rounding)
        )

    return refine_along(range(max(3, int(math.log2(most / first)) + 1)), np.ones(3, dtype=bool), measure, is_short)
