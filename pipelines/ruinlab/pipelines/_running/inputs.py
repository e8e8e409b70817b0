"""What the cells of an output are computed from, and whether two outputs agree in that.

A cell's inputs are its resolved model and quantity, the solver asked for, the data read and the plugins' code. These
are compared as a whole, so no kind of edit has to be foreseen. What differs is named only to explain a refusal.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from ruinlab._arrays.layout import Constants
from ruinlab._interfaces.description import Description
from ruinlab._interfaces.fields import is_labelled
from ruinlab.pipelines._running.fingerprint import fingerprint
from ruinlab.pipelines._running.study import Output


def _nodes(value: Any, path: str) -> Iterator[tuple[str, Description]]:
    if isinstance(value, Description):
        yield path, value
        for name, entry in value:
            yield from _nodes(entry, f"{path}.{name}")
    elif type(value) is tuple:
        for at, entry in enumerate(value):
            yield from _nodes(entry, f"{path}[{at}]")


def _label(component: Any) -> str:
    tag = getattr(component, "tag_field", None) or ""
    return str(getattr(component, tag, None) or getattr(component, "__name__", type(component).__name__))


def is_foreign(component: Any) -> bool:
    return not str(getattr(component, "__module__", "")).startswith("ruinlab.")


def digests(output: Output) -> dict[str, str]:
    """Of the inputs that the text of a study does not hold, by the words that name each to a user."""
    question = output.question
    nodes = [*_nodes(question.model, "model"), *_nodes(question.quantity, "the quantity")]
    # A description also reports the files of those within it, which must be told apart by their own places.
    found = {
        f"{path}: the data file {name}": digest
        for path, node in nodes
        for name, digest in node.external_data().items()
        if type(node).external_data is not Description.external_data
    }
    used = output.components | {type(each) for each in output.solvers}
    for component in sorted(filter(is_foreign, used), key=_label):
        name = f"the code of {_label(component)}"
        found[name] = "".join(sorted([found.get(name, ""), fingerprint(component)]))
    return found


@dataclass
class Comparison:
    """The `differences` between two outputs, and the pairs of arrays that stand at the same place in both."""

    differences: list[str] = field(default_factory=list)
    arrays: list[tuple[xr.DataArray, xr.DataArray]] = field(default_factory=list)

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


def _shown(value: Any) -> str:
    if is_labelled(value):
        return f"swept along {value.dims[0]}"
    if isinstance(value, Description) or callable(value):
        return _label(type(value) if isinstance(value, Description) else value)
    if isinstance(value, tuple):
        return f"a list of {len(value)}"
    return "not given" if value is None else f"{value:.15g}" if isinstance(value, float) else f"{value!r:.80}"
