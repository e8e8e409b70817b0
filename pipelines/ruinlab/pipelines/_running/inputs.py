"""What the cells of an output are computed from, and whether two outputs agree in that.

A cell's inputs are its resolved model and quantity, the solver asked for, the data read and the plugins' code. These
are compared as a whole, so no kind of edit has to be foreseen. What differs is named only to explain a refusal.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from ruinlab._arrays.layout import Array, Constants
from ruinlab._interfaces.alternatives import Alternatives
from ruinlab._interfaces.description import Description
from ruinlab._interfaces.fields import is_labelled
from ruinlab.pipelines._queries.selection import slack
from ruinlab.pipelines._running.fingerprint import fingerprint
from ruinlab.pipelines._running.sources import sources_digest
from ruinlab.pipelines._running.study import Output

CODE, FILES = "the code of ", "a source file of "


def _nodes(value: Any, path: str) -> Iterator[tuple[str, Description]]:
    if isinstance(value, Description):
        yield path, value
        for name, entry in value:
            yield from _nodes(entry, f"{path}.{name}")
    elif type(value) is tuple:
        for at, entry in enumerate(value):
            yield from _nodes(entry, f"{path}[{at}]")
    elif type(value) is dict:
        for key, entry in value.items():
            yield from _nodes(entry, f"{path}.{key}")


def _label(component: Any) -> str:
    tag = getattr(component, "tag_field", None) or ""
    return str(getattr(component, tag, None) or getattr(component, "__name__", type(component).__name__))


def is_foreign(component: Any) -> bool:
    return not str(getattr(component, "__module__", "")).startswith("ruinlab.")


def digests(output: Output) -> dict[str, str]:
    """Of the inputs that the text of a study does not hold, by the words that name each to a user."""
    question = output.question
    models = question.model.items() if isinstance(question.model, Alternatives) else [({}, question.model)]
    nodes = [
        each for labels, model in models for each in _nodes(model, " ".join(["model", *map(str, labels.values())]))
    ]
    nodes += [*_nodes(question.quantity, "the quantity")]
    # A description also reports the files of those within it, which must be told apart by their own places.
    found = {
        f"{path}: the data file {name}": digest
        for path, node in nodes
        for name, digest in node.external_data().items()
        if type(node).external_data is not Description.external_data
    }
    used = output.components | {type(each) for each in output.solvers}
    for component in sorted(filter(is_foreign, used), key=_label):
        for name, digest in ((CODE, fingerprint(component)), (FILES, sources_digest(component))):
            found[name + _label(component)] = "".join(sorted([found.get(name + _label(component), ""), digest]))
    return found


@dataclass
class Comparison:
    """The `differences` between two outputs, and the pairs of arrays that stand at the same place in both.

    Where a constant has become an axis, `fixed` marks the positions on it that have the constant's value.
    """

    differences: list[str] = field(default_factory=list)
    arrays: list[tuple[xr.DataArray, xr.DataArray]] = field(default_factory=list)

    fixed: dict[str, Array] = field(default_factory=dict)
    widened: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, before: Output, now: Output) -> Comparison:
        comparison, place = cls(), f"outputs.{now.name}"
        comparison.add("model", before.question.model, now.question.model)
        comparison.add(place, before.question.quantity, now.question.quantity)
        for name in ("by_regime", "by_end_regime"):
            comparison.add(f"{place}.{name}", getattr(before.question, name), getattr(now.question, name))
        comparison.add(f"{place}.solver", before.wanted, now.wanted)
        comparison.add(place, dict(before.options), dict(now.options))
        return comparison

    def add(self, path: str, before: Any, now: Any) -> None:
        if is_labelled(before) and is_labelled(now):
            self.arrays.append((before, now))
        elif isinstance(before, float) and is_labelled(now):
            self._widen(
                path,
                before,
                now,
                (now.values == before) | (np.abs(now.values - before) <= slack(now.values, now.values)),
            )
        elif isinstance(now, Alternatives):
            self._add_alternatives(path, before, now)
        elif isinstance(before, Description) and type(before) is type(now):
            self.add(path, dict(before), dict(now))
        elif isinstance(before, Mapping) and isinstance(now, Mapping):
            for key in {**before, **now}:
                self.add(f"{path}.{key}", before.get(key), now.get(key))
        elif isinstance(before, tuple) and isinstance(now, tuple) and len(before) == len(now):
            if not (isinstance(before, Constants) and isinstance(now, Constants) and before == now):
                for at, pair in enumerate(zip(before, now, strict=True)):
                    self.add(f"{path}[{at}]", *pair)
        elif is_labelled(before) or is_labelled(now) or isinstance(before, tuple) or before != now:
            self.differences.append(f"{path}: was {_shown(before)}, and is now {_shown(now)}")

    def _widen(self, path: str, before: Any, now: xr.DataArray, matches: Array) -> None:
        dim = str(now.dims[0])
        self.fixed[dim] = matches & self.fixed.get(dim, True)
        self.widened[dim] = f"{path}: was {_shown(before)}, and is now {_shown(now)}"
        self.differences += [self.widened[dim]] * (not self.fixed[dim].any())

    def _add_alternatives(self, path: str, before: Any, now: Alternatives) -> None:
        """Each stored model against the one with its labels. Along a new axis, the first label that fits is taken."""
        stored = before if isinstance(before, Alternatives) else Alternatives(models=(before,), choices=())
        old, new = ({str(each.dims[0]): each for each in side.choices} for side in (stored, now))
        self.arrays += [(old[dim], new[dim]) for dim in old if dim in new]

        def pairs(added: dict[str, Any]) -> list[tuple[Any, Any]]:
            wanted = ((model, now.labelled(labels | added)) for labels, model in stored.items())
            return [(model, other) for model, other in wanted if other is not None]

        def fits(added: dict[str, Any]) -> bool:
            trial = Comparison()
            for pair in pairs(added):
                trial.add(path, *pair)
            return not trial.differences

        options = [{dim: labels[dim] for dim in new if dim not in old} for labels, _ in now.items()]
        chosen = next(filter(fits, options), options[0])
        for dim, label in chosen.items():
            self._widen(path, before, new[dim], new[dim][dim].values == label)
        for pair in pairs(chosen):
            self.add(path, *pair)


def _shown(value: Any) -> str:
    if is_labelled(value):
        return f"swept along {value.dims[0]}"
    if isinstance(value, Description) or callable(value):
        return _label(type(value) if isinstance(value, Description) else value)
    if isinstance(value, tuple):
        return f"a list of {len(value)}"
    return "not given" if value is None else f"{value:.15g}" if isinstance(value, float) else f"{value!r:.80}"
