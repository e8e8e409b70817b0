"""An equation solved on one mesh: for ever, or at a horizon by the Fourier series of its transform in time.

It is solved with polynomials of degree 10 (`fine`) and 8 (`coarse`). Where the solution is rough, those two may
agree by luck, so degree 7 is a second coarse solution. All the nodes of a series share the mesh.
Functions are [regime, position].
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ruinlab.plugins._bands.equations import COARSE, COARSER, FINE, Equation, Transform
from ruinlab.plugins._bands.mesh import TERMS, Mesh, Places, blocks_of
from ruinlab.plugins._shared.rules import earliest_ruin
from ruinlab.toolkit import (
    EPSILON,
    SADDLE_DISCOUNTS,
    Array,
    ErrorBudget,
    Series,
    cached_property,
    damping_for,
    saddle_damping,
)

# The relative rounding of a solution at one discount. Fitted to its scatter.
_NODE_NOISE = 16 * EPSILON
_DAMPING = damping_for(_NODE_NOISE)
# At a saddle point the alias is a share of Chernoff's bound, which a later front can put far above the value. This much
# damping still leaves a rounding of only 1e-8.
_DAMPING_AT_SADDLE = 30.0
# Behind a sharp front the saddle is far out, where the mesh cannot follow the decay. So many factors of e are given up.
_SHORT_OF_SADDLE = 3.0
# At a kink the error falls like 1 / terms, and is this many times what 70% of the terms change.
_AT_KINKS = 0.7 / 0.3
# Kinks that so many terms cannot tell apart are not worth a longer series.
_FAIR = 486
# An event counts as rare if its saddle point needs this many times that.
_RARE = 1.25
# Cut twice like this, a panel leaves a section in which the solution is straight to 1e-8.
_SECTIONS = np.linspace(0, 1, 129)


@dataclass(frozen=True)
class Starts:
    """The surpluses `u` that are asked about, each with a `law`[regime, cell] of the first regime."""

    u: Array
    law: Array
    _places: dict[Mesh, Places] = field(default_factory=dict)

    def take(self, rows: Array) -> Starts:
        return Starts(self.u[rows], self.law[:, rows])

    def on(self, mesh: Mesh) -> Places:
        if mesh not in self._places:
            self._places[mesh] = mesh.at(self.u)
        return self._places[mesh]

    def read(self, mesh: Mesh, functions: Array) -> Array:
        """From [..., regime, position] to [..., cell]."""
        return np.asarray((self.on(mesh).read(functions) * self.law).sum(axis=-2))

    def crossing(self, mesh: Mesh, function: Array, target: Array) -> tuple[Array, Array]:
        """The least u > 0 at which a falling function meets each `target`, and its slope over that; NaN if none."""
        cells, faces, slopes = np.arange(len(self.u)), np.flatnonzero(mesh.faces >= 0), []
        x, values = np.tile(mesh.faces[faces], (len(cells), 1)), self.law.T @ blocks_of(function)[:, faces, 0]
        for sections in (_SECTIONS, _SECTIONS, None):
            after = (values <= target[:, None]).argmax(axis=1)
            (low, above), (high, below) = ((x[cells, at], values[cells, at]) for at in (after - 1, after))
            slopes.append(np.where(after > 0, (below - above) / (high - low), np.nan))
            if sections is not None:
                x = low[:, None] + (high - low)[:, None] * sections
                values = (mesh.at(x.ravel()).read(function).reshape(-1, *x.shape) * self.law[..., None]).sum(axis=0)
        # Over the narrowest section, a step between two panels would pass for a steep slope.
        return np.where(np.isnan(slopes[0]), np.nan, low + (target - above) / slopes[2]), slopes[1] / target


class Solved(NamedTuple):
    """The solutions, and at a horizon their `series`, with the `errors` that it brings to the starts' values."""

    fine: Array
    coarse: list[Array]
    series: Series | None = None
    errors: ErrorBudget = ErrorBudget()

    @property
    def is_rough(self) -> bool:
        return len(self.coarse) > 1


def tails_of(functions: Array, mesh: Mesh) -> tuple[Array, Array]:
    """For each panel, at most: the size of the last two Legendre coefficients, and of the first."""
    blocks = np.abs(blocks_of(functions)[..., :-1, 1:]).reshape(-1, mesh.count, TERMS)
    return blocks[..., -2:].sum(axis=-1).max(axis=0), blocks[..., 0].max(axis=0)


def _real_sums(weights: Array, functions: Array) -> Array:
    """The real parts of weights[..., node] times functions[node, regime, position], as one real product."""
    rows = np.ascontiguousarray(functions.T).view(float)
    sums = rows.reshape(-1, rows.shape[-1]) @ np.ascontiguousarray(weights.conj()).view(float).T
    return np.asarray(sums.reshape(*rows.shape[:2], *weights.shape[:-1]).T)


