"""The fields that a caller varies, each named by its path."""

from __future__ import annotations

from typing import Any

import numpy as np

from ruinlab._arrays.grid import axis
from ruinlab._asking.question import Question
from ruinlab._base.errors import InputError
from ruinlab._interfaces.description import swept_values_unchecked
from ruinlab._interfaces.fields import is_labelled
from ruinlab._interfaces.paths import fields_of, steps_of, values_at, with_value
from ruinlab._reading.parameters import inside


def in_model(problem: Any, path: str) -> bool:
    """A path names a field of the model, or else an argument of the quantity."""
    first = steps_of(path)[0]
    return first in fields_of(problem.model) or first not in type(problem.quantity).model_fields


def check_path(question: Question, path: Any, trial: float) -> list[Any]:
    """The field's present values. It must be a number that can be swept."""
    if not isinstance(path, str):
        raise InputError("", f'a field is named by its path, such as "size.limit"; got {path!r:.60}')
    owner = question.model if in_model(question, path) else question.quantity
    with inside(path):
        present = values_at(owner, steps_of(path))
        if not all(each is None or isinstance(each, float) or is_labelled(each) for each in present):
            raise InputError(
                "",
                "is not one number; name a number within it" + f', such as "{path}.0"' * isinstance(present[0], tuple),
            )
        with swept_values_unchecked():
            with_value(owner, steps_of(path), axis("trial", np.array([trial, trial])), checked=True)
    return present
