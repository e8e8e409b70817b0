"""What an uncertain model draws: a factor, or one of several cases."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from ruinlab import Condition, InputError, Law, NonNegative, SizeLaw
from ruinlab.plugins.laws._scaled import scaled
from ruinlab.toolkit import EPSILON, SAME, TINY, Array, Draw, Scenarios, cached_property

# A factor of 0 would leave no law, and no waiting time.
_LEAST = 1e-30
_LABELS = ("scenario", "name", "label", "case")


class Factor(Draw):
    """One draw that multiplies every field at the paths `of`. Its law is `law`, or gamma with mean 1 and this `cv`."""

    meanings = {
        "of": 'The paths that it multiplies, such as "rate", "size" or "lines.*.rate"',
        "cv": "Its standard deviation, for a gamma law with mean 1",
        "law": "Its law, in place of cv",
    }
    of: Annotated[
        tuple[str, ...], Field(min_length=1), BeforeValidator(lambda each: [each] if isinstance(each, str) else each)
    ]
    cv: NonNegative | None = None
    law: Law | None = None

    def check_structure(self) -> None:
        if (self.cv is None) == (self.law is None):
            raise InputError("cv", "give exactly one of cv and law")

    def conditions(self) -> Iterator[Condition]:
        if self.law is not None:
            yield Condition("law", self.law.inverse_survival(np.asarray(1 - 1e-15)) >= 0, "must never be negative")

    def paths(self) -> Sequence[str]:
        return self.of

    def gamma_variance(self) -> Any:
        return None if self.cv is None else self.cv**2

    @cached_property
    def _atoms(self) -> tuple[Array, Array] | None:
        if self.law is None or self.law.batch_ndim:
            return None
        sizes, masses = self.law.atoms()
        if masses.sum() < 1 - SAME:
            masses, sizes = np.append(masses, 1 - self.law.survival(np.zeros(()))), np.append(sizes, 0.0)
        order = np.argsort(sizes)
        return (sizes[order], masses[order] / masses.sum()) if abs(masses.sum() - 1) < SAME else None

    def chances(self) -> Array | None:
        return None if self._atoms is None else self._atoms[1]

    def drawn(self, score: Array) -> Sequence[Any]:
        from scipy.special import gammainccinv, gammaincinv, ndtr

        if self._atoms is not None:
            value = self._atoms[0][_outcome(self._atoms[1], score)]
        elif self.law is not None:
            value = self.law.inverse_survival(np.clip(ndtr(-score), 1e-270, 1 - EPSILON / 2))
        else:
            shape, beyond = 1 / np.maximum(self.gamma_variance(), TINY), ndtr(-np.abs(score))
            value = np.where(score > 0, gammainccinv(shape, beyond), gammaincinv(shape, beyond)) / shape
            value = np.where(self.gamma_variance() > 1e-14, value, 1 + self.cv * score)
        return [np.maximum(value, _LEAST)] * len(self.of)

    def applied(self, field: Any, value: Any) -> Any:
        if isinstance(field, SizeLaw):
            return scaled(field, value)
        if isinstance(field, tuple):
            return tuple(self.applied(each, value) for each in field)
        return None if field is None else field * value


def _outcome(chances: Array, score: Array) -> Array:
    """The position of the outcome that a score stands for."""
    from scipy.special import ndtr

    lower = np.searchsorted(np.cumsum(chances)[:-1], ndtr(score), side="right")
    upper = len(chances) - 1 - np.searchsorted(np.cumsum(chances[::-1])[:-1], ndtr(-score), side="right")
    return np.asarray(np.where(score < 0, lower, upper))


class Cases(Draw, Scenarios):
    """A table whose columns are paths, with an optional `weight`. One row is drawn, and replaces those fields."""

    lasting = True
    meanings = {
        "path": "A table to read, relative to the file that names it",
        "columns": "In its place, a list of values for each path",
        "decimal": "The decimal mark of the table",
        "encoding": "The text encoding of the table",
        "sheet": "The sheet of a workbook",
    }

    def check_structure(self) -> None:
        columns, weights = self._table  # the file is read now, while its folder is known
        if not columns or not len(weights):
            raise InputError("", 'needs a row, and a column named by a path such as "rate" or "size.mean"')
        if not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
            raise InputError("weight", "must be finite and not negative, and not all 0")

    @cached_property
    def _table(self) -> tuple[dict[str, Array], Array]:
        table = self.read(())
        columns = {name.strip(): table.numbers(name) for name in table.columns if name.lower() not in _LABELS}
        weight = next((name for name in columns if name.lower() == "weight"), "")
        return columns, columns.pop(weight, np.ones(len(table.rows)))

    def external_data(self) -> dict[str, str]:
        numbers = np.array([*self._table[0].values(), self._table[1]]).tobytes() + repr(self.paths()).encode()
        return {} if self.path is None else {self.path: hashlib.sha256(numbers).hexdigest()}

    def paths(self) -> Sequence[str]:
        return list(self._table[0])

    def chances(self) -> Array:
        return np.asarray(self._table[1] / self._table[1].sum())

    def drawn(self, score: Array) -> Sequence[Any]:
        row = _outcome(self.chances(), score)
        return [values[row] for values in self._table[0].values()]

    def applied(self, field: Any, value: Any) -> Any:
        return value
