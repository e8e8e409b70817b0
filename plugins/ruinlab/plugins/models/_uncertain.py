"""A model whose parameters are not known: they are drawn once, at time 0."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from ruinlab import Condition, Description, InputError, Law, NonNegative, SizeLaw
from ruinlab.plugins.laws._retained import Retained
from ruinlab.plugins.laws._scaled import scaled
from ruinlab.plugins.models._wrapper import CLASSICAL, Wrapper
from ruinlab.toolkit import Array, Draw, Mixture, Place, Scenarios, cached_property, places, steps_of, value_at

# The fields of a model must be valid for scores up to this, beyond which lies a chance of 2e-10.
_EXTREME = 6.25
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
        if masses.sum() < 1 - 1e-12:
            masses, sizes = np.append(masses, 1 - self.law.survival(np.zeros(()))), np.append(sizes, 0.0)
        order = np.argsort(sizes)
        return (sizes[order], masses[order] / masses.sum()) if abs(masses.sum() - 1) < 1e-12 else None

    def chances(self) -> Array | None:
        return None if self._atoms is None else self._atoms[1]

    def drawn(self, score: Array) -> Sequence[Any]:
        from scipy.special import gammainccinv, gammaincinv, ndtr

        if self._atoms is not None:
            value = self._atoms[0][_outcome(self._atoms[1], score)]
        elif self.law is not None:
            value = self.law.inverse_survival(np.clip(ndtr(-score), 1e-270, 1 - 1e-16))
        else:
            shape, beyond = 1 / np.maximum(self.gamma_variance(), 1e-300), ndtr(-np.abs(score))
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


def _is_number(value: Any) -> bool:
    return isinstance(value, float) or hasattr(value, "ndim")


def _can_be_scaled(value: Any) -> bool:
    if isinstance(value, tuple):
        return bool(value) and all(each is None or _can_be_scaled(each) for each in value)
    return _is_number(value) or isinstance(value, SizeLaw)


def check_overwritten(mixture: Mixture) -> None:
    """A field that is drawn must not be set again, by other cases or by a plan."""
    set_by = {each.place: each.draw for each in mixture.targets if mixture.draws[each.draw].lasting}
    for draw, _, place in mixture.targets:
        if mixture.draws[draw].lasting and set_by[place] != draw:
            raise InputError("cases", f"two tables of cases both set {place[-1]}; keep one")
    for path in (vars(mixture.model).get("per_period") if mixture.model.draws_afresh else None) or ():
        for place in places(mixture.model.base, steps_of(path), ("base",)):  # type: ignore[attr-defined]
            if any(
                place[: len(each.place)] == each.place[: len(place)]
                for each in mixture.targets
                if not isinstance(value_at(mixture.model, each.place), SizeLaw)
            ):
                problem = "would replace a value that is drawn once for all periods"
                raise InputError(f"per_period.{path}", f"{problem}; use a factor inside the plan, or one of per_period")


class Uncertain(Wrapper):
    """The `base` model with parameters that are drawn at time 0: by independent `factors`, or as one of the `cases`.

    The premium and the prices of treaties stay those of `base`, since nobody knows the draw when they are set.
    """

    kind = "uncertain"
    example = {"base": CLASSICAL, "factors": [{"of": ["rate"], "cv": 0.1}]}
    meanings = {
        "factors": "A list of {of, cv} or {of, law}; each is one draw, which multiplies the fields that it names",
        "cases": "In their place, a table {path} or {columns} whose columns are paths; one row is drawn",
    }
    factors: tuple[Factor, ...] | None = None
    cases: Cases | None = None

    def uncertain_draws(self) -> Sequence[Draw]:
        return (self.cases,) if self.cases is not None else self.factors or ()

    def process(self) -> Any:
        return self.base.process()

    def _targets(self) -> Iterator[tuple[str, Draw, Place]]:
        """Each field that is drawn, with the path of the entry that names it."""
        for at, draw in enumerate(self.uncertain_draws()):
            for column, path in enumerate(draw.paths()):
                entry = f"cases.{path}" if draw is self.cases else f"factors[{at}].of[{column}]"
                try:
                    yield from ((entry, draw, place) for place in places(self.base, steps_of(path)))
                except InputError as error:
                    raise InputError(entry, f"{path!r} names nothing: {error.problem}") from None

    def check_structure(self) -> None:
        if (self.factors is None) == (self.cases is None):
            raise InputError("factors", "give exactly one of factors and cases; for both, put one uncertain in another")
        for entry, draw, place in self._targets():
            value, path = value_at(self.base, place), ".".join(map(str, place))
            parts = [value_at(self.base, place[:depth]) for depth in range(len(place))]
            if value is None:
                raise InputError(entry, f"{path} is not given in the base model, so it cannot be drawn")
            if not (_is_number if draw is self.cases else _can_be_scaled)(value):
                raise InputError(entry, f"{path} must be a number" + ", a list or a law" * (draw is not self.cases))
            if any(isinstance(each, Draw) for each in parts):
                raise InputError(entry, f"{path} belongs to another draw, and cannot be drawn itself")
            if any(isinstance(each, SizeLaw) and getattr(each, "law", "") == "empirical" for each in parts):
                raise InputError(entry, f"{path} is data of an empirical law; name the law itself to scale it")

    def conditions(self) -> Iterator[Condition]:
        """A drawn field must be valid at every draw. A rate or a whole law is so whatever it is multiplied by."""
        doubtful = {
            id(draw): entry
            for entry, draw, place in self._targets()
            if draw is self.cases or not (place[-1] == "rate" or isinstance(value_at(self.base, place), SizeLaw))
        }
        mixture = Mixture.of(self) if doubtful or self.base.kind != "cramer_lundberg" else Mixture(self, {}, ())
        check_overwritten(mixture)
        for number, draw in mixture.draws.items():
            if id(draw) in doubtful:
                rule = draw.outcomes()
                scores = np.array([-_EXTREME, 0.3, _EXTREME]) if rule is None else rule[0]
                for each in mixture.conditions_at(number, scores, self.batch_ndim):
                    field, demand = doubtful[id(draw)].split(".")[0], f"can make {each.field} invalid: it {each.demand}"
                    yield Condition(field, ~each.broken(), demand)

    def doubts(self) -> Iterator[str]:
        for entry, _, place in self._targets():
            law: Description = value_at(self.base, place)
            if isinstance(law, Retained) and (
                law.limit is not None or law.layers or np.any(law.deductible) or np.any(law.franchise)
            ):
                yield (
                    f"{entry}: this scales what is kept of a claim, so the limit, layers and deductible move too. "
                    f'To scale the claims under a fixed treaty, name "{place[-1]}.base"'
                )
