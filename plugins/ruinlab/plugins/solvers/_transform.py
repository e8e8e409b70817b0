"""The solver for real books: any claim law, any number of claims, and many models at once."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._interfaces.problem import Failure, Problem, Solution
from ruinlab._interfaces.solver import Cost, Solver
from ruinlab.plugins._shared.accuracy import Accuracy
from ruinlab.plugins._shared.groups import by_motion
from ruinlab.plugins._shared.motions import STILL, motions
from ruinlab.plugins._shared.searches import capital_guess, deficit_quantile, required_capital
from ruinlab.plugins._transform.book import Book
from ruinlab.plugins._transform.formulas import dividends, lows, passage, ruin, time_moments
from ruinlab.plugins._transform.laws.claims import Detail
from ruinlab.plugins._transform.query import Query
from ruinlab.plugins._transform.rows import Memo, flat
from ruinlab.plugins.solvers._common import LOWS, Tolerance, lacks_barrier, needs_low, not_phase_type

_FORMULAS: dict[str, Callable[[Query, Accuracy], Solution]] = {
    formula.__name__: formula
    for formula in (
        ruin.ruin_probability,
        ruin.ruin_time_transform,
        ruin.ruin_time_density,
        ruin.deficit_survival,
        ruin.deficit_density,
        ruin.deficit_moment,
        ruin.gerber_shiu,
        time_moments.ruin_time_moment,
        lows.gerber_shiu_density,
        lows.minimum_density,
        lows.minimum_atom,
        lows.minimum_time_cdf,
        passage.passage_transform,
        passage.reach_before_ruin,
        passage.ruin_before_reach,
        passage.recovery_transform,
        passage.max_severity_cdf,
        dividends.dividend_moment,
        dividends.total_dividends_cdf,
    )
} | {"expected_dividends": dividends.dividend_moment}
_MOST_STATES = 24
_MOST_ATOMS_IN_A_PENALTY = 8
_EFFORT = {
    "required_capital": 2,
    "deficit_quantile": 10,
    "ruin_time_moment": 30,
    "optimal_barrier": 60,
    "gerber_shiu": 500,
}


class Transform(Solver):
    """Laplace inversion in money and time, for claims of any law, at a cost that does not grow with their number.

    `tolerance` is relative: by default 1e-7, and 1e-5 for a finite horizon.
    """

    solver = "transform"
    priority = 70
    splits_regimes = True
    quantities = frozenset(_FORMULAS) | {"required_capital", "deficit_quantile", "optimal_barrier"}
    tolerance: Tolerance | None = None

    def refusal(self, problem: Problem) -> str | None:
        process, asked, name = problem.process, problem.quantity, problem.quantity.quantity
        if process.debit_rate is not None:
            return "it does not handle debit interest"
        if not process.claims:
            return "the model has no claims"
        if reason := lacks_barrier(problem) or not_phase_type(process.injections):
            return reason
        if _states(problem) > _MOST_STATES:
            return f"it takes at most {_MOST_STATES} regimes and injection phases"
        if needs_low(problem) and (name not in LOWS or process.barrier is not None):
            return "it does not follow the lowest surplus in a penalty or under a barrier"
        moves = motions(process)
        if name in LOWS and (
            (moves == STILL).any() or not ((process.premium > 0) | (process.volatility > 0)).any(axis=0).all()
        ):
            return "it follows the lowest surplus only if every regime moves, and one upwards"
        most = {"deficit_density": 0, "gerber_shiu": _MOST_ATOMS_IN_A_PENALTY}.get(name)
        if most is not None and _atoms(problem) > most:
            return f"it does not compute {name} for these claims with atoms"
        discounted = np.isfinite(getattr(asked, "t", np.inf)) | (getattr(asked, "delta", 0.0) > 0)
        if np.isnan(process.stationary).any() and (name in LOWS or not np.all(discounted)):
            return "some regimes never reach each other"
        return None

    def cost(self, problem: Problem) -> Cost:
        asked, states, atoms = problem.quantity, _states(problem), _atoms(problem)
        timed = bool(np.any(np.isfinite(getattr(asked, "t", np.inf))))
        effort = _EFFORT.get(asked.quantity, 1) * (states**2 if timed else states / 3)
        own_profile = asked.quantity in LOWS or asked.quantity.startswith("deficit_")
        held = 1e5 + 150 * atoms
        per_cell = 2e-5 if asked.quantity.startswith("ruin_") else 3e-4
        return Cost(3e-4 * effort + 2e-7 * atoms, per_cell * effort, held, held if own_profile else 2e3)

    def solve(self, problem: Problem) -> Solution:
        return by_motion(problem, lambda alike: _Work(Accuracy(self.tolerance)).solve(alike))


def _states(problem: Problem) -> int:
    process = problem.process
    return process.regime_count + sum(len(each.phases.exits) for each in process.injections if each.phases)


def _atoms(problem: Problem) -> int:
    """Counted for one model, since a batch of treaties on a large sample holds a copy for each."""
    laws = (each.size.map_arrays(lambda array: float(array.flat[0])) for each in problem.process.claims)
    return max(len(each.atoms()[0]) for each in laws)


@dataclass
class _Work:
    """One block of models that move alike. The probes of a search share its laws, roots and transforms."""

    accuracy: Accuracy
    book: Book | None = None
    memo: Memo = field(default_factory=Memo)

    def solve(self, problem: Problem, needed: Any = True, target: Any = None) -> Solution:
        name = problem.quantity.quantity
        if name == "required_capital":
            return required_capital(problem, self.solve, capital_guess(problem))
        if name == "deficit_quantile":
            return deficit_quantile(problem, self.solve)
        query = self._query(problem)
        if target is not None:
            query = query.given(target=flat(target, problem.shape))
        if name == "optimal_barrier":
            found = dividends.optimal_barrier(query, self.accuracy, problem.shape)
        else:
            wanted = flat(needed, problem.shape)
            found = ruin.by_cases(query, (wanted, lambda part: _FORMULAS[name](part, self.accuracy)))

        def cells(values: Any) -> Array:
            return np.broadcast_to(values, len(query)).reshape(problem.shape)

        failures = tuple(Failure(cells(each.cells), each.error) for each in found.failures)
        return Solution(cells(found.values), cells(0.0 if found.error is None else found.error), failures)

    def _query(self, problem: Problem) -> Query:
        process, asked, shape = problem.process, problem.quantity, problem.shape
        if self.book is None:
            order = int(np.max(asked.order)) if asked.quantity in ("deficit_moment", "ruin_time_moment") else 0
            self.book = Book.of(process, _model_shape(problem), Detail(order, bool((motions(process) == STILL).any())))
        book = self.book
        cells = {
            "discount" if name == "delta" else name: flat(value, shape)
            for name, value in asked
            if isinstance(value, float | np.ndarray)
        }
        cells["model"] = flat(np.arange(math.prod(book.shape)).reshape(book.shape), shape)
        if process.barrier is not None:
            cells["barrier"] = flat(process.barrier, shape)
        cells["start"] = np.pad(flat(problem.start_law, shape, 1), [(0, 0), (0, book.size - process.regime_count)])
        ends = flat(problem.end_weights, shape, 1)
        if problem.end is None:
            cells["end"], cells["ending"] = np.ones(cells["start"].shape), np.full(len(ends), -1)
        else:
            cells["end"] = (book.regimes[cells["model"]] @ ends[..., None])[..., 0]
            cells["ending"] = np.unique(ends, axis=0, return_inverse=True)[1]
        return Query(book, asked, cells, memo=self.memo)


def _model_shape(problem: Problem) -> tuple[int, ...]:
    process = problem.process
    shapes = [process.premium.shape[1:], process.volatility.shape[1:], process.switching.shape[2:]]
    for stream in process.streams:
        shapes += [stream.rates.shape[1:], stream.to.shape[1:], *(array.shape for _, array in stream.size.arrays())]
    return np.broadcast_shapes(*shapes)
