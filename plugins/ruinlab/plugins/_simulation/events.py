"""All that happens to many paths up to a horizon, where nothing depends on the surplus.

Each path has its own draw of the uncertain parameters, and each line its own claims. Within a stay in one regime, the
claims that keep the regime are a Poisson number at uniform times.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ruinlab import Jumps, Problem, RiskModel, SurplusProcess
from ruinlab.toolkit import TINY, Array, Mixture, with_diagonal


class Stays(NamedTuple):
    """Stretches of time over which a `line` of a `path` has a constant premium and variance."""

    path: Array
    line: Array
    begin: Array
    length: Array
    premium: Array
    variance: Array


class Hits(NamedTuple):
    """Claims, and injections as negative amounts. Each comes at a uniform time within its stretch."""

    path: Array
    line: int
    amount: Array
    begin: Array
    length: Array
    # Which of the stretches each hit is in.
    within: Array


def drawn(model: RiskModel, rng: np.random.Generator, count: int) -> RiskModel:
    """The model with a draw for each of so many paths."""
    mixture = Mixture.of(model)
    return (
        mixture.given({each: rng.standard_normal(count) for each in mixture.draws}).certain()
        if mixture.draws
        else model
    )


def choose(rng: np.random.Generator, weights: Array) -> Array:
    """A row for each column, by their weights."""
    sums = np.cumsum(weights, axis=0)
    return np.asarray(np.minimum((sums <= rng.random(sums.shape[1]) * sums[-1]).sum(axis=0), len(sums) - 1))


@dataclass(frozen=True)
class Chain:
    """`lines` that follow one chain of regimes, by their positions, for `count` paths."""

    lines: dict[int, SurplusProcess]
    count: int
    rng: np.random.Generator

    @classmethod
    def of(cls, lines: dict[int, RiskModel], count: int, rng: np.random.Generator) -> Chain:
        return cls({at: Problem(line, None, (count,)).process for at, line in lines.items()}, count, rng)

    def _at(self, array: Array, regime: Array, path: Array) -> Array:
        """[..., path]: an array whose first index is the regime."""
        return np.asarray(
            np.moveaxis(np.broadcast_to(array, (*array.shape[:-1], self.count))[regime, ..., path], 0, -1)
        )

    def _streams(self) -> list[tuple[int, float, Jumps]]:
        sides = (
            (at, sign, each)
            for at, one in self.lines.items()
            for sign, each in ((1.0, one.claims), (-1.0, one.injections))
        )
        return [(at, sign, stream) for at, sign, streams in sides for stream in streams]

    def _sizes(self, stream: Jumps, path: Array) -> Array:
        if not stream.size.batch_ndim:
            return np.asarray(stream.size.sample(self.rng, len(path)))
        law = stream.size.map_arrays(lambda array: np.broadcast_to(array, self.count)[path])
        return law.inverse_survival(1 - self.rng.random(len(path)))

    def first_regimes(self) -> Array:
        return choose(self.rng, next(iter(self.lines.values())).initial + np.zeros(self.count))

    def run(self, regimes: Array, t: float) -> Iterator[Stays | Hits]:
        """Up to t. It leaves the last regime of each path in `regimes`."""
        first, streams = next(iter(self.lines.values())), self._streams()
        flows = [with_diagonal(first.switching, 0.0), *(each.rates[:, None] * each.to[None] for *_, each in streams)]
        path, now = np.arange(self.count), np.zeros(self.count)
        while len(path):
            regime, zeros = regimes[path], np.zeros(len(path))
            rates = np.array([self._at(each, regime, path) for each in flows])
            staying = rates[:, regime, np.arange(len(path))]
            rates[:, regime, np.arange(len(path))] = 0.0
            leaving = np.maximum(rates.sum(axis=(0, 1)), TINY)
            length = np.minimum(self.rng.standard_exponential(len(path)) / leaving, t - now)
            for at, line in self.lines.items():
                premium, volatility = (self._at(each, regime, path) for each in (line.premium, line.volatility))
                yield Stays(path, at + zeros.astype(int), now, length, premium, volatility**2)
            for (at, sign, stream), rate in zip(streams, staying[1:], strict=True):
                within = np.arange(len(path)).repeat(self.rng.poisson(rate * length))
                yield Hits(path[within], at, sign * self._sizes(stream, path[within]), now, length, within)
            going = length < t - now
            path, now = path[going], (now + length)[going]
            cause, regimes[path] = np.divmod(
                choose(self.rng, rates[..., going].reshape(rates.shape[0] * rates.shape[1], -1)), first.regime_count
            )
            for number, (at, sign, stream) in enumerate(streams, 1):
                if len(within := np.flatnonzero(cause == number)):
                    yield Hits(path[within], at, sign * self._sizes(stream, path[within]), now, 0 * now, within)


def expected_events(processes: Sequence[SurplusProcess], t: float) -> float:
    """Of one path, in the long run or at worst."""
    total = 0.0
    for process in processes:
        rates = sum((each.rates for each in process.streams), with_diagonal(process.switching, 0.0).sum(axis=1))
        total += float(np.max(np.fmin((process.stationary * rates).sum(axis=0), rates.max(axis=0))))
    return 1 + total * t
