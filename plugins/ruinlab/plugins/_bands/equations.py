"""One question about one model, as a linear equation on a mesh of levels.

An expected value f of the level solves (A - delta) f + load = 0, where A is the generator of the surplus and the load
is what is paid per unit time. It is solved by the discontinuous Galerkin method, fully and with fewer degrees.
Solutions are [discount, regime, position of the mesh].
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ruinlab import Phases, SurplusProcess
from ruinlab.plugins._bands.batch import Batch
from ruinlab.plugins._bands.grace import FixedPeriod, after_phases
from ruinlab.plugins._bands.jumps import Kernel
from ruinlab.plugins._bands.linear import Resolvent, solve_stacked
from ruinlab.plugins._bands.loads import Loads
from ruinlab.plugins._bands.mesh import Mesh
from ruinlab.plugins._bands.operator import Operator
from ruinlab.plugins._kernels.tiles import Work
from ruinlab.plugins._laplace.book import Book
from ruinlab.plugins._laplace.claims import Detail
from ruinlab.plugins._laplace.kinks import ripple_in_time
from ruinlab.plugins._shared.asked import discount_of, horizon_of
from ruinlab.plugins._shared.levels import Levels
from ruinlab.plugins._shared.payoff import Payoff, payoff_of
from ruinlab.toolkit import Array, cached_property, money_scale

# With this many claims expected, a spell without one is lost in rounding.
MANY_CLAIMS = 30
# From so many times the largest atom above ruin, the kinks are far away, and count only by their average.
_ATOMS_IN_U = 30
# The degrees that each solution lacks.
FINE, COARSE, COARSER = 0, 2, 3
# discounts -> solutions
Transform = Callable[[Array], Array]


@dataclass(frozen=True)
class Equation:
    """`asked` has single numbers for all arguments but u, and `end` weighs the regime at the event.

    `known` keeps the claim laws' integrals and the last mesh's matrices, for the other steps of a search.
    """

    process: SurplusProcess
    levels: Levels
    asked: Any
    end: Array
    known: dict[Any, Any] = field(default_factory=dict)
    batch: Batch = field(default_factory=Batch)

    @cached_property
    def payoff(self) -> Payoff:
        return payoff_of(self.asked)

    @property
    def delta(self) -> float:
        return float(discount_of(self.asked))

    @property
    def t(self) -> float:
        return float(horizon_of(self.asked))

    @property
    def order(self) -> int:
        return int(getattr(self.asked, "order", self.payoff.is_sum or self.payoff.penalised))

    @cached_property
    def work(self) -> Work:
        work: Work = self.known.setdefault(Work, Work(self.batch.compiled))
        return work

    @cached_property
    def kernels(self) -> dict[int, Kernel]:
        """The law of each stream, by its position."""
        laws, order = (
            [each.size for each in self.process.streams],
            max(self.order - self.payoff.is_sum, 0) * (self.payoff.power != "t"),
        )
        for law in laws:
            if (key := (laws.index(law), order)) not in self.known:
                self.known[key] = self.batch.kernel(law, laws.index(law), order, self.work)
        return {at: self.known[laws.index(law), order] for at, law in enumerate(laws)}

    @cached_property
    def money_scale(self) -> float:
        return float(money_scale(self.process).item())

    @cached_property
    def loads(self) -> Loads:
        return Loads(self.asked, self.levels.floor)

    def ripple(self, terms: int) -> float:
        """The time by which kinks, too close for a series of this many terms to see, may shift the ruin time."""
        if not any(each.claims.rings for each in self.kernels.values()) or not self.process.claims:
            return 0.0
        return float(ripple_in_time(self._book, np.zeros(1, dtype=int), np.array([self.t]), terms)[0])

    @cached_property
    def _book(self) -> Book:
        return Book.of(replace(self.process, injections=()), (1,), Detail())

    @property
    def is_probability(self) -> bool:
        """Whether it is the chance of a ruin, or of a deep one. A transform may be tiny by its discount alone."""
        return bool(self.payoff.above) or (self.payoff.is_plain_ruin and not hasattr(self.asked, "delta"))

    @cached_property
    def has_kinks_in_time(self) -> bool:
        """Whether the horizon may see nothing but atoms of the claims."""
        rates = sum(each.rates for each in self.process.claims)
        return bool(np.min(rates) * self.t < MANY_CLAIMS) and any(
            each.claims.atoms[1].any() for each in self.kernels.values()
        )

    @cached_property
    def has_quiet_stays(self) -> Array:
        """[regime]: whether a fixed grace period may pass without a claim."""
        period = self.levels.grace if isinstance(self.levels.grace, float) else np.nan
        return np.asarray(np.ravel(sum(each.rates for each in self.process.claims)) * period < MANY_CLAIMS)

    def is_rough_at(self, u: float) -> bool:
        """Whether kinks or steps matter: from atoms of the claims, or from a grace period that may pass without one."""
        quiet = self.has_quiet_stays.any()
        return bool(quiet or (len(self.kinks) and u - self._base < _ATOMS_IN_U * (self.kinks[-1] - self._base)))

    @property
    def _base(self) -> float:
        return float(np.nan_to_num(self.levels.floor, neginf=0.0))

    @cached_property
    def kinks(self) -> Array:
        """The levels from which an atom of the claims leads just to ruin, or to 0 if there is no floor."""
        atoms = [self.kernels[at].law.atoms()[0] for at in range(len(self.process.claims))]
        return np.asarray(np.unique(np.concatenate([[], *atoms])) + self._base)

    @property
    def has_fixed_grace(self) -> bool:
        return isinstance(self.levels.grace, float)

    @property
    def is_bounded(self) -> bool:
        return self.payoff.stops_at_b or bool(np.isfinite(self.levels.ceilings).all())

    @cached_property
    def open_top(self) -> Array:
        """The regimes in which all ends at the top of the mesh. In the others the surplus waits there."""
        levels, discounted = self.levels, self.delta > 0 or self.t < np.inf
        fades = levels.escaping | (discounted and np.isinf(levels.ceilings).all())
        still_paid = self.payoff.of == "dividends" and levels.rule.dividends[:, -1].any()
        return np.asarray(self.payoff.stops_at_b | (fades & (not still_paid)))

    def transform(self, mesh: Mesh, aim: float, dropped: int) -> Transform:
        """The solution without its `dropped` degrees, as a function of a discount that is added to the question's."""
        if self.known.get(Mesh) is not mesh:
            operator = Operator.of(self.process, self.levels, self.kernels, mesh, self.open_top)
            self.known.update({Mesh: mesh, Operator: operator, _System: {}, Loads: {}})
        if dropped not in (systems := self.known[_System]):
            grows = self.payoff.of == "dividends" and bool(np.isfinite(self.levels.ceilings).any())
            systems[dropped] = _System(self.known[Operator], self.levels, dropped, aim, self.work, grows)
        return self._transform(systems[dropped])

    def _transform(self, system: _System) -> Transform:
        """The moment V_k of payments has k times the discount, and earns k V_(k-1) for each unit paid. That of the
        ruin time earns k V_(k-1) for each unit of time, where V_0 is the probability of ruin.
        """
        operator = system.operator

        def of_payments(delta: Array) -> Array:
            values, purse = np.tile(operator.mesh.one, (operator.regimes, 1)), int(self.payoff.of == "bailouts")
            for power in range(1, self.order + 1):
                load = np.array([each.paid(purse, own) for each, own in zip(operator.motions, values, strict=True)])
                (values,) = system.solve(power * (self.delta + delta), power * load, 0 * load)
            return values[None]

        if self.payoff.is_sum:
            return of_payments
        # Plain ruin needs no quadrature, and so has one load for all the degrees.
        key = self.loads, system.dropped > 0 and not self.payoff.is_plain_ruin
        if key not in (loads := self.known[Loads]):
            loads[key] = self._loads(operator, key[1])
        load, at_ruin = loads[key]

        def at_event(delta: Array) -> Array:
            values = system.solve(self.delta + delta, load, at_ruin)
            for power in range(1, self.order + 1) if self.payoff.power == "t" else ():
                values = system.solve(
                    self.delta + delta, power * operator.timed * operator.mesh.mass * values[0], at_ruin
                )
            return values

        return at_event

    def _loads(self, operator: Operator, coarse: bool) -> tuple[Array, Array]:
        """The load, and the payoff when a grace period ends."""
        mesh, end = operator.mesh, self.end[:, None]
        if self.payoff.of == "arrival":
            return np.array([each.arrives for each in operator.motions]) * end, 0 * end * mesh.one
        quietly = self.loads.without_claim(mesh, coarse) * end
        load = quietly * (operator.killing * mesh.mass + [each.creeps for each in operator.motions])
        if mesh.faces[0] == self.levels.floor and not self.levels.bailout:
            by_law = {id(each): each for at, each in self.kernels.items() if at < len(self.process.claims)}
            paid = {key: self.loads.of_claim(kernel, mesh, coarse) for key, kernel in by_law.items()}
            for at, stream in enumerate(self.process.claims):
                rates = stream.rates.reshape(-1, 1) * (stream.to.ravel() @ self.end)
                load += rates * operator.timed * paid[id(self.kernels[at])]
        return load, quietly


