"""Profit against capital as the retention moves."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ruinlab._base.errors import RuinlabError
from ruinlab.pipelines._brief.books import Book, Node, Path, changed, laws_of, lines_in, models_in
from ruinlab.pipelines._brief.charts import BLUE, GREY, chart, drawing, mark
from ruinlab.pipelines._brief.sections import Block, Table
from ruinlab.pipelines._brief.subject import Subject, percent, rounded
from ruinlab.pipelines._queries import wording

# The retention is doubled and halved so many times, and a layer keeps at least this share of its upper end.
_DOUBLINGS, _THINNEST = 3, 0.1


class Outcome(NamedTuple):
    capital: float
    profit: float

    @property
    def merit(self) -> tuple[float, float]:
        """Profit for each unit of capital. Where there is no profit, the smaller loss is the better."""
        return (max(self.profit, 0) / max(self.capital, 1e-300), self.profit)


@dataclass(frozen=True)
class Lever:
    """The `field` of each of the `holders` is moved by one factor. A layer keeps its upper end."""

    field: str
    holders: list[Node]

    def _top(self, holder: Node) -> float:
        own = holder.fields
        return (
            1.0
            if self.field == "share"
            else (own["attachment"] + own["width"]) * (1 - _THINNEST)
            if "width" in own
            else math.inf
        )

    def factors(self) -> list[float]:
        most = max(min(self._top(each) / each.fields[self.field] for each in self.holders), 1.0)
        if self.field == "share":
            return sorted({1.0, *(np.linspace(0.2, 1, 5) * most).tolist()})
        return sorted(set(np.minimum(2.0 ** np.arange(-_DOUBLINGS, _DOUBLINGS + 1), most).tolist()))

    def moved(self, book: Book, factor: float) -> Book:
        values: dict[Path, Any] = {}
        for path, fields, _ in self.holders:
            values[*path, self.field] = min(fields[self.field] * factor, 1.0 if self.field == "share" else math.inf)
            if self.field == "attachment":
                values[*path, "width"] = fields["width"] + fields["attachment"] * (1 - factor)
        return changed(book, values)

    def amount(self, factor: float) -> float | None:
        """The retention, if it is one sum of money."""
        today = {each.fields[self.field] for each in self.holders}
        return today.pop() * factor if len(today) == 1 and self.field != "share" else None

    def label(self, factor: float) -> str:
        if (amount := self.amount(factor)) is not None:
            return wording.brief(float(f"{amount:.3g}"))
        shares = {each.fields["share"] for each in self.holders} if self.field == "share" else set()
        return percent(shares.pop() * factor) if len(shares) == 1 else f"{rounded(factor)} times today's"


def _lowest_layers(holder: Node, priced: bool) -> list[Node]:
    """A layer at a fixed premium cannot be moved, since its price elsewhere is not known."""
    layers = [Node((*holder.path, "layers", at), each) for at, each in enumerate(holder.fields.get("layers", ()))]
    lowest = min((each.fields["attachment"] for each in layers), default=0)
    return [each for each in layers if 0 < each.fields["attachment"] == lowest and (priced or "loading" in each.fields)]


def lever_of(book: Book) -> Lever | None:
    """The lowest point at which priced reinsurance begins, or else a quota share."""
    treaties = [each for each in models_in(book) if each.fields["kind"] == "annual_treaty"]
    laws = [(law, "reinsurer_loading" in line.fields) for line in lines_in(book) for law in laws_of(line)]
    laws = [(law, priced) for law, priced in laws if law.fields["law"] == "retained"]
    levers = [
        Lever("attachment", [layer for each in treaties for layer in _lowest_layers(each, False)]),
        Lever("attachment", [layer for law, priced in laws for layer in _lowest_layers(law, priced)]),
        Lever("limit", [law for law, priced in laws if priced and 0 < law.fields.get("limit", 0) < math.inf]),
        Lever("share", [law for law, priced in laws if priced and 0 < law.fields.get("share", 1) < 1]),
    ]
    return next((each for each in levers if each.holders), None)


def _outcomes(subject: Subject, lever: Lever) -> tuple[dict[float, Outcome], float]:
    """By factor, with two more halfway to the neighbours of the best; and the best."""
    found = {1.0: Outcome(subject.capital, subject.profit)}

    def best_after(factors: list[float]) -> float:
        for factor in set(factors) - found.keys():
            book = lever.moved(subject.year, factor)
            with suppress(RuinlabError):
                found[factor] = Outcome(subject.capital_of(book), float(subject.figure("expected_profit", book)))
        return max(found, key=lambda factor: found[factor].merit)

    factors = lever.factors()
    at = factors.index(best := best_after(factors))
    best = best_after([math.sqrt(best * each) for each in factors[max(at - 1, 0) : at + 2] if each != best])
    return dict(sorted(found.items())), best


def frontier(subject: Subject) -> Iterator[Block]:
    if (lever := lever_of(subject.year)) is None:
        return
    found, best = _outcomes(subject, lever)
    if len(found) == 1:
        raise RuinlabError("no other retention could be computed")

    def named(factor: float) -> str:
        return lever.label(factor) if (amount := lever.amount(factor)) is None else subject.money(amount)

    def earned(outcome: Outcome) -> str:
        return percent(outcome.profit / outcome.capital) if outcome.capital else "no capital needed"

    measure = "earns most for each unit of capital" if found[best].profit > 0 else "loses least"
    verdict = f"today's {named(1.0)} {measure}." if best == 1 else f"{named(best)} {measure}. Today's is {named(1.0)}."
    if best in (min(found), max(found)):
        verdict += " The best is at the end of the range, so one beyond it may do better still."
    yield (
        "Keeping more of each claim saves the reinsurer's margin, and leaves the insurer with more risk. Of the "
        f"retentions tried, {verdict} The reinsurer's loading is taken to be the same for all."
    )
    with drawing(subject.in_unit("One-year capital"), subject.in_unit("Expected profit")) as axes:
        axes.plot(*np.transpose(list(found.values())), ".-", color=BLUE)
        for end in {min(found), max(found)} - {1.0, best}:
            axes.annotate(lever.label(end), found[end], (-3, 4), textcoords="offset points", ha="right", color=GREY)
        axes.margins(0.13)
        mark(axes, *found[1.0], f"today: {lever.label(1.0)}", "s", GREY, 9)
        mark(axes, *found[best], f"best: {lever.label(best)}", "*", size=12)
        yield chart(axes, "Each point is a retention. Up and to the left is better.")
    rows = [
        [
            lever.label(factor) + " (today)" * (factor == 1) + " (best)" * (factor == best),
            *map(rounded, each),
            earned(each),
        ]
        for factor, each in found.items()
    ]
    yield Table(["Retention", "Capital", "Profit", "Return"], rows)
