"""`ruinlab info`."""

from __future__ import annotations

from ruinlab.pipelines._cube.inspection import describe, verify
from ruinlab.pipelines._cube.location import Location


def info(cube: str, verifying: bool) -> int:
    damaged = verify(Location.of(cube)) if verifying else {}
    print(*describe(Location.of(cube)), sep="\n")
    found = [
        f"{name}: {count} damaged chunks, now pending; run the study again" for name, count in damaged.items() if count
    ]
    if verifying:
        print("\n".join(found) or "every chunk is sound")
    return int(bool(found))
