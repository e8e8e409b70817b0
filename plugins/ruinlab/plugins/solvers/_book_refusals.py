"""Which questions about books with draws, lines, a treaty or a plan are simulated path by path, and why not."""

from __future__ import annotations

from typing import Any

import numpy as np

from ruinlab import Problem, RiskModel
from ruinlab.plugins._shared.asked import cause_of, is_by_line
from ruinlab.plugins._shared.payoff import payoff_of
from ruinlab.plugins._simulation.events import expected_events
from ruinlab.plugins._simulation.years import chains_of
from ruinlab.plugins.models import AnnualTreaty, Plan
from ruinlab.plugins.models._annual import treaty_of
from ruinlab.plugins.solvers._common import LOSSES, PRICES, why_no_plan
from ruinlab.plugins.solvers._treaty import why_no_net_loss, why_no_treaty
from ruinlab.toolkit import Mixture, settled, value_at

OF_PLANS = frozenset(
    {"ruin_probability", "required_capital", "expected_dividends", "surplus_survival", "surplus_quantile"}
)
OF_YEARS = LOSSES | PRICES | {"ruin_probability", "required_capital", "largest_claim_survival"}


def one_period(model: RiskModel) -> RiskModel:
    top = Mixture.of(model).model
    return top.base if isinstance(top, Plan) else model


def line_processes(model: RiskModel, shape: tuple[int, ...]) -> list[Any]:
    """Of the lines, with nothing drawn."""
    certain = settled(Mixture.of(one_period(model)).model)
    covered = certain if (found := treaty_of(certain)) is None else found[0].base
    return [Problem(line, None, shape).process for chain in chains_of(covered, False) for line in chain.values()]


def _draws_terms(model: RiskModel) -> bool:
    mixture = Mixture.of(model)
    return any(
        isinstance(value_at(mixture.model, each.place[:depth]), Plan | AnnualTreaty) and each.place[depth] != "base"
        for each in mixture.targets
        for depth in range(len(each.place))
    )


def is_book(problem: Problem) -> bool:
    """Whether the question needs this simulation, and not the one from event to event."""
    asked, model = problem.quantity, problem.model
    if (
        model.labels_along("layer")
        or isinstance(Mixture.of(model).model, Plan)
        or payoff_of(asked).of == "largest_claim"
    ):
        return True
    if not (Mixture.of(model).draws or model.labels_along("line")) or asked.quantity not in OF_YEARS:
        return False
    simple = cause_of(asked) == "any" and problem.end is None and np.all(np.isfinite(asked.t))
    return bool(simple and all(each.is_free for each in line_processes(model, problem.shape)))


def why_not(problem: Problem, most_events: float, paths: int) -> str | None:
    asked, model = problem.quantity, problem.model
    period, name, payoff = one_period(model), asked.quantity, payoff_of(asked)
    if period is not model:
        if reason := why_no_plan(problem) if name in OF_PLANS else f"a plan has no {name}; ask its base":
            return reason
    elif name not in OF_YEARS or (payoff.is_price and treaty_of(model) is None):
        return f"it does not compute {name} for this {model.kind}"
    elif (
        model.labels_along("layer")
        and not payoff.is_price
        and not np.all(asked.t == 1 if payoff.of == "loss" else asked.t <= 1)
    ):
        return "the term of an annual_treaty ends at t = 1; for several years, put a plan round it"
    if cause_of(asked) != "any" or problem.end is not None:
        return "it does not tell the cause or the regime of ruin under a treaty"
    if _draws_terms(model) or _draws_terms(period):
        return "it does not draw the terms of a treaty or a plan path by path"
    if (found := treaty_of(period)) is not None:
        treaty, like, _ = found
        if is_by_line(asked) and (reason := treaty.why_no_shares()):
            return reason
        if problem.start is not None and any(each.lines for each in treaty.layers):
            return "it splits by regime only where the layers cover every line"
        priced = treaty.stop_loss is not None and treaty.stop_loss.premium is None
        if reason := why_no_treaty(like, problem.shape) or (
            why_no_net_loss(like, problem.shape, True) if priced else None
        ):
            return f"the treaty has no price, since {reason}; give its covers a premium"
    if is_by_line(asked) and problem.start is not None:
        return "it does not split by line and by regime at once"
    processes = line_processes(model, problem.shape)
    if payoff.of != "largest_claim" and any(each.features - {"diffusion", "injections"} for each in processes):
        return "the model has rules by level"
    endless = any(np.isinf(stream.size.mean_size()).any() for each in processes for stream in each.claims)
    if endless and payoff.of == "loss" and payoff.needs_mean:
        return "the claims have no finite mean"
    if (events := paths * expected_events(processes, float(np.max(getattr(asked, "t", 1.0))))) > most_events:
        return f"{paths:,} paths would take {events:.0e} events; lower paths, or raise max_events"
    return None
