"""Reading and replacing a field of a description by its path, such as "claims.0.size.limit"."""

from __future__ import annotations

import re
from typing import Any

from ruinlab._base.errors import InputError, unknown
from ruinlab._interfaces.description import Description


def steps_of(path: str) -> list[str]:
    return [step for step in re.split(r"[.\[\]]+", path) if step] or [path]


def _entries(value: Any, step: str) -> list[Any]:
    """The names or positions that a step stands for. `*` is every entry of a list."""
    if isinstance(value, Description | dict):
        names = list(value if isinstance(value, dict) else type(value).model_fields)
        if step not in names:
            raise InputError("", unknown("field", step, names))
        return [step]
    if not isinstance(value, tuple):
        raise InputError("", f"has no part {step!r}: it is {'not given' if value is None else 'one number'}")
    if step != "*" and not (step.isdecimal() and int(step) < len(value)):
        raise InputError("", f"{step!r} is no position in this list; give 0 to {len(value) - 1}, or * for all")
    return list(range(len(value))) if step == "*" else [int(step)]


def _part(value: Any, key: Any) -> Any:
    return getattr(value, key) if isinstance(value, Description) else value[key]


def values_at(value: Any, steps: list[str]) -> list[Any]:
    if not steps:
        return [value]
    return [found for key in _entries(value, steps[0]) for found in values_at(_part(value, key), steps[1:])]


def with_value(value: Any, steps: list[str], new: Any, checked: bool = False) -> Any:
    """A copy with `new` at the path. It is validated again if `checked`, and is otherwise taken to be bound."""
    if not steps:
        return new
    changes = {key: with_value(_part(value, key), steps[1:], new, checked) for key in _entries(value, steps[0])}
    if isinstance(value, Description):
        return value.model_copy(update=changes) if checked else value.replace_bound(**changes)
    return value | changes if isinstance(value, dict) else tuple(changes.get(at, each) for at, each in enumerate(value))
