"""Several models side by side, along labelled axes."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._interfaces.description import Condition
from ruinlab._interfaces.model import Model, RiskModel


class Alternatives(RiskModel):
    """One of the `models` for each combination of labels, the last axis fastest.

    Each of the `choices` is an array along one axis, labelled by its coordinate. Their sum is a model's position.
    """

    kind = "alternatives"

    models: tuple[Model, ...]
    choices: tuple[Any, ...]

    def items(self) -> Iterator[tuple[dict[str, Any], RiskModel]]:
        """Each model with its labels."""
        axes = {str(each.dims[0]): each[each.dims[0]].values.tolist() for each in self.choices}
        for labels, model in zip(itertools.product(*axes.values()), self.models, strict=True):
            yield dict(zip(axes, labels, strict=True)), model

    def labelled(self, labels: Mapping[str, Any]) -> RiskModel | None:
        return next((model for own, model in self.items() if own.items() <= labels.items()), None)

    @property
    def position(self) -> Array:
        """Of each cell's model, once bound."""
        return np.asarray(sum(self.choices)).astype(int)

    def regime_labels(self) -> tuple[str | int, ...]:
        """Models whose regimes differ cannot be split by regime."""
        labels = {each.regime_labels() for each in self.models}
        return labels.pop() if len(labels) == 1 else ()

    def labels_along(self, dimension: str) -> tuple[str | int, ...]:
        labels = {each.labels_along(dimension) for each in self.models}
        return labels.pop() if len(labels) == 1 else ()

    def all_conditions(self, nested: bool = True) -> Iterator[Condition]:
        """Each model is checked in its own cells, when they are solved."""
        return iter(())

    def surplus_conditions(self, u: Any) -> Iterator[Condition]:
        return iter(())
