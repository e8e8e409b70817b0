"""A plan without interest or inflation whose claims are multiples of one span, solved exactly as a random walk.

In spans, a surplus is a whole number j and a `phase` below 1. Claims leave the phase alone, the income turns it, and a
dividend puts the surplus on the phase of its level. So each close needs only a few arrays [regime, j], one for each
phase. A grid that is coarser than the span would average over the phases, and be off by up to half a step of the law.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ruinlab.plugins._loss.multiples import WIDTH
from ruinlab.plugins._plan.periods import Periods
from ruinlab.plugins._plan.recursion import convolved, reach
from ruinlab.plugins._shared.grid import ON_NODE, node_above, node_below, on_node
from ruinlab.toolkit import Array, cached_property, pulse

# In entries of all the arrays together; and the most closes, each of which is a call within the one before.
_MOST_WORK, _MOST_CLOSES = 2e7, 200
# Phases that agree to this many decimals are one.
_DECIMALS = 7


def _split(amount: float) -> tuple[int, float]:
    """The whole spans, and the phase."""
    whole = int(node_below(amount))
    return whole, max(float(amount) - whole, 0.0)


@dataclass(frozen=True)
class Walk:
    """Over so many `closes`, from at most `u`. With a `discount` a period its value is the dividends, and else ruin."""

    periods: Periods
    closes: int
    u: float
    discount: float | None
    span: float
    _known: dict[tuple[int, float], Array] = field(default_factory=dict)

    @classmethod
    def of(cls, periods: Periods, closes: int, u: float, discount: float | None) -> Walk | None:
        if periods.plan.interest or periods.plan.inflation or closes > _MOST_CLOSES:
            return None
        return cls(periods, closes, u, discount, span) if (span := periods.span(closes)) else None

    def affords(self, starts: Array) -> bool:
        phases = len(np.unique(np.round(self._placed(starts)[1], _DECIMALS)))
        phases += self.closes // 2 * bool(np.isfinite(self._cap) and not on_node(self._incomes).all())
        points = max(self._tops) + WIDTH * self.periods.law(self.closes - 1).spread / self.span
        return phases * self.closes * points * len(self.periods.plan.regime_labels()) ** 2 <= _MOST_WORK

    @cached_property
    def _cap(self) -> float:
        level = self.periods.plan.dividends_above
        return np.inf if level is None else float(level / self.span)

    @cached_property
    def _incomes(self) -> Array:
        return np.array([each.income / self.span for k in range(self.closes) if (each := self.periods.steps(k))])

    @cached_property
    def _tops(self) -> list[float]:
        """The largest surplus at the start of each period."""
        later = (min(each / self.span, self._cap) for each in reach(self.periods, self.closes, self.u))
        return [self.u / self.span, *later]

    def _placed(self, u: Array) -> tuple[Array, Array]:
        """The whole spans and the phases. Ruin changes with the phase only where a later surplus meets 0 or the cap."""
        whole = node_below(u / self.span)
        phase = np.maximum(u / self.span - whole, 0)
        if self.discount is not None:
            return whole, phase
        marks = np.array([[0.0], [self._cap if np.isfinite(self._cap) else 0.0]]) - np.cumsum(self._incomes)
        marks = np.unique(np.append(np.maximum(marks - node_below(marks), 0), 0.0))
        return whole, marks[marks.searchsorted(phase + ON_NODE, side="right") - 1]

    def _claims(self, k: int) -> tuple[int, Array]:
        """The least sum of the claims, and [regime, regime, n] the chance of n spans more."""
        steps = self.periods.steps(k)
        assert steps is not None
        return steps.masses(self.span)

    def values(self, u: Array) -> Array:
        """[regime, surplus]"""
        whole, phase = self._placed(u)
        found = np.zeros((len(self.periods.plan.regime_labels()), len(u)))
        for each in np.unique(phase):
            found[:, phase == each] = self._before(0, each)[:, whole[phase == each]]
        return found

    def _before(self, k: int, phase: float) -> Array:
        """The value at the start of period k."""
        size, regimes = int(self._tops[k]) + 2, len(self.periods.plan.regime_labels())
        if k == self.closes:
            return np.zeros((regimes, size))
        if (key := (k, round(phase, _DECIMALS))) not in self._known:
            pulse()
            (first, masses), (earned, turned) = self._claims(k), _split(phase + self._incomes[k])
            y = turned + np.arange(max(size + earned - first, 1))
            after = self._before(k + 1, turned).take(range(len(y)), axis=1, mode="clip")
            if (over := y > self._cap).any():
                level, own = _split(self._cap)
                after[:, over] = self._before(k + 1, own).take([level], axis=1, mode="clip")
            ruined = float(self.discount is None)
            after = (
                after if self.discount is None else self.discount * (after + self.span * np.maximum(y - self._cap, 0))
            )
            at = np.arange(size) + earned - first
            self._known[key] = ruined + np.where(at >= 0, convolved(masses, after - ruined)[:, np.maximum(at, 0)], 0.0)
        return self._known[key]

    def laws(self, start: Array) -> list[tuple[Array, Array]]:
        """After each close, from `u` and this law of the regime: the rising surpluses, and the chance of more."""
        whole, phase = _split(self.u / self.span)
        by_phase, found = [(phase, start[:, None] * (np.arange(whole + 1) == whole))], []
        for k in range(self.closes):
            pulse()
            by_phase = self._after(k, by_phase)
            y = np.concatenate([phase + np.arange(each.shape[1]) for phase, each in by_phase])
            chances = np.concatenate([each.sum(axis=0) for _, each in by_phase])[order := np.argsort(y)]
            found.append((np.append(0.0, y[order] * self.span), np.append(np.cumsum(chances[::-1])[::-1], 0.0)))
        return found

    def _after(self, k: int, by_phase: list[tuple[float, Array]]) -> list[tuple[float, Array]]:
        (first, masses), found, capped = self._claims(k), list[tuple[float, Array]](), np.zeros(len(by_phase[0][1]))
        for phase, before in by_phase:
            earned, turned = _split(phase + self._incomes[k])
            lowest = earned - first - masses.shape[2] + 1
            after = convolved(masses.swapaxes(0, 1)[..., ::-1], before)
            after = np.pad(after, [(0, 0), (max(lowest, 0), 0)])[:, max(-lowest, 0) :]
            below = max(0, node_above(min(self._cap - turned, after.shape[1])))
            capped += after[:, below:].sum(axis=1)
            found.append((turned, np.pad(after[:, :below], [(0, 0), (0, 1)])))
        if np.isfinite(self._cap):
            level, own = _split(self._cap)
            found.append((own, capped[:, None] * (np.arange(level + 1) == level)))
        return _merged(found)


def _merged(by_phase: list[tuple[float, Array]]) -> list[tuple[float, Array]]:
    """With the chances of equal phases added up."""
    size, merged = max(each.shape[1] for _, each in by_phase), dict[float, tuple[float, Array]]()
    for phase, each in by_phase:
        so_far = merged[key][1] if (key := round(phase, _DECIMALS)) in merged else 0.0
        merged[key] = phase, so_far + np.pad(each, [(0, 0), (0, size - each.shape[1])])
    return list(merged.values())
