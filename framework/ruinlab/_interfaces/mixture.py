"""A model with uncertain parameters in one form: a model without any, and the draws that change its fields.

The wrappers that hold the draws may stand anywhere: round a line, round a portfolio, or inside a barrier. Here they are
taken out, and each model whose premium would follow its claims is tied to an undrawn copy, which sets its prices.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ruinlab._arrays.layout import Array, lift
from ruinlab._base.errors import InputError
from ruinlab._interfaces.alternatives import Alternatives
from ruinlab._interfaces.description import Condition, field_names
from ruinlab._interfaces.draw import Draw
from ruinlab._interfaces.model import RiskModel
from ruinlab._interfaces.paths import Place, changed_at, places, spelt, steps_of, value_at
from ruinlab._interfaces.priced import Priced

_PRICES = frozenset({"premium", "loading", "reinsurer_loading", "expense_ratio"})


class Target(NamedTuple):
    """The field at `place` takes the value number `column` of the draw number `draw`."""

    draw: int
    column: int
    place: Place

    def under(self, *prefix: str | int) -> Target:
        return self._replace(place=(*prefix, *self.place))


def within(targets: Sequence[Target], prefix: Place) -> list[Target]:
    """The targets inside the part at `prefix`, as seen from there."""
    depth = len(prefix)
    return [each._replace(place=each.place[depth:]) for each in targets if each.place[:depth] == prefix]


def inner_models(model: RiskModel) -> Iterator[tuple[Place, RiskModel]]:
    """The models that this one holds, alone or in a list or a table. One that only sets prices is left out.

    >>> from ruinlab.plugins.models import CramerLundberg
    >>> model = CramerLundberg(premium=900, rate=4, size={"law": "exponential", "mean": 200})
    >>> capped = rl.load_model({"kind": "dividend_barrier", "base": model, "level": 1000})
    >>> [(place, each.kind) for place, each in inner_models(capped)]
    [(('base',), 'cramer_lundberg')]
    """
    for name in ("base",) if isinstance(model, Priced) else field_names(type(model)):
        value = vars(model)[name]
        if isinstance(value, dict | tuple):
            entries = value.items() if isinstance(value, dict) else enumerate(value)
            yield from (((name, key), each) for key, each in entries if RiskModel in type(each).__mro__)
        elif RiskModel in type(value).__mro__:
            yield (name,), value


def _always(value: Any) -> Callable[[Any], Any]:
    return lambda _: value


def _replaced(model: RiskModel, parts: Mapping[Place, RiskModel]) -> RiskModel:
    fields: dict[Any, Any] = {}
    for (name, *rest), part in parts.items():
        fields[name] = changed_at(fields.get(name, getattr(model, str(name))), [tuple(rest)], _always(part))
    return model.replace_bound(**fields) if fields else model


def map_inner(model: RiskModel, change: Callable[[RiskModel], RiskModel]) -> RiskModel:
    """A copy with `change` applied to each of the `inner_models`, and to one that sets its prices.

    >>> from ruinlab.plugins.models import CramerLundberg
    >>> model = CramerLundberg(premium=900, rate=4, size={"law": "exponential", "mean": 200})
    >>> capped = rl.load_model({"kind": "dividend_barrier", "base": model, "level": 1000})
    >>> map_inner(capped, lambda base: base.replace_bound(rate=5.0)).base.rate
    5.0
    """
    parts = [*inner_models(model), *([(("like",), model.like)] if isinstance(model, Priced) else [])]
    return _replaced(model, {place: new for place, old in parts if (new := change(old)) is not old})


def settled(model: RiskModel) -> RiskModel:
    """The model with its prices written into its own fields where they can be, as solvers know it.

    >>> from ruinlab.plugins.models import CramerLundberg
    >>> model = CramerLundberg(premium=900, rate=4, size={"law": "exponential", "mean": 200})
    >>> settled(Priced(base=model.replace_bound(rate=5.0), like=model)).process().premium.item()
    900.0
    """
    if model.draws_afresh:
        return model
    model = _replaced(model, {place: new for place, old in inner_models(model) if (new := settled(old)) is not old})
    return (model.base.priced_as(model.like) or model) if isinstance(model, Priced) else model


def has_draws(model: RiskModel) -> bool:
    return bool(model.uncertain_draws()) or any(has_draws(each) for _, each in inner_models(model))


@dataclass(frozen=True)
class Mixture:
    """The `draws`, by number, and their `targets` in the bound `model`. `values` has those drawn so far.

    `given` draws more of them, and `certain` is then the model that a solver is shown.

    >>> from ruinlab.plugins.models import CramerLundberg
    >>> model = CramerLundberg(premium=900, rate=4, size={"law": "exponential", "mean": 200})
    >>> uncertain = {"kind": "uncertain", "base": model, "factors": [{"of": ["rate"], "cv": 0.1}]}
    >>> len(Mixture.of(rl.load_model(uncertain)).draws), len(Mixture.of(model).draws)
    (1, 0)
    """

    model: RiskModel
    draws: Mapping[int, Draw]
    targets: Sequence[Target]
    values: Mapping[int, Sequence[Any]] = field(default_factory=dict)

    @classmethod
    def of(cls, model: RiskModel) -> Mixture:
        """A model remembers its own."""
        if "_mixture" not in vars(model):
            draws: list[Draw] = []
            is_plain = isinstance(model, Alternatives) or not has_draws(model)
            certain, targets = (model, []) if is_plain else _taken_out(model, [], draws, afresh=False)
            vars(model)["_mixture"] = cls(certain, dict(enumerate(draws)), targets) if draws else None
        return vars(model)["_mixture"] or cls(model, {}, ())

    def map_arrays(self, change: Callable[[Array], Array]) -> Mixture:
        draws = {number: draw.map_arrays(change) for number, draw in self.draws.items()}
        values = {number: [change(each) for each in drawn] for number, drawn in self.values.items()}
        return Mixture(self.model.map_arrays(change), draws, self.targets, values)

    @property
    def draws_prices(self) -> bool:
        """Whether a premium, a loading or an expense is drawn."""
        return any(_PRICES.intersection(each.place) for each in self.targets)

    def part(self, place: Place) -> Mixture:
        """The model at `place`, with the draws that touch it."""
        targets = within(self.targets, place)
        draws = {each.draw: self.draws[each.draw] for each in targets}
        values = {number: drawn for number, drawn in self.values.items() if number in draws}
        return Mixture(value_at(self.model, place), draws, targets, values)

    def given(self, scores: Mapping[int, Array]) -> Mixture:
        """With these draws at their normal scores, which broadcast against the model's arrays."""
        return self.at({number: self.draws[number].drawn(score) for number, score in scores.items()})

    def at(self, values: Mapping[int, Sequence[Any]]) -> Mixture:
        """With those of these draws that touch the model at these values."""
        return replace(self, values={**self.values, **{each: values[each] for each in values if each in self.draws}})

    def certain(self) -> RiskModel:
        """The model at the values drawn. A case comes before a factor, and a law's fields before the law itself."""
        model, drawn = self.model, [each for each in self.targets if each.draw in self.values]
        for number, column, place in sorted(
            drawn, key=lambda each: (not self.draws[each.draw].lasting, -len(each.place))
        ):
            model = changed_at(model, [place], _applying(self.draws[number], self.values[number][column]))
        return settled(model)

    def slopes(self, numbers: Sequence[int], ndim: int) -> Array:
        """[draw, batch]: how much the expected profit falls as each of these scores rises from -1 to 1."""
        count = len(numbers)
        scores = lift(np.concatenate([-np.eye(count), np.eye(count)], axis=1), 2, ndim)
        moved = self.map_arrays(lambda array: array[None]).given(dict(zip(numbers, scores, strict=True)))
        profit = moved.certain().accounts().get("expected_profit", 0.0) + 0 * scores[0]
        return np.asarray(np.nan_to_num(profit[:count] - profit[count:], posinf=0.0, neginf=0.0))

    def conditions_at(self, number: int, scores: Array, ndim: int) -> Iterator[Condition]:
        """What the model demands of its fields, with one draw at each of these scores."""
        model = self.map_arrays(lambda array: array[None]).given({number: lift(scores, 1, ndim)}).certain()
        for each in model.all_conditions():
            holds = np.asarray(each.holds)
            if holds.ndim == each.leading + 1 + ndim:
                yield replace(each, leading=each.leading + 1)


