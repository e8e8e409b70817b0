"""The names and numbers of the cube format. docs/cube-format.md describes it."""

from __future__ import annotations

from typing import TypeAlias

FORMAT_VERSION = 1
STATUS, ERROR = "_status", "_error"
Region: TypeAlias = tuple[slice, ...]
# Where the next state of a cube is put together, and a copy of its attributes that lies in an array's folder.
STAGE, SPARE = ".ruinlab-next", ".ruinlab-attributes"
