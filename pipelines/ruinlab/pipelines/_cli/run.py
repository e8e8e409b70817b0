"""`ruinlab run`."""

from __future__ import annotations

import math
import sys
from pathlib import Path

from ruinlab._base.errors import InputError
from ruinlab.pipelines._cube.location import Location
from ruinlab.pipelines._running.run import (
    Settings,
    check_room,
    describe_failures,
    estimated_bytes,
    estimated_seconds,
    execute,
    plan,
)
from ruinlab.pipelines._running.study import Study, load_study


def run(path: Path, cube: str | None, settings: Settings, dry_run: bool) -> int:
    if cube is None and not dry_run:
        raise InputError("--output", "is required: name the cube, such as -o cube.zarr")
    study = load_study(path)
    if dry_run or cube is None:
        if cube is not None:
            check_room(study, Location.of(cube))
        _forecast(study)
        return 0
    try:
        tally = execute(study, Location.of(cube), settings)
    except KeyboardInterrupt:
        print("interrupted; what is done is kept, and the same command resumes", file=sys.stderr)
        return 130
    print(f"{cube}: computed {tally.computed:,} of {tally.cells:,} cells", file=sys.stderr)
    if tally.failed:
        print(describe_failures(tally), file=sys.stderr)
    return int(bool(tally.failed))


def _forecast(study: Study) -> None:
    seconds = 0.0
    for name, chunk in plan(study).items():
        output = study.outputs[name]
        count = math.prod(-(-size // part) for size, part in zip(output.shape, chunk, strict=True))
        shape = " x ".join(f"{size:,} {dim}" for dim, size in zip(output.dims, output.shape, strict=True))
        print(f"{name}: {output.cells:,} cells ({shape or 'one value'}) in {count:,} chunks, by {output.solver.solver}")
        seconds += estimated_seconds(output, chunk)
    length, unit = next(
        (each for each in ((86400, "days"), (3600, "hours"), (60, "minutes")) if seconds > 2 * each[0]), (1, "seconds")
    )
    print(f"cells: {sum(output.cells for output in study.outputs.values()):,}")
    print(f"size on disk: about {sum(map(estimated_bytes, study.outputs.values())) / 1e6:,.1f} MB")
    print(f"estimated time: {seconds / length:,.1f} {unit} on one core")
