"""Laws given by their phases."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from typing import Annotated

import numpy as np

from ruinlab import Condition, InputError, Matrix, Phases, Positive, SizeLaw, Vector
from ruinlab.plugins._kernels.exponential import advance
from ruinlab.plugins._kernels.products import dot
from ruinlab.plugins._shared.checks import ROUNDING, check_length, normalised, rates_off_diagonal, sums_to_one
from ruinlab.plugins.laws._arguments import for_any_numbers
from ruinlab.toolkit import (
    EPSILON,
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    Array,
    as_generator,
    cached_property,
    diagonal,
    identity,
    join,
    lift,
    reachable,
    visited,
    with_diagonal,
)


def sample_phases(phases: Phases, rng: np.random.Generator, count: int) -> Array:
    """Sizes from one phase-type law, by running its chain."""
    leaving = -diagonal(phases.generator)
    onward = np.cumsum(with_diagonal(phases.generator, 0.0), axis=1) / leaving[:, None]
    phase = np.minimum(np.searchsorted(np.cumsum(phases.initial), rng.random(count)), len(leaving) - 1)
    sizes, running = np.zeros(count), np.arange(count)
    while len(running):
        sizes[running] += rng.standard_exponential(len(running)) / leaving[phase]
        if not onward.any():
            break
        # One sorted table for all rows: row i lies between 2i and 2i + 1.
        table = (onward + 2 * np.arange(len(leaving))[:, None]).ravel()
        phase = np.searchsorted(table, 2 * phase + rng.random(len(running)), side="right") - phase * len(leaving)
        running, phase = running[phase < len(leaving)], phase[phase < len(leaving)]
    return sizes


class _Phased(SizeLaw):
    @abstractmethod
    def _representation(self) -> Phases: ...

    @cached_property
    def _phases(self) -> Phases:
        return self._representation()

    def phases(self) -> Phases:
        return self._phases

    def _after(self, x: Array, exiting: bool) -> Array:
        phases = self.phases().lifted(np.ndim(x))
        weights = phases.exits if exiting else np.ones_like(phases.exits)
        generator = join([phases.generator, phases.exits[:, None]], 1, 2)
        return dot(advance(phases.initial[None], generator, np.asarray(x, dtype=float))[0], weights)

    @for_any_numbers(1.0)
    def survival(self, x: Array) -> Array:
        return self._after(x, exiting=False)

    @for_any_numbers(0.0)
    def density(self, x: Array) -> Array:
        return self._after(x, exiting=True)

    @cached_property
    def _mean(self) -> Array:
        return self.phases().mean()

    def mean_size(self) -> Array:
        return self._mean.copy()

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return sample_phases(self.phases(), rng, count)

    def tail_rate(self) -> Array:
        phases = self.phases()
        used = visited(phases.initial, phases.generator)
        times = np.moveaxis(phases.times() * used[:, None], (0, 1), (-2, -1))
        return np.asarray(1 / np.abs(np.linalg.eigvals(times)).max(axis=-1))

    def extent(self) -> tuple[float, float]:
        slowest = float(np.max(1 / self.tail_rate()))
        return float(np.exp(np.mean(np.log(self.mean_size())))), slowest * (640 + 6 * len(self.phases().exits))


class _Parallel(_Phased):
    """A mixture of exponentials, whose functions need no matrix."""

    @abstractmethod
    def _branches(self) -> tuple[Array, Array]: ...

    def _representation(self) -> Phases:
        weights, rates = self._branches()
        return Phases(weights, -identity(len(rates), rates.ndim - 1) * rates[None], rates)

    def _after(self, x: Array, exiting: bool) -> Array:
        weights, rates = (lift(each, 1, np.ndim(x)) for each in self._branches())
        return dot(weights * rates if exiting else weights, np.exp(-rates * x))


class Exponential(_Parallel):
    """The exponential law. Give either its `mean` or its `rate`."""

    law = "exponential"
    example = {"mean": 1}
    meanings = {"mean": "The mean claim", "rate": "One over the mean, in its place"}
    mean: Positive | None = None
    rate: Positive | None = None

    def check_structure(self) -> None:
        if (self.mean is None) == (self.rate is None):
            raise InputError("mean", "give exactly one of mean and rate")

    def _branches(self) -> tuple[Array, Array]:
        rates = self.array([self.rate if self.mean is None else 1 / self.mean])
        return lift(np.ones(1), 1, rates.ndim - 1), rates


class Hyperexponential(_Parallel):
    """A mixture of exponential laws with the given `rates`."""

    law = "hyperexponential"
    example = {"weights": [0.25, 0.75], "rates": [0.5, 1.5]}
    meanings = {"weights": "The chance of each exponential law", "rates": "One over the mean of each"}
    weights: Annotated[Vector, NON_NEGATIVE]
    rates: Annotated[Vector, POSITIVE]

    def check_structure(self) -> None:
        check_length("rates", self.rates, len(self.weights), "weight")

    def conditions(self) -> Iterator[Condition]:
        yield sums_to_one("weights", self.array(self.weights))

    def _branches(self) -> tuple[Array, Array]:
        return normalised(self.array(self.weights)), self.array(self.rates)


class PhaseType(_Phased):
    """The time until a Markov chain with this `initial` law and sub-`generator` is absorbed."""

    law = "phase_type"
    example = {"initial": [0.8, 0.2], "generator": [[-3, 2], [0.5, -1.5]]}
    meanings = {
        "initial": "The chance of starting in each phase",
        "generator": "The rates between the phases; what a row lacks of 0 is its rate of ending",
    }
    initial: Annotated[Vector, NON_NEGATIVE]
    generator: Annotated[Matrix, FINITE]

    def check_structure(self) -> None:
        check_length("generator", self.generator, len(self.initial), "entry of initial")

    def conditions(self) -> Iterator[Condition]:
        generator = self.array(self.generator)
        yield sums_to_one("initial", self.array(self.initial))
        yield from rates_off_diagonal("generator", generator)
        sums = generator.sum(axis=1)
        yield Condition("generator", sums <= ROUNDING * -diagonal(generator), "must sum to 0 or less", sums, leading=1)
        phases = self.phases()
        ends = (reachable(phases.generator) & (phases.exits[None] > 0)).any(axis=1)
        yield Condition(
            "generator", ends, "is a phase that is never absorbed; some row must sum to less than 0", None, 1
        )

    def _representation(self) -> Phases:
        generator = self.array(self.generator)
        exits = -generator.sum(axis=1)
        exits = np.where(exits > 2 * EPSILON * -diagonal(generator), exits, 0.0)
        full = as_generator(join([generator, exits[:, None]], 1, 2))
        return Phases(normalised(self.array(self.initial)), full[:, :-1], exits)
