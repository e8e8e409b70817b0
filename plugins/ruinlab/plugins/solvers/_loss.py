"""The solver for the loss over a horizon."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ruinlab import Cost, Problem, Solution, Solver, UndefinedError
from ruinlab.plugins._laplace.rows import flat
from ruinlab.plugins._loss.allocation import Allocation, mean_profit
from ruinlab.plugins._loss.assembly import SAMPLED, Assembly, Unit, units_of
from ruinlab.plugins._loss.book import Book
from ruinlab.plugins._loss.largest import largest_claim_survival
from ruinlab.plugins._loss.measures import Measure
from ruinlab.plugins._loss.statistics import Statistics
from ruinlab.plugins._shared.payoff import Payoff, Statistic, level_of, payoff_of
from ruinlab.plugins.models import Portfolio
from ruinlab.plugins.models._annual import treaty_of
from ruinlab.plugins.solvers._common import LOSSES, Tolerant, is_controlled, not_phase_type
from ruinlab.plugins.solvers._corrections import SUNKEN_LATTICE
from ruinlab.toolkit import SAMPLED_NOTE, Accuracy, Array, Mixture, compact, unhandled

_ENDLESS = UndefinedError(
    "the expectation is infinite, as the claims have no finite mean; cap them with a retained law"
)
# About the points of a rule for one draw, and the most rows that a book should have for all its points.
_POINTS, _MOST_ROWS = 120, 50_000
# The error that is accepted, and reported, where there are too many draws for quadrature.
_SAMPLED_TOLERANCE = 1e-2


def _units(problem: Problem) -> list[Unit]:
    return units_of(Mixture.of(problem.model))


def _points(units: list[Unit]) -> int:
    """Roughly how many certain models stand for one."""

    def of_line(line: Mixture) -> int:
        draws = line.draws.values()
        sizes = sorted(_POINTS if (chances := each.chances()) is None else len(chances) for each in draws)
        # One gamma factor mostly has a closed form, which takes two rows.
        saved = _POINTS // 2 if any(each.gamma_variance() is not None for each in draws) else 1
        return math.prod(sizes[-3:]) // saved

    return sum(max(1, of_line(line)) for unit in units for line in unit.lines.values())


def _lines(mixture: Mixture, shape: tuple[int, ...]) -> Iterator[Problem]:
    for unit in units_of(mixture):
        yield from (Problem(each.model, None, shape) for each in unit.lines.values())


_LAW_OF_LOSS = Payoff("loss", "survival")


def why_no_book(
    solver: Solver,
    mixture: Mixture,
    shape: tuple[int, ...],
    payoff: Payoff = _LAW_OF_LOSS,
    known: Problem | None = None,
) -> str | None:
    """Why the lines have no transform that serves this quantity. A problem that is `known` has its process."""
    is_single = known is not None and known.model is mixture.model and not known.model.labels_along("line")
    for line in [known] if known and is_single else _lines(mixture, shape):
        process = line.process
        if reason := (is_controlled(line) if payoff.of == "loss" else None) or unhandled(
            solver, process, line.model.kind
        ):
            return reason
        if payoff.of == "loss" and payoff.statistic != "mean" and (reason := not_phase_type(process.injections)):
            return reason
    return None


def has_fixed_income(mixture: Mixture, shape: tuple[int, ...]) -> bool:
    """Whether nothing but the claims is random."""
    processes = [each.process for each in _lines(mixture, shape)]
    return not mixture.draws_prices and not any(
        each.features or np.ptp(each.premium, axis=0).any() for each in processes
    )


class Loss(Tolerant):
    """The law of the loss up to a horizon, by inverting its transform, for any claim law and any number of claims.

    `tolerance` is relative, and by default 1e-5.
    """

    solver = "loss"
    priority = 69
    splits_regimes = True
    knows_draws = True
    # The largest claim does not depend on rules by level. The loss refuses them itself.
    knows_bands = True
    quantities = LOSSES | {"largest_claim_survival"}
    later_arguments = ("by_line", "stand_alone")
    corrections = (SUNKEN_LATTICE,)

    def refusal(self, problem: Problem) -> str | None:
        asked = problem.quantity
        if getattr(asked, "line", None) is not None and not isinstance(Mixture.of(problem.model).model, Portfolio):
            return f"it allocates the loss of a portfolio only, and not what a {problem.model.kind} makes of it"
        if treaty_of(problem.model) is not None:
            return "it does not know annual terms"
        return why_no_book(self, Mixture.of(problem.model), problem.shape, payoff_of(asked), problem)

    def estimates_error(self, problem: Problem) -> bool:
        return bool(payoff_of(problem.quantity).statistic != "mean" or Mixture.of(problem.model).draws)

    def cost(self, problem: Problem) -> Cost:
        units = _units(problem)
        size = max(len(line.model.regime_labels()) for unit in units for line in unit.lines.values()) ** 2
        if not self.estimates_error(problem):
            return Cost(1e-5, 1e-6, 1e3, 200 * size)
        return Cost(5e-4, 5e-4 * size * math.sqrt(_points(units)), 1e5, 2e4 * size)

    def solve(self, problem: Problem) -> Solution:
        if getattr(problem.quantity, "line", None) is None:
            return self._in_pieces(problem, 0).reshaped(lambda values: values.reshape(problem.shape))
        # The lines of one book are found together.
        line, shape = problem.quantity.line.astype(int), problem.shape
        rest = replace(problem, quantity=problem.quantity.replace_bound(line=None))
        rest = replace(rest, quantity=rest.quantity.map_arrays(compact), needed=None, target=None)
        arrays = [array for each in (rest.model, rest.quantity) for _, array in each.arrays()]
        arrays += [] if rest.start is None else [rest.start[0]]
        rest = replace(rest, shape=np.broadcast_shapes((1,) * len(shape), *(array.shape for array in arrays)))
        count, cell = len(problem.model.labels_along("line")), np.arange(math.prod(rest.shape)).reshape(rest.shape)
        found = self._in_pieces(rest, count)
        return found.reshaped(lambda values: np.broadcast_to(values, (count, cell.size))[line, cell])

    def _in_pieces(self, problem: Problem, lines: int) -> Solution:
        """[line, cell] or [cell]. Under draws a book has many rows for each cell, so it takes a few at a time."""
        units, cells = _units(problem), math.prod(problem.shape)
        most = max(1, _MOST_ROWS // _points(units)) if Mixture.of(problem.model).draws else cells
        if cells <= most:
            return self._of_book(problem, units, lines)
        row, pieces = problem.cells(np.ones(problem.shape, bool)), np.array_split(np.arange(cells), -(-cells // most))
        parts = (((..., index), self._of_book(part := row.take(index), _units(part), lines)) for index in pieces)
        return Solution.gather((lines, cells) if lines else (cells,), parts)

    def _of_book(self, problem: Problem, units: list[Unit], lines: int) -> Solution:
        asked, shape = problem.quantity, problem.shape
        if lines and asked.stand_alone:
            alone = ((at, [Unit({0: line}, unit.own)]) for unit in units for at, line in unit.lines.items())
            return Solution.gather(
                (lines, math.prod(shape)), ((at, self._of_book(problem, each, 0)) for at, each in alone)
            )
        assembly = Assembly(shape, asked.t, problem.start, known=problem)
        book, accuracy, payoff = assembly.book(units), self.accuracy(), payoff_of(asked)
        if payoff.statistic == "mean":
            return expected_profit(book, lines, self.estimates_error(problem))
        argument = flat(level_of(asked), shape)
        if payoff.of == "largest_claim":
            return Solution(*largest_claim_survival(book, argument, accuracy.relative))
        found, met = measured(book, payoff.statistic, argument, accuracy, lines)
        if SAMPLED in assembly.levels and not accuracy.typed:
            found = replace(found, notes={"draws": SAMPLED_NOTE})
            met = met | (found.error <= _SAMPLED_TOLERANCE * np.abs(found.values))
        return accuracy.judged(self.solver, found, met)


def expected_profit(book: Book, lines: int, with_error: bool) -> Solution:
    profit, error = mean_profit(book, lines)
    found = Solution(profit, error + np.zeros(profit.shape) if with_error else None)
    return found.failing(~np.isfinite(profit), _ENDLESS)


def measured(
    book: Book, statistic: Statistic, argument: Array, accuracy: Accuracy, lines: int = 0
) -> tuple[Solution, Array]:
    """A risk measure of the whole book, or its share for each of so many `lines`; and where it is accurate enough."""
    tail = statistic == "tail_mean"
    endless = np.isinf(book.total(lambda line: line.outgo)) if tail else np.zeros(len(argument), bool)
    found, met = Measure(book, Statistics(statistic, argument, accuracy)).solve(~endless)
    if lines:
        x = (
            Measure(book, Statistics("quantile", argument, accuracy)).solve(~endless)[0].values
            if tail
            else found.values
        )
        allocation = Allocation(book, lines, x, argument if tail else None, accuracy.in_time)
        shares, errors, allowed = allocation.solve(found.values, np.flatnonzero(np.isfinite(x + found.values)))
        found, met = Solution(shares, errors + found.error), met & (errors <= allowed)
    return found.failing(endless, _ENDLESS), met | endless
