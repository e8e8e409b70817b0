"""Refining the mesh and the series in time until a value is accurate enough.

The error of the mesh is the distance between the solutions of degree 10 and 8, and a panel is split where its last two
Legendre coefficients are large. A horizon is the Fourier series of `Series`, all of whose nodes share one mesh.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ruinlab.plugins._bands.equations import Equation, Transform
from ruinlab.plugins._bands.grading import first_mesh
from ruinlab.plugins._bands.mesh import TERMS, Mesh
from ruinlab.plugins._shared.rules import earliest_ruin
from ruinlab.toolkit import (
    EPSILON,
    NEAR_MISS,
    SADDLE_DISCOUNTS,
    SMALL_PROBABILITY,
    TELLS_APART,
    Array,
    ErrorBudget,
    Series,
    cached_property,
    damping_for,
    money_scale,
    pace,
    refine,
    saddle_damping,
    settle,
)

# The relative rounding of a solution at one discount. Fitted to its scatter.
_NODE_NOISE = 16 * EPSILON
_DAMPING = damping_for(_NODE_NOISE)
_TIME_TERMS = (20, 32, 40, 72, 96, 144, 216, 324, 486)
_MOST_ROUNDS, _MOST_STALLS, _MOST_UNKNOWNS = 14, 3, 6000
# In multiplications: about three seconds, and four times that for a value that would else be refused.
_MOST_WORK, _LAST_RESORT = 1.5e10, 4
# The inversion for a fixed grace period costs about as much as this many discounts. Fitted to timings.
_SWEEPS_IN_GRACE = 250
# With fewer unknowns than this, and no horizon, it is worth trying for more digits than are owed.
_CHEAP = 1500
# Without a horizon, values below this share of the largest are held to an absolute error.
_SLIGHT = 1e-7
# Under a fixed grace period, so are probabilities below this: its inversion leaves an absolute noise.
_SLIGHT_IN_GRACE, _NOISE_IN_GRACE = 1e-6, 3e-14
# Panels below 0 then count by this share, since a stay is seen only through the claims that begin it.
_WEIGHT_IN_GRACE = 1e-2
# Fitted to the errors of disguised phase-type books: the share of a value that rounding takes, and the error of a
# law's mean, which counts for more the thinner the margin.
_ROUNDING, _MEAN_FIT = 2e-10, 2e-13
# Under a barrier, rounding acts as a discount of this share of the claim rate. Fitted likewise, up to the most seen.
_BLUR, _MOST_BLUR = EPSILON / 8, 2e-8
# The value near the top of the mesh is read this many times lower.
_BELOW_TOP = 30
_HIGHEST_LEVEL = 1e80
# An event counts as rare if its saddle point needs this many times the usual damping.
_RARE = 1.3
# After a stall at less than _NEAR_GOAL times the error allowed, panels are split that fit _WIDER times better.
_WIDER, _NEAR_GOAL = 8, 30
# A series longer than this shows a sharp front, which the mesh must follow on its whole way.
_SHARP = 100


class Effort(NamedTuple):
    """A mesh, the number of terms in time, and the refinements that led to them."""

    mesh: Mesh
    terms: int = _TIME_TERMS[0]
    round: int = 0
    # The mesh's error before it was last split, and how often splitting has failed to halve that.
    before: float = np.inf
    stalls: int = 0


@dataclass(frozen=True)
class _Solved:
    """An equation on one mesh. It remembers its transforms, since a longer series begins with the same nodes."""

    equation: Equation
    mesh: Mesh
    aim: float
    _nodes: dict[tuple[bool, float], Array] = field(default_factory=dict)

    @cached_property
    def _transforms(self) -> tuple[Transform, Transform]:
        return self.equation.transforms(self.mesh, self.aim)

    @cached_property
    def delay(self) -> float:
        """No ruin comes sooner. The series begins there, as the law of the ruin time has a kink."""
        return float(np.ravel(earliest_ruin(self.equation.process))[0])

    def at(self, delta: Array, coarse: bool = False) -> Array:
        """[discount, regime, position]"""
        values = self._transforms[coarse](delta)
        return values * np.exp(delta * self.delay)[:, None, None] if self.delay else values

    @cached_property
    def for_ever(self) -> tuple[Array, Array]:
        """The full solution and the coarse one."""
        return self.at(np.zeros(1))[0], self.at(np.zeros(1), True)[0]

    @property
    def horizon(self) -> float:
        return self.equation.t - self.delay

    @cached_property
    def real(self) -> Array:
        """At the discounts among which a saddle point is sought."""
        return self.at(SADDLE_DISCOUNTS / self.horizon)

    def on_line(self, series: Series, coarse: bool) -> Array:
        """At the nodes of a series, and before them at 1 / 3t, which bounds its alias."""
        known = self._nodes.get((coarse, series.damping), np.zeros(0))
        nodes = np.append(1 / (3 * self.horizon), series.nodes(np.array([self.horizon])))
        if len(known) < len(nodes):
            more = self.at(nodes[len(known) :], coarse)
            known = self._nodes[coarse, series.damping] = np.concatenate([known, more]) if len(known) else more
        return known[: len(nodes)]

    def earlier(self, series: Series) -> Array:
        """[time, regime, position]: the solution at times up to the horizon, as far as the series resolves them."""
        k, shares = np.arange(series.terms), np.linspace(0.1, 1, series.terms // 2)[:, None]
        moved = np.exp((shares - 1) * series.nodes(np.ones(1)))
        weights = series.weights(self.equation.payoff.is_cumulative)[0] * moved
        return np.tensordot(weights * np.exp(-((3 * k / series.terms) ** 2)), self.on_line(series, False)[1:], 1).real


def _tails(values: Array, mesh: Mesh) -> tuple[Array, Array]:
    """For each panel, at most: the size of the last two Legendre coefficients, and of the first."""
    blocks = np.abs(values[..., : mesh.count * TERMS]).reshape(-1, mesh.count, TERMS)
    return blocks[..., -2:].sum(axis=-1).max(axis=0), blocks[..., 0].max(axis=0)


@dataclass
class Refiner:
    """It keeps its last `effort` and solution for the next step of a search.

    `tolerance` is owed, and `aim` is tried for while that is cheap. If `rare`, small values need their digits too.
    """

    equation: Equation
    tolerance: float
    aim: float
    rare: bool
    effort: Effort | None = None
    _solved: _Solved | None = None
    _counts_debt: bool = False
    _at_saddle: bool = False
    # Of the last measurement: the value below which an absolute error will do, and each panel's relative misfit.
    _least: float = 0.0
    _misfit: Callable[[float, bool], Array] = np.multiply

    def values(self, u: Array, start: Array, target: Array | None) -> tuple[Array, Array, Array]:
        """At each u with its law `start` over the regimes: the values, their errors, and where the tolerance is met.

        Values with a `target` need only be told from it. Those that miss may get a second attempt:

        - A value is first judged against those from 0 up to u. Then the larger ones in debt count too, as the absolute
          error that is promised allows.
        - A value that shows no digit may be tiny, and hidden by the ringing of a later front. The damping of a rare
          event suppresses that.
        """
        values, error, met = self._refined(u, start, target)
        if met.all() or self.rare:
            return values, error, met
        if not self._counts_debt and -np.inf < self.equation.levels.floor < 0:
            self._counts_debt, self.effort = True, None
            second = self
        elif target is None and np.isfinite(self.equation.t) and np.all(met | (np.abs(values) <= error)):
            second = replace(self, effort=None, _solved=None, _at_saddle=True)
        else:
            return values, error, met
        again, other_error, other_met = second._refined(u, start, target)
        return np.where(other_error < error, again, values), np.fmin(error, other_error), met | other_met

    def _refined(self, u: Array, start: Array, target: Array | None) -> tuple[Array, Array, Array]:
        reach = 1 if self.equation.is_bounded else 1e3
        if self.effort is None or u.max() * reach > self.effort.mesh.faces[-1]:
            self.effort = Effort(first_mesh(self.equation, float(u.max()) * (1 if target is None else 4)))

        def harder(effort: Effort, rows: Array, values: Array, errors: ErrorBudget) -> Iterator[tuple[Effort, Array]]:
            size = np.maximum(np.abs(values), self._least)
            cheap = len(start) * effort.mesh.size < _CHEAP and np.isinf(self.equation.t)
            allowed = size * (self.aim if cheap else self.tolerance)
            if target is not None:
                allowed = np.maximum(allowed, np.abs(values - target[rows]) / TELLS_APART)
            if np.isfinite(errors.total).all() and (short := errors.total > allowed).any():
                at_stake = bool(np.any(short & (errors.total > NEAR_MISS * np.abs(values))))
                yield self._harder(effort, errors, allowed, float(size[short].min()), at_stake), short

        values, error = refine(
            np.ones(len(u), dtype=bool),
            Effort(*self.effort[:2]),
            lambda effort, rows: self._measure(effort, u[rows], start[:, rows]),
            harder,
        )
        return values, error, error <= self.tolerance * np.maximum(np.abs(values), self._least)

    def _measure(self, effort: Effort, u: Array, start: Array) -> tuple[Array, ErrorBudget]:
        equation, mesh, self.effort = self.equation, effort.mesh, effort
        if self._solved is None or self._solved.mesh is not mesh:
            self._solved = _Solved(equation, mesh, self.tolerance / 30)

        def at_start(values: Array) -> Array:
            return np.asarray((mesh.evaluate(values, u) * start).sum(axis=-2))

        timed = bool(np.isfinite(equation.t))
        solved = self._solved
        if timed:
            fine, coarse, series, errors = self._within(solved, effort.terms, at_start)
        else:
            (fine, coarse), series, errors = solved.for_ever, None, ErrorBudget()
        value, (tails, sizes) = at_start(fine), _tails(fine, mesh)
        lowest = -np.inf if self._counts_debt else min(0, u.min())
        scale = sizes[(mesh.faces[1:] > lowest) & (mesh.faces[:-1] <= u.max())].max(initial=0.0)
        self._least, fixed = self._slight(scale), isinstance(equation.levels.grace, float)

        def misfit(least: float, thorough: bool) -> Array:
            functions = fine
            if series is not None and series.damping > _RARE * _DAMPING:
                # Far from u, the series of a rare event is all rounding. Its first nodes have its shape.
                functions = solved.on_line(series, False)[1 : 2 + series.terms // 4]
                least = float(np.abs(at_start(functions[0])).min())
            elif series is not None and thorough:
                functions = solved.earlier(series)
            tails, sizes = _tails(functions, mesh)
            return np.asarray(
                tails / np.maximum(sizes, least) * np.where(fixed & (mesh.faces[1:] <= 0), _WEIGHT_IN_GRACE, 1)
            )

        self._misfit = misfit
        noise = self._rounding(u, value, scale) + _NOISE_IN_GRACE * self._whole(scale) * fixed
        # A surplus that creeps through the floor at once has an exact value.
        exact = (u == mesh.faces[0]) & (value == 0)
        money = np.abs(value - at_start(coarse)) + tails[mesh.panel_of(u)] * ~exact
        return value, replace(errors, money=money, cutoff=self._cutoff(mesh, fine), fit=errors.fit + noise)

    def _within(
        self, solved: _Solved, terms: int, at_start: Callable[[Array], Array]
    ) -> tuple[Array, Array, Series, ErrorBudget]:
        """The full and the coarse solution at the horizon, their series, and its errors."""
        cumulative, t = self.equation.payoff.is_cumulative, solved.horizon
        damping, bound = _DAMPING, None
        if (self.rare or self._at_saddle) and cumulative:
            dampings, bound = saddle_damping(at_start(solved.real), _DAMPING)
            damping = float(np.ceil(dampings.max()))
        series, unit = Series(terms, damping), 1 if cumulative else 1 / t
        full, coarse = solved.on_line(series, False), solved.on_line(series, True)
        fine, other = (series.sums(each[1:], cumulative)[0] * unit for each in (full, coarse))
        later, transforms = np.split(at_start(full), [1])
        value, cut = settle(series.sums(transforms, cumulative) * unit)
        errors = ErrorBudget(
            time=cut,
            rounding=series.noise(_NODE_NOISE * np.abs(transforms), cumulative) * unit,
            aliasing=np.exp(-_DAMPING) * (np.e * np.abs(later[0]) * unit if bound is None else bound),
            fit=self.equation.ripple(terms)
            * np.maximum(np.abs(series.sums(transforms, False)[0]), 3 * np.abs(value))
            / t,
        )
        return fine, other, series, errors

    def _whole(self, scale: float) -> float:
        """The size that a value at ruin would have if ruin were sure, and no less than the `scale` that was found."""
        equation = self.equation
        unit = money_scale(equation.process).item() ** equation.order if equation.payoff.power == "y" else 0.0
        return max(scale, 1.0 if equation.is_probability else unit)

    def _slight(self, scale: float) -> float:
        """The value below which an absolute error is accepted, where the values up to u have this `scale`."""
        equation = self.equation
        if self.rare:
            return 0.0
        if self._at_saddle:
            # Far from u this series is all rounding, so the scale is that of the first attempt.
            return self._least
        whole = self._whole(scale)
        if np.isfinite(equation.t):
            return SMALL_PROBABILITY * whole
        return _SLIGHT_IN_GRACE * whole if isinstance(equation.levels.grace, float) else _SLIGHT * scale

    def _rounding(self, u: Array, value: Array, scale: float) -> Array:
        """An error in the mean claim counts for more, the thinner the margin and the more claims the surplus holds."""
        process = self.equation.process
        falls = 1 + np.abs(np.log(np.abs(value) / scale))
        thinness = np.abs(process.premium).max() / np.abs(process.drift).item() * falls
        claims = np.fmin(thinness, 30 * np.abs(u) / money_scale(process).item())
        delta = self.equation.delta if self.equation.is_bounded else 0.0
        blur = min(_BLUR * pace(process).item() / delta, _MOST_BLUR) if delta else 0.0
        return np.asarray(np.abs(value) * (_ROUNDING + _MEAN_FIT * claims + blur))

    def _cutoff(self, mesh: Mesh, fine: Array) -> float:
        """What the top of the mesh may change: the value near it, less any that the surplus would keep there."""
        equation = self.equation
        if equation.is_bounded or not (equation.open_top.any() or equation.levels.escapes):
            return 0.0
        near, top = mesh.evaluate(fine, mesh.faces[-1] / np.array([_BELOW_TOP, 1])).T
        return float(np.abs(near - top).max())

    def _harder(self, effort: Effort, errors: ErrorBudget, allowed: Array, least: float, at_stake: bool) -> Effort:
        """With more panels, more terms or a higher top, as the errors want; or the same, if that is too much work.

        More work is allowed if the answer is `at_stake`: not even a near miss.
        """
        wanting, (mesh, terms, round_, before, stalls) = errors.wanting(allowed), effort
        if np.any(wanting.money):
            now = float(np.max(errors.money / allowed))
            stalled = now > before / 2 and not np.any(wanting.time)
            before, stalls = now, stalls + stalled
            # An error at the horizon may have come from panels that a front passed earlier.
            misfit = self._misfit(least, stalls > 0 or terms > _SHARP)
            # Where splitting the worst panels stalls near the goal, the error comes from ones that look better.
            wider = _WIDER if stalled and now < _NEAR_GOAL else 1
            mesh = mesh.split(misfit > min(float(allowed.min()) / least / 8, misfit.max() / 3) / wider)
        if np.any(wanting.time):
            terms = next((each for each in _TIME_TERMS if each > terms), terms)
        if np.any(wanting.cutoff) and mesh.faces[-1] < _HIGHEST_LEVEL:
            decades = int(np.clip(1.5 * np.log10(np.max(errors.cutoff / allowed)) + 2, 3, 16))
            mesh = replace(mesh, faces=np.append(mesh.faces, mesh.faces[-1] * 10.0 ** np.arange(1, decades + 1)))
        mesh, process = effort.mesh if mesh.count == effort.mesh.count else mesh, self.equation.process
        unknowns = mesh.size * process.regime_count
        columns = unknowns / 30 if process.injections else process.regime_count + 1
        once = _SWEEPS_IN_GRACE if isinstance(self.equation.levels.grace, float) else 1
        work = unknowns**2 * columns * (terms if np.isfinite(self.equation.t) else once)
        most_work = _MOST_WORK * (_LAST_RESORT if at_stake else 1)
        spent = unknowns > _MOST_UNKNOWNS or work > most_work or round_ >= _MOST_ROUNDS or stalls >= _MOST_STALLS
        return effort if spent or (mesh, terms) == effort[:2] else Effort(mesh, terms, round_ + 1, before, stalls)
