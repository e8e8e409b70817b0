"""What a large cluster would meet: the scheduler's cost for a task, the store's for a chunk, and planning."""

import json
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np
import zarr
from distributed import Client, LocalCluster

from benchmarks.timing import STUDIES, best_time, duration


def cluster() -> None:
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as local,
        Client(local) as client,
    ):
        # The client and the scheduler share this process, so its processor time is what they cost together.
        began = time.process_time()
        client.gather([client.submit(abs, each, pure=False) for each in range(2000)])
        print(f"client and scheduler, a task: {duration((time.process_time() - began) / 2000)}")
    with tempfile.TemporaryDirectory() as folder:
        values = np.exp(-np.linspace(0, 20, 10**6) * np.random.default_rng(0).uniform(0.9, 1, 10**6))
        codec = zarr.codecs.BloscCodec(cname="lz4", shuffle="shuffle")
        array = zarr.create_array(folder, shape=values.shape, chunks=values.shape, dtype=float, compressors=codec)
        seconds = best_time(lambda: array.__setitem__(..., values), 5)[0]
        size = sum(each.stat().st_size for each in Path(folder).rglob("*") if each.is_file())
        print(f"the store, a chunk of a million values: {duration(seconds)}, {size / 1e6:.1f} MB")
    study = tomllib.loads((STUDIES / "bench_contagion.toml").read_text())
    for name in ("c_normal", "c_contagion"):
        study["parameters"][name]["num"] = 10_000
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.json").write_text(json.dumps(study))
        command = [Path(sys.executable).with_name("ruinlab"), "run", "study.json", "--dry-run"]
        seconds, done = best_time(
            lambda: subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True), 1
        )
        print(f"planning 1e10 cells, the whole command: {duration(seconds)}\n{done.stdout}")