@dataclass(frozen=True)
class OnMesh:
    """It remembers its transforms, since a longer series begins with the same nodes."""

    equation: Equation
    mesh: Mesh
    aim: float
    _transforms: dict[int, Transform] = field(default_factory=dict)
    _nodes: dict[tuple[int, float], Array] = field(default_factory=dict)
    _sums: dict[tuple[int, Series | None], Array] = field(default_factory=dict)
    _crossings: dict[tuple[Series | None, bytes, bytes], tuple[Array, Array]] = field(default_factory=dict)

    def solved(self, starts: Starts, terms: int, at_saddle: bool) -> Solved:
        """A series `at_saddle` keeps the digits of a rare event."""
        degrees = (FINE, COARSE, COARSER)[: 2 + self.equation.is_rough_at(starts.u.min())]
        if np.isinf(self.equation.t):
            fine, *coarse = (self._summed(each, None) for each in degrees)
            return Solved(fine, coarse)
        cumulative, t = self.equation.payoff.is_cumulative, self._horizon
        damping, alias = _DAMPING, None
        if at_saddle and cumulative:
            on_axis = starts.read(self.mesh, self._on_real_axis)
            dampings, bound = saddle_damping(on_axis, _DAMPING_AT_SADDLE, _SHORT_OF_SADDLE)
            damping, alias = float(np.ceil(dampings.max())), np.exp(-_DAMPING_AT_SADDLE) * bound
        series, unit = Series(terms, damping), 1 if cumulative else 1 / t
        fine, *coarse = (self._summed(each, series) * unit for each in degrees)
        at_starts = starts.read(self.mesh, self._on_line(series))
        later, transforms = at_starts[:1], at_starts[1:]
        value, errors = series.inverted(transforms * unit, _NODE_NOISE * np.abs(transforms) * unit, cumulative)
        pace = np.maximum(np.abs(series.sums(transforms, False)[0]), 3 * np.abs(value)) / t
        alias = np.exp(1 - _DAMPING) * np.abs(later[0]) * unit if alias is None else alias
        cut = errors.time * (_AT_KINKS if self.equation.has_kinks_in_time else 1)
        now, lasting = (self.equation.ripple(each) * pace for each in (terms, max(terms, _FAIR)))
        errors = replace(errors, time=cut + now - lasting, aliasing=alias, fit=lasting)
        return Solved(fine, coarse, series, errors)

    def crossing(self, solved: Solved, starts: Starts, target: Array) -> tuple[Array, Array]:
        """It does not depend on u, so the next probe has the same."""
        if (key := (solved.series, starts.law.tobytes(), target.tobytes())) not in self._crossings:
            self._crossings[key] = starts.crossing(self.mesh, solved.fine, target)
        return self._crossings[key]

    def misfit(self, solved: Solved, starts: Starts, least: float, all_times: bool) -> Array:
        """[panel]: the last coefficients beside the first, or beside `least`. With `all_times`, the worst so far."""
        functions, series = solved.fine, solved.series
        if series is not None and series.damping > _RARE * _DAMPING_AT_SADDLE:
            # Far from u, the series of a rare event is all rounding. Its first nodes have its shape.
            functions = self._on_line(series)[1 : 2 + series.terms // 4]
            least = float(np.abs(starts.read(self.mesh, functions[0])).min())
        elif series is not None and all_times:
            functions = self._earlier(series)
        tails, sizes = tails_of(functions, self.mesh)
        return np.asarray(tails / np.maximum(sizes, least))

    def _summed(self, dropped: int, series: Series | None) -> Array:
        if (dropped, series) not in self._sums:
            if series is None:
                found = self._at(np.zeros(1), dropped)[0]
            else:
                weights = series.weights(self.equation.payoff.is_cumulative)[0]
                found = _real_sums(weights, self._on_line(series, dropped)[1:])
            self._sums[dropped, series] = found
        return self._sums[dropped, series]

    @cached_property
    def _delay(self) -> float:
        """No ruin comes sooner. The series begins there, as the law of the ruin time has a kink."""
        return float(np.ravel(earliest_ruin(self.equation.process))[0])

    @property
    def _horizon(self) -> float:
        return self.equation.t - self._delay

    def _at(self, delta: Array, dropped: int = FINE) -> Array:
        """[discount, regime, position]"""
        if dropped not in self._transforms:
            self._transforms[dropped] = self.equation.transform(self.mesh, self.aim, dropped)
        values = self._transforms[dropped](delta)
        return values * np.exp(delta * self._delay)[:, None, None] if self._delay else values

    @cached_property
    def _on_real_axis(self) -> Array:
        """At the discounts among which a saddle point is sought."""
        return self._at(SADDLE_DISCOUNTS / self._horizon)

    def _on_line(self, series: Series, dropped: int = FINE) -> Array:
        """At the nodes of a series, and before them at 1 / 3t, which bounds its alias."""
        known = self._nodes.get((dropped, series.damping), np.zeros(0))
        if len(known) <= series.terms:
            nodes = np.append(1 / (3 * self._horizon), series.nodes(np.array([self._horizon])))
            more = self._at(nodes[len(known) :], dropped)
            known = self._nodes[dropped, series.damping] = np.concatenate([known, more]) if len(known) else more
        return known[: 1 + series.terms]

    def _earlier(self, series: Series) -> Array:
        """[time, regime, position]: the solution at times up to the horizon, as far as the series resolves them."""
        k, shares = np.arange(series.terms), np.linspace(min(0.1, 8 / series.terms), 1, series.terms // 2)[:, None]
        moved = np.exp((shares - 1) * series.nodes(np.ones(1)))
        weights = series.weights(self.equation.payoff.is_cumulative)[0] * moved * np.exp(-((3 * k / series.terms) ** 2))
        return _real_sums(weights, self._on_line(series)[1:])
