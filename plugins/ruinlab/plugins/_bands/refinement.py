"""Refining the mesh and the series in time until a value is accurate enough.

Each round solves the equation on a mesh (`solution`), and accounts for the errors (`errors`). Then it splits the panels
whose last Legendre coefficients are large, lengthens the series, or raises the top of the mesh, as the largest errors
want. A few surpluses get faces of their own, where the solution is at its best.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ruinlab.plugins._bands.equations import Equation
from ruinlab.plugins._bands.errors import errors_of, scale_of, slight
from ruinlab.plugins._bands.grading import first_mesh
from ruinlab.plugins._bands.mesh import Mesh
from ruinlab.plugins._bands.solution import OnMesh, Solved, Starts
from ruinlab.toolkit import NEAR_MISS, TELLS_APART, Array, ErrorBudget, refine

# With the node that bounds the alias, the second fills two tiles of the compiled sweep, as the first does.
_TIME_TERMS = (20, 31, 40, 72, 96, 144, 216, 324, 486, 729, 1094)
# The error of the longest series cannot be lessened, so the mesh need only bring the total to this many times that.
_BESIDE_LONGEST = 1.3
_MOST_ROUNDS, _MOST_STALLS = 14, 3
# Kinks stall the error until they are on faces. So for this many seconds, stalls do not end work on a rough solution.
_FOR_KINKS = 1.0
# Of the matrices of all the regimes, which then take 240 MB.
_MOST_ENTRIES = 3e7
# In multiplications: about three seconds, and four times that for a value that would else be refused.
_MOST_WORK, _LAST_RESORT = 1.5e10, 4
# Refinement is given up only within this share of a near miss, as an answer may rest on several values.
_SAFE = 1 / 2
# The compiled sweep is about so many times faster.
_IN_LANES = 6
# The inversion for a fixed grace period costs about as much as this many discounts. Fitted to timings.
_SWEEPS_IN_GRACE = 250
# With fewer unknowns than this, and no horizon, it is worth trying for more digits than are owed.
_CHEAP = 1500
# The inversion for a fixed grace period aims this many times below the relative error allowed. It must not aim lower
# for a slight value, which the rounding of a larger damping would drown.
_MARGIN_IN_GRACE, _ROUGHEST_IN_GRACE = 100, 1e-3
# Each stall at a slight value blames that rounding, and so the inversion aims this many times higher.
_SLACKER = 30
# Until a stall, panels below 0 count by this share, as a stay is seen only through the smooth claims that begin it.
_WEIGHT_IN_GRACE = 1e-2
# An open mesh must reach this many times above u. In a search, the first mesh is made for a u this many times larger.
_HEADROOM, _ROOM_TO_SEARCH = 1e3, 4
# Within a horizon the solution falls fastest about u. The first mesh is twice as fine from this many times below it.
_BELOW_U = 16
_HIGHEST_LEVEL = 1e80
_MOST_OWN_FACES = 4
# A panel is split if its misfit exceeds this share of the relative error allowed, or that share of the worst misfit.
_OF_ALLOWED, _OF_WORST = 1 / 8, 1 / 3
# After a stall at less than _NEAR_GOAL times the error allowed, panels are split that fit _WIDER times better.
_WIDER, _NEAR_GOAL = 8, 30
# A series longer than this shows a sharp front, which the mesh must follow on its whole way.
_SHARP = 100
# One longer than this may do so, and then needs many rounds. Panels that fit far better than the worst can wait.
_FRONT, _OF_WORST_AT_A_FRONT = 32, 1e-2
# There a capital's probability may use this share of the capital's tolerance. Its slope is read over that share of u.
_SHARE_OF_CAPITAL, _NUDGE = 1 / 3, 1e-4


class Effort(NamedTuple):
    """A mesh, the number of terms in time, and the refinements that led to them."""

    mesh: Mesh
    terms: int = _TIME_TERMS[0]
    round: int = 0
    # The mesh's error before it was last split, and how often splitting has failed to halve that.
    before: float = np.inf
    stalls: int = 0
    # How many times the relative error may exceed the tolerance, as the values are slight.
    slack: float = 1.0


class Attempt(NamedTuple):
    """How a value is sought. It needs no digits below `least`, or else where it is `slight` beside the solution from
    the level `lowest` up to u.
    """

    at_saddle: bool = False
    least: float | None = None
    lowest: float = 0.0


# The first attempt at a value, and at one that will be divided by.
USUAL, RARE = Attempt(), Attempt(at_saddle=True, least=0.0)


class _Round(NamedTuple):
    effort: Effort
    on_mesh: OnMesh
    solved: Solved
    least: float


@dataclass
class Refiner:
    """`tolerance` is owed, and `aim` is tried for while that is cheap. After `patience` seconds of work it settles
    for a near miss. The next step of a search goes on from its last `effort`.
    """

    equation: Equation
    tolerance: float
    aim: float
    attempt: Attempt
    patience: float
    effort: Effort | None = None
    _last: _Round | None = None

    @property
    def is_weary(self) -> bool:
        return self.equation.work.seconds > self.patience

    def values(self, starts: Starts, target: Array | None) -> tuple[Array, Array, Array]:
        """The values, their errors, and where the tolerance is met. A value with a `target` need only be told from it.

        Values that miss may get a second attempt:
        - Where the surplus can go into debt, the larger values there count too, as the absolute error promised allows.
        - A value that shows no digit may be tiny, and hidden by the ringing of a later front. The damping of a rare
          event suppresses that.
        """
        values, error, met = self._refined(starts, target)
        near = self.is_weary and np.all(met | (error < _SAFE * NEAR_MISS * np.abs(values)))
        if met.all() or near or self.attempt is RARE or self._last is None:
            return values, error, met
        if self.attempt is USUAL and -np.inf < self.equation.levels.floor < 0:
            self.attempt, self.effort = Attempt(lowest=-np.inf), None
            second = self
        elif target is None and np.isfinite(self.equation.t) and np.all(met | (np.abs(values) <= error)):
            second = replace(self, attempt=Attempt(at_saddle=True, least=self._last.least), effort=None)
        else:
            return values, error, met
        again, other_error, other_met = second._refined(starts, target)
        return np.where(other_error < error, again, values), np.fmin(error, other_error), met | other_met

    def crossing(self, starts: Starts, target: Array | None) -> tuple[Array, ...]:
        """Where the last solution meets the `target`, which spares the search for a capital most of its steps."""
        if target is None or self._last is None or not self.equation.payoff.is_plain_ruin:
            return ()
        return self._last.on_mesh.crossing(self._last.solved, starts, target)

    def _refined(self, starts: Starts, target: Array | None) -> tuple[Array, Array, Array]:
        highest = float(starts.u.max())
        if self.effort is None or highest * (1 if self.equation.is_bounded else _HEADROOM) > self.effort.mesh.faces[-1]:
            mesh = _to_begin_with(self.equation, highest, in_search=target is not None)
            self.effort = Effort(_through(mesh, starts), _TIME_TERMS[self.equation.batch.compiled])

        def harder(effort: Effort, rows: Array, values: Array, errors: ErrorBudget) -> Iterator[tuple[Effort, Array]]:
            assert self._last is not None
            steep = self._steepness(starts, target)
            size = np.maximum(np.abs(values), max(self._last.least, steep))
            cheap = len(starts.law) * effort.mesh.size < _CHEAP and np.isinf(self.equation.t)
            allowed = size * (self.aim if cheap else self.tolerance)
            if target is not None:
                allowed = np.maximum(allowed, np.abs(values - target[rows]) / TELLS_APART)
            if effort.terms == _TIME_TERMS[-1]:
                allowed = np.maximum(allowed, _BESIDE_LONGEST * errors.time)
            if np.isfinite(errors.total).all() and (short := errors.total > allowed).any():
                better = self._harder(self._last, starts.take(rows), errors, allowed, float(size[short].min()))
                miss = float(np.max((errors.total / np.maximum(np.abs(values), steep))[short])) / NEAR_MISS
                if better[:2] != effort[:2] and self._affords(better, miss):
                    slack = float(np.fmax(size / (np.abs(values) + errors.total), 1)[short].min())
                    yield better._replace(slack=slack * _SLACKER**better.stalls if slack > 1 else 1.0), short

        everyone, first = np.ones(len(starts.u), dtype=bool), Effort(self.effort.mesh, self.effort.terms)
        values, error = refine(everyone, first, lambda effort, rows: self._measure(effort, starts.take(rows)), harder)
        assert self._last is not None
        least = max(self._last.least, self._steepness(starts, target))
        return values, error, error <= self.tolerance * np.maximum(np.abs(values), least)

    def _steepness(self, starts: Starts, target: Array | None) -> float:
        """A share of -u f'(u) in the search for a capital at a front, where that needs only few digits of f; else 0."""
        last, seeks_capital = self._last, target is not None and self.equation.payoff.is_plain_ruin
        if last is None or last.effort.terms <= _FRONT or not seeks_capital or self.attempt is RARE:
            return 0.0
        nearby = (Starts(starts.u * (1 + side * _NUDGE), starts.law) for side in (-1, 0, 1))
        changes = np.diff([each.read(last.effort.mesh, last.solved.fine) for each in nearby], axis=0)
        return max(0.0, float(-changes.max()) / _NUDGE * _SHARE_OF_CAPITAL)

    def _measure(self, effort: Effort, starts: Starts) -> tuple[Array, ErrorBudget]:
        equation, mesh, attempt = self.equation, effort.mesh, self.attempt
        on_mesh = OnMesh(equation, mesh, min(self.tolerance * effort.slack / _MARGIN_IN_GRACE, _ROUGHEST_IN_GRACE))
        on_mesh = self._last.on_mesh if self._last and self._last.effort.mesh is mesh else on_mesh
        solved = on_mesh.solved(starts, effort.terms, attempt.at_saddle)
        scale = scale_of(mesh, solved, min(attempt.lowest, starts.u.min()), starts.u.max())
        least = slight(equation, scale) if attempt.least is None else attempt.least
        self.effort, self._last = effort, _Round(effort, on_mesh, solved, least)
        return starts.read(mesh, solved.fine), errors_of(equation, mesh, solved, starts, scale)

    def _harder(self, last: _Round, starts: Starts, errors: ErrorBudget, allowed: Array, size: float) -> Effort:
        """With more panels, more terms or a higher top, as the errors want. `size` is that of the smallest value."""
        wanting, (mesh, terms, round_, before, stalls, _) = errors.wanting(allowed), last.effort
        if np.any(wanting.money):
            now = float(np.max(errors.money / allowed))
            stalled = now > before / 2 and not np.any(wanting.time)
            before, stalls = now, stalls + stalled
            # An error at the horizon may have come from panels that a front passed earlier.
            misfit = last.on_mesh.misfit(last.solved, starts, size, all_times=stalls > 0 or terms > _SHARP)
            if self.equation.has_fixed_grace and not (stalls or last.solved.is_rough):
                misfit[mesh.faces[1:] <= 0] *= _WEIGHT_IN_GRACE
            elif self.equation.has_fixed_grace and stalled and stalls > 1 and last.solved.is_rough:
                # A step moves through the panels during a stay, and leaves no trace in them by its end.
                misfit[mesh.faces[1:] <= 0] = misfit.max()
            limit = _OF_ALLOWED * float(allowed.min()) / size
            if terms > _FRONT or self.attempt.at_saddle:
                limit = max(limit, _OF_WORST_AT_A_FRONT * misfit.max())
            limit = min(limit, _OF_WORST * misfit.max())
            # Where splitting the worst panels stalls near the goal, the error comes from ones that look better.
            mesh = _through(
                mesh.split(misfit > limit / (_WIDER if stalled and now < _NEAR_GOAL else 1), self.equation.kinks),
                starts,
            )
        if np.any(wanting.time):
            terms = next((each for each in _TIME_TERMS if each > terms), terms)
        if np.any(wanting.cutoff) and mesh.faces[-1] < _HIGHEST_LEVEL:
            mesh = _raised(mesh, float(np.max(errors.cutoff / allowed)))
        mesh = last.effort.mesh if mesh.count == last.effort.mesh.count else mesh
        return Effort(mesh, terms, round_ + 1, before, stalls)

    def _affords(self, effort: Effort, miss: float) -> bool:
        """More work is allowed if the answer is at stake: the error is `miss` times that of a near miss."""
        equation, process = self.equation, self.equation.process
        unknowns = effort.mesh.size * process.regime_count
        # Injections leave one dense system, whose factors cost as much as a sweep with this many columns.
        columns = unknowns / 30 if process.injections else process.regime_count + 1
        sweeps = effort.terms if np.isfinite(equation.t) else _SWEEPS_IN_GRACE if equation.has_fixed_grace else 1
        speed = _IN_LANES if sweeps > 1 and not (process.injections or process.volatility.any()) else 1
        in_reach = unknowns**2 * columns * sweeps <= _MOST_WORK * speed * (_LAST_RESORT if miss > 1 else 1)
        is_rough = self._last is not None and self._last.solved.is_rough
        return (
            in_reach
            and not (self.is_weary and miss < _SAFE)
            and unknowns * effort.mesh.size <= _MOST_ENTRIES
            and effort.round <= _MOST_ROUNDS
            and (effort.stalls < _MOST_STALLS or (is_rough and equation.work.seconds < _FOR_KINKS))
        )


def _to_begin_with(equation: Equation, u: float, in_search: bool) -> Mesh:
    """Within a horizon it is finer about u; and in a search finer still above the atoms, whose sums bend it."""
    mesh, lows = first_mesh(equation, u * (_ROOM_TO_SEARCH if in_search else 1)), [u / _BELOW_U]
    if in_search and len(equation.kinks) and equation.kinks[-1] > u / _BELOW_U:
        lows.append(equation.kinks[-1])
    for low in lows if np.isfinite(equation.t) else ():
        mesh = mesh.split((mesh.faces[1:] > low) & (mesh.faces[:-1] < u * _ROOM_TO_SEARCH), equation.kinks)
    return mesh


def _through(mesh: Mesh, starts: Starts) -> Mesh:
    distinct = np.unique(starts.u)
    return mesh.through(distinct) if len(distinct) <= _MOST_OWN_FACES else mesh


def _raised(mesh: Mesh, excess: float) -> Mesh:
    """With a top high enough to lessen its error by this factor, if the solution falls like the power -2/3."""
    decades = int(np.clip(1.5 * np.log10(excess) + 2, 3, 16))
    return replace(mesh, faces=np.append(mesh.faces, mesh.faces[-1] * 10.0 ** np.arange(1, decades + 1)))
