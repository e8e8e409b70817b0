"""Demands that laws and models share."""

from __future__ import annotations

from collections.abc import Iterator, Sized

import numpy as np

from ruinlab import Condition, InputError
from ruinlab.toolkit import Array, with_diagonal

# Thirds typed as 0.333333 are accepted, and made exact; 0.33 is not.
ROUNDING = 5e-6


def check_length(field: str, value: Sized, count: int, what: str) -> None:
    if len(value) != count:
        raise InputError(field, f"has {len(value)} entries, but needs {count}: one for each {what}")


def sums_to_one(field: str, weights: Array) -> Condition:
    total = weights.sum(axis=0)
    return Condition(field, np.abs(total - 1) <= ROUNDING, "must sum to 1", total)


def normalised(weights: Array) -> Array:
    return np.asarray(weights / weights.sum(axis=0))


def rates_off_diagonal(field: str, matrix: Array) -> Iterator[Condition]:
    rates = with_diagonal(matrix, 0.0)
    yield Condition(field, rates >= 0, "is a rate, and must not be negative", rates, leading=2)
