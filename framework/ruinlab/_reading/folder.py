"""The folder that relative paths in descriptions refer to."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_folder: ContextVar[Path] = ContextVar("folder", default=Path())


@contextmanager
def reading_from(folder: Path) -> Iterator[None]:
    """Resolve the relative paths in descriptions against `folder`."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def resolve_path(path: str | os.PathLike[str]) -> Path:
    """A path in a model or study file, which is relative to that file.

    >>> resolve_path("claims.csv").name
    'claims.csv'
    """
    return _folder.get() / Path(path).expanduser()
