"""Whole processes, and the first compilation."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.timing import STUDIES, at_most, best_time, duration

MODEL = '[model]\nkind = "cramer_lundberg"\npremium = 1.1\nrate = 1\nsize = { law = "exponential", mean = 1 }\n'


def startup() -> None:
    command = str(Path(sys.executable).with_name("ruinlab"))
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "model.toml").write_text(MODEL)
        # Both sides run from bytecode, as they do once installed.
        environment = os.environ | {
            "NUMBA_CACHE_DIR": str(Path(scratch, "cache")),
            "PYTHONDONTWRITEBYTECODE": "",
            "PYTHONPYCACHEPREFIX": str(Path(scratch, "bytecode")),
        }

        def run(*words: str) -> str:
            return subprocess.run(
                words, cwd=scratch, env=environment, check=True, capture_output=True, text=True
            ).stdout

        xarray, _ = best_time(lambda: run(sys.executable, "-c", "import xarray"), 7)
        ours, printed = best_time(lambda: run(command, "eval", "model.toml", "ruin_probability", "u=0"), 7)
        assert abs(float(printed.split()[-1]) - 1 / 1.1) < 1e-9
        assert not Path(scratch, "cache").exists()
        at_most("ruinlab eval of one model", ours, "importing xarray", xarray, 2)
        at_most("ruinlab --help", best_time(lambda: run(command, "--help"), 7)[0], "importing xarray", xarray, 0.5)
        run(command, "run", str(STUDIES / "bench_poisson.toml"), "-o", "cube.zarr")
        shutil.rmtree(environment["NUMBA_CACHE_DIR"])
        times = []
        for _ in range(2):
            began = time.perf_counter()
            run(command, "run", str(STUDIES / "bench_poisson.toml"), "-o", "cube.zarr", "--overwrite")
            times.append(time.perf_counter() - began)
        print(f"first compilation for ruin probabilities: {duration(times[0] - times[1])}")
