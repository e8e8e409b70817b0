"""One question about one model, solved on a given mesh: fully, and with two degrees fewer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ruinlab import SurplusProcess
from ruinlab.plugins._bands.grace import stay_below
from ruinlab.plugins._bands.jumps import Kernel
from ruinlab.plugins._bands.linear import solved
from ruinlab.plugins._bands.operator import Operator
from ruinlab.plugins._bands.panels import TERMS, Panels
from ruinlab.plugins._bands.payoffs import Payoff
from ruinlab.plugins._shared.levels import Levels
from ruinlab.plugins._transform.book import Book
from ruinlab.plugins._transform.kinks import ripple_in_time
from ruinlab.plugins._transform.laws.claims import Detail
from ruinlab.toolkit import Array, Series, cached_property, pulse

PAYMENTS = {"expected_dividends": 0, "dividend_moment": 0, "expected_bailouts": 1}
TARGETS = frozenset({"reach_before_ruin", "ruin_before_reach"})
DAMPING = 22.0


@dataclass(frozen=True)
class Course:
    """`asked` has single numbers for all arguments but u, and `end` weighs the regime at the event."""

    process: SurplusProcess
    levels: Levels
    asked: Any
    end: Array

    @property
    def name(self) -> str:
        return str(self.asked.quantity)

    @property
    def delta(self) -> float:
        return float(getattr(self.asked, "delta", 0.0))

    @property
    def t(self) -> float:
        return float(getattr(self.asked, "t", np.inf))

    @property
    def order(self) -> int:
        return int(getattr(self.asked, "order", self.name in PAYMENTS or self.name == "gerber_shiu"))

    @cached_property
    def kernels(self) -> dict[int, Kernel]:
        laws = [each.size for each in self.process.streams]
        order = max(self.order - (self.name in PAYMENTS), 0)
        distinct = {at: Kernel(law, order) for at, law in enumerate(laws) if laws.index(law) == at}
        return {at: distinct[laws.index(law)] for at, law in enumerate(laws)}

    @cached_property
    def payoff(self) -> Payoff:
        return Payoff(self.asked, self.levels.floor)

    @cached_property
    def ripple(self) -> float:
        """The share of the horizon by which kinks, too close for the inversion to see, may shift the ruin time."""
        if not self.process.claims:
            return 0.0
        book = Book.of(replace(self.process, injections=()), (1,), Detail())
        return float(ripple_in_time(book, np.zeros(1, dtype=int), np.array([self.t]))[0] / self.t)

    @property
    def open_top(self) -> bool:
        """Whether all ends at the top of the mesh. Otherwise the surplus waits there, and dividends go on."""
        fades = self.levels.escapes or ((self.delta > 0 or self.t < np.inf) and np.isinf(self.levels.ceilings).all())
        return self.name in TARGETS or bool(
            fades and not (PAYMENTS.get(self.name) == 0 and self.levels.dividends[-1].any())
        )

    def solve(self, panels: Panels, terms: int) -> tuple[Array, Array, Array, Array]:
        """[regime, position]: the solution, the coarser one, and for an inversion in time its alias and its sums.

        The alias is exp(-DAMPING) times the value at 3t, which is at most e times the transform at 1 / 3t.
        """
        operator = Operator.of(self.process, self.levels, self.kernels, panels, self.open_top)
        transform = self._solver(operator, False)
        fine, coarse = self._in_time(transform, terms), self._in_time(self._solver(operator, True), terms)
        later = np.exp(1) * transform(self.delta + 1 / (3 * self.t)) if np.isfinite(self.t) else 0 * fine[0]
        return fine[0], coarse[0], np.exp(-DAMPING) * later / (self.t if self.name == "ruin_time_density" else 1), fine

    def _in_time(self, transform: Callable[[Any], Array], terms: int) -> Array:
        if np.isinf(self.t):
            return transform(self.delta)[None]
        series, cumulative = Series(terms, DAMPING), self.name != "ruin_time_density"
        values = [transform(self.delta + each) for each in series.nodes(np.array([self.t]))]
        return np.asarray(np.tensordot(series.weights(cumulative), values, 1).real / (1 if cumulative else self.t))

    def _loads(self, operator: Operator, coarse: bool) -> tuple[Array, Array]:
        """The load, and the payoff when a grace period ends."""
        panels, end = operator.panels, self.end[:, None]
        if self.name == "reach_before_ruin":
            return np.array([each.arrives for each in operator.motions]) * end, 0 * end * panels.one
        quietly = self.payoff.without_claim(panels, coarse) * end
        load = quietly * (operator.killing * panels.mass + [each.creeps for each in operator.motions])
        if panels.faces[0] == self.levels.floor and not self.levels.bailout:
            for at, stream in enumerate(self.process.claims):
                rates = stream.rates.reshape(-1, 1) * (stream.to.ravel() @ self.end)
                load += rates * operator.timed * self.payoff.of_claim(self.kernels[at], panels, coarse)
        return load, quietly

    def _solver(self, operator: Operator, coarse: bool) -> Callable[[Any], Array]:
        """From a discount to the solution. The moment V_k of payments has k times the discount, and earns k V_(k-1)."""
        panels, count = operator.panels, len(operator.motions)
        kept = np.tile(
            np.append(np.tile(np.arange(TERMS), panels.count), 0 * panels.at_faces) < TERMS - 2 * coarse, count
        )
        below = np.tile(panels.spread(panels.faces[1:] <= 0, panels.faces < 0), count) & (self.levels.grace is not None)
        low, high, mass = np.flatnonzero(kept & below), np.flatnonzero(kept & ~below), operator.mass
        place = np.tile(panels.spread(np.arange(panels.count) + 0.5, np.arange(panels.count + 1)), count)
        high = high[np.argsort(place[high], kind="stable")]
        (staying, leaving), (entering, above) = (
            [operator.generator[np.ix_(rows, columns)] for columns in (low, high)] for rows in (low, high)
        )
        if coarse and self.process.volatility.any():
            # A diffusion's terms dwarf the others. The coarse solution takes their rounding, so that it shows.
            above.flat[:: len(high) + 1] *= 1 + 2.0**-52

        def solve(delta: Any, load: Array, at_ruin: Array) -> Array:
            pulse()
            matrix, right = above.astype(np.result_type(above, delta)), load.ravel()[high]
            matrix.flat[:: len(high) + 1] -= delta * mass[high]
            values = np.zeros(len(mass), dtype=matrix.dtype)
            if not len(low):
                values[high] = solved(matrix, right)
                return values.reshape(count, -1)
            assert self.levels.grace is not None
            loads = np.column_stack([leaving, load.ravel()[low]])
            needed = np.append(leaving.any(axis=0), True)
            stay = stay_below(
                staying - np.diag(delta * mass[low]),
                mass[low],
                loads[:, needed],
                at_ruin.ravel()[low],
                self.levels.grace,
                6 - coarse,
            )
            matrix[:, needed[:-1]] += entering @ stay[:, :-1]
            values[high] = solved(matrix, right + entering @ stay[:, -1])
            values[low] = stay @ np.append(values[high], 1)[needed]
            return values.reshape(count, -1)

        def moment(delta: Any) -> Array:
            values = np.tile(panels.one, (count, 1))
            for power in range(1, self.order + 1):
                load = [
                    each.payments[PAYMENTS[self.name]] @ own for each, own in zip(operator.motions, values, strict=True)
                ]
                values = solve(power * delta, power * np.array(load), np.zeros(len(mass)))
            return values

        if self.name in PAYMENTS:
            return moment
        loads = self._loads(operator, coarse)
        return lambda delta: solve(delta, *loads)
