"""What is decided once for a question, and serves again when only the model's numbers change."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from ruinlab._arrays.grid import labelled_array, variable
from ruinlab._asking.delegation import solvers_for
from ruinlab._asking.question import Question
from ruinlab._asking.selection import all_solvers
from ruinlab._base.caching import cached_property
from ruinlab._interfaces.solver import Shortcut, Solver

_MOST_KEPT = 16
_kept: dict[Hashable, Plan] = {}


@dataclass(frozen=True)
class Plan:
    """The `solvers` to try in turn, and the first one's `shortcut`, if it has one."""

    question: Question
    solvers: tuple[Solver, ...]
    shortcut: Shortcut | None

    @classmethod
    def of(cls, question: Question, wanted: Any, options: Mapping[str, Any], compiled: bool = False) -> Plan:
        sample = question.sample()
        solvers, has_shortcut = solvers_for(wanted, options, sample), _is_of_one_model(question) and question.is_small
        return cls(question, solvers, solvers[0]._shortcut(sample, compiled) if has_shortcut else None)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.question.grid.sizes.values())

    def at_once(self, question: Question) -> xr.DataArray | None:
        """The answer by the shortcut, for a question that differs from the plan's in its model alone."""
        if self.shortcut is None or (values := self.shortcut(vars(question.model))) is None:
            return None
        grid = self.question.grid
        data = variable(tuple(grid.sizes), values.reshape(self.shape), {"solver": self.solvers[0].solver})
        result: xr.DataArray = labelled_array(data, grid.coords, question.quantity.quantity)
        return result


def _is_of_one_model(question: Question) -> bool:
    return not (question.by_regime or question.by_end_regime or any(question.model.arrays()))


def _key(question: Question, wanted: Any, options: Mapping[str, Any]) -> Hashable | None:
    """Equal arguments give the very same quantity, which the plan keeps alive; see `made`."""
    if options or not (isinstance(wanted, str) and wanted == "auto") or not _is_of_one_model(question):
        return None
    return id(question.quantity), type(question.model), id(all_solvers({})[0])


def remembered_answer(question: Question, wanted: Any, options: Mapping[str, Any]) -> xr.DataArray | None:
    plan = _kept.get(_key(question, wanted, options))
    return plan.at_once(question) if plan else None


def remembered(question: Question, wanted: Any, options: Mapping[str, Any]) -> Plan:
    """A new plan. It is kept if it has a shortcut, and no other numbers could bring a better solver."""
    plan = Plan.of(question, wanted, options)
    if plan.shortcut and (key := _key(question, wanted, options)) and plan.solvers[0] is all_solvers({})[0]:
        if len(_kept) >= _MOST_KEPT:
            _kept.clear()
        _kept[key] = plan
    return plan
