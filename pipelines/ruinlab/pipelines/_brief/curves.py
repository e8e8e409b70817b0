"""The year's loss by return period, ruin over the capital held, and a plan's surplus."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.ticker import NullLocator

from ruinlab._arrays.layout import Array
from ruinlab._base.errors import RuinlabError
from ruinlab.pipelines._brief.books import kinds_in, models_in
from ruinlab.pipelines._brief.charts import BLUE, GREY, ORANGE, chart, drawing, mark
from ruinlab.pipelines._brief.sections import Block, Failure, Table
from ruinlab.pipelines._brief.subject import CURVE_TOLERANCE, Subject, percent, rounded

_TICKS = np.array([2, 5, 10, 20, 50, 100, 200, 500, 1000])
_TABLED = (10, 50, 100, 200, 1000)
# The curve of ruin runs to twice the capital, and is closer where it bends.
_SHARES = np.array([0, 0.03, 0.08, 0.15, 0.25, 0.4, 0.55, 0.7, 0.85, 1, 1.25, 1.5, 1.75, 2])
_FAN = (0.01, 0.1, 0.5, 0.9, 0.99)


def return_periods(subject: Subject) -> Iterator[Block]:
    own = round(1 / (1 - subject.terms.confidence), 6)
    periods = np.unique([*_TICKS, *np.sqrt(_TICKS[1:] * _TICKS[:-1]), own])
    losses = subject.figure("value_at_risk", probability=1 / periods).values
    with drawing("Return period (years)", subject.in_unit("Loss in the year")) as axes:
        axes.semilogx(periods, losses, color=BLUE)
        axes.axhline(0, color=GREY, linewidth=0.8)
        mark(axes, own, losses[periods == own][0], "value at risk")
        axes.set_xticks(_TICKS, map(rounded, _TICKS))
        axes.xaxis.set_minor_locator(NullLocator())
        yield chart(axes, "The loss that is exceeded once in so many years. Below 0 is a profit.")
    rows = [[f"{each:,} years", rounded(losses[periods == each][0])] for each in _TABLED]
    yield Table(["Once in", subject.in_unit("The loss exceeds")], rows)


def _ruin_curves(subject: Subject) -> Iterator[tuple[str, str, Any, dict[str, Any]]]:
    """The label, the quantity, the model and the horizon of each."""
    years, kinds = subject.terms.years, kinds_in(subject.whole)
    yield "one year", "loss_survival" if subject.at_year_end else "ruin_probability", subject.year, {"t": 1}
    if "plan" in kinds or not kinds & {"annual_treaty", "bailout"}:
        rules = "" if subject.whole == subject.year else ", as planned" if "plan" in kinds else ", with all rules"
        yield f"{years} years{rules}", "ruin_probability", subject.whole, {"t": years}


def ruin_by_capital(subject: Subject) -> Iterator[Block]:
    held, accepted = subject.terms.capital, 1 - subject.terms.confidence
    top = max(subject.capital if math.isfinite(subject.capital) else 0, (held or 0) / 1.6) or abs(subject.profit) or 1.0
    levels, failures, said = np.unique([*top * _SHARES, held or 0]), [], []
    with drawing(subject.in_unit("Capital held"), "Chance of ruin") as axes:
        for (label, quantity, book, horizon), style in zip(_ruin_curves(subject), ("-", "--"), strict=False):
            asked = {"x" if quantity == "loss_survival" else "u": levels, **horizon}
            try:
                chances = subject.figure(quantity, book, tolerance=CURVE_TOLERANCE, **asked).values
            except RuinlabError as error:
                failures.append(Failure(f"The chance of ruin in {label}", str(error)))
                continue
            axes.semilogy(levels, np.where(chances > 0, chances, np.nan), style, color=BLUE, label=label)
            said.append(f"{_chance(chances[levels == (held or 0)][0])} in {label}")
        mark(axes, subject.capital, accepted, "one-year capital")
        if held is not None:
            axes.axvline(held, color=GREY, linestyle=":", label="capital held")
        axes.set_ylim(max(axes.get_ylim()[0], accepted / 100), 1)
        axes.yaxis.set_major_formatter(lambda chance, _: percent(chance))
        axes.yaxis.set_minor_locator(NullLocator())
        caption = "The chance that the surplus turns negative, by the capital at the start."
        yield chart(axes, caption + f" With the capital held it is {', and '.join(said)}." * bool(held and said))
    yield from failures


def _chance(value: float) -> str:
    return percent(float(f"{value:.2g}")) if value >= 1e-5 else "below 0.001%"


def fan(subject: Subject) -> Iterator[Block]:
    plan = next((each.fields for each in models_in(subject.whole) if each.fields["kind"] == "plan"), None)
    if plan is None:
        return
    starts: list[tuple[Any, str]] = [
        (subject.terms.capital, "capital held"),
        (plan.get("dividends_above"), "level above which it pays out"),
    ]
    start, name = next((each for each in starts if each[0] is not None), None) or (subject.capital, "one-year capital")
    years, asked = np.arange(subject.terms.years + 1), {"u": start, "tolerance": CURVE_TOLERANCE}
    quantiles: Array = (
        subject.figure("surplus_quantile", subject.whole, t=years, probability=_FAN, **asked)
        .transpose("probability", "t")
        .values
    )
    quantiles = np.sort(quantiles, axis=0)
    ruin = float(subject.figure("ruin_probability", subject.whole, t=years[-1], **asked))
    yield (
        f"The plan starts from {subject.money(start)}, the {name}. Its chance of ruin within {years[-1]} years is "
        f"{_chance(ruin)}. At the end the surplus is at least {subject.money(quantiles[2, -1])} in half of all "
        f"outcomes, and at least {subject.money(quantiles[1, -1])} in nine out of ten."
    )
    with drawing("Years from now", subject.in_unit("Surplus")) as axes:
        axes.fill_between(
            years, quantiles[0], quantiles[4], color=BLUE, alpha=0.15, linewidth=0, label="98% of outcomes"
        )
        axes.fill_between(
            years, quantiles[1], quantiles[3], color=BLUE, alpha=0.35, linewidth=0, label="80% of outcomes"
        )
        axes.plot(years, quantiles[2], color=ORANGE, label="median")
        axes.set_ylim(bottom=0)
        axes.xaxis.get_major_locator().set_params(integer=True)
        yield chart(axes, "The surplus after dividends at the end of each year. A ruined insurer counts as 0.")
