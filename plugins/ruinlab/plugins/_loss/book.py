"""The transform E[exp(-s L)] of a whole book, as a tree: lines on one chain of regimes, and sums of independent parts.

`draws.py` adds the means over uncertain parameters. A book has a row for each cell. Arrays are [row, k], for points
s = unit[k] / length[row]. With L_i the loss of line i, the `slopes` are E[L_i exp(-s L)] / E[exp(-s L)].
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Literal, NamedTuple

import numpy as np

from ruinlab.plugins._laplace.claims import Claims
from ruinlab.plugins._laplace.laplace import Split
from ruinlab.plugins._loss.exponent import Losses
from ruinlab.toolkit import Array, cached_property

# A mean over draws is refined until its rule and the one with half the points agree this well.
_MEAN_TOLERANCE = 3e-8

# How `total` goes over draws: by their rule, by the rule with half the points, or to the largest value.
Over = Literal["mean", "rough mean", "largest"]


class Read(NamedTuple):
    """The transform of a claim's survival function. Its faults may `shift` the loss, and add `noise` to a chance."""

    transform: Split
    shift: Array | float = 0.0
    noise: Array | float = 0.0


@dataclass(frozen=True)
class Points:
    """Where a transform is wanted, and how to `read` a law there: (line, law, count of claims, rows, length)."""

    unit: Array
    length: Array
    read: Callable[[Losses, Claims, Array, Array, Array], Read]
    claims_only: bool = False
    # The relative step in s of the central difference for the slopes, if they are wanted: one, or one for each point.
    nudge: Any = 0.0

    @cached_property
    def s(self) -> Array:
        return np.asarray(self.unit / self.length[:, None])


@dataclass(frozen=True)
class Logarithm:
    """The `value` of log E[exp(-s L)]. `size` is that of the terms rounded in it; `shift` and `noise` are as in `Read`.

    `doubts` has, for each rule that can be refined, the relative change of the transform under a coarser one.
    """

    value: Array
    size: Array
    shift: Any = 0.0
    noise: Any = 0.0
    doubts: dict[Any, Array] = field(default_factory=dict)
    slopes: dict[int, Array] = field(default_factory=dict)

    def __add__(self, other: Logarithm) -> Logarithm:
        shared = self.doubts.keys() & other.doubts.keys()
        return Logarithm(
            self.value + other.value,
            self.size + other.size,
            self.shift + other.shift,
            self.noise + other.noise,
            self.doubts | other.doubts | {key: self.doubts[key] + other.doubts[key] for key in shared},
            self.slopes | other.slopes,
        )


class Book(ABC):
    @abstractmethod
    def logarithm(self, rows: Array, points: Points) -> Logarithm: ...

    @abstractmethod
    def total(self, amount: Callable[[Losses], Array], lines: Any = np.add, draws: Over = "mean") -> Array:
        """[..., cell]: an `amount`[..., row] of each line, joined over the `lines` and the `draws`."""

    @abstractmethod
    def parts(self) -> Iterator[Book]:
        """The books directly within it."""

    def lines(self) -> Iterator[Losses]:
        return (line for part in self.parts() for line in part.lines())

    def refined(self, rule: Any = None) -> bool:
        """Whether a rule of the `doubts`, or with None any, could be made finer."""
        return sum(part.refined(rule) for part in self.parts()) > 0

    @cached_property
    def is_drawn(self) -> bool:
        """Whether it has a rule that can be refined."""
        return any(part.is_drawn for part in self.parts())

    def mean(self, amount: Callable[[Losses], Array]) -> tuple[Array, Any]:
        """The expected sum of an amount over the lines, and the error of the rules."""
        while self.is_drawn:
            value = self.total(amount)
            error = np.nan_to_num(np.abs(value - self.total(amount, draws="rough mean")), nan=0.0)
            if np.all(error <= _MEAN_TOLERANCE * np.abs(np.atleast_2d(value)).max(axis=0)) or not self.refined():
                return value, error
        return self.total(amount), 0.0

    @property
    def lower_bound(self) -> Book:
        """A book whose loss is never above this one's, and is cheap to bound."""
        return self

    def net_span(self, span: float) -> float:
        """If all claims are multiples of this `span`, that of what a treaty leaves of them; 0 if there is none."""
        return span

    def affords(self, terms: int) -> bool:
        """Whether a series of this length can be had in reasonable time."""
        return True

    def ceded(self, lines: int = 0) -> tuple[Any, Any]:
        """The expected gain from a treaty on the year, and its error; as [line, 1] if there are so many `lines`."""
        return 0.0, 0.0

    @cached_property
    def counts(self) -> Array:
        """The expected number of claims."""
        return self.total(lambda line: sum(line.counts, np.zeros(len(line.t))))

    @cached_property
    def is_compound(self) -> Array:
        """Where only claims and premiums move the surplus."""
        return np.asarray(
            self.total(lambda line: line.variance.sum(axis=1) + len(line.process.injections), draws="largest") == 0
        )

    @cached_property
    def most_income(self) -> Array:
        """The premiums, if the best regime lasts."""
        return self.total(lambda line: line.premium.max(axis=1) * line.t, draws="largest")

    @cached_property
    def has_fixed_income(self) -> Array:
        """Where the loss is a sum of claims less `most_income`."""
        least = -self.total(lambda line: -line.premium.min(axis=1) * line.t, draws="largest")
        return np.asarray(self.is_compound & (least == self.most_income))


