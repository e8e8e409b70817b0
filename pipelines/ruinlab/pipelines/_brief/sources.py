"""Where the capital comes from: the lines, and the doubt about the parameters."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ruinlab._base.errors import InputError, UnsupportedError
from ruinlab.pipelines._brief.books import Book, kinds_in, without
from ruinlab.pipelines._brief.sections import Block, Table
from ruinlab.pipelines._brief.subject import Subject, percent, rounded


def by_line(subject: Subject) -> Iterator[Block]:
    if "portfolio" not in kinds_in(subject.year):
        return
    try:
        yield from list(_shares(subject, subject.year, ""))
    except (InputError, UnsupportedError):
        if "annual_treaty" not in kinds_in(subject.year):
            raise
        note = " These amounts are before the annual treaty, which covers several lines at once."
        yield from _shares(subject, without(subject.year, {"annual_treaty"}), note)


def _shares(subject: Subject, book: Book, note: str) -> Iterator[Block]:
    shares, alone = (
        subject.figure("value_at_risk", book, confidence=subject.terms.confidence, **{split: True})
        for split in ("by_line", "stand_alone")
    )
    names, whole, apart = shares["line"].values.tolist(), float(shares.sum()), float(alone.sum())
    largest = names[int(shares.values.argmax())]
    yield (
        f"In a year as bad as one in {subject.once_in}, the largest share comes from {largest}. "
        f"Alone, the lines' values at risk add up to {subject.money(apart)}; together they come to "
        f"{subject.money(whole)}.{note}"
    )
    rows = [
        [name, rounded(own), rounded(share)]
        for name, own, share in zip(names, alone.values, shares.values, strict=True)
    ]
    yield Table(["Line", subject.in_unit("Alone"), subject.in_unit("Share of the whole")], rows, shares.values.tolist())


def by_uncertainty(subject: Subject) -> Iterator[Block]:
    if "uncertain" not in kinds_in(subject.year) or not 0 < subject.capital < math.inf:
        return
    known = subject.capital_of(without(subject.year, {"uncertain"}))
    added = subject.capital - known
    yield (
        f"If the parameters were known for certain, the capital would be {subject.money(known)}. Not knowing them "
        f"{'adds' if added >= 0 else 'takes off'} {subject.money(abs(added))}, which is "
        f"{percent(float(f'{abs(added) / subject.capital:.2g}'))} of the capital."
    )
    rows = [["Chance in the claims", rounded(known)], ["Uncertain parameters", rounded(added)]]
    yield Table(["Source", subject.in_unit("Capital")], rows, [known, added])
