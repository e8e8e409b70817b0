"""Real books on one thread, two threads and two processes. The cluster has Dask's usual settings."""

import shutil
import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster

import ruinlab as rl
from benchmarks.timing import STUDIES, duration, faster


def _study():
    return tomllib.loads((STUDIES / "bench_capped.toml").read_text())


def _timed(cube, **where):
    shutil.rmtree(cube, ignore_errors=True)
    began = time.perf_counter()
    found = rl.run(_study(), cube, **where)
    return time.perf_counter() - began, found.capital.values, found.capital.data.npartitions


def _peak_megabytes():
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1e3


def workers() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as local,
        Client(local) as client,
    ):
        # The three take turns, so that a slow spell meets them all.
        ways = {"workers": 1}, {"workers": 2}, {"scheduler": client}
        rounds = [[_timed(Path(folder, "cube"), **each) for each in ways] for _ in range(8)]
        peak = max(client.run(_peak_megabytes).values()) if Path("/proc/self/status").exists() else np.nan
    one, two, apart = np.min([[each[0] for each in runs] for runs in rounds], axis=0)
    (_, values, tasks), (_, on_threads, _), (_, on_processes, _) = rounds[-1]
    np.testing.assert_array_equal([on_threads, on_processes], [values, values])
    print(f"16,384 capped books: {tasks} tasks of {duration(one / tasks)}; a worker's peak memory: {peak:.0f} MB")
    faster("two threads", two, "one", one, 1.8)
    faster("two processes, start-up apart", apart, "two threads", two, 0.9)
