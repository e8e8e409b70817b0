"""`ruinlab info`."""

from __future__ import annotations

import sys
from contextlib import suppress
from pathlib import Path

from ruinlab._base.errors import CubeError
from ruinlab.pipelines._cli.accounts import accounts
from ruinlab.pipelines._cube.inspection import describe, verify
from ruinlab.pipelines._cube.location import Location
from ruinlab.pipelines._cube.store import Cube
from ruinlab.pipelines._queries.export import printable
from ruinlab.pipelines._running.revisions import notices


def is_model_file(source: str) -> bool:
    path = Path(source)
    return path.is_file() or (path.suffix.lower() in (".toml", ".json") and not path.is_dir())


def info(cube: str, verifying: bool) -> int:
    if is_model_file(cube):
        print(*accounts(Path(cube)), sep="\n")
        return 0
    location = Location.of(cube)
    if found := verify(location) if verifying else []:
        with suppress(CubeError):
            print(*describe(location), sep="\n")
        print(*(f"{each}; run the study again" for each in found), sep="\n")
        return 1
    print(*describe(location), sep="\n")
    if outdated := notices(Cube.open(location)):
        print(*(f"warning: {printable(each)}" for each in outdated.values()), sep="\n", file=sys.stderr)
    if verifying:
        print("no chunk is damaged, but some values are out of date" if outdated else "every chunk is sound")
    return int(verifying and bool(outdated))
