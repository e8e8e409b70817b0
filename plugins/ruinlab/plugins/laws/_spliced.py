"""A body and a tail, joined at a threshold."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Annotated, Any

import numpy as np

from ruinlab import Condition, Domain, Law, Number, Positive, SizeLaw
from ruinlab.plugins._shared.limited import limited_mean
from ruinlab.plugins.laws._arguments import for_any_numbers
from ruinlab.toolkit import TINY, Array, cached_property, join, lift


class Spliced(SizeLaw):
    """With probability `tail_weight`, `threshold` plus a draw from `tail`; otherwise `body`, given that it is at most
    the threshold. A part with no weight may be left out.
    """

    law = "spliced"
    example = {
        "body": {"law": "lognormal", "mu": -0.5, "sigma": 0.8},
        "threshold": 1.5,
        "tail": {"law": "generalized_pareto", "shape": 0.2, "scale": 0.8},
        "tail_weight": 0.15,
    }
    meanings = {
        "body": "The law of the claims up to the threshold, given that they are",
        "threshold": "Where the tail begins",
        "tail": "The law of the excess over the threshold",
        "tail_weight": "The chance that a claim is in the tail",
    }
    body: Law | None = None
    threshold: Positive
    tail: Law | None = None
    tail_weight: Annotated[Number, Domain("from 0 to 1", lambda x: (x >= 0) & (x <= 1))]

    def conditions(self) -> Iterator[Condition]:
        if self.tail is None:
            yield Condition("tail", np.asarray(self.tail_weight == 0), "is required, unless tail_weight is 0")
        if self.body is None:
            yield Condition("body", np.asarray(self.tail_weight == 1), "is required, unless tail_weight is 1")
        else:
            demand = "must have some of the body below it: a share of at least 1e-9"
            yield Condition("threshold", (self._beyond < 1 - 1e-9) | (self.tail_weight == 1), demand, self.threshold)

    @cached_property
    def _beyond(self) -> Array:
        """The share of the body that is cut off."""
        return np.zeros(()) if self.body is None else self.body.survival(np.asarray(self.threshold))

    @cached_property
    def _body_weight(self) -> Array:
        return np.asarray((1 - self.tail_weight) / np.maximum(1 - self._beyond, TINY))

    def _joined(
        self, x: Array, body: Callable[[SizeLaw], Array], tail: Callable[[SizeLaw], Array], otherwise: Any
    ) -> Array:
        below = otherwise + (0 if self.body is None else self._body_weight * body(self.body))
        return np.where(x < self.threshold, below, 0.0 if self.tail is None else self.tail_weight * tail(self.tail))

    @for_any_numbers(1.0)
    def survival(self, x: Array) -> Array:
        excess = np.maximum(x - self.threshold, 0)
        return self._joined(
            x, lambda law: law.survival(x) - self._beyond, lambda law: law.survival(excess), self.tail_weight
        )

    @for_any_numbers(0.0)
    def density(self, x: Array) -> Array:
        return self._joined(
            x, lambda law: law.density(x), lambda law: law.density(np.maximum(x - self.threshold, 0)), 0.0
        )

    @for_any_numbers(np.nan)
    def inverse_survival(self, probability: Array) -> Array:
        weight, above, below = self.tail_weight, self.threshold, self.threshold
        if self.tail is not None:
            above = above + self.tail.inverse_survival(np.clip(probability / np.maximum(weight, TINY), TINY, 1))
        if self.body is not None:
            level = self._beyond + np.maximum(probability - weight, 0) / np.maximum(self._body_weight, TINY)
            below = np.minimum(self.body.inverse_survival(np.clip(level, TINY, 1)), below)
        return np.asarray(np.where(probability < weight, above, below))

    def atoms(self) -> tuple[Array, Array]:
        parts = [(np.zeros(0), np.zeros(0))]
        if self.body is not None:
            sizes, masses = (lift(each, 1, self.batch_ndim) for each in self.body.atoms())
            parts.append((sizes, masses * (sizes <= self.threshold) * self._body_weight))
        if self.tail is not None:
            sizes, masses = (lift(each, 1, self.batch_ndim) for each in self.tail.atoms())
            parts.append((sizes + self.threshold, masses * self.tail_weight))
        return join([size for size, _ in parts], 0, 1), join([mass for _, mass in parts], 0, 1)

    def mean_size(self) -> Array:
        total = np.zeros(())
        if self.body is not None:
            total = self._body_weight * (
                limited_mean(self.body, self.threshold, self.batch_ndim) - self.threshold * self._beyond
            )
        if self.tail is not None:
            total = total + self.tail_weight * np.where(self.tail_weight > 0, self.threshold + self.tail.mean_size(), 0)
        return np.asarray(total)

    def tail_rate(self) -> Array:
        return np.where(self.tail_weight > 0, np.inf if self.tail is None else self.tail.tail_rate(), np.inf)
