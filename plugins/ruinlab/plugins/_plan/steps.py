"""The law of a period's loss as steps, where all the claims are multiples of one amount."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ruinlab.plugins._loss.multiples import Multiples
from ruinlab.plugins._loss.steps import common_span
from ruinlab.plugins._shared.grid import node_below
from ruinlab.toolkit import Array, PeriodLoss, cached_property


@dataclass(frozen=True)
class Steps(PeriodLoss):
    """The loss is a multiple of `span`, less the `income`. A stop-loss changes the claims into what is `kept`."""

    claims: Multiples
    span: float
    income: float
    floor: float
    spread: float
    kept: Callable[[Array], Array] | None = None

    def under(self, stop: Callable[[Array], Array], share: float, ends: Array) -> Steps | None:
        """The law of `stop`(L), which has the slope 1 - `share` between two `ends`, and 1 elsewhere."""
        amounts = np.append(self.span, np.abs(ends[np.isfinite(ends)] + self.income))
        span, income = common_span(np.append(amounts, share * amounts)[None])[0], -float(stop(np.array(-self.income)))
        floor = float(stop(np.array(self.floor)))
        return (
            replace(self, span=span, income=income, floor=floor, kept=lambda x: stop(x - self.income) + income)
            if span
            else None
        )

    @cached_property
    def can_be_summed(self) -> bool:
        return not self.claims.book.is_drawn and self.claims.fits(self.span)

    def middle(self, x: Array) -> Array:
        """The middle of the flat step that x is on, where a smooth law is right to the second order in the span."""
        return np.asarray((node_below((x + self.income) / self.span) + 0.5) * self.span - self.income)

    def masses(self, span: float) -> tuple[int, Array]:
        """In a `span` that divides its own: the least sum of claims, and [regime, regime, n] the chance of n more."""
        first, masses, _ = self.claims.masses(span)
        if self.kept is not None:
            kept = np.round(self.kept(span * (first + np.arange(masses.shape[1]))) / span).astype(int)
            first, masses = int(kept[0]), np.array([np.bincount(kept - kept[0], each) for each in masses])
        return first, masses.reshape(math.isqrt(len(masses)), -1, masses.shape[1])

    @cached_property
    def _tails(self) -> tuple[float, Array, Array]:
        """A step below the least loss; and from there, P(L > x) on each step and its integral up to the step."""
        first, masses = self.masses(self.span)
        tails = np.cumsum(np.pad(masses, [(0, 0), (0, 0), (0, 1)])[..., ::-1], axis=-1)[..., ::-1]
        return (first - 1) * self.span - self.income, tails, (np.cumsum(tails, axis=-1) - tails) * self.span

    def _step_of(self, x: Array) -> Array:
        start, tails, _ = self._tails
        return np.asarray(node_below(np.clip((x - start) / self.span, 0, tails.shape[-1] - 1)))

    def survival(self, x: Array) -> Array:
        return self._tails[1][..., self._step_of(x)]

    def mean_survival(self, edges: Array) -> Array:
        (start, tails, integrals), at = self._tails, self._step_of(edges)
        return np.asarray(
            np.diff(integrals[..., at] + tails[..., at] * (edges - start - at * self.span)) / np.diff(edges)
        )
