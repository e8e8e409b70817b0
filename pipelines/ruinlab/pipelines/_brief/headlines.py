"""The four figures that a board asks for, each with a sentence."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ruinlab.pipelines._brief.sections import Block, Headline
from ruinlab.pipelines._brief.subject import Subject, percent


def capital(subject: Subject) -> Iterator[Block]:
    when = "ends the next year solvent" if subject.at_year_end else "stays solvent throughout the next year"
    sentence = f"With this much, the insurer {when} with a chance of {percent(subject.terms.confidence)}."
    if (held := subject.terms.capital) is not None and 0 < subject.capital < math.inf:
        sentence += f" The {subject.money(held)} held is {percent(held / subject.capital)} of it."
    yield Headline("One-year capital", subject.money(subject.capital), sentence)


def value_at_risk(subject: Subject) -> Iterator[Block]:
    loss = float(subject.figure("value_at_risk", confidence=subject.terms.confidence))
    sentence = f"The year's loss, after premiums, is larger than this in one year out of {subject.once_in}."
    sentence += " It is negative: even such a year ends in a profit." * (loss < 0)
    yield Headline("Value at risk", subject.money(loss), sentence)


def tail_value_at_risk(subject: Subject) -> Iterator[Block]:
    loss = float(subject.figure("tail_value_at_risk", confidence=subject.terms.confidence))
    sentence = f"In the one year out of {subject.once_in} that is worst, this is the loss on average."
    yield Headline("Tail value at risk", subject.money(loss), sentence)


def expected_profit(subject: Subject) -> Iterator[Block]:
    sentence = "Premiums less claims, expenses and the cost of reinsurance come to this in an average year."
    if subject.profit < 0:
        sentence += " It is negative: the business loses money."
    yield Headline("Expected profit", subject.money(subject.profit), sentence)
