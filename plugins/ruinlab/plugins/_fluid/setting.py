"""What a formula works with: one problem whose models all move alike, and a method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ruinlab import Problem, SurplusProcess
from ruinlab.plugins._fluid.bands import Barrier
from ruinlab.plugins._fluid.debit import Debit
from ruinlab.plugins._fluid.embedding import Fluid
from ruinlab.plugins._fluid.free import FirstPassage, Free, Method
from ruinlab.toolkit import Array, cached_property, lift


@dataclass(frozen=True)
class Setting:
    """Arrays here have one axis more than the cells, in front, for inversion nodes and quadrature points."""

    problem: Problem
    method: Method
    refinement: int = 0

    @property
    def asked(self) -> Any:
        return self.problem.quantity

    @property
    def ndim(self) -> int:
        return len(self.problem.shape) + 1

    @cached_property
    def process(self) -> SurplusProcess:
        return self.problem.process.lifted(self.ndim)

    @property
    def start(self) -> Array:
        return lift(self.problem.start_law, 1, self.ndim)

    @property
    def end(self) -> Array:
        return lift(self.problem.end_weights, 1, self.ndim)

    @property
    def depth(self) -> Any:
        """How far below 0 ruin is."""
        return 0.0 if self.process.debit_rate is None else self.process.premium[0] / self.process.debit_rate

    def take(self, index: Array) -> Setting:
        """Some of the models. Under debit interest there is one model, and these are some of its cells."""
        return replace(self, problem=self.problem.take(index))

    def fluid(self, delta: Any, upward: bool = False) -> Fluid:
        return Fluid(self.process.mirrored() if upward else self.process, _compact(delta))

    def free(self, delta: Any, upward: bool = False) -> Free:
        """Real discounts are factorised once for all the questions about these models, and others for one search."""
        fluid = self.fluid(delta, upward)
        delta = np.asarray(fluid.delta)
        key = (repr(self.method), upward, delta.tobytes(), delta.shape)
        if np.iscomplexobj(delta):
            kept = {} if self.problem.needed is None else self.problem.shared
            if key not in kept:
                kept[key] = Free(
                    fluid, self.method.first_passage(fluid.generator, fluid.rising), fluid.start(self.start)
                )
            found: Free = kept[key]
            return found
        if key not in self.problem.shared:
            self.problem.shared[key] = self.method.first_passage(fluid.generator, fluid.rising)
        passage = _with_batch_axes(self.problem.shared[key], self.ndim)
        return Free(fluid, passage, fluid.start(self.start))

    def barrier(self, delta: Any) -> Barrier:
        fluid = self.fluid(delta)
        return Barrier(fluid, self.method, fluid.start(self.start), self.process.barrier)

    def above_zero(self, delta: Any) -> Free | Barrier:
        return self.free(delta) if self.process.barrier is None else self.barrier(delta)

    def until_ruin(self, delta: Any) -> Free | Barrier | Debit:
        if self.process.debit_rate is None:
            return self.above_zero(delta)
        free = self.free(delta)
        typical = min(each.size.extent()[0] for each in free.fluid.claims)
        return Debit(free, self.depth.item(), typical, self.refinement)


def _compact(values: Any) -> Any:
    """Drop the length of each axis along which nothing changes."""
    values = np.asarray(values)
    for axis in range(values.ndim):
        first = values.take([0], axis=axis)
        values = first if values.shape[axis] > 1 and (values == first).all() else values
    return values.item() if values.size == 1 else values


def _with_batch_axes(passage: FirstPassage, ndim: int) -> FirstPassage:
    if passage.law.ndim == 2 + ndim:
        return passage

    def reshaped(array: Array, leading: int) -> Array:
        return array.reshape(array.shape[:leading] + ((1,) * ndim + array.shape[leading:])[-ndim:])

    slack = None if passage.slack is None else reshaped(passage.slack, 0)
    return FirstPassage(reshaped(passage.generator, 2), reshaped(passage.law, 2), slack)
