"""What a brief is made of. All text here is plain; the template escapes it."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Headline:
    name: str
    amount: str
    sentence: str


@dataclass(frozen=True)
class Chart:
    """`picture` is a data address."""

    picture: str
    caption: str


@dataclass(frozen=True)
class Table:
    """The first cell of a row names it. With `bars`, each row ends in a bar for that number."""

    header: list[str]
    rows: list[list[str]]
    bars: list[float] = field(default_factory=list)

    @property
    def spans(self) -> list[tuple[float, float]]:
        """Where each bar begins and how long it is, in per cent of the column."""
        low, high = min([0.0, *self.bars]), max([0.0, *self.bars])
        scale = 100 / ((high - low) or 1)
        return [(round((min(each, 0) - low) * scale, 1), round(abs(each) * scale, 1)) for each in self.bars]


@dataclass(frozen=True)
class Points:
    items: list[str]


@dataclass(frozen=True)
class Failure:
    """In place of a part that could not be computed."""

    what: str
    reason: str


Block = str | Headline | Chart | Table | Points | Failure


@dataclass(frozen=True)
class Section:
    title: str
    blocks: list[Block]
