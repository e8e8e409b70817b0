"""What moves the capital most: one assumption at a time is made a tenth worse."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ruinlab._base.errors import RuinlabError
from ruinlab.pipelines._brief.books import Book, Node, Path, changed, gross, laws_of, lines_in, rate_paths, tail_of
from ruinlab.pipelines._brief.sections import Block, Failure, Table
from ruinlab.pipelines._brief.subject import Subject, percent, rounded

_WORSE = 1.1
# A larger portfolio has all its lines stressed together.
_MOST_LINES = 5
# For each law: the fields that may set how heavy its tail is, and the power of _WORSE that makes it heavier.
_TAILS = {
    "generalized_pareto": {"shape": 1},
    "pareto": {"shape": -1},
    "lognormal": {"cv": 1, "sigma": 1},
    "weibull": {"shape": -1},
    "gamma": {"cv": 1},
}


def _multiplied(book: Book, paths: list[str], factor: float) -> Book:
    """As a draw with one outcome, since a draw leaves the premiums and the prices of treaties as they are."""
    return {
        "kind": "uncertain",
        "base": book,
        "factors": [{"of": paths, "law": {"law": "empirical", "values": [factor]}}],
    }


def _lower_premiums(lines: list[Node]) -> dict[Path, Any]:
    less, values = 2 - _WORSE, {}
    for line in lines:
        if "loading" in line.fields:
            values[*line.path, "loading"] = (1 + line.fields["loading"]) * less - 1
        elif "premium" in line.fields:
            values[*line.path, "premium"] = np.multiply(line.fields["premium"], less).tolist()
    return values


def _heavier_tails(book: Book, lines: list[Node], where: str) -> Iterator[tuple[str, Book]]:
    tails = [tail_of(law) for line in lines for law in laws_of(line)]
    found = [
        (tail, name, _WORSE**power)
        for tail in tails
        for name, power in _TAILS.get(tail.fields["law"], {}).items()
        if tail.fields.get(name, 0) > 0
    ]
    if len({(name, factor) for _, name, factor in found}) == 1:
        tail, name, factor = found[0]
        before = tail.fields[name]
        change = f"{name} from {rounded(before)} to {rounded(before * factor)}" if len(found) == 1 else name
        yield f"A heavier tail{where} ({change})", _multiplied(book, [each.spelt(name) for each, _, _ in found], factor)


def _stresses(book: Book) -> Iterator[tuple[str, Book]]:
    lines, more = lines_in(book), percent(_WORSE - 1)
    for group in [[each] for each in lines] if len(lines) <= _MOST_LINES else [lines]:
        where = f" in {group[0].line}" if len(group) == 1 and group[0].line else ""
        if paths := [path for line in group for path in rate_paths(line)]:
            yield f"{more} more claims{where}", _multiplied(book, paths, _WORSE)
        if paths := [gross(law).spelt() for line in group for law in laws_of(line)]:
            yield f"{more} larger claims{where}", _multiplied(book, paths, _WORSE)
        yield from _heavier_tails(book, group, where)
    if values := _lower_premiums(lines):
        yield f"{more} lower premiums", changed(book, values)


def sensitivities(subject: Subject) -> Iterator[Block]:
    capitals, failures = {}, []
    if not math.isfinite(subject.capital):
        return
    for name, book in _stresses(subject.year):
        try:
            capitals[name] = subject.capital_of(book)
        except RuinlabError as error:
            failures.append(Failure(name, str(error)))
    if capitals := {name: each for name, each in capitals.items() if math.isfinite(each)}:
        names = sorted(capitals, key=lambda name: -capitals[name])
        rises = [capitals[name] - subject.capital for name in names]
        today, most = subject.money(subject.capital), subject.money(capitals[names[0]])
        yield (
            "Each row makes one assumption a tenth worse, and leaves the others and the prices as they are. The first "
            f"matters most: it takes the capital from {today} to {most}."
        )
        # A change is shown to the digit that the capital itself is good to.
        digits = 2 - math.floor(math.log10(subject.capital or max(capitals.values()) or 1))
        rows = [
            [name, "+" * (round(rise, digits) > 0) + rounded(round(rise, digits))]
            for name, rise in zip(names, rises, strict=True)
        ]
        yield Table(["If there were", subject.in_unit("Change in capital")], rows, rises)
    yield from failures
