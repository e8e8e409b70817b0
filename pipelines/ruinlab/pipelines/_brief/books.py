"""Finding and changing the parts of a model, as the mapping that a file holds."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

Book = dict[str, Any]
Path = tuple[str | int, ...]

# What acts on the surplus, and so is no part of the year's loss.
AFTER_THE_YEAR = frozenset(
    {"plan", "dividend_barrier", "dividend_layers", "credit_interest", "debit_interest", "grace_period", "bailout"}
)


class Node(NamedTuple):
    """A model or a law within a book. `line` is the name of the line that it belongs to, if any."""

    path: Path
    fields: Book
    line: str = ""

    def spelt(self, *more: str | int) -> str:
        return ".".join(map(str, self.path + more))


def models_in(book: Book, path: Path = (), line: str = "") -> Iterator[Node]:
    """From the outside in."""
    yield Node(path, book, line)
    if "base" in book:
        yield from models_in(book["base"], (*path, "base"), line)
    for name, each in book["lines"].items() if book["kind"] == "portfolio" else ():
        yield from models_in(each, (*path, "lines", name), f"{line} {name}".strip())


def kinds_in(book: Book) -> set[str]:
    return {each.fields["kind"] for each in models_in(book)}


def lines_in(book: Book) -> list[Node]:
    """The models that have claims and a premium of their own."""
    return [each for each in models_in(book) if "base" not in each.fields and each.fields["kind"] != "portfolio"]


def _entries(node: Node, name: str) -> list[Node]:
    value = node.fields.get(name)
    places = enumerate(value) if isinstance(value, list) else [(None, value)]
    found = (((name,) if at is None else (name, at), each) for at, each in places)
    return [Node(node.path + keys, each, node.line) for keys, each in found if isinstance(each, dict)]


def laws_of(line: Node) -> list[Node]:
    """The laws of the claims that the insurer keeps."""
    streams = (law for stream in _entries(line, "claims") for law in _entries(stream, "size"))
    return [*_entries(line, "size"), *_entries(line, "sizes"), *streams]


def gross(law: Node) -> Node:
    return gross(_entries(law, "base")[0]) if law.fields["law"] == "retained" else law


def tail_of(law: Node) -> Node:
    """The law of the largest claims."""
    law = gross(law)
    return tail_of(_entries(law, "tail")[0]) if law.fields["law"] == "spliced" else law


def rate_paths(line: Node) -> list[str]:
    own = [line.spelt(name) for name in ("rate", "rates") if name in line.fields]
    return own + [each.spelt("rate") for each in _entries(line, "claims")]


def without(book: Book, kinds: Collection[str]) -> Book:
    """With each wrapper of these kinds replaced by what it wraps."""
    if book["kind"] in kinds:
        return without(book["base"], kinds)
    if book["kind"] == "portfolio":
        return book | {"lines": {name: without(each, kinds) for name, each in book["lines"].items()}}
    return book | {"base": without(book["base"], kinds)} if "base" in book else book


def changed(book: Book, values: Mapping[Path, Any]) -> Book:
    result = copy.deepcopy(book)
    for (*path, last), value in values.items():
        part: Any = result
        for key in path:
            part = part[key]
        part[last] = value
    return result