@dataclass(frozen=True)
class Chain(Book):
    """Lines that follow one chain of regimes. `end` weighs the last regime."""

    members: Sequence[Losses]
    end: Array | None = None

    def parts(self) -> Iterator[Book]:
        return iter(())

    def lines(self) -> Iterator[Losses]:
        return iter(self.members)

    def total(self, amount: Callable[[Losses], Array], lines: Any = np.add, draws: Over = "mean") -> Array:
        return np.asarray(reduce(lines, map(amount, self.members)))

    def logarithm(self, rows: Array, points: Points) -> Logarithm:
        reads = [
            [points.read(line, *each, rows, points.length) for each in zip(line.claims, line.counts, strict=True)]
            for line in self.members
        ]
        each = [_moving(line, own, rows, points) for line, own in zip(self.members, reads, strict=True)]
        whole, slopes = reduce(Logarithm.__add__, each), {}
        value, size = self.members[0].log_transform(rows, whole.value, whole.size, self.end)
        for line, own, plain in zip(self.members, reads, each, strict=True) if np.any(points.nudge) else ():
            nudged = (
                _moving(line, own, rows, points, step).value - plain.value for step in (-points.nudge, points.nudge)
            )
            below, above = (line.log_transform(rows, whole.value + part, whole.size, self.end)[0] for part in nudged)
            # The ratios of the transforms are free of the branch of a logarithm.
            change = below - above if len(plain.value) == 1 else np.expm1(below - value) - np.expm1(above - value)
            slopes[line.line] = change / (2 * points.nudge * points.s)
        return Logarithm(value, size, whole.shift, whole.noise, {}, slopes)


def _moving(line: Losses, reads: Sequence[Read], rows: Array, points: Points, step: Any = None) -> Logarithm:
    """A line's part of the exponent at s (1 + step), to which the claims' transforms go along their tangents."""
    s, claims = points.s, [each.transform for each in reads]
    if step is not None:
        s, claims = s * (1 + step), [each._replace(rest=each.rest + step * s * each.slope) for each in claims]
    value, size = line.moving(rows, s, claims, points.claims_only)
    return Logarithm(value, size, sum(each.shift for each in reads), sum(each.noise for each in reads))


@dataclass(frozen=True)
class Sum(Book):
    """Independent books, whose transforms multiply."""

    members: Sequence[Book]

    def parts(self) -> Iterator[Book]:
        return iter(self.members)

    def total(self, amount: Callable[[Losses], Array], lines: Any = np.add, draws: Over = "mean") -> Array:
        return np.asarray(reduce(lines, (each.total(amount, lines, draws) for each in self.members)))

    def logarithm(self, rows: Array, points: Points) -> Logarithm:
        return reduce(Logarithm.__add__, (each.logarithm(rows, points) for each in self.members))


def refined(book: Book, doubts: dict[Any, Array], allowed: Array) -> bool:
    """Whether the rules of a book were made finer, as their `doubts` together were more than is `allowed`."""
    open_ = sum(doubts.values()) > allowed
    return sum(book.refined(key) for key, each in doubts.items() if np.any(open_ & (each * len(doubts) > allowed))) > 0
