"""Giving each cell as many terms as it needs, by the part of its error that is too large."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ruinlab import AccuracyError, Solution
from ruinlab.plugins._shared.accuracy import Accuracy
from ruinlab.plugins._transform.clocks import Clock, Discounted, Horizon
from ruinlab.plugins._transform.kinks import ripple_in_time
from ruinlab.plugins._transform.query import ALIASED, BEST, CUT, CUT_TOO, KINKED, ROUNDED, Plan, Query
from ruinlab.plugins._transform.series import LONGEST_EULER
from ruinlab.plugins._transform.tilt import decay_rate
from ruinlab.toolkit import Array, pulse

# query -> [variant, cell, node]
Formula = Callable[[Query], Array]

_MONEY_TERMS = (20, 40, 80, 160, 320, 640, 1280, 2560, 5120, 10240)
_TIME_TERMS = (16, 24, 48, 128, 256, 512, 1024, 2048)
_LOOSE = 1e-3
_MOST_WORK = 5e7
# Fewer would fit the cache better, but then threads spend their time handing over the GIL.
_ENTRIES_AT_ONCE = 1_200_000
_NODES_AT_ONCE = 64
_MOST_STRETCH = 3
# The error is this many times the root mean square of the rounding.
_ROUNDING_MARGIN = 3.0
# The profiles of the laws are good to this share of a value.
_FIT = 3e-11


@dataclass(frozen=True)
class Task:
    """A formula and its accuracy. An error up to `floor` is accepted however small the value."""

    formula: Formula
    accuracy: Accuracy
    floor: Any = 0.0
    alias: float = 30.0
    degree: int = 0
    most_terms: int = _MONEY_TERMS[-1]

    def discounted(self, query: Query, name: str = "discount") -> Solution:
        return self.refined(query, Discounted(name), self.accuracy.relative)

    def within(self, query: Query, cumulative: bool = True) -> Solution:
        """At the query's finite and positive `t`."""
        tolerance, floor = self.accuracy.in_time, self.accuracy.floor_in_time
        clock = Horizon(math.log(3 / max(floor, 1e-12)), cumulative, _TIME_TERMS[tolerance < _LOOSE :])
        scale = query.cells.get("unit", 1.0) if cumulative else 10 / query["t"]
        return replace(self, floor=floor * scale).refined(query, clock, tolerance, math.exp(-clock.damping) * scale)

    def refined(self, query: Query, clock: Clock, tolerance: float, aliased: Any = 0.0) -> Solution:
        """Cells with a `target` need only be told from it."""
        count, timed = len(query), isinstance(clock, Horizon)
        plan = Plan(0, math.log(8 * self.alias / max(tolerance, 1e-12)), self.alias, 0, self.degree, timed)
        money = [each for each in _MONEY_TERMS[tolerance < _LOOSE :] if each <= self.most_terms]
        # For each cell: its terms in money and in time, its stretch, and whether it is tilted.
        state, query = np.zeros((count, 4), dtype=int), query.given(tilt=np.zeros(count))
        values, error, met = np.full(count, np.nan), np.full(count, np.inf), np.zeros(count, dtype=bool)
        floor, fixed = self.floor + np.zeros(count), aliased + np.zeros(count)
        ripple = ripple_in_time(query.book, query["model"], query["t"]) if timed else np.zeros(count)
        going = np.flatnonzero(~query.book.rough[query["model"]])
        while len(going):
            first = state[going[0]].copy()
            alike = (state[going] == first).all(axis=1)
            rows, going = going[alike], going[~alike]
            part = replace(query.take(rows), plan=plan.harder(money[first[0]], int(first[2])))
            part = replace(part, book=part.book.deepened) if first[3] else part
            value, in_money, in_time, rounding, change = self._measure(part, clock, clock.terms[first[1]])
            lasting = fixed[rows] + _FIT * np.abs(value) + ripple[rows] * change
            total = in_money + in_time + rounding + lasting
            allowed = np.maximum(tolerance * np.abs(value), floor[rows])
            better = total < error[rows]
            values[rows[better]], error[rows[better]] = value[better], total[better]
            met[rows] |= better & (total <= allowed)
            if "target" in query.cells:
                allowed = np.maximum(allowed, np.abs(value - part["target"]) / 25)
            parts = np.array([in_money, in_time, rounding])
            wanting = (parts > (allowed - lasting) / 3) & (parts >= parts.max(axis=0) / 8) & (total > allowed)
            # The differences between windows hold rounding too, which more terms only add to.
            wanting[:2] &= (parts[:2] > rounding) & (lasting < np.maximum(allowed, parts.max(axis=0)))
            wanting[2] |= (total > allowed) & ~wanting[:2].any(axis=0) & (lasting < allowed)
            wanting[2] |= ~np.isfinite(total) & (not timed and not first[3])
            state[rows] = after = self._next(query, rows, first, wanting, money, clock)
            going = np.concatenate([going, rows[(after != first).any(axis=1)]])
        return self._judged(query, Solution(values, error), met)

    def _next(self, query: Query, rows: Array, now: Array, wanting: Array, money: list[int], clock: Clock) -> Array:
        """Rounding is met by a tilt where the tail is light, and otherwise by a stretch, which needs a long series."""
        after, noisy = now + np.zeros((len(rows), 1), dtype=int), wanting[2]
        if noisy.any() and not now[3] and not isinstance(clock, Horizon):
            cells, delta = rows[noisy], query.cells.get("discount", np.zeros(len(query)))[rows[noisy]]
            pairs, which = np.unique(query["model"][cells] + 1j * delta, return_inverse=True)
            query["tilt"][cells] = decay_rate(query.book.deepened, pairs.real.astype(int), pairs.imag)[which]
            after[:, 3] = query["tilt"][rows] > 0
        tilted = after[:, 3] > now[3]
        stretched = noisy & ~tilted & (now[2] < _MOST_STRETCH)
        after[:, :2] += wanting[:2].T & ~tilted[:, None]
        after[:, 2] += stretched
        after[stretched, 0] = np.maximum(after[stretched, 0], np.searchsorted(money, LONGEST_EULER << now[2] + 2))
        after[:, :2] = np.minimum(after[:, :2], [len(money) - 1, len(clock.terms) - 1])
        work = 2 * np.take(money, after[:, 0]) * np.take(clock.terms, after[:, 1]) * query.book.size**2
        return np.where((work <= _MOST_WORK)[:, None], after, now)

    def _measure(self, query: Query, clock: Clock, terms: int) -> Array:
        """The values; their errors from each series, and from rounding and aliasing; and their change with time."""
        entries = 2 * query.plan.terms * query.book.size**2
        nodes = int(np.clip(2 ** int(math.log2(max(1, _ENTRIES_AT_ONCE // entries))), 1, _NODES_AT_ONCE))
        step, results = max(1, _ENTRIES_AT_ONCE // (entries * min(terms, nodes))), []
        order = np.argsort(query["model"], kind="stable")
        for first in range(0, len(query), step):
            part = query.take(order[first : first + step])
            delta, weights = clock.nodes(part, terms)
            sums: Any = 0.0
            squares: Any = 0.0
            for some in (slice(at, at + nodes) for at in range(0, terms, nodes)):
                pulse()
                found = self.formula(part.given(delta=delta[:, some]))
                sums = sums + (weights[..., some] @ np.moveaxis(found, 0, -1)).real.T
                rounded = np.abs(found[ROUNDED] - found[BEST]) + 2e-16 * np.abs(found[BEST])
                squares = np.hypot(squares, np.hypot.reduce(np.abs(weights[:, 0, some]) * rounded, axis=1))
            value, moved = sums[BEST, 0], sums[:, 0] - sums[BEST, 0]
            in_money = np.hypot(moved[CUT], moved[CUT_TOO]) + np.abs(moved[KINKED])
            results.append(
                [
                    value,
                    in_money,
                    np.hypot(*sums[BEST, 1:3]),
                    _ROUNDING_MARGIN * squares + np.abs(moved[ALIASED]),
                    np.abs(sums[BEST, 3]),
                ]
            )
        return np.concatenate(results, axis=1)[:, np.argsort(order)]

    def _judged(self, query: Query, solution: Solution, met: Array) -> Solution:
        rough = AccuracyError("solver: transform cannot follow this claim law, whose survival function is too rough")
        solution = solution.failing(query.book.rough[query["model"]], rough)
        return self.accuracy.judged("transform", solution, met)
