"""From what a user writes to backward questions, with their paths and ranges checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ruinlab._asking.evaluation import pose
from ruinlab._asking.question import Question
from ruinlab._asking.varied import check_path
from ruinlab._backwards.probing import Prober
from ruinlab._backwards.questions import Backward, Backwards, Constraint, Optimum, Range, Seek, Slope
from ruinlab._base.errors import InputError
from ruinlab._discovery.registry import lookup
from ruinlab._interfaces.fields import is_sequence, to_number
from ruinlab._interfaces.model import RiskModel
from ruinlab._interfaces.paths import fields_of, steps_of
from ruinlab._interfaces.quantity import Quantity
from ruinlab._reading.parameters import inside, table_of

MOST_FIELDS = 8
KEYWORDS = ("vary", "target", "goal", "constraint", "sensitivity")
VALUE, ON_EDGE = "value", "on_edge"


def _ranges(question: Question, vary: Any, most: int) -> tuple[Range, ...]:
    ranges = []
    with inside("vary"):
        if not 1 <= len(vary := table_of(vary)) <= most:
            raise InputError("", f"takes {'one field' if most == 1 else f'1 to {most} fields'}, got {len(vary)}")
        for path, ends in vary.items():
            with inside(path):
                if not is_sequence(ends) or len(ends) != 2:
                    raise InputError("", f"must be a range, as (low, high); got {ends!r:.60}")
                ranges.append(Range(path=path, low=ends[0], high=ends[1]))
            check_path(question, path, float(np.mean(ranges[-1].low)))
    return tuple(ranges)


def _asking(question: Question, kind: type[Backward], **fields: Any) -> Question:
    return replace(question, quantity=kind(asked=question.quantity, **fields))


def with_varied(arguments: Mapping[str, Any], vary: Any, model: RiskModel, quantity: str | Quantity) -> dict[str, Any]:
    """An argument that is varied needs no value of its own."""
    if not isinstance(vary, Mapping) or not isinstance(quantity, str):
        return dict(arguments)
    own = lookup("quantity", quantity).model_fields.keys() - set(fields_of(model))
    pairs = {path: ends for path, ends in vary.items() if path in own and is_sequence(ends) and len(ends) == 2}
    return {path: float(np.mean(to_number(ends[1]))) for path, ends in pairs.items()} | dict(arguments)


def seeking(question: Question, vary: Any, target: Any) -> dict[str, Question]:
    ranges = _ranges(question, vary, 1)
    return {ranges[0].path: _asking(question, Seek, vary=ranges, target=target)}


def optimizing(question: Question, vary: Any, goal: Any, constraint: Any = None) -> dict[str, Question]:
    """The questions for the value, each field and the edge."""
    ranges = _ranges(question, vary, MOST_FIELDS)
    if constraint is not None:
        with inside("constraint"):
            given = table_of(constraint)
            bounds = {name: given.pop(name) for name in ("at_least", "at_most") if name in given}
            if "quantity" not in given or not bounds:
                raise InputError("", "needs a quantity with its arguments, and at_most or at_least")
            other, options = pose(question.model, given.pop("quantity"), given, False, False)
            if options:
                raise InputError(next(iter(options)), "is a solver's option; give it beside the constraint, not in it")
            constraint = Constraint(asked=other.quantity, **bounds)
    names = [VALUE, *(each.path for each in ranges), ON_EDGE]
    return {
        name: _asking(question, Optimum, vary=ranges, goal=goal, constraint=constraint, part=part)
        for part, name in enumerate(names)
    }


def differentiating(question: Question, to: Any) -> dict[str, Question]:
    paths = list(to) if is_sequence(to) else [to]
    with inside("to"):
        for path in paths:
            first, *others = check_path(question, path, 1.0)
            if first is None or not np.all(np.isfinite(first)):
                raise InputError(path, "has no finite value in this model; give it one")
            if not all(np.array_equal(first, each) for each in others):
                raise InputError(path, "stands for fields with different values; name them one by one")
        if not paths or len(set(paths)) < len(paths):
            raise InputError("", "must name at least one field, and each once")
    return {path: _asking(question, Slope, path=path) for path in paths}


def solver_for(sample: Any, wanted: Any, options: Mapping[str, Any]) -> Backwards:
    """It raises if no solver can give what is asked in the `sample` of a backward question."""
    solver, question = Backwards(wanted=wanted, options=dict(options)), sample.quantity
    if (constraint := getattr(question, "constraint", None)) is not None:
        Prober("auto", options).solver(solver.middle(sample, constraint.asked))
    return solver.model_copy(update={"usual": Prober(wanted, options).solver(solver.middle(sample, question.asked))})


def check_keywords(given: Mapping[str, Any]) -> None:
    if set(given) not in ({"sensitivity"}, {"vary", "target"}, {"vary", "goal"}, {"vary", "goal", "constraint"}):
        advice = "give vary with a target; or vary with a goal, and perhaps a constraint; or sensitivity alone"
        raise InputError(next(iter(given)), advice)


def turned(question: Question, given: Mapping[str, Any]) -> dict[str, Question]:
    """The backward questions that the KEYWORDS of a study ask for."""
    check_keywords(given)
    if "sensitivity" in given:
        return differentiating(question, given["sensitivity"])
    return (seeking if "target" in given else optimizing)(question, **given)


def variable_names(output: str, description: Mapping[str, Any]) -> list[str]:
    """The variables of a cube that an output of its study makes, in the order of `turned`."""
    parts = description.get("sensitivity")
    if "goal" in description and isinstance(description.get("vary"), Mapping):
        parts = ["", *description["vary"], ON_EDGE]
    if not isinstance(parts, list | tuple) or len(parts) < 2:
        return [output]
    return ["_".join([output, *steps_of(part.replace("*", "all"))]) if part else output for part in parts]
