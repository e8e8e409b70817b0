"""`ruinlab info`."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

from ruinlab._base.errors import CubeError
from ruinlab.pipelines._cli.accounts import accounts
from ruinlab.pipelines._cube.inspection import describe, verify
from ruinlab.pipelines._cube.location import Location


def info(cube: str, verifying: bool) -> int:
    if Path(cube).is_file() or (Path(cube).suffix.lower() in (".toml", ".json") and not Path(cube).is_dir()):
        print(*accounts(Path(cube)), sep="\n")
        return 0
    location = Location.of(cube)
    if found := verify(location) if verifying else []:
        with suppress(CubeError):
            print(*describe(location), sep="\n")
        print(*(f"{each}; run the study again" for each in found), sep="\n")
        return 1
    print(*describe(location), *["every chunk is sound"] * verifying, sep="\n")
    return 0
