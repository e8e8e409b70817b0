"""What is decided once for a question, and serves again when only the model's numbers change.

`evaluate`, `prepare`, the backward questions and a study's tasks all go by a `Plan`.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from ruinlab._arrays.grid import labelled_array, variable
from ruinlab._asking.delegation import solvers_for
from ruinlab._asking.question import Question
from ruinlab._asking.routes import total_cost
from ruinlab._asking.selection import all_solvers
from ruinlab._base.caching import cached_property
from ruinlab._interfaces.problem import Problem
from ruinlab._interfaces.solver import Cost, Shortcut, Solver

_MOST_KEPT = 16
_kept: dict[Hashable, Fused] = {}


@dataclass(frozen=True)
class Plan:
    """The `solvers` to try in turn, as chosen for a `sample` of the cells."""

    sample: Problem
    solvers: tuple[Solver, ...]

    @classmethod
    def of(cls, sample: Problem, wanted: Any, options: Mapping[str, Any]) -> Plan:
        return cls(sample, solvers_for(wanted, options, sample))

    @cached_property
    def cost(self) -> Cost:
        return total_cost(self.solvers[0], self.sample)

    def fused(self, question: Question, compiled: bool = False) -> Fused | None:
        """The first solver's way to the whole answer in one step, if it has one."""
        suits = _is_of_one_model(question) and question.is_small
        shortcut = self.solvers[0]._shortcut(self.sample, compiled) if suits else None
        return Fused(question, self.solvers[0], shortcut) if shortcut else None


@dataclass(frozen=True)
class Fused:
    question: Question
    solver: Solver
    shortcut: Shortcut

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.question.grid.sizes.values())

    def answer(self, question: Question) -> xr.DataArray | None:
        """For a question that differs in its model alone; None if those numbers need the usual way."""
        if (values := self.shortcut(vars(question.model))) is None:
            return None
        grid = self.question.grid
        data = variable(tuple(grid.sizes), values.reshape(self.shape), {"solver": self.solver.solver})
        result: xr.DataArray = labelled_array(data, grid.coords, question.quantity.quantity)
        return result


def _is_of_one_model(question: Question) -> bool:
    return not (question.by_regime or question.by_end_regime or any(question.model.arrays()))


def _key(question: Question, wanted: Any, options: Mapping[str, Any]) -> Hashable | None:
    """Equal arguments give the very same quantity, which is kept alive here; see `made`."""
    if options or not (isinstance(wanted, str) and wanted == "auto") or not _is_of_one_model(question):
        return None
    return id(question.quantity), type(question.model), id(all_solvers({})[0])


def remembered_answer(question: Question, wanted: Any, options: Mapping[str, Any]) -> xr.DataArray | None:
    fused = _kept.get(_key(question, wanted, options))
    return fused.answer(question) if fused else None


def remember(fused: Fused, wanted: Any, options: Mapping[str, Any]) -> None:
    """Only if no other numbers could bring a better solver."""
    if (key := _key(fused.question, wanted, options)) and fused.solver is all_solvers({})[0]:
        if len(_kept) >= _MOST_KEPT:
            _kept.clear()
        _kept[key] = fused
