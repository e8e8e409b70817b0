"""A model whose parameters are not known: they are drawn once, at time 0."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ruinlab import Condition, Description, InputError, SizeLaw
from ruinlab.plugins.laws._retained import Retained
from ruinlab.plugins.models._draws import Cases, Factor
from ruinlab.plugins.models._wrapper import CLASSICAL, Wrapper
from ruinlab.toolkit import Draw, Mixture, Place, places, steps_of, value_at

# The fields of a model must be valid for scores up to this, beyond which lies a chance of 2e-10.
_EXTREME = 6.25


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
    plan: Any = mixture.model
    numbers = [each.place for each in mixture.targets if not isinstance(value_at(plan, each.place), SizeLaw)]
    for path in (vars(plan).get("per_period") or ()) if plan.draws_afresh and numbers else ():
        listed = places(plan.base, steps_of(path), ("base",))
        if any(place[: len(drawn)] == drawn for place in listed for drawn in numbers):
            problem = "would replace a value that is drawn once for all periods; put a factor inside the plan"
            raise InputError(f"per_period.{path}", problem)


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