class _System:
    """The equations on one mesh. Under a grace period the levels of a stay, `below` 0, are apart from those `above`."""

    def __init__(self, operator: Operator, levels: Levels, dropped: int, aim: float, work: Work, grows: bool) -> None:
        self.operator, self.grace, self.dropped, self.aim = operator, levels.grace, dropped, aim
        self._periods: dict[tuple[bytes, bytes], FixedPeriod] = {}
        faces = range(len(operator.mesh.faces))
        staying = 0 if levels.grace is None else int(np.count_nonzero(operator.mesh.faces < 0))
        self.below = Resolvent(operator, faces[:staying], dropped, work)
        self.above = Resolvent(operator, faces[staying:], dropped, work, grows)

    def solve(self, delta: Array, load: Array, at_ruin: Array) -> Array:
        """[discount, regime, position], from the load and the payoff when a grace period ends."""
        loads = load.T.reshape(-1, 1, 1)
        values = (
            self._with_stays(delta, loads, at_ruin.T.ravel()) if len(self.below.faces) else self.above(delta, loads)
        )
        return values.reshape(-1, len(load), len(delta)).T

    @cached_property
    def _leaving(self) -> tuple[Array, Array]:
        """The unknowns above 0 at which a stay can end, and [unknown below, 1, those] for how it leads to them."""
        reached = self.above.faces[: None if self.operator.jumps_up else 1]
        leaving = self.operator.between(self.below.faces, reached)
        returns = self.above.in_order(np.flatnonzero(leaving.any(axis=0)))
        return returns, leaving[:, None, returns]

    def _entering(self, stay: Array) -> Array:
        """The load that the values of a stay put on the levels above 0."""
        loads = np.zeros((len(self.above.mass), *stay.mT.shape[1:]), stay.dtype)
        self.operator.add_falls(loads, np.ascontiguousarray(stay.mT), self.above.faces[0])
        return loads.mT

    def _with_stays(self, delta: Array, load: Array, at_ruin: Array) -> Array:
        """Everything is g + W z in the values z at the returns, which then follow from a small system."""
        (returns, leaving), low = self._leaving, self.below.unknowns
        stay = self._stay(delta, np.concatenate([load[low], leaving], axis=2), at_ruin[low])
        loads = self._entering(stay)
        loads[..., :1] += load[self.above.unknowns]
        above = self.above(delta, loads)
        there = above[returns].swapaxes(0, 1)
        z = solve_stacked(np.eye(len(returns)) - there[..., 1:], there[..., :1]) if len(returns) else there[..., :1]
        weights = np.concatenate([np.ones((len(delta), 1)), z[..., 0]], axis=1)
        return np.concatenate([np.einsum("udc,dc->ud", each, weights) for each in (stay, above)])

    def _stay(self, delta: Array, loads: Array, at_ruin: Array) -> Array:
        if isinstance(self.grace, Phases):
            return after_phases(self.below, delta, loads, at_ruin, self.grace)
        assert self.grace is not None
        if (key := (loads.tobytes(), at_ruin.tobytes())) not in self._periods:
            mass = np.where(self.above.mass > 0, self.above.mass, np.inf)[:, None, None]
            # One coarse solution has another damping and series, so that the error of the inversion shows.
            seen, aim = lambda values: self._entering(values) / mass, self.aim * (3 if self.dropped == COARSE else 1)
            self._periods[key] = FixedPeriod(self.below, loads, at_ruin, self.grace, delta[0].real, seen, aim)
        return self._periods[key](delta, self.dropped == COARSE)
