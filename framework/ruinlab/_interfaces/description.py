"""The immutable, validated base of models, laws, quantities and solver settings."""

from __future__ import annotations

import typing
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from ruinlab._arrays.grid import Grid
from ruinlab._arrays.layout import Array, Constants, stack
from ruinlab._base import limits
from ruinlab._base.caching import cached_property
from ruinlab._base.errors import InputError, RuinlabWarning, join_path, unknown
from ruinlab._interfaces.fields import PLAIN_DOMAINS, is_labelled
from ruinlab._interfaces.presentation import Presented, as_html, domains, meanings

_swept_values_unchecked: ContextVar[bool] = ContextVar("swept_values_unchecked", default=False)
_bound_values_accepted: ContextVar[bool] = ContextVar("bound_values_accepted", default=False)
_LEAVES = frozenset({float, str, bool, type(None), Constants})
_depth: ContextVar[int] = ContextVar("depth", default=0)


@contextmanager
def swept_values_unchecked() -> Iterator[None]:
    """Let descriptions hold invalid swept values, which a study turns into failed cells."""
    token = _swept_values_unchecked.set(True)
    try:
        yield
    finally:
        _swept_values_unchecked.reset(token)


@contextmanager
def bound_values_accepted() -> Iterator[None]:
    """Let a bound description make others from its own fields, which are plain arrays by then."""
    token = _bound_values_accepted.set(True)
    try:
        yield
    finally:
        _bound_values_accepted.reset(token)


@dataclass(frozen=True)
class Condition:
    """A demand on a field's values. `holds` and `found` have `leading` vector or matrix indices, then the batch.

    >>> import numpy as np
    >>> low = np.array([1.0, 5.0])
    >>> print(rl.Condition("low", low < 3, "must be below high", low).error())
    low: must be below high, got 5
    """

    field: str
    holds: Any
    demand: str
    found: Any = None
    leading: int = 0

    def broken(self) -> Array:
        """The cells of the batch where the demand is not met."""
        holds = np.asarray(self.holds, dtype=bool)
        return np.asarray(~(holds.all(axis=tuple(range(self.leading))) if self.leading else holds))

    def _demand(self) -> None:
        """Raise unless it is met everywhere."""
        if np.count_nonzero(self.holds) < np.size(self.holds):
            raise self.error()

    def error(self) -> InputError:
        shape = np.shape(self.holds)
        first = np.unravel_index(np.argmin(self.holds), shape)
        found = "" if self.found is None else f", got {np.broadcast_to(self.found, shape)[first]:.12g}"
        return InputError(self.field + "".join(f"[{index}]" for index in first[: self.leading]), self.demand + found)


