"""From a model, with its lines and draws, to the tree of its book.

Lines that no draw links are independent, and their transforms multiply. Of the draws that link some, the one that spans
most is taken first, which leaves smaller groups. So a factor for each line costs a sum of rules, and not their product.
A continuous draw has the trapezoidal rule in its normal score, whose error falls exponentially with the points.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ruinlab import Problem, SizeLaw, SurplusProcess
from ruinlab.plugins._laplace.rows import flat
from ruinlab.plugins._loss.book import Book, Chain, Sum
from ruinlab.plugins._loss.draws import GammaRates, Mean, Rule
from ruinlab.plugins._loss.exponent import Losses
from ruinlab.plugins._shared.grid import ON_NODE
from ruinlab.plugins.models import CramerLundberg, MarkovModulated, Portfolio, Stream
from ruinlab.toolkit import Array, Mixture, lift, sobol_scores, turned, value_at

# The range of the scores, and the step of the first rule. Large scores are the ones that mostly make large losses.
_LOWEST, _HIGHEST, _FIRST_STEP = -7.0, 8.0, 0.5
_FINEST_LEVEL, _FINEST_NESTED = 7, 4
# With more continuous draws than this on one line, one rule takes them all: Sobol points across the main direction.
_MOST_NESTED, _SOBOL_COUNTS = 2, (4, 16)
# Ways to split 8 replicates in halves. The sum of the three differences is about an interval of 99%.
_HALVES = 1.3 * np.array([[1, -1] * 4, [1, 1, -1, -1] * 2, [1] * 4 + [-1] * 4])
SAMPLED = "sampled"


@dataclass(frozen=True)
class Unit:
    """Lines on one chain of regimes, by their positions. `own` gives that chain's regime for each of the book's."""

    lines: dict[int, Mixture]
    own: Callable[[Array], Array] = np.asarray

    @property
    def open(self) -> set[int]:
        return {number for each in self.lines.values() for number in each.draws if number not in each.values}

    def mapped(self, change: Any) -> Unit:
        return Unit({at: change(each) for at, each in self.lines.items()}, self.own)


def units_of(mixture: Mixture) -> list[Unit]:
    model = mixture.model
    if not isinstance(model, Portfolio):
        return [Unit({0: mixture})]
    names = list(model.lines)
    return [
        Unit({names.index(name): mixture.part(("lines", name)) for name in chain}, partial(model.on_chain, at))
        for at, chain in enumerate(model.chains)
    ]


@dataclass(frozen=True)
class Assembly:
    """For the cells of `shape`. `start` and `end` each pick one regime of the book, as in a `Problem`."""

    shape: tuple[int, ...]
    t: Any
    start: Array | None = None
    end: Array | None = None
    levels: dict[Any, int] = field(default_factory=dict)
    depth: int = 0
    # A problem that may have the process of a line already.
    known: Problem | None = None
    # A rule may pass its finest level while the levels of all the rules add up to no more than this.
    spare: int = 0

    def book(self, units: Sequence[Unit]) -> Book:
        books = [self._linked(group) for group in _groups(units)]
        return books[0] if len(books) == 1 else Sum(books)

    def _chain(self, unit: Unit) -> Chain:
        lines = []
        for at, mixture in unit.lines.items():
            model = mixture.certain() if mixture.values else mixture.model
            is_known = self.known is not None and self.known.model is model and self.known.shape == self.shape
            process = (self.known if self.known and is_known else Problem(model, None, self.shape)).process
            start = flat(process.initial if self.start is None else unit.own(self.start), self.shape, 1)
            lines.append(
                Losses(process, self.shape, start, flat(self.t, self.shape), at, _is_blurred(mixture, process))
            )
        return Chain(lines, None if self.end is None else flat(unit.own(self.end), self.shape, 1))

    def _linked(self, units: Sequence[Unit]) -> Book:
        spans = Counter(number for unit in units for number in sorted(unit.open))
        if not spans:
            return self._chain(units[0])
        draws = {number: draw for unit in units for each in unit.lines.values() for number, draw in each.draws.items()}
        # A closed form must come last on each of its lines.
        closed: set[int] = set()
        for number in sorted(spans, key=spans.__getitem__):
            touched = [unit for unit in units if number in unit.open]
            last = all(spans[other] >= spans[number] and other not in closed for unit in touched for other in unit.open)
            if last and all(_is_gamma_on_rates(number, each) for unit in touched for each in unit.lines.values()):
                closed.add(number)
        if closed == set(spans) and len(closed) == 1:
            (number,) = closed
            values = [lift(np.array([1.0, 0.0]), 1, len(self.shape))] * len(draws[number].paths())
            return GammaRates(self._at(units, 2, {number: values}), flat(draws[number].gamma_variance(), self.shape))
        continuous = {number for number in spans if number not in closed and draws[number].chances() is None}
        nested = self.depth + max(len(unit.open & continuous) for unit in units)
        first = max(spans, key=lambda number: (number not in closed, spans[number], number not in continuous))
        numbers = [first]
        rule: Callable[[dict[Any, int]], Rule | None] = partial(
            _trapezoid, first, _FINEST_LEVEL if nested == 1 else _FINEST_NESTED, spare=self.spare
        )
        if (outcomes := draws[first].outcomes()) is not None:
            rule = partial(_listed, *outcomes)
        elif nested > _MOST_NESTED:
            numbers, rule = sorted(continuous), partial(_sampled, first, len(continuous))
        direction = _direction(units, numbers, len(self.shape))

        def book_at(scores: Array) -> Book:
            scores = turned(lift(scores, 2, len(self.shape)), direction[:, None])
            values = {number: draws[number].drawn(score) for number, score in zip(numbers, scores, strict=True)}
            return replace(self, depth=self.depth + (outcomes is None))._at(units, scores.shape[1], values)

        return Mean(math.prod(self.shape), rule, book_at, self.levels)

    def _at(self, units: Sequence[Unit], count: int, values: dict[int, Any]) -> Book:
        """The book with a new first axis, along which some draws take these values."""
        wider = [unit.mapped(lambda each: each.map_arrays(lambda array: array[None]).at(values)) for unit in units]
        return replace(self, shape=(count, *self.shape)).book(wider)


def _is_blurred(line: Mixture, process: SurplusProcess) -> bool:
    laws = (each for each in line.targets if isinstance(value_at(line.model, each.place), SizeLaw))
    scaled = {each.place for each in laws if line.draws[each.draw].chances() is None}
    return bool(scaled) and len(scaled) >= len(process.streams)


def _groups(units: Sequence[Unit]) -> list[list[Unit]]:
    """The sets of units that open draws link."""
    groups: list[tuple[set[int], list[Unit]]] = []
    for unit in units:
        numbers = unit.open
        linked = [each for each in groups if each[0] & numbers]
        groups = [each for each in groups if not each[0] & numbers]
        groups.append(
            (numbers.union(*(each[0] for each in linked)), [*(one for each in linked for one in each[1]), unit])
        )
    return [members for _, members in groups]


def _is_gamma_on_rates(number: int, line: Mixture) -> bool:
    if number not in line.draws:
        return True
    if line.draws[number].gamma_variance() is None or len(line.model.regime_labels()) != 1:
        return False
    for place in (each.place for each in line.targets if each.draw == number):
        *owner, name = place[:-1] if isinstance(place[-1], int) else place
        holders = [value_at(line.model, place[:depth]) for depth in range(len(owner) + 1)]
        if name not in ("rate", "rates") or type(holders[-1]) not in (CramerLundberg, MarkovModulated, Stream):
            return False
        if "injections" in owner or not all(
            type(each).__module__.startswith(("ruinlab.", "builtins")) for each in holders
        ):
            return False
    return True


def _direction(units: Sequence[Unit], numbers: Sequence[int], ndim: int) -> Array:
    """[draw, batch]: where the expected profit of these units falls fastest."""
    if len(numbers) == 1:
        return lift(np.ones(1), 1, ndim)
    slopes: list[Any] = [np.zeros((1,) * ndim)] * len(numbers)
    for line in (each for unit in units for each in unit.lines.values()):
        own = [number for number in numbers if number in line.draws]
        for number, slope in zip(own, line.slopes(own, ndim) if own else (), strict=True):
            slopes[numbers.index(number)] = slopes[numbers.index(number)] + slope
    return np.array(np.broadcast_arrays(*slopes))


def _listed(scores: Array, weights: Array, _: dict[Any, int]) -> Rule:
    return Rule(scores[None], weights, {})


def _trapezoid(key: Any, finest: int, levels: dict[Any, int], spare: int = 0) -> Rule | None:
    if (level := levels.get(key, 0)) > finest and sum(levels.values()) > spare:
        return None
    scores = np.arange(_LOWEST, _HIGHEST + ON_NODE, _FIRST_STEP / 2**level)
    weights, kept = np.exp(-(scores**2) / 2), np.arange(len(scores)) % 2 == 0
    return Rule(scores[None], weights / weights.sum(), {(key, 0): 1 - kept * weights.sum() / weights[kept].sum()})


def _sampled(key: int, count: int, levels: dict[Any, int]) -> Rule | None:
    along, level = _trapezoid(key, _FINEST_NESTED, levels), levels.get(SAMPLED, 0)
    if along is None or level >= len(_SOBOL_COUNTS):
        return None
    across = sobol_scores(_SOBOL_COUNTS[level], count - 1).reshape(count - 1, -1)
    points, strands = len(along.weights), across.shape[1]
    coarser = {(SAMPLED, at): signs.repeat(points * _SOBOL_COUNTS[level]) for at, signs in enumerate(_HALVES)}
    scores = np.vstack([np.tile(along.scores, strands), across.repeat(points, axis=1)])
    return Rule(
        scores, np.tile(along.weights, strands) / strands, coarser | {(key, 0): np.tile(along.coarser[key, 0], strands)}
    )
