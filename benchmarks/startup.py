"""Whole processes, and the first compilation."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.timing import at_most, best_time, duration

MODEL = '[model]\nkind = "cramer_lundberg"\npremium = 1.1\nrate = 1\nsize = { law = "exponential", mean = 1 }\n'
SWEEP = """
import time, numpy, xarray, ruinlab
x, u, began = xarray.DataArray(numpy.linspace(1, 2, 4096), dims="x"), numpy.arange(100.0), time.perf_counter()
ruinlab.evaluate(dict(kind="cramer_lundberg", loading=0.1, rate=200, size={size}), {quantity})
print(time.perf_counter() - began)
"""
SWEEPS = {
    "ruin curves": ("dict(law='erlang', shape=2, rate=x)", "'ruin_probability', u=u"),
    "ruin curves with a horizon": ("dict(law='erlang', shape=2, rate=x)", "'ruin_probability', u=u, t=1"),
    "capitals of real books": ("dict(law='lognormal', mean=1e4, cv=x)", "'required_capital', probability=0.005, t=1"),
}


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
        for name, (size, quantity) in SWEEPS.items():
            script = SWEEP.format(size=size, quantity=quantity)
            # The first run leaves bytecode, so that only the compiler tells the next two apart.
            run(sys.executable, "-c", script)
            shutil.rmtree(environment["NUMBA_CACHE_DIR"])
            first, second = (float(run(sys.executable, "-c", script)) for _ in range(2))
            print(f"first compilation for {name}: {duration(first - second)}")