class Description(BaseModel, metaclass=Presented):
    """A set of validated fields. Any number in it may be an array over named axes.

    Solvers see it *bound*: each named array is replaced by a NumPy array that broadcasts against the cells.

    >>> class Excess(rl.Description):
    ...     attachment: rl.NonNegative
    >>> Excess(attachment=250_000).attachment
    250000.0
    """

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True, defer_build=True)

    tag_field: ClassVar[str | None] = None
    # Fields for a small, typical instance, from which the conformance kit and the support tables work.
    example: ClassVar[Mapping[str, Any] | None] = None
    # The powers of money and of time in each field that has a dimension, for the conformance kit.
    units: ClassVar[Mapping[str, tuple[float, float]]] = {}
    # What each field means, for `help`, `ruinlab plugins` and the manual. Those of the base classes are kept.
    meanings: ClassVar[Mapping[str, str]] = {}

    def __init__(self, /, *unnamed: Any, **fields: Any) -> None:
        if unnamed:
            names, example = ", ".join(meanings(type(self))), self._example_call() or "name=value"
            raise InputError(
                "",
                f"{type(self).__name__} takes its fields by name ({names}), as in {example}",
            )
        if self.tag_field and fields.get(self.tag_field) == getattr(self, self.tag_field, ""):
            del fields[self.tag_field]
        inner = _bound_values_accepted.get()
        bound = {name: value for name, value in fields.items() if inner and isinstance(value, np.ndarray)}
        fields |= {name: value.flat[0] for name, value in bound.items()}
        token = _depth.set(_depth.get() + 1)
        try:
            if _depth.get() > limits.NESTING:
                raise InputError("", f"is nested more than {limits.NESTING} deep")
            super().__init__(**fields)
        except ValidationError as error:
            raise _translate(error, type(self)) from None
        finally:
            _depth.reset(token)
        self.__dict__.update(bound)
        self.check_structure()
        if not inner:
            self._check_values()

    @classmethod
    def _example_call(cls) -> str:
        given = cls.example or {}
        if cls.example is None and any(field.is_required() for field in cls.model_fields.values()):
            return ""
        return f"{cls.__name__}({', '.join(f'{name}={value!r}' for name, value in given.items())})"

    def _repr_html_(self) -> str:
        return as_html(self, _show)

    def check_structure(self) -> None:
        """Raise `InputError` for faults that do not depend on values, such as wrong shapes."""

    def conditions(self) -> Iterator[Condition]:
        """Demands that involve several fields or entries. `self` is bound."""
        return iter(())

    def doubts(self) -> Iterator[str]:
        """Warnings about values that are allowed, but probably not meant. `self` is bound."""
        return iter(())

    def all_conditions(self, nested: bool = True) -> Iterator[Condition]:
        """Every demand on this bound description and, if `nested`, on those within it."""
        if nested:
            for path, child in _children("", self):
                for each in child.all_conditions():
                    yield Condition(join_path(path, each.field), each.holds, each.demand, each.found, each.leading)
        for name, domain in domains(type(self)).items():
            value = getattr(self, name)
            if type(value) is float and id(domain) in PLAIN_DOMAINS and domain.contains(value):  # type: ignore[arg-type]
                continue
            if value is not None and not isinstance(value, str):
                values = self.array(value)
                leading = values.ndim - self.batch_ndim
                yield Condition(name, domain.contains(values), f"must be {domain.text}", values, leading)
        yield from self.conditions()

    def _check_values(self) -> None:
        lenient = _swept_values_unchecked.get()
        bound = self
        if swept := [array for _, array in self.arrays()]:
            # Two cells tell a fault of the sweep from a fault of the constants, by the size of the answer.
            grid = Grid.spanning(self.arrays())
            bound = self.map_arrays(
                (lambda array: np.resize(array.values.flat[0], 2)) if lenient and swept else grid.broadcastable
            )
        with np.errstate(all="ignore"):
            for condition in bound.all_conditions(nested=False):
                if lenient and swept:
                    self._check_constants(condition)
                else:
                    condition._demand()
            self._check_behaviour(bound, whole=not (lenient and swept))

    def _check_behaviour(self, bound: Self, whole: bool) -> None:
        """`bound` has all the values if `whole`, and otherwise the first of each sweep, which may be invalid."""
        doubts = list(bound.doubts()) if whole else []
        self.__dict__["_sure"] = whole and not doubts
        for doubt in doubts:
            warnings.warn(doubt, RuinlabWarning, stacklevel=5)

    @property
    def _reusable(self) -> bool:
        """Whether making it again would give and say the same. A plugin may read files or keep state."""
        built_in = type(self).__module__.startswith("ruinlab.")
        return (
            built_in
            and self.__dict__.get("_sure", False)
            and not self.external_data()
            and not any(callable(value) for _, value in self)
        )

    def _check_constants(self, condition: Condition) -> None:
        """Raise if a demand is broken by numbers that no sweep touches."""
        holds = np.asarray(condition.holds)
        if holds.shape[-1:] == (2,) and holds.ndim > condition.leading:
            value = getattr(self, condition.field, None)
            if not isinstance(value, tuple) or condition.leading == 0:
                return
            swept = _swept_entries(value)
            holds = holds[..., 0] | swept.any(axis=tuple(range(condition.leading, swept.ndim)))
            holds = holds[..., None]
            found = None if condition.found is None else np.asarray(condition.found)[..., :1]
            condition = Condition(condition.field, holds, condition.demand, found, condition.leading)
        condition._demand()

    def external_data(self) -> dict[str, str]:
        """A digest of each file read for this description, by name. A cube is not resumed after one changes."""
        return {name: digest for _, child in _children("", self) for name, digest in child.external_data().items()}

    def arrays(self) -> Iterator[tuple[str, Any]]:
        """Each array within, at any depth, with its path."""
        return iter(self._found_arrays)

    @cached_property
    def _found_arrays(self) -> list[tuple[str, Any]]:
        fields = ((name, getattr(self, name)) for name in field_names(type(self)))
        return [found for name, value in fields if type(value) not in _LEAVES for found in _arrays(name, value)]

    def map_arrays(self, change: Callable[[Any], Any]) -> Self:
        """A copy, not validated again, with `change` applied to each array within."""
        if not self._found_arrays:
            return self
        changed = {name: _mapped(getattr(self, name), change) for name in field_names(type(self))}
        changed = {name: value for name, value in changed.items() if value is not getattr(self, name)}
        return self.replace_bound(**changed) if changed else self

    def replace_bound(self, **changes: Any) -> Self:
        """A copy with other fields, not validated again. For solvers, which hold bound descriptions."""
        fields = {name: getattr(self, name) for name in field_names(type(self))}
        return type(self).model_construct(self.model_fields_set | set(changes), **{**fields, **changes})

    @cached_property
    def batch_ndim(self) -> int:
        """The number of batch axes of a bound description."""
        return max((array.ndim for _, array in self.arrays()), default=0)

    def array(self, value: Any) -> Array:
        """A field of this bound description, or its name, as one array: its own indices first, then the batch."""
        if isinstance(value, str):
            if value not in type(self).model_fields:
                raise InputError(value, unknown("field", value, type(self).model_fields))
            value = getattr(self, value)
        return stack(value, self.batch_ndim)

    def to_dict(self) -> dict[str, Any]:
        """The mapping that describes this object, as a file would hold it."""
        return self._tag() | {name: _plain(value) for name, value in self._given().items()}

    def _tag(self) -> dict[str, Any]:
        return {self.tag_field: getattr(self, self.tag_field)} if self.tag_field else {}

    def _given(self) -> dict[str, Any]:
        given = (name for name in field_names(type(self)) if name in self.model_fields_set)
        return {name: getattr(self, name) for name in given if getattr(self, name) is not None}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={_show(value)}' for name, value in self._given().items())})"

    __str__ = __repr__

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            _same(getattr(self, name), getattr(other, name)) for name in field_names(type(self))
        )

    def __iter__(self) -> Generator[tuple[str, Any], None, None]:
        yield from ((name, getattr(self, name)) for name in field_names(type(self)))

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """A validated copy with some fields changed."""
        return type(self)(**{**self._given(), **(update or {})})

    def __hash__(self) -> int:
        return hash(type(self))