def _applying(draw: Draw, value: Any) -> Callable[[Any], Any]:
    return lambda old: draw.applied(old, value)


def _taken_out(
    model: RiskModel, outer: list[Target], draws: list[Draw], afresh: bool
) -> tuple[RiskModel, list[Target]]:
    """The model without its draws, which join `draws`, and all the targets in it: theirs and the `outer` ones."""
    if (own := model.uncertain_draws()) and all(each.lasting or not afresh for each in own):
        base, targets = vars(model)["base"], within(outer, ("base",))
        if stray := [each.place for each in outer if each.place[0] != "base"]:
            raise InputError(spelt(stray[0]), "belongs to a draw, and cannot be drawn itself")
        for draw in own:
            columns = {place: at for at, path in enumerate(draw.paths()) for place in places(base, steps_of(path))}
            targets += [Target(len(draws), column, place) for place, column in columns.items()]
            draws.append(draw)
        return _taken_out(base, targets, draws, afresh)
    inner = dict(inner_models(model))
    targets = [each for each in outer if each.place[:1] not in inner and each.place[:2] not in inner]
    if isinstance(model, Priced):
        targets = [each for each in targets if _PRICES.intersection(each.place)]
    for place, part in inner.items():
        inner[place], found = _taken_out(part, within(outer, place), draws, afresh or model.draws_afresh)
        targets += [each.under(*place) for each in found]
    certain = _replaced(model, inner)
    if not targets or not model.sets_prices():
        return certain, targets
    moved = [each.under("base") for each in targets]
    if not _has_process(model):
        # Such a model prices under the draws within it, as a treaty does.
        return Priced.model_construct(base=certain, like=model), moved
    moved += [each.under("like") for each in targets if _is_price(certain, each, draws[each.draw])]
    return Priced.model_construct(base=certain, like=certain), moved


