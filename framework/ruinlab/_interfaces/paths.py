"""Reading and replacing a field of a description by its path, such as "claims.0.size.limit" or "lines.*.rate".

A field that a description lacks is looked up in its `base`, so a path need not spell out the wrappers.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import Any

from ruinlab._base.errors import InputError, join_path, unknown
from ruinlab._interfaces.alternatives import Alternatives
from ruinlab._interfaces.description import Description, field_names
from ruinlab._interfaces.priced import Priced

# The keys that lead from a description to one of its parts.
Place = tuple[str | int, ...]


def steps_of(path: str) -> list[str]:
    """The names and positions that a path is made of.

    >>> steps_of("layers[0].width")
    ['layers', '0', 'width']
    """
    return [step for step in re.split(r"[.\[\]]+", path) if step] or [path]


def fields_of(description: Any) -> list[str]:
    """The fields that a path may begin with."""
    if isinstance(description, Alternatives):
        return fields_of(description.models[0])
    if not isinstance(description, Description):
        return []
    own = field_names(type(description))
    return list(dict.fromkeys([*own, *(fields_of(vars(description)["base"]) if "base" in own else ())]))


def _part(value: Any, key: Any) -> Any:
    return getattr(value, key) if isinstance(value, Description) else value[key]


def _keys(value: Any, step: str) -> list[Place]:
    """The places that one step stands for. `*` is every entry of a list or a table."""
    if isinstance(value, Alternatives):
        return [("models", at, *rest) for at, each in enumerate(value.models) for rest in _keys(each, step)]
    if isinstance(value, Priced):
        return [(side, *rest) for side in ("base", "like") for rest in _keys(getattr(value, side), step)]
    if isinstance(value, Description):
        if step not in fields_of(value):
            raise InputError("", unknown("field", step, fields_of(value)))
        own = step in field_names(type(value))
        return [(step,)] if own else [("base", *rest) for rest in _keys(vars(value)["base"], step)]
    if isinstance(value, dict):
        if step != "*" and step not in value:
            raise InputError("", unknown("name", step, value))
        return [(key,) for key in value if step in ("*", key)]
    if not isinstance(value, tuple):
        raise InputError("", f"has no part {step!r}: it is {'not given' if value is None else 'one number'}")
    if step != "*" and not (step.isdecimal() and int(step) < len(value)):
        raise InputError("", f"{step!r} is no position in this list; give 0 to {len(value) - 1}, or * for all")
    return [(at,) for at in range(len(value)) if step in ("*", str(at))]


def value_at(value: Any, place: Place) -> Any:
    """What a description holds at one of its `places`.

    >>> from ruinlab.plugins.models import CramerLundberg
    >>> model = CramerLundberg(premium=900, rate=4, size={"law": "exponential", "mean": 200})
    >>> value_at(model, ("size", "mean"))
    200.0
    """
    for key in place:
        value = _part(value, key)
    return value


def places(value: Any, steps: list[str], place: Place = ()) -> Iterator[Place]:
    """Each place that a path stands for. An error says how far the path led, with the wrappers spelt out.

    >>> from ruinlab.plugins.models import CramerLundberg
    >>> model = CramerLundberg(premium=900, rate=4, size={"law": "exponential", "mean": 200})
    >>> list(places(model, ["size", "mean"]))
    [('size', 'mean')]
    """
    if not steps:
        yield place
        return
    try:
        found = _keys(value, steps[0])
    except InputError as error:
        raise InputError("", error.problem + f" (in {spelt(place)})" * bool(place)) from None
    for keys in found:
        yield from places(value_at(value, keys), steps[1:], place + keys)


def spelt(place: Place) -> str:
    path = ""
    for key in place:
        path = join_path(path, f"[{key}]" if isinstance(key, int) else key)
    return path


def values_at(value: Any, steps: list[str]) -> list[Any]:
    return [value_at(value, place) for place in places(value, steps)]


def changed_at(value: Any, found: list[Place], change: Callable[[Any], Any], checked: bool = False) -> Any:
    """A copy with `change` applied at these places. It is validated again if `checked`, or else taken to be bound."""
    if () in found:
        return change(value)
    changes: dict[Any, Any] = {}
    for key in dict.fromkeys(place[0] for place in found):
        try:
            changes[key] = changed_at(
                _part(value, key), [each[1:] for each in found if each[0] == key], change, checked
            )
        except InputError as error:
            raise error.within(spelt((key,))) from None
    if isinstance(value, Description):
        return value.model_copy(update=changes) if checked else value.replace_bound(**changes)
    return value | changes if isinstance(value, dict) else tuple(changes.get(at, each) for at, each in enumerate(value))


def with_value(value: Any, steps: list[str], new: Any, checked: bool = False) -> Any:
    """A copy of a description with `new` at each place that the steps of a path lead to.

    >>> from ruinlab.plugins.models import CramerLundberg
    >>> model = CramerLundberg(premium=900, rate=4, size={"law": "exponential", "mean": 200})
    >>> with_value(model, steps_of("size.mean"), 150.0).size.mean
    150.0
    """
    return changed_at(value, list(places(value, steps)), lambda _: new, checked)
