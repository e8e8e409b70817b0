"""Whether and when ruin comes, and how deep."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ruinlab import Solution, UndefinedError
from ruinlab.plugins._laplace.rows import flat
from ruinlab.plugins._shared.asked import cause_of
from ruinlab.plugins._shared.payoff import payoff_of
from ruinlab.plugins._transform import payoffs
from ruinlab.plugins._transform.payoffs import Forcing
from ruinlab.plugins._transform.query import Query
from ruinlab.plugins._transform.sums import Formula
from ruinlab.plugins._transform.task import Task
from ruinlab.plugins._transform.until_ruin import misses_barrier, paying, until_ruin
from ruinlab.toolkit import Accuracy, Array


def by_cases(query: Query, *cases: tuple[Array | bool, Callable[[Query], Solution]]) -> Solution:
    """Each cell by the first case that it belongs to."""
    left, parts = np.ones(len(query), dtype=bool), []
    for belongs, solve in cases:
        rows, left = np.flatnonzero(left & belongs), left & ~np.asarray(belongs)
        if len(rows) == len(query):
            return solve(query)
        if len(rows):
            parts.append((rows, solve(query.take(rows))))
    return Solution.gather((len(query),), parts)


def expected(payoff: Forcing) -> Formula:
    return lambda query: query.averaged(until_ruin(query, paying(query, payoff)))


def surplus(query: Query) -> Array:
    return np.minimum(query["u"], query.cells.get("barrier", np.inf))


def _certain(query: Query) -> Array:
    """Where ruin is all that is asked, and the drift or claims under a barrier make it certain."""
    book, plain = query.book, (query["end"] == 1).all(axis=1) & (query.cells.get("discount", 0) == 0)
    if cause_of(query.asked) != "any" or not plain.any():
        return np.zeros(len(query), dtype=bool)
    recurring = book.process.outgo(book.process.claims) > 0 if "barrier" in query.cells else False
    return np.asarray(plain & flat(book.process.ruin_is_certain | recurring, book.shape)[query["model"]])


def ruin_time_transform(query: Query, accuracy: Accuracy) -> Solution:
    task = Task(expected(Forcing.of_cause(cause_of(query.asked))), accuracy)
    return by_cases(query, (_certain(query), lambda _: Solution(1.0, 0.0)), (True, task.discounted))


def creeping_atoms(query: Query, creeping: float) -> Array:
    """The chance that a negative premium has crept to 0 by time t before any event, which the transform leaves out."""
    book, model = query.book, query["model"]
    time = surplus(query)[:, None] / -book.premium[model]
    arrived = book.falling & (time <= query["t"][:, None] * (1 + 1e-12))
    chances = np.where(
        arrived,
        np.exp(-(book.outflow[model] + np.reshape(query.cells.get("discount", 0.0), (-1, 1))) * np.abs(time)),
        0.0,
    )
    return np.asarray(creeping * (query["start"] * chances * query["end"]).sum(axis=1))


def at_once(query: Query, creeping: float) -> Array:
    """What is paid at time 0."""
    creeps = query.book.diffusive | query.book.falling
    return np.asarray(creeping * (query["start"] * creeps * query["end"]).sum(axis=1) * (surplus(query) == 0))


def by_time(query: Query, task: Task, creeping: float, ever: Callable[[Query], Solution]) -> Solution:
    """What is paid up to the query's `t`, where ruin without a claim pays `creeping`."""

    def within(part: Query) -> Solution:
        atoms = creeping_atoms(part, creeping)
        found = task.within(part.given(target=part["target"] - atoms) if "target" in part.cells else part)
        return replace(found, values=found.values + atoms)

    def unbounded(part: Query) -> Solution:
        return within(replace(part, cells={name: each for name, each in part.cells.items() if name != "barrier"}))

    return by_cases(
        query,
        (query["t"] == 0, lambda part: Solution(at_once(part, creeping), 0.0)),
        (np.isinf(query["t"]), ever),
        (True, lambda part: by_cases(part, (misses_barrier(part), unbounded), (True, within))),
    )


