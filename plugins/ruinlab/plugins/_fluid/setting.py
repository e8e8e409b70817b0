"""What a formula works with: one problem whose models all move alike, and a method."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ruinlab import Problem, SurplusProcess
from ruinlab.plugins._fluid.embedding import Fluid
from ruinlab.plugins._fluid.free import FirstPassage, Free, Method
from ruinlab.plugins._fluid.levels.grace import rates_for_grace
from ruinlab.plugins._fluid.levels.multilayer import Effort, MultilayerFluid
from ruinlab.plugins._fluid.levels.rewards import RewardProcess, Rewards
from ruinlab.plugins._shared.asked import cause_of
from ruinlab.plugins._shared.rules import Rules
from ruinlab.toolkit import Array, cached_property, compact, lift


@dataclass(frozen=True)
class Setting:
    """Arrays here have one axis more than the cells, in front, for inversion nodes and quadrature points."""

    problem: Problem
    method: Method
    effort: Effort = field(default_factory=Effort)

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
        return -np.asarray(self.process.ruin_level)

    @property
    def is_plain(self) -> bool:
        """Whether the surplus moves alike at all levels from 0 up to any barrier."""
        return not self.process.has_bands and self.process.debit_rate is None

    def take(self, index: Array) -> Setting:
        """Some of the models."""
        effort, count = self.effort, self.problem.shape[-1]
        least = effort.least[..., index] if np.shape(effort.least)[-1:] == (count,) else effort.least
        effort = replace(effort, least=least, kept=effort.kept.setdefault(index.tobytes(), {}))
        return replace(self, problem=self.problem.take(index), effort=effort)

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

    @cached_property
    def rules(self) -> Rules:
        return Rules.of(rates_for_grace(self.process))

    def multilayer(self, delta: Any, payoff: Rewards, rules: Rules | None = None, name: Any = None) -> MultilayerFluid:
        """Fluids of one `name` and discount share their panels."""
        delta = _compact(delta)
        kept = self.effort.kept.setdefault((name, np.asarray(delta).tobytes(), np.shape(delta)), {})
        effort = replace(self.effort, models=self.problem.shape[-1], kept=kept)
        return MultilayerFluid(RewardProcess(rules or self.rules, delta, payoff), self.method, self.start, effort)

    def until_ruin(self, delta: Any) -> Free | MultilayerFluid:
        if self.process.is_free:
            return self.free(delta)
        return self.multilayer(delta, Rewards(quiet_ruin=None if cause_of(self.asked) == "claim" else self.end))


def _compact(values: Any) -> Any:
    if isinstance(values, float):
        return values
    values = compact(values)
    return values.item() if values.size == 1 else values


def _with_batch_axes(passage: FirstPassage, ndim: int) -> FirstPassage:
    if passage.law.ndim == 2 + ndim:
        return passage

    def reshaped(array: Array, leading: int) -> Array:
        return array.reshape(array.shape[:leading] + ((1,) * ndim + array.shape[leading:])[-ndim:])

    slack = None if passage.slack is None else reshaped(passage.slack, 0)
    return FirstPassage(reshaped(passage.generator, 2), reshaped(passage.law, 2), slack)
