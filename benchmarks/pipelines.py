"""Runs to disk."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Callable
from pathlib import Path

import zarr

import ruinlab as rl
from benchmarks.timing import STUDIES, agree, at_most, faster

STUDY = STUDIES / "bench_contagion.toml"
HEAVY = {
    "parameters": {"sigma": {"start": 1, "stop": 2, "num": 4096}},
    "model": {
        "kind": "cramer_lundberg",
        "loading": 0.1,
        "rate": 2000,
        "size": {"law": "lognormal", "mu": 9, "sigma": "$sigma"},
    },
    "outputs": {"capital": {"quantity": "required_capital", "confidence": 0.995, "t": 1}},
}


def _timed_fresh(folder: Path, write: Callable[[], object]) -> float:
    times = []
    for _ in range(4):
        shutil.rmtree(folder, ignore_errors=True)
        os.sync()
        began = time.perf_counter()
        write()
        times.append(time.perf_counter() - began)
    return min(times[1:])


def to_disk() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        cube, plain = Path(scratch, "cube.zarr"), Path(scratch, "plain.zarr")
        one, two = (
            _timed_fresh(cube, lambda workers=workers: rl.run(STUDY, cube, workers=workers)) for workers in (1, 2)
        )
        stored = zarr.open_array(cube / "psi", mode="r")
        values = stored[...]

        def write() -> None:
            like = {"chunks": stored.chunks, "compressors": stored.compressors, "fill_value": stored.fill_value}
            zarr.create_array(plain, shape=values.shape, dtype=values.dtype, **like)[...] = values

        theirs = _timed_fresh(plain, write)
        agree(values[::97, ::89], rl.evaluate(STUDY, "ruin_probability", u=range(100))[::97, ::89], rtol=1e-12)
        at_most("bench_contagion to disk on two cores", two, "zarr writing the finished array", theirs, 1.5)
        faster("two workers", two, "one worker", one, 1.8)
        one, two = (
            _timed_fresh(cube, lambda workers=workers: rl.run(HEAVY, cube, workers=workers)) for workers in (1, 2)
        )
        faster("two workers on the capital of 4,096 lognormal books", two, "one worker", one, 1.8)
    alone, together = (min(_side_by_side(count) for _ in range(3)) for count in (1, 2))
    faster("the machine's own limit: two processes that share nothing", together / 2, "one", alone, None)


def _side_by_side(count: int) -> float:
    """The seconds that the slowest of several processes takes for the same sweep."""
    script = (
        "import sys, time, ruinlab as rl; model = rl.load_model(sys.argv[1])\n"
        "def sweep(): rl.evaluate(model, 'ruin_probability', u=range(100))\n"
        "sweep(); began = time.perf_counter(); sweep(); sweep(); print(time.perf_counter() - began); sweep()"
    )
    command, environment = [sys.executable, "-c", script, str(STUDY)], os.environ | {"OMP_NUM_THREADS": "1"}
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) for _ in range(count)]
    return max(float(each.communicate()[0]) for each in processes)


def whole_run(study: dict, cube: Path) -> tuple[float, float]:
    """The seconds and peak bytes of a process that runs the study."""
    # The peak is read inside: the system's own figure would include this parent's memory.
    script = (
        "import json, sys, ruinlab as rl; rl.run(json.load(sys.stdin), sys.argv[1])\n"
        "print(open('/proc/self/status').read())"
    )
    began = time.perf_counter()
    status = subprocess.run(
        [sys.executable, "-c", script, cube], input=json.dumps(study), check=True, capture_output=True, text=True
    ).stdout
    return time.perf_counter() - began, 1024 * float(status.split("VmHWM:")[1].split()[0])


def _contagion_run(models: int) -> tuple[float, float]:
    study = tomllib.loads(STUDY.read_text())
    study["parameters"]["c_normal"]["num"] = models // 1000
    with tempfile.TemporaryDirectory() as scratch:
        return whole_run(study, Path(scratch, "cube.zarr"))


def scaling() -> None:
    if not Path("/proc/self/status").exists():
        print("skipped: peak memory is read from /proc")
        return
    _contagion_run(10**5)
    (short, small), (long, large) = _contagion_run(10**6), _contagion_run(10**7)

    def megabytes(size: float) -> str:
        return f"{size / 1e6:.0f} MB"

    at_most("peak memory for a million models", small, "the allowance", 1e9, 1, megabytes)
    at_most("peak memory for ten million models", large, "a million", small, 1.3, megabytes)
    at_most("time for ten million models", long, "a million", short, 12)
