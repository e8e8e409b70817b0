"""The solver for real books: any claim law, any number of claims, and many models at once."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ruinlab import AccuracyError, Cost, Problem, Solution
from ruinlab.plugins._laplace.book import Book
from ruinlab.plugins._laplace.claims import Detail
from ruinlab.plugins._laplace.rows import Memo, flat
from ruinlab.plugins._shared.asked import discount_of, has_horizon, horizon_of
from ruinlab.plugins._shared.classes import by_class, falls_apart
from ruinlab.plugins._shared.groups import by_motion
from ruinlab.plugins._shared.motions import STILL, motions
from ruinlab.plugins._shared.payoff import payoff_of
from ruinlab.plugins._transform.formulas import dividends, in_red, lows, passage, ruin, scale, time_moments
from ruinlab.plugins._transform.query import Query
from ruinlab.plugins.solvers._common import Tolerant, has_no_scale, lacks_barrier, needs_low, not_phase_type
from ruinlab.plugins.solvers._corrections import BLURRED_ROOTS, CUT_TAIL, FAR_DEFICIT, PHANTOM_TAIL, RARE_RUIN_IN_TIME
from ruinlab.plugins.solvers._renewal import by_collocation
from ruinlab.plugins.solvers._strategies import with_hint_of_bands
from ruinlab.toolkit import Accuracy, Array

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
        in_red.expected_time_in_red,
        scale.scale_function,
        scale.second_scale_function,
        dividends.dividend_moment,
        dividends.total_dividends_cdf,
        dividends.total_dividends_mgf,
    )
} | {"expected_dividends": dividends.dividend_moment}
_MOST_STATES = 24
# From about this many claims within the horizon, a draw at a loss needs longer series than the mean does.
_CLAIMS_FOR_A_FRONT = 2000
_MOST_ATOMS_IN_A_PENALTY = 8
_EFFORT = {
    "ruin_time_moment": 30,
    "expected_time_in_red": 30,
    "optimal_barrier": 60,
    "gerber_shiu": 500,
}


class Transform(Tolerant):
    """Laplace inversion in money and time, for claims of any law, at a cost that does not grow with their number.

    `tolerance` is relative: by default 1e-7, and 1e-5 for a finite horizon.
    """

    solver = "transform"
    priority = 70
    later_arguments = ("t",)
    splits_regimes = True
    corrections = (RARE_RUIN_IN_TIME, BLURRED_ROOTS, PHANTOM_TAIL, FAR_DEFICIT, CUT_TAIL)
    quantities = frozenset(_FORMULAS) | {"optimal_barrier"}

    def refusal(self, problem: Problem) -> str | None:
        process, asked, payoff = problem.process, problem.quantity, payoff_of(problem.quantity)
        if process.debit_rate is not None:
            return "it does not handle debit interest"
        if not process.claims:
            return "the model has no claims"
        if reason := lacks_barrier(problem) or has_no_scale(problem) or not_phase_type(process.injections):
            return reason
        if _states(problem) > _MOST_STATES:
            return f"it takes at most {_MOST_STATES} regimes and injection phases"
        if needs_low(problem) and (payoff.penalised or process.barrier is not None):
            return "it does not follow the lowest surplus in a penalty or under a barrier"
        moves = motions(process)
        if payoff.sees_low and (
            (moves == STILL).any() or not ((process.premium > 0) | (process.volatility > 0)).any(axis=0).all()
        ):
            return "it follows the lowest surplus only if every regime moves, and one upwards"
        most = 0 if payoff.density == "y" else _MOST_ATOMS_IN_A_PENALTY if payoff.penalised else None
        if most is not None and _atoms(problem) > most:
            return f"it does not compute {asked.quantity} for these claims with atoms"
        discounted = np.isfinite(horizon_of(asked)) | (discount_of(asked) > 0)
        if (
            np.isnan(process.stationary).any()
            and (payoff.sees_low or not np.all(discounted))
            and not falls_apart(process)
        ):
            return "some regimes never reach each other"
        return None

    def cost(self, problem: Problem) -> Cost:
        asked, states, atoms = problem.quantity, _states(problem), _atoms(problem)
        timed, payoff = has_horizon(asked), payoff_of(asked)
        effort = _EFFORT.get(asked.quantity, 1) * (states**2 if timed else states / 3)
        own_profile = bool(payoff.sees_low or "y" in payoff.variables)
        # Steps in a law need longer series. The kernels make a plain law's tables as they need them.
        held = (4e5 if timed and (payoff.power or states > 1) else 1e5) + 150 * atoms
        effort *= 1.5 if timed and atoms else 1
        per_cell = 2e-5 if payoff.sees_only_time else 3e-4
        return Cost(1.5e-4 * effort + 2e-7 * atoms, per_cell * effort, held, held if own_profile else 2e3)

    def solve(self, problem: Problem) -> Solution:
        if _is_long_curve(problem) and (found := by_collocation(problem, self.accuracy().relative)):
            return found.reshaped(lambda values: np.reshape(values, problem.shape))
        if payoff_of(problem.quantity).statistic != "best_barrier" and falls_apart(problem.process):
            return by_class(problem, lambda part: by_motion(part, self._solve_alike))
        return with_hint_of_bands(problem, by_motion(problem, self._solve_alike))

    def _solve_alike(self, problem: Problem) -> Solution:
        query, name, accuracy = _query(problem), problem.quantity.quantity, self.accuracy()
        if payoff_of(problem.quantity).statistic == "best_barrier":
            found = dividends.optimal_barrier(query, accuracy, problem.shape)
        else:
            needed = True if problem.needed is None else flat(problem.needed, problem.shape)
            found = ruin.by_cases(query, (needed, lambda part: _FORMULAS[name](part, accuracy)))
        found = replace(found, error=0.0 if found.error is None else found.error)
        return found.reshaped(lambda values: np.broadcast_to(values, len(query)).reshape(problem.shape))

    def _truncated(self, problem: Problem) -> Callable[[Problem, int], tuple[Array, Array]] | None:
        """In a large book at a loss, ruin comes at a sharp time. Uncertain rates spread that out again."""
        if problem.quantity.quantity != "ruin_probability" or problem.rare or not _is_plain(problem):
            return None
        claims = np.max(sum(each.rates for each in problem.process.claims), axis=0) * problem.quantity.t
        return self._cut_off if np.max(claims) >= _CLAIMS_FOR_A_FRONT else None

    def _cut_off(self, problem: Problem, step: int) -> tuple[Array, Array]:
        if self.refusal(problem) or not _is_plain(problem):
            raise AccuracyError("these draws need the usual route")
        query = _query(problem)
        values, error = ruin.probability_task(query, self.accuracy()).truncated(query, step)
        return values.reshape(-1, *problem.shape), error.reshape(problem.shape)


def _is_plain(problem: Problem) -> bool:
    """Whether ruin within the horizon is one linear inversion, of the same form for all the models."""
    process, t = problem.process, problem.quantity.t
    alike = (process.premium > 0).all() and (process.volatility.all() or not process.volatility.any())
    return bool(alike and process.barrier is None and not falls_apart(process) and np.all((t > 0) & (t < np.inf)))


def _is_long_curve(problem: Problem) -> bool:
    """Many surpluses of one small profitable book, where one polynomial is cheaper than an inversion for each."""
    if math.prod(problem.shape) < 300 or problem.quantity.quantity != "ruin_probability" or any(problem.model.arrays()):
        return False
    process = problem.process
    small = np.max(problem.quantity.u) <= 1e4 * process.claims[0].size.extent()[0]
    return bool(small and process.drift.item() > 0 and problem.start is None and problem.end is None)


def _states(problem: Problem) -> int:
    process = problem.process
    return process.regime_count + sum(len(each.phases.exits) for each in process.injections if each.phases)


def _atoms(problem: Problem) -> int:
    """Counted for one model, since a batch of treaties on a large sample holds a copy for each."""
    laws = (each.size.map_arrays(lambda array: float(array.flat[0])) for each in problem.process.claims)
    return max(len(each.atoms()[0]) for each in laws)


def _query(problem: Problem) -> Query:
    process, asked, shape = problem.process, problem.quantity, problem.shape
    # The probes of a search share the laws, roots and transforms. Nothing else keeps them, for they are large.
    kept = {} if problem.needed is None else problem.shared
    if Book not in kept:
        order = int(np.max(asked.order)) if payoff_of(asked).power in ("y", "t") else 0
        order += payoff_of(asked).of == "time_in_red"
        detail = Detail(order, bool((motions(process) == STILL).any()))
        kept[Book] = Book.of(process, _model_shape(problem), detail), Memo()
    book, memo = kept[Book]
    cells = {
        "discount" if name == "delta" else name: flat(value, shape)
        for name, value in asked
        if isinstance(value, float | np.ndarray)
    }
    cells["model"] = flat(np.arange(math.prod(book.shape)).reshape(book.shape), shape)
    if process.barrier is not None:
        cells["barrier"] = flat(process.barrier, shape)
    if problem.target is not None:
        cells["target"] = flat(problem.target, shape)
    cells["start"] = np.pad(flat(problem.start_law, shape, 1), [(0, 0), (0, book.size - process.regime_count)])
    ends = flat(problem.end_weights, shape, 1)
    if problem.end is None:
        cells["end"], cells["ending"] = np.ones(cells["start"].shape), np.full(len(ends), -1)
    else:
        cells["end"] = (book.regimes[cells["model"]] @ ends[..., None])[..., 0]
        cells["ending"] = np.unique(ends, axis=0, return_inverse=True)[1]
    return Query(book, asked, cells, memo=memo, rare=problem.rare)


def _model_shape(problem: Problem) -> tuple[int, ...]:
    process = problem.process
    shapes = [process.premium.shape[1:], process.volatility.shape[1:], process.switching.shape[2:]]
    for stream in process.streams:
        shapes += [stream.rates.shape[1:], stream.to.shape[1:], *(array.shape for _, array in stream.size.arrays())]
    return np.broadcast_shapes(*shapes)