def probability_task(query: Query, accuracy: Accuracy) -> Task:
    # More capital makes ruin no likelier, which bounds the alias by the value itself.
    falls = query.asked.cause == "any" and (query["end"] == 1).all() and "barrier" not in query.cells
    formula = expected(Forcing.of_cause(query.asked.cause))
    return Task(formula, accuracy, alias=1.5 if falls else 30.0, linear=True, classical=bool(falls))


def ruin_probability(query: Query, accuracy: Accuracy) -> Solution:
    creeping = Forcing.of_cause(query.asked.cause).creeping
    return by_time(query, probability_task(query, accuracy), creeping, lambda part: ruin_time_transform(part, accuracy))


def ruin_time_density(query: Query, accuracy: Accuracy) -> Solution:
    return Task(expected(Forcing.of_cause("any")), accuracy, alias=3000.0, linear=True).within(query, cumulative=False)


def _finite(query: Query, payoff: Forcing, accuracy: Accuracy) -> Solution:
    """An undiscounted profitable model needs the payoff's integral to be finite, and any model the payoff itself."""
    infinite = np.zeros(len(query), dtype=bool)
    for claims, (laplace, owner) in zip(query.book.claims, payoff.transforms(query), strict=True):
        endless = np.isinf(laplace.total(owner)) & (query["discount"] == 0) & np.isinf(query["t"])
        if endless.any():
            endless &= query.book.profitable[query["model"]] & ("barrier" not in query.cells)
        if payoff.order:
            endless |= np.isinf(laplace.moments.beyond(owner, None, payoff.order - 1))
        infinite |= endless & claims.rates[query["model"]].any(axis=(1, 2))
    undefined = UndefinedError("the expectation is infinite, as the claims' tail is too heavy; lower the order")
    task = Task(expected(payoff), accuracy, linear=True)
    return by_cases(
        query,
        (infinite, lambda _: Solution(np.nan).failing(True, undefined)),
        (np.isinf(query["t"]), task.discounted),
        (True, lambda part: _within(part, payoff, task)),
    )


def _within(query: Query, payoff: Forcing, task: Task) -> Solution:
    """A discounted payoff up to the query's `t`, held to an absolute error in the payoff's own unit."""

    def discounted(part: Query) -> Array:
        return task.formula(part.given(delta=part["delta"] + part["discount"][:, None]))

    if not payoff_of(query.asked).above:
        query = query.given(unit=_unit(query, task))
    return by_time(query, replace(task, formula=discounted), payoff.creeping, task.discounted)


def _unit(query: Query, task: Task) -> Array:
    """The mean payoff of an early ruin, which takes the place that 1 has for a probability."""
    early = query.given(discount=query["discount"] + 1 / np.where(query["t"] > 0, query["t"], 1.0))
    formulas = task.formula, expected(Forcing.of_cause("any"))
    paid, chance = (Task(each, Accuracy(1e-2), most_terms=160).discounted(early).values for each in formulas)
    return np.asarray(np.nan_to_num(np.abs(paid / chance), posinf=0.0))


def deficit_survival(query: Query, accuracy: Accuracy) -> Solution:
    return _finite(*payoffs.exceeding(query, query["y"]), accuracy)


def deficit_density(query: Query, accuracy: Accuracy) -> Solution:
    return _finite(*payoffs.deficit_at(query, query["y"]), accuracy)


def gerber_shiu(query: Query, accuracy: Accuracy) -> Solution:
    return _finite(*payoffs.penalised(query, query.asked.penalty), accuracy)


def by_order(query: Query, accuracy: Accuracy, solve: Callable[[Query, int], Solution]) -> Solution:
    """Each whole `order` in turn; a moment of order 0 is the transform of the ruin time."""

    def case(order: int) -> tuple[Array, Callable[[Query], Solution]]:
        return query["order"] == order, lambda part: solve(part, order) if order else plain(part)

    def plain(part: Query) -> Solution:
        timed = np.isfinite(part.cells.get("t", np.inf))
        within = partial(_finite, payoff=Forcing.of_cause("any"), accuracy=accuracy)
        return by_cases(part, (timed, within), (True, partial(ruin_time_transform, accuracy=accuracy)))

    return by_cases(query, *(case(int(order)) for order in np.unique(query["order"])))


def deficit_moment(query: Query, accuracy: Accuracy) -> Solution:
    return by_order(query, accuracy, lambda part, order: _finite(part, Forcing(order, order=order), accuracy))
