"""The names and numbers of the cube format. docs/cube-format.md describes it."""

from __future__ import annotations

from typing import TypeAlias

FORMAT_VERSION = 1
STATUS, ERROR = "_status", "_error"
Region: TypeAlias = tuple[slice, ...]
