"""A probability or an expectation under uncertain parameters: the mean, over the draws, of its value given them.

Draws with finitely many outcomes are summed over. The others are normal scores, turned so that the first axis points
where the expected profit falls fastest. For a large book, ruin is nearly a step along that axis, which adaptive panels
find. Across it little changes: Gauss-Hermite rules of rising order serve for up to two more axes, and scrambled Sobol
points beyond that. The solver sees each round of points as one batch of models.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ruinlab._arrays.layout import Array, lift
from ruinlab._arrays.normal_panels import normal_means
from ruinlab._arrays.normal_rules import REPLICATES, hermite_rule, product_rule, sobol_scores, turned
from ruinlab._arrays.rounding import TINY
from ruinlab._base.caching import cached_property
from ruinlab._base.errors import AccuracyError
from ruinlab._base.progress import pulse
from ruinlab._interfaces.accuracy import SMALL_PROBABILITY, TELLS_APART, Accuracy, without_shortfalls
from ruinlab._interfaces.mixture import Mixture
from ruinlab._interfaces.problem import Problem, Solution, joined_notes
from ruinlab._interfaces.solver import Cost, Solver

_MOST_COMBINATIONS, _MOST_HERMITE_AXES = 20_000, 2
_HERMITE_ORDERS, _SOBOL_COUNTS = (3, 5, 7, 10, 14, 20, 28), (4, 16)
# The spread of the replicates is widened to an interval of 99%, by Student's law with 7 degrees of freedom.
_STUDENT = 3.5
# For exp(c z^2), the rule of order 3 is off by c^3. Other functions are allowed this many times that.
_SAFETY = 4
_BATCH_BYTES, _BATCH_MODELS, _BATCHES_KEPT = 64e6, 4096, 24
# Unless they will be divided by, values below this share of their usual size get no more digits.
_NEGLIGIBLE = 1e-14
# A solver may fail at scores this far out, where an unbounded value is then left out.
_REMOTE = 5.5
SAMPLED_NOTE = (
    "there are too many draws for quadrature; the error estimate is a 99% interval from scrambled Sobol points"
)


def sample_of(problem: Problem) -> Problem:
    """Each model at two draws, by which to judge a solver."""
    index = np.arange(problem.shape[-1]).repeat(2)
    scores = np.resize([-1.1, 1.3], len(index))
    return _given(problem, index, dict.fromkeys(Mixture.of(problem.model).draws, scores))


def _given(problem: Problem, index: Array, scores: dict[int, Array]) -> Problem:
    """The models at `index`, each at its own scores."""
    mixture = Mixture.of(problem.model).map_arrays(lambda array: array if array.shape[-1] == 1 else array[..., index])
    model = mixture.given({number: lift(score, 0, len(problem.shape)) for number, score in scores.items()}).certain()
    return replace(problem.take(index), model=model, target=None)


@dataclass
class Averaging:
    """The mean of a `problem` over its draws. `solve` answers it for certain models, at about this `cost`."""

    problem: Problem
    solver: Solver
    solve: Callable[[Problem], Solution]
    cost: Cost
    # What the solver said on the way: its notes, the failures that stand, and those that only add to the error.
    notes: dict[str, str] = field(default_factory=dict)
    failed: Solution = field(default_factory=lambda: Solution(0))
    excused: Solution = field(default_factory=lambda: Solution(0))

    @cached_property
    def _accuracy(self) -> Accuracy:
        return self.solver.accuracy() or Accuracy()

    @cached_property
    def _summed(self) -> dict[int, tuple[Array, Array]]:
        """The draws whose outcomes are all tried."""
        rules: dict[int, tuple[Array, Array]] = {}
        for number, draw in sorted(Mixture.of(self.problem.model).draws.items(), key=lambda each: not each[1].lasting):
            so_far = math.prod(len(weights) for _, weights in rules.values())
            if (rule := draw.outcomes()) is not None and (not rules or so_far * len(rule[1]) <= _MOST_COMBINATIONS):
                rules[number] = rule
        return rules

    @cached_property
    def _integrated(self) -> list[int]:
        return [number for number in Mixture.of(self.problem.model).draws if number not in self._summed]

    @cached_property
    def _direction(self) -> Array:
        """[draw, model]"""
        shape = self.problem.shape
        if len(self._integrated) == 1:
            return np.ones((1, shape[-1]))
        direction = Mixture.of(self.problem.model).slopes(self._integrated, len(shape))
        return np.broadcast_to(
            direction.reshape(len(direction), -1, direction.shape[-1])[:, 0], (len(direction), shape[-1])
        )

    def solution(self) -> Solution:
        shape, axes = self.problem.shape, len(self._integrated) - 1
        if axes < 0:
            value, error, noise = self._sum()
        elif axes <= _MOST_HERMITE_AXES:
            value, error, noise = self._by_hermite(axes)
        else:
            value, error, noise = self._by_sobol(axes)
        found = Solution(value, np.nan_to_num(error + noise, nan=0.0), self.failed.failures, self.notes)
        # A simulation promises nothing beyond its error estimate.
        owed = error + noise if self.solver.accuracy() or self.excused.failures else np.where(error > noise, error, 0.0)
        floor = SMALL_PROBABILITY * self.problem.quantity.magnitude(self.problem.model)
        met = ~(owed > 2 * self._accuracy.in_time * np.maximum(np.abs(value), floor))
        for failure in self.excused.failures:
            found = found.failing(failure.cells & ~met & (noise > error), failure.error)
        met |= axes > _MOST_HERMITE_AXES and not self._accuracy.typed
        return self._accuracy.judged(self.solver.solver, found, np.broadcast_to(met, shape))

    def _goal(self, value: Array) -> Array:
        problem = self.problem
        least = 0.0 if problem.rare else _NEGLIGIBLE * problem.quantity.magnitude(problem.model)
        goal = np.maximum(self._accuracy.in_time / 2 * np.abs(value), least)
        if problem.target is not None:
            goal = np.maximum(goal, np.abs(value - problem.target) / TELLS_APART)
        return np.asarray(goal if problem.needed is None else np.where(problem.needed, goal, np.inf))

    def _sum(self) -> tuple[Array, Array, Array]:
        scores, weights = product_rule(list(self._summed.values()))
        shape, count = self.problem.shape, len(weights)
        found = self._values(np.arange(shape[-1]).repeat(count), np.tile(scores, shape[-1]))
        value, noise = (each.reshape(*shape, count) @ weights for each in found)
        return value, np.zeros(shape), noise

    def _by_hermite(self, axes: int) -> tuple[Array, Array, Array]:
        """The first rule has the middle and two points on each axis, which tell how much each axis bends the mean.

        It leaves the products of those bends, and the full rule of order 3 leaves their cubes.
        """
        across = np.sqrt(3) * np.column_stack([np.zeros(axes), np.eye(axes), -np.eye(axes)])
        weights = np.append(1 - axes / 3, np.full(2 * axes, 1 / 6))
        means, error, noise = self._along(across, weights)
        value, size = means @ weights, np.maximum(np.abs(means).mean(axis=-1), TINY)
        middle, up, down = (each / size[..., None] for each in np.split(means, [1, 1 + axes], axis=-1))
        bends = np.maximum(np.abs(up + down - 2 * middle) / 6, (up - down) ** 2 / 24)
        cubes = _SAFETY * size * bends.sum(axis=-1) ** 3
        gap = cubes + _SAFETY * size * (bends.prod(axis=-1) if axes > 1 else 0.0)
        for order in _HERMITE_ORDERS[axes < 2 :]:
            if not np.any(gap > self._goal(value) + noise):
                break
            last, (across, weights) = value, hermite_rule(order, axes)
            means, error, noise = self._along(across, weights)
            value, change = means @ weights, np.abs(means @ weights - last)
            gap = cubes + _SAFETY * change * bends.sum(axis=-1) if order == 3 else change
        return value, error + gap, noise

    def _by_sobol(self, axes: int) -> tuple[Array, Array, Array]:
        self.notes["draws"] = SAMPLED_NOTE
        for count in _SOBOL_COUNTS:
            weights = np.full(REPLICATES * count, 1 / (REPLICATES * count))
            means, error, noise = self._along(sobol_scores(count, axes).reshape(axes, -1), weights)
            replicates = means.reshape(*means.shape[:-1], REPLICATES, count).mean(axis=-1)
            value, spread = replicates.mean(axis=-1), _STUDENT * replicates.std(axis=-1, ddof=1) / np.sqrt(REPLICATES)
            if not np.any(spread > self._goal(value) + noise):
                break
        return value, error + spread, noise

    def _along(self, across: Array, weights: Array) -> tuple[Array, Array, Array]:
        """[cell, point]: the mean along the first axis, and over the summed draws, at each point `across` it."""
        outcomes, chances = product_rule(list(self._summed.values()))
        shape = (self.problem.shape[-1], len(weights), len(chances))

        def function(strand: Array, z: Array) -> tuple[Array, Array]:
            model, point, outcome = np.unravel_index(strand, shape)
            scores = turned(np.vstack([z, across[:, point]]), self._direction[:, model])
            return self._values(model, np.vstack([outcomes[:, outcome], scores]))

        bound = max(map(abs, self.problem.quantity.bounds))
        means, error, noise = normal_means(function, shape[0], np.outer(weights, chances).ravel(), self._goal, bound)
        return means.reshape(*means.shape[:-1], *shape[1:]) @ chances, error, noise

    def _values(self, index: Array, scores: Array) -> tuple[Array, Array]:
        """[cell, point]: the solver's values and errors for the models at `index`, at `scores`[draw, point]."""
        size = self.cost.bytes_per_model + self.cost.bytes_per_cell * math.prod(self.problem.shape[:-1])
        most, found = int(np.clip(_BATCH_BYTES / size, 1, _BATCH_MODELS)), []
        for first in range(0, len(index), most):
            pulse()
            batch = slice(first, first + most)
            found.append(np.broadcast_arrays(*self._batch(index[batch], scores[:, batch])))
        values, errors = np.concatenate(found, axis=-1)
        return values, errors

    def _drawn(self, index: Array, scores: Array) -> Problem:
        problem = _given(self.problem, index, dict(zip([*self._summed, *self._integrated], scores, strict=True)))
        if self.problem.needed is not None:
            # The steps of a search come back to the same points, and the solver to the work that it kept.
            kept, key = self.problem.shared.setdefault(Averaging, {}), (index.tobytes(), scores.tobytes())
            kept[key] = kept.pop(key, {})
            if len(kept) > _BATCHES_KEPT * min(1, 128 / len(index)) + 1:
                del kept[next(iter(kept))]
            problem = replace(problem, shared=kept[key])
        return problem

    def _batch(self, index: Array, scores: Array) -> tuple[Array, Array]:
        problem = self._drawn(index, scores)
        solution = without_shortfalls(self.solve(problem))
        self.notes = joined_notes(self.notes, solution.notes)
        low, high = problem.quantity.bounds
        bounded, remote = np.isfinite(high - low), np.linalg.norm(scores, axis=0) > _REMOTE
        for failure in solution.failures:
            cells = np.broadcast_to(failure.cells, problem.shape)
            cells = cells if problem.needed is None else cells & problem.needed
            excused = cells & (bounded | remote) & isinstance(failure.error, AccuracyError)
            self.failed = self.failed.failing(self._by_model(cells & ~excused, index), failure.error)
            self.excused = self.excused.failing(self._by_model(excused, index), failure.error)
        lost = solution.failed(problem.shape)
        middle, doubt = ((low + high) / 2, (high - low) / 2) if bounded else (0.0, 0.0)
        error = 0.0 if solution.error is None else solution.error
        return np.where(lost, middle, solution.values), np.where(lost, doubt, error)

    def _by_model(self, cells: Array, index: Array) -> Array:
        found = np.zeros(self.problem.shape, dtype=bool)
        np.logical_or.at(found, (..., index), cells)  # type: ignore[arg-type]
        return found
