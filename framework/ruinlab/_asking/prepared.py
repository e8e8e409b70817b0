"""`prepare`: a question as a function of plain numbers, for a loop."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ruinlab._arrays.grid import axis
from ruinlab._arrays.layout import Array
from ruinlab._asking.evaluation import ModelSource, check_size, pose, warn_of_notes
from ruinlab._asking.plan import Plan
from ruinlab._asking.question import Question
from ruinlab._asking.varied import check_path, in_model
from ruinlab._base.errors import InputError, UnsupportedError
from ruinlab._discovery.registry import lookup
from ruinlab._interfaces.fields import is_sequence
from ruinlab._interfaces.paths import fields_of, steps_of, with_value
from ruinlab._interfaces.quantity import Quantity, example_arguments
from ruinlab._interfaces.solver import Solver
from ruinlab._reading.loading import load_model
from ruinlab._reading.parameters import inside

_NUMBERS = frozenset({float, int, np.float64})
# The dimension of the values that a call is given. No field's name has a space.
_GIVEN = "given values"


class Prepared:
    """Call it with a number or an array for each of `vary`. `dims` names the axes that follow those of the values."""

    def __init__(self, question: Question, vary: tuple[str, ...], wanted: Any, options: Mapping[str, Any]) -> None:
        self.vary, self.dims = vary, tuple(question.grid.sizes)
        self._question, self._wanted, self._options = question, wanted, options
        self._plan, self._shape = Plan.of(question.sample(), wanted, options), tuple(question.grid.sizes.values())
        self._shortcut = fused.shortcut if (fused := self._plan.fused(question, compiled=True)) else None
        self._in_model = [in_model(question, path) for path in vary]
        self._fields = dict(question.model)
        self._is_flat = set(vary) <= self._fields.keys()
        if self._shortcut:
            self._shortcut(self._fields)  # so that the first call does not wait for the compiler

    def __reduce__(self) -> tuple[Any, ...]:
        return Prepared, (replace(self._question), self.vary, self._wanted, self._options)

    def __repr__(self) -> str:
        question, solver = self._question, self._plan.solvers[0].solver
        return f"<{question.quantity.quantity} of a {question.model.kind} in ({', '.join(self.vary)}), by {solver}>"

    def __call__(self, *values: Any) -> Array:
        if len(values) != len(self.vary):
            raise InputError("", f"takes a value for each of ({', '.join(self.vary)}), and got {len(values)}")
        if not _NUMBERS.issuperset(map(type, values)):
            return self._at_arrays(values)
        shortcut, found = self._shortcut, None
        if shortcut and self._is_flat:
            found = shortcut(self._fields | dict(zip(self.vary, values, strict=True)))
        if found is None:
            question = self._changed(values)
            found = shortcut(vars(question.model)) if shortcut and all(self._in_model) else None
        return self._answer(question) if found is None else found.reshape(self._shape)

    def _at_arrays(self, values: Sequence[Any]) -> Array:
        arrays = [_numbers(path, each) for path, each in zip(self.vary, values, strict=True)]
        try:
            arrays = list(np.broadcast_arrays(*arrays))
        except ValueError:
            shapes = " and ".join(str(each.shape) for each in arrays)
            raise InputError("", f"the values have the shapes {shapes}, which do not broadcast") from None
        shape = arrays[0].shape
        if not shape:
            return self(*map(float, arrays))
        if not arrays[0].size:
            return np.empty(shape + self._shape)
        question = self._changed([axis(_GIVEN, each.ravel()).drop_vars(_GIVEN) for each in arrays])
        check_size(question)
        order = [list(question.grid.sizes).index(dim) for dim in (_GIVEN, *self.dims)]
        return self._answer(question).transpose(order).reshape(shape + self._shape)

    def _changed(self, values: Sequence[Any]) -> Question:
        """Checked as any model is, once all the values are in place: they may be valid only together."""
        parts = {True: self._question.model, False: self._question.quantity}
        given = list(zip(self.vary, values, self._in_model, strict=True))
        for is_checked, some in ((False, given if len(given) > 1 else []), (True, given)):
            for path, value, owner in some:
                value = float(value) if type(value) in _NUMBERS else value
                parts[owner] = with_value(parts[owner], steps_of(path), value, is_checked)
        return replace(self._question, model=parts[True], quantity=parts[False])  # type: ignore[arg-type]

    def _answer(self, question: Question) -> Array:
        try:
            answer = question.answer(self._plan.solvers, strict=True)
        except UnsupportedError:
            # These numbers take the model beyond its solver, as a gamma law leaves a whole shape.
            answer = question.answer(Plan.of(question.sample(), self._wanted, self._options).solvers, strict=True)
        warn_of_notes(answer.notes)
        return answer.values


def _numbers(path: str, value: Any) -> Array:
    try:
        if (array := np.asarray(value)).dtype.kind in "fiu":
            return array.astype(float)
    except ValueError:
        pass
    raise InputError(path, f"must be a number or an array of numbers, got {value!r:.60}")


def prepare(
    model: ModelSource,
    quantity: str | Quantity,
    *,
    vary: str | Sequence[str],
    solver: str | Solver = "auto",
    by_regime: bool = False,
    by_end_regime: bool = False,
    **arguments: Any,
) -> Prepared:
    """A question as a function of some of its numbers, for an optimiser, a sampler or a loop of your own.

    `vary` lists the paths of fields, such as "size.mean", or arguments, such as "u". The function takes their values in
    that order, and returns a plain array. Arrays of values broadcast, and their axes come first in the result. The
    other keywords are those of `evaluate`. The solver is chosen once, and each value is checked as usual.

    >>> model = {"kind": "cramer_lundberg", "loading": 0.1, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    >>> curve = prepare(model, "ruin_probability", vary=["loading"], u=[0, 5])
    >>> curve(0.25).round(6)
    array([0.8     , 0.294304])
    """
    built = load_model(model)
    paths: tuple[Any, ...] = tuple(vary if is_sequence(vary) else [vary])
    if not paths or isinstance(vary, Mapping) or len(set(map(str, paths))) < len(paths):
        raise InputError("vary", 'must list at least one field, and each once, as in ["loading"]')
    if isinstance(quantity, str):
        cls = lookup("quantity", quantity)
        own, usual = cls.model_fields.keys() - set(fields_of(built)), example_arguments(cls) | {"confidence": 0.9}
        arguments = {path: usual[path] for path in map(str, paths) if path in own and path in usual} | arguments
    question, options = pose(built, quantity, arguments, by_regime, by_end_regime)
    check_size(question)
    with inside("vary"):
        for path in paths:
            if not all(each is None or isinstance(each, float) for each in check_path(question, path, 1.0)):
                raise InputError(path, "is already an array; give it one number, and pass the array to the function")
    return Prepared(question, paths, solver, options)
