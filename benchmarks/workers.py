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
    times = []
    for _ in range(2):
        shutil.rmtree(cube, ignore_errors=True)
        began = time.perf_counter()
        found = rl.run(_study(), cube, **where)
        times.append(time.perf_counter() - began)
    return min(times), found.capital.values, found.capital.data.npartitions


def _peak_megabytes():
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1e3


def workers() -> None:
    with tempfile.TemporaryDirectory() as folder:
        cube = Path(folder, "cube")
        (one, values, tasks), (two, on_threads, _) = (_timed(cube, workers=count) for count in (1, 2))
        print(f"16,384 capped books: {tasks} tasks of {duration(one / tasks)}")
        faster("two threads", two, "one", one, 1.8)
        with (
            LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as local,
            Client(local) as client,
        ):
            apart, on_processes, _ = _timed(cube, scheduler=client)
            if Path("/proc/self/status").exists():
                print(f"a worker's peak memory: {max(client.run(_peak_megabytes).values()):.0f} MB")
        faster("two processes, start-up apart", apart, "two threads", two, 0.9)
    np.testing.assert_array_equal([on_threads, on_processes], [values, values])
