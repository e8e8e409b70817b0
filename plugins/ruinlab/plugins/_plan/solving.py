"""One question about one plan: exactly, where its surplus walks on a lattice, and else on finer and finer grids."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ruinlab.plugins._plan.periods import Doubt, Periods
from ruinlab.plugins._plan.recursion import Recursion, reach
from ruinlab.plugins._plan.walk import Walk
from ruinlab.plugins._shared.grid import ON_NODE, node_above
from ruinlab.plugins._shared.payoff import payoff_of
from ruinlab.plugins._treaty.layer import WRAPPED
from ruinlab.toolkit import (
    NEAR_MISS,
    SMALL_PROBABILITY,
    TELLS_APART,
    Array,
    ErrorBudget,
    cached_property,
    refine,
    richardson,
)

# The points of the first grid at most, and of any. The first step is no shorter than a period's spread.
_FIRST_POINTS, _MOST_POINTS = 2**10, 2**19
# A grid that follows the steps of a law begins with this many points to each. Halved twice, it has a node wherever a
# whole percentage of interest puts a surplus.
_PER_STEP = 25
# So many spreads of surplus are as good as any more, within the rounding of the tables.
_FURTHEST = 2.0**32
# Grids reach at least this many spreads, and to a power of two, so that the steps of a search come back to them.
_LEAST_REACH = 32
# What the tables of a period may add to a probability.
_ROUNDING = 2e-11
# The error counts as a series if extrapolating leaves less than this share of the last change.
_REGULAR = 0.2


class Effort(NamedTuple):
    """The widest of three steps, and how often the laws of the periods have been refined."""

    step: float
    finer_laws: int = 0


@dataclass(frozen=True)
class Cells:
    """Cells that one pass serves. Backwards, they share their `closes` and discount; forwards, their u and `start`.

    `kept` holds the passes, for the other steps of a search.
    """

    periods: Periods
    asked: Any
    start: Array
    closes: Array
    target: Array | None
    kept: dict[Any, Any]
    _values: dict[tuple[Effort, Doubt], Array] = field(default_factory=dict)

    def solve(self) -> tuple[Array, Array, Array]:
        """The values, their errors, and the errors allowed."""
        if not self._count:
            return self._without_a_close, np.zeros(len(self.closes)), np.zeros(len(self.closes))
        if (key := (Walk, self._count, self._highest, self._discount)) not in self.kept:
            self.kept[key] = Walk.of(self.periods, *key[1:])
        if (walk := self.kept[key]) and walk.affords(self._u):
            values = self._walked(walk)
            return values, self._rounding + 0 * values, self._allowed(values)

        step, cap = (
            max(self._spread, self._range / _FIRST_POINTS / math.sqrt(self._count)),
            self.periods.plan.dividends_above,
        )
        if 4 * self._range <= self._most_points * (within := self.periods.span(self._count) / _PER_STEP):
            if not self.periods.stepped:
                return replace(self, periods=replace(self.periods, stepped=True)).solve()
            step = min(step, within)
        first = Effort(cap / node_above(cap / step) if cap else step)
        values, error = refine(np.ones(len(self.closes), dtype=bool), first, self._measure, self._harder)
        return values, error, self._allowed(values)

    @cached_property
    def _count(self) -> int:
        return int(self.closes.max())

    @property
    def _most_points(self) -> float:
        return _MOST_POINTS / len(self.start) ** 2

    @cached_property
    def _spread(self) -> float:
        return min(self.periods.law(k).spread * self.periods.prices(k) for k in range(self._count))

    @property
    def _is_forwards(self) -> bool:
        return payoff_of(self.asked).of == "surplus"

    @property
    def _discount(self) -> float | None:
        return math.exp(-self.asked.delta[0] * self.periods.plan.period) if payoff_of(self.asked).is_sum else None

    @cached_property
    def _u(self) -> Array:
        most = _FURTHEST * self._spread if payoff_of(self.asked).is_plain_ruin else np.inf
        return np.asarray(np.minimum(self.asked.u, most) + np.zeros(len(self.closes)))

    @cached_property
    def _highest(self) -> float:
        u = float(self._u.max())
        return u if self._is_forwards else 2.0 ** math.ceil(math.log2(max(u, _LEAST_REACH * self._spread)))

    @cached_property
    def _range(self) -> float:
        """Of the surpluses that need a grid."""
        top, cap = max(reach(self.periods, self._count, self._highest)), self.periods.plan.dividends_above
        is_capped = cap is not None and payoff_of(self.asked).is_plain_ruin
        return float(max(min(top, cap or 0.0), self._spread) if is_capped else max(self._highest, top))

    @cached_property
    def _unit(self) -> float:
        """What takes the place of 1 in an amount."""
        return 1.0 if self.asked.bounds == (0, 1) else max(self._spread, self._range / 100)

    @property
    def _rounding(self) -> float:
        return (_ROUNDING + WRAPPED * bool(self.periods.plan.labels_along("layer"))) * self._count * self._unit

    def _allowed(self, values: Array) -> Array:
        size = np.maximum(np.abs(values), SMALL_PROBABILITY * self._unit)
        return np.asarray(self.periods.accuracy.in_time * size + self._rounding)

    @property
    def _without_a_close(self) -> Array:
        asked, statistic = self.asked, payoff_of(self.asked).statistic
        values = 1.0 * (asked.u > asked.y) if statistic == "survival" else asked.u * (statistic == "quantile")
        return np.asarray(values + np.zeros(len(self.closes)))

    def _walked(self, walk: Walk) -> Array:
        if not self._is_forwards:
            return np.asarray((walk.values(self._u) * self.start).sum(axis=0))
        values = self._without_a_close
        for close, (y, beyond) in enumerate(walk.laws(self.start[:, 0]), 1):
            own = self.closes == close
            if payoff_of(self.asked).statistic == "quantile":
                values[own] = y[(beyond <= 1 - self.asked.probability[own, None]).argmax(axis=1)]
            else:
                values[own] = beyond[y.searchsorted(self.asked.y[own] + ON_NODE * walk.span, side="right") - 1]
        return values

    def _on_grid(self, effort: Effort, doubt: Doubt = None) -> Array:
        if (effort, doubt) not in self._values:
            recursion = Recursion(self.periods, self._count, self._highest, effort.step, doubt)
            self._values[effort, doubt] = (self._forwards if self._is_forwards else self._backwards)(recursion)
        return self._values[effort, doubt]

    def _backwards(self, recursion: Recursion) -> Array:
        # The laws are kept with the pass, so that their ids stay theirs.
        laws, discount = list(self.periods.laws.values()), self._discount
        if (
            key := (
                self._count,
                recursion.u,
                recursion.step,
                recursion.doubt,
                self.periods.stepped,
                discount,
                *map(id, laws),
            )
        ) not in self.kept:
            self.kept[key] = recursion.backwards(float(discount is None), discount), laws
        return np.asarray((self.kept[key][0](self._u) * self.start).sum(axis=0))

    def _forwards(self, recursion: Recursion) -> Array:
        states, values, asked = recursion.forwards(self.start[:, 0]), self._without_a_close, self.asked
        for cell in np.flatnonzero(self.closes):
            k = self.closes[cell] - 1
            if payoff_of(asked).statistic == "quantile":
                values[cell] = recursion.quantile_at(states[k], k, asked.probability[cell])
            else:
                values[cell] = recursion.survival_at(states[k], k, asked.y[[cell]])[0]
        return values

    def _measure(self, effort: Effort, _: Array) -> tuple[Array, ErrorBudget]:
        """Richardson's method on three steps. The error of the laws is what their rough forms change."""
        values = [self._on_grid(effort._replace(step=effort.step / 2**level)) for level in range(3)]
        (coarse, fine), change = richardson(values, 4), np.abs(values[2] - values[1])
        # Where the error does not fall fourfold with the step, it is no series, and extrapolation proves little.
        gap = np.abs(fine - coarse)
        of_laws = sum(np.abs(self._on_grid(effort, each) - values[0]) for each in self.periods.doubts)
        of_grid = np.where(gap < _REGULAR * change, gap / 4, gap + change)
        return fine, ErrorBudget(money=of_grid, fit=of_laws, rounding=self._rounding)

    def _harder(
        self, effort: Effort, rows: Array, values: Array, errors: ErrorBudget
    ) -> Iterator[tuple[Effort, Array]]:
        """The larger error is worked on, for all the cells: that of the laws, or that of the grid."""
        goal = self._allowed(values)
        goal = goal if self.target is None else np.maximum(goal, np.abs(values - self.target) / TELLS_APART)
        short = errors.total > goal
        # Steps of a law that no table resolves are not worth a long wait for a near miss.
        worst, before = float(np.max(errors.fit / goal)), self.kept.get("error of the laws", np.inf)
        stalled = worst > before / 2 and np.all(errors.total <= np.maximum(NEAR_MISS * np.abs(values), goal))
        if np.any(short & (errors.fit > goal / 4)) and not stalled and self.periods.refined():
            self.kept["error of the laws"] = worst
            yield effort._replace(finer_laws=effort.finer_laws + 1), rows >= 0
        elif np.any(short & (errors.money > errors.fit / 4)) and 8 * self._range / effort.step <= self._most_points:
            yield effort._replace(step=effort.step / 2), rows >= 0