@cache
def field_names(cls: type[Description]) -> tuple[str, ...]:
    return tuple(cls.model_fields)


def _translate(error: ValidationError, cls: type[Description]) -> InputError:
    # A misspelt field is also a missing one, and the misspelling is the better clue.
    first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    path = ""
    for part in first["loc"]:
        path = join_path(path, f"[{part}]" if isinstance(part, int) else part)
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return cause.within(path)
    if first["type"] == "extra_forbidden":
        return InputError(path, unknown("field", first["loc"][-1], cls.model_fields))
    if first["type"] == "missing":
        return InputError(path, f"is required by {getattr(cls, cls.tag_field or '__name__', cls.__name__)}")
    message = str(cause) if cause else first["msg"].replace("Input should be", "must be").replace("tuple", "list")
    return InputError(path, f"{message}, got {first['input']!r:.80}")


def _is_open_tuple(value: object) -> typing.TypeGuard[tuple[Any, ...]]:
    return isinstance(value, tuple) and not isinstance(value, Constants)


def _arrays(path: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Description):
        for inner, array in value.arrays():
            yield join_path(path, inner), array
    elif _is_open_tuple(value):
        for position, entry in enumerate(value):
            yield from _arrays(f"{path}[{position}]", entry)
    elif isinstance(value, dict):
        for key, entry in value.items():
            yield from _arrays(f"{path}.{key}", entry)
    elif isinstance(value, np.ndarray) or is_labelled(value):
        yield path, value


def _children(path: str, value: Any) -> Iterator[tuple[str, Description]]:
    if isinstance(value, Description) and path:
        yield path, value
    elif isinstance(value, Description):
        for name in field_names(type(value)):
            if type(inner := getattr(value, name)) not in _LEAVES:
                yield from _children(name, inner)
    elif _is_open_tuple(value):
        for position, entry in enumerate(value):
            yield from _children(f"{path}[{position}]", entry)
    elif isinstance(value, dict):
        for key, entry in value.items():
            yield from _children(f"{path}.{key}", entry)


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, Description):
        return value.map_arrays(change)
    if _is_open_tuple(value):
        entries = tuple(_mapped(entry, change) for entry in value)
        return value if all(new is old for new, old in zip(entries, value, strict=True)) else entries
    if isinstance(value, dict) and any(True for _ in _arrays("", value)):
        return {key: _mapped(entry, change) for key, entry in value.items()}
    return change(value) if isinstance(value, np.ndarray) or is_labelled(value) else value


def _swept_entries(value: Any) -> Array:
    return np.array([_swept_entries(entry) for entry in value] if isinstance(value, tuple) else is_labelled(value))


def _same(left: Any, right: Any) -> bool:
    if left is right:
        return True
    if is_labelled(left) or is_labelled(right):
        return is_labelled(left) and is_labelled(right) and bool(left.equals(right))
    if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
        return np.array_equal(left, right)
    if isinstance(left, tuple) and isinstance(right, tuple) and (_is_open_tuple(left) or _is_open_tuple(right)):
        return len(left) == len(right) and all(map(_same, left, right))
    if isinstance(left, dict) and isinstance(right, dict):
        return left.keys() == right.keys() and all(_same(left[key], right[key]) for key in left)
    return bool(left == right)


def _plain(value: Any) -> Any:
    if isinstance(value, Description):
        return value.to_dict()
    if isinstance(value, Constants):
        return value.array.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    return [_plain(entry) for entry in value] if isinstance(value, tuple) else value


def _show(value: Any) -> str:
    if is_labelled(value):
        return f"<{', '.join(f'{dim}: {size}' for dim, size in value.sizes.items())}>"
    if isinstance(value, np.ndarray):
        return f"<array {value.shape}>"
    if isinstance(value, tuple):
        rest = f", ... {len(value)} in all" if len(value) > 8 else ""
        return f"[{', '.join(map(_show, value[:8]))}{rest}]"
    return f"{value:.12g}" if isinstance(value, float) else repr(value)