def _is_built_in(model: RiskModel) -> bool:
    return type(model).__module__.startswith("ruinlab.")


def _has_process(model: RiskModel) -> bool:
    return type(model).process is not RiskModel.process


def _is_price(model: RiskModel, target: Target, draw: Draw) -> bool:
    """Whether a field sets the premium, and nothing that the premium is set by. A plugin's field is tried out."""
    if _PRICES.intersection(target.place):
        return True
    parts = (value_at(model, target.place[:depth]) for depth in range(len(target.place)))
    if _is_built_in([each for each in parts if isinstance(each, RiskModel)][-1]):
        return False
    ndim = max(model.batch_ndim, draw.batch_ndim)
    tried = (draw.drawn(np.full((1,) * ndim, score))[target.column] for score in (-6.0, 0.0, 6.0))
    first, *others = (changed_at(model, [target.place], _applying(draw, value)).process() for value in tried)
    return first is not None and all(_has_same_risk(first, other) for other in others)


def _has_same_risk(one: Any, other: Any) -> bool:
    return all(
        np.array_equal(getattr(one, name), getattr(other, name)) for name in ("switching", "volatility")
    ) and all(
        np.array_equal(left.rates, right.rates) and left.size == right.size
        for left, right in zip(one.streams, other.streams, strict=False)
    )
