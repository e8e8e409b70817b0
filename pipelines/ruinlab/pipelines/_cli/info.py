"""`ruinlab info`."""

from __future__ import annotations

from contextlib import suppress

from ruinlab._base.errors import CubeError
from ruinlab.pipelines._cube.inspection import describe, verify
from ruinlab.pipelines._cube.location import Location


def info(cube: str, verifying: bool) -> int:
    location = Location.of(cube)
    if found := verify(location) if verifying else []:
        with suppress(CubeError):
            print(*describe(location), sep="\n")
        print(*(f"{each}; run the study again" for each in found), sep="\n")
        return 1
    print(*describe(location), *["every chunk is sound"] * verifying, sep="\n")
    return 0
