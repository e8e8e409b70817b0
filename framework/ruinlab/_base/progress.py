"""Signs of life from long work, for whoever watches."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_watcher: ContextVar[Callable[[str], None] | None] = ContextVar("watcher", default=None)


def pulse(stage: str = "") -> None:
    """Say that the work goes on, and perhaps how far it is.

    >>> for row in range(3):
    ...     pulse(f"row {row + 1} of 3")
    """
    if watcher := _watcher.get():
        watcher(stage)


@contextmanager
def watched_by(watcher: Callable[[str], None]) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)
