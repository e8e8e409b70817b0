"""How a solver comes to a quantity: directly, or through others that it follows from."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ruinlab._asking.averaging import sample_of
from ruinlab._asking.search import nearest_process
from ruinlab._base.errors import RuinlabError, UnsupportedError
from ruinlab._interfaces.description import bound_values_accepted
from ruinlab._interfaces.mixture import Mixture
from ruinlab._interfaces.problem import Problem
from ruinlab._interfaces.process import BAND_FEATURES, FREE_FEATURES, SurplusProcess, added_fields
from ruinlab._interfaces.quantity import Quantity, Threshold, TimeTransform, seeing
from ruinlab._interfaces.solver import Cost, Solver

# About how often a solver is asked: in a search, an inversion, and an average over one draw.
_PROBES, _NODES, _DRAWS = 10, 40, 150


@dataclass(frozen=True)
class Route:
    """The questions that are put in place of a problem, how many times, and the rule that makes them its answer.

    With no `questions` the solver is asked the problem itself. `refusal` says why that would be in vain. If it
    `averages` over draws, its question is a sample of the certain models that will be asked about.
    """

    questions: tuple[Problem, ...] = ()
    rule: Threshold | TimeTransform | None = None
    repeats: int = 1
    refusal: str | None = None
    averages: bool = False


_DIRECT = Route()


def route(solver: Solver, problem: Problem) -> Route:
    """A problem remembers the last route that was found for it."""
    last: tuple[Solver | None, Route] = vars(problem).get("_route", (None, _DIRECT))
    known, way = last
    if known is not solver:
        vars(problem)["_route"] = solver, (way := _find_route(solver, problem))
    return way


def parts_of(problem: Problem) -> tuple[Problem, ...]:
    with bound_values_accepted():
        parts = seeing(problem.model, problem.quantity.parts)()
    return tuple(problem.asking(each.quantity, each.by_end_regime) for each in parts)


def _find_route(solver: Solver, problem: Problem) -> Route:
    quantity = problem.quantity
    if solver._delegates:
        return _DIRECT
    if type(quantity).parts is not Quantity.parts:
        try:
            if parts := parts_of(problem):
                return _through(solver, Route(parts))
        except UnsupportedError as error:
            return Route(refusal=str(error))
    drawn = bool(Mixture.of(problem.model).draws)
    if drawn:
        if (reason := _direct_refusal(solver, problem) if solver.knows_draws else _no_mean(solver, quantity)) is None:
            return _DIRECT
        if quantity.is_expectation:
            return _through(solver, Route((sample_of(problem),), repeats=_DRAWS, averages=True))
    elif (reason := _direct_refusal(solver, problem)) is None:
        return (problem.rare and _rare_inversion(solver, problem)) or _DIRECT
    if type(quantity).threshold is Quantity.threshold and type(quantity).time_transform is Quantity.time_transform:
        return Route(refusal=reason)
    named = quantity.quantity in solver.quantities and not drawn
    try:
        with bound_values_accepted():
            searched = (not named or solver.knows_draws) and type(quantity).threshold is not Quantity.threshold
            threshold = quantity.threshold(nearest_process(problem)) if searched else None
            transform = quantity.time_transform()
    except UnsupportedError as error:
        return Route(refusal=str(error))
    if threshold:
        asked = (each for each in (threshold.probability, threshold.share_of) if each is not None)
        return _through(solver, Route(tuple(map(problem.asking, asked)), threshold, _PROBES))
    if transform and not drawn and transform.discounted.quantity in solver.quantities:
        timed = np.any(np.isfinite(transform.t))
        if timed and not _takes_complex(solver, transform.discounted):
            return Route(
                refusal=reason if named else "it takes no complex discounts, from which a horizon would follow"
            )
        inverted = _through(solver, Route((problem.asking(transform.discounted),), transform, _NODES if timed else 1))
        return Route(refusal=reason) if named and inverted.refusal else inverted
    return Route(refusal=reason)


def _no_mean(solver: Solver, quantity: Quantity) -> str:
    if quantity.quantity not in solver.quantities:
        return f"it does not compute {quantity.quantity}"
    return (
        f"{quantity.quantity} is not marked `is_expectation`, so its mean over uncertain parameters would not be its "
        "value; ask the base model, or optimize an expectation"
    )


def _takes_complex(solver: Solver, discounted: Quantity) -> bool:
    takes = solver.complex_discounts
    return discounted.quantity in solver.quantities and (
        takes if isinstance(takes, bool) else discounted.quantity in takes
    )


def _rare_inversion(solver: Solver, problem: Problem) -> Route | None:
    """The framework's inversion keeps the digits of a rare event, which a solver's own may not."""
    with bound_values_accepted():
        transform = problem.quantity.time_transform()
    if not (transform and np.any(np.isfinite(transform.t)) and _takes_complex(solver, transform.discounted)):
        return None
    way = _through(solver, Route((problem.asking(transform.discounted),), transform, _NODES))
    return None if way.refusal else way


def _through(solver: Solver, way: Route) -> Route:
    return replace(way, refusal=next(filter(None, (refusal(solver, each) for each in way.questions)), None))


def refusal(solver: Solver, problem: Problem) -> str | None:
    """Why `solver` cannot answer `problem`, or None."""
    return route(solver, problem).refusal


def _direct_refusal(solver: Solver, problem: Problem) -> str | None:
    if problem.quantity.quantity not in solver.quantities:
        return f"it does not compute {problem.quantity.quantity}"
    for name in set(problem.quantity.later_arguments) - set(solver.later_arguments):
        if np.any(getattr(problem.quantity, name) != type(problem.quantity).model_fields[name].default):
            return f"it does not take {name} for {problem.quantity.quantity}"
    split = problem.start is not None or problem.end is not None
    if split and not solver.splits_regimes and len(problem.model.regime_labels()) > 1:
        return "it does not split results by regime"
    try:
        with np.errstate(all="ignore"):
            return (None if solver.knows_draws else _unhandled(solver, problem)) or solver.refusal(problem)
    except UnsupportedError as error:
        return str(error)
    except (RuinlabError, MemoryError):
        raise
    except Exception as error:  # one plugin's fault must not keep the others from being asked
        return f"its refusal() raised {type(error).__name__}: {error}"


def _unhandled(solver: Solver, problem: Problem) -> str | None:
    try:
        process = problem.process
    except UnsupportedError:
        if (process := problem.model.process()) is None:
            return None
    return unhandled(solver, process, problem.model.kind)


def unhandled(solver: Solver, process: SurplusProcess, kind: str) -> str | None:
    """Names the features of the process that the solver has not said it `handles`. `kind` is that of its model.

    >>> from ruinlab.plugins.models import CramerLundberg
    >>> model = CramerLundberg(premium=900, rate=4, size={"law": "exponential", "mean": 200})
    >>> from ruinlab.plugins.solvers import Loss
    >>> unhandled(Loss(), model.process(), model.kind) is None
    True
    """
    handled = solver.handles
    if handled is None:
        handled = FREE_FEATURES | BAND_FEATURES if solver.knows_bands else FREE_FEATURES
        # A plugin from before this handshake knows the processes that it brings itself.
        for part in (process, *process.bands, *process.streams):
            if type(part).__module__.partition(".")[0] == type(solver).__module__.partition(".")[0] != "ruinlab":
                handled |= added_fields(part)
    if not (unknown := process.features - handled):
        return None
    if unknown <= BAND_FEATURES and not handled & BAND_FEATURES:
        return "it does not know rules that depend on the level of the surplus"
    return f"it does not handle the {' or the '.join(sorted(unknown))} of this {kind}"


def total_cost(solver: Solver, problem: Problem) -> Cost:
    way = route(solver, problem)
    if not way.questions:
        with np.errstate(all="ignore"):
            return solver.cost(problem)
    cost = Cost(*map(sum, zip(*(vars(total_cost(solver, each)).values() for each in way.questions), strict=True)))
    if way.averages:
        seconds = cost.seconds_per_model * way.repeats, cost.seconds_per_cell * way.repeats
        return Cost(*seconds, cost.bytes_per_model + 1e5, 40 * way.repeats)
    held = way.repeats if isinstance(way.rule, TimeTransform) else 1
    return Cost(
        cost.seconds_per_model * (held if way.rule is None or held > 1 else 2),
        cost.seconds_per_cell * way.repeats,
        cost.bytes_per_model * held,
        cost.bytes_per_cell * held + 200 * isinstance(way.rule, Threshold),
    )


def estimates_error(solver: Solver, problem: Problem) -> bool:
    way = route(solver, problem)
    if not way.questions:
        return solver.estimates_error(problem)
    inverts = isinstance(way.rule, TimeTransform) and way.repeats > 1
    return inverts or way.averages or any(estimates_error(solver, each) for each in way.questions)
