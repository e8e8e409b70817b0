"""Real schedulers, workers and an S3 stand-in, all on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import ruinlab as rl
from helpers import EXPONENTIAL, PARETO, RUINLAB, classical
from ruinlab.pipelines._cube.location import LEASE
from slow_studies import PLUGIN, assert_whole, computed, slow_study, wait_until

STUDY = {
    "parameters": {"c": {"start": 1.1, "stop": 2, "num": 3000}},
    "model": classical(premium="$c", size={"law": "erlang", "shape": 2, "rate": 2}),
    "outputs": {"psi": {"quantity": "ruin_probability", "u": {"start": 0, "stop": 20, "num": 600}}},
}
DIES_WHILE_WRITING = """
import os, signal, sys
def hook(event, arguments):
    if event == "os.rename" and "psi_status" in str(arguments[1]):
        os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(hook)
"""


@contextmanager
def started(*words, **environment):
    command = [sys.executable, "-m", *words]
    with subprocess.Popen(
        command, env=os.environ | environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def worker(address, *more, **environment):
    loopback = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")
    return started("dask", "worker", address, "--nthreads", "1", "--no-nanny", *loopback, *more, **environment)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    file = tmp_path_factory.mktemp("dask") / "scheduler.json"
    loopback = ("--host", "127.0.0.1", "--port", "0", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")
    with ExitStack() as stack:
        stack.enter_context(started("dask", "scheduler", *loopback, "--scheduler-file", str(file)))
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        for _ in range(2):
            stack.enter_context(worker(address))
        client = stack.enter_context(Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=90)
        yield client


def test_every_scheduler_gives_identical_values(tmp_path, cluster):
    threads = rl.run(STUDY, tmp_path / "threads.zarr").load()
    assert threads.psi.encoding["chunks"] != threads.psi.shape
    others = [
        {"workers": 1},
        {"scheduler": "local", "workers": 2},
        {"scheduler": cluster.scheduler.address},
        {"client": cluster},
    ]
    for at, options in enumerate(others):
        xr.testing.assert_identical(rl.run(STUDY, tmp_path / f"{at}.zarr", **options).load(), threads)
    assert cluster.status == "running"


def test_a_worker_killed_between_the_values_and_the_status(tmp_path, cluster):
    rl.register(PLUGIN)
    (tmp_path / "dying.py").write_text(DIES_WHILE_WRITING)
    with worker(cluster.scheduler.address, "--preload", str(tmp_path / "dying.py")) as doomed:
        cluster.wait_for_workers(3, timeout=90)
        assert_whole(rl.run(slow_study(tmp_path, seconds=0.1), tmp_path / "cube.zarr", client=cluster))
        assert doomed.wait(timeout=5) == -9
    processes = {process for *_, process in computed(tmp_path)}
    assert (len(processes), os.getpid() in processes) == (3, False)


@pytest.mark.parametrize("fault", ["lacks the plugin 'builtin'", "has version 0.0.1 of the plugin 'builtin'"])
def test_a_worker_with_other_plugins_is_reported_before_any_work(tmp_path, cluster, fault):
    address = next(iter(cluster.nthreads()))

    def set_version(version):
        from ruinlab._discovery.registry import registry

        registry().versions.pop("builtin", None)
        registry().versions.update({"builtin": version} if version else {})

    cluster.run(set_version, "0.0.1" if "version" in fault else None, workers=[address])
    try:
        with pytest.raises(rl.PluginError, match=f"{address} {fault}"):
            rl.run(STUDY, tmp_path / "cube.zarr", client=cluster)
    finally:
        cluster.run(set_version, rl.__version__, workers=[address])
    assert not list(tmp_path.iterdir())


def test_plugins_registered_in_a_script_reach_the_workers(tmp_path, cluster):
    script = f"""
import functools, ruinlab as rl

@rl.register
class Mine(rl.SizeLaw):
    law = "mine"
    scale: rl.Positive

    @functools.cached_property
    def rate(self):
        return 1 / self.scale

    def survival(self, x):
        return (1 + x * self.rate) ** -2.5

rl.register(lambda x, y: 2 + 0 * y, name="double")
outputs = {{"twice": {{"quantity": "gerber_shiu", "penalty": "double", "u": 3}}}}
model = {classical(size={"law": "mine", "scale": 1.5})}
rl.run({{"model": model, "outputs": outputs}}, "cube.zarr", scheduler={cluster.scheduler.address!r})
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    expected = 2 * rl.evaluate(classical(size=PARETO), "ruin_probability", u=3)
    assert float(rl.open_cube(tmp_path / "cube.zarr").twice) == pytest.approx(float(expected), rel=2e-7)


@pytest.fixture(scope="module")
def s3():
    import s3fs

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    # With explicit keys and a region, the client never looks for credentials anywhere else.
    options = {
        "key": "test",
        "secret": "test",
        "endpoint_url": f"http://127.0.0.1:{port}",
        "client_kwargs": {"region_name": "us-east-1"},
    }
    with pytest.MonkeyPatch.context() as patch, started("moto.server", "-H", "127.0.0.1", "-p", str(port)):
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        wait_until(listening)
        system = s3fs.S3FileSystem(**options)
        system.call_s3("create_bucket", Bucket="cubes")
        yield system, options


def test_a_cube_on_s3_is_written_by_workers_extended_and_overwritten(s3, cluster):
    _, options = s3
    study = {
        "parameters": {"c": [2, 4]},
        "model": classical(premium="$c", size=EXPONENTIAL),
        "outputs": {"psi": {"quantity": "ruin_probability", "u": 0}},
    }
    rl.run(study, "s3://cubes/a.zarr", storage_options=options, client=cluster)
    study["parameters"]["c"] = [2, 2.5, 4]
    np.testing.assert_allclose(rl.run(study, "s3://cubes/a.zarr", storage_options=options).psi, [0.5, 0.4, 0.25])
    study["parameters"]["c"] = [5]
    np.testing.assert_allclose(rl.run(study, "s3://cubes/a.zarr", storage_options=options, overwrite=True).psi, [0.2])
    rl.run(study | {"parameters": {"c": [2]}}, "s3://cubes/[a].zarr", storage_options=options)
    np.testing.assert_allclose(rl.open_cube("s3://cubes/a.zarr", storage_options=options).psi, [0.2])


@pytest.mark.long
def test_the_lease_on_s3_stops_a_second_writer_but_not_after_death(s3, tmp_path):
    system, options = s3
    rl.register(PLUGIN)
    study, url = slow_study(tmp_path, [2, 3], seconds=1.0), "s3://cubes/b.zarr"
    with ThreadPoolExecutor() as pool:
        first = pool.submit(rl.run, study, url, storage_options=options)
        wait_until(lambda: computed(tmp_path))
        with pytest.raises(rl.CubeError, match="another run"):
            rl.run(study, url, storage_options=options)
        assert_whole(first.result())
    dead_here = {"host": socket.gethostname(), "pid": os.getpid(), "born": 0, "renewed": time.time()}
    for lease in (dead_here, {"host": "elsewhere", "pid": 1, "renewed": time.time() - 600}):
        system.pipe_file(f"cubes/b.zarr/{LEASE}", json.dumps(lease).encode())
        assert_whole(rl.run(study, url, storage_options=options))


def test_a_task_of_an_interrupted_run_stays_out_of_the_next_cube(tmp_path, cluster, monkeypatch):
    rl.register(PLUGIN)

    def interrupted(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("ruinlab.pipelines._running.run.annotate", interrupted)
        patch.setattr("ruinlab.pipelines._running.tasks.Tally.add", interrupted)
        with pytest.raises(KeyboardInterrupt):
            rl.run(slow_study(tmp_path, seconds=0.7), tmp_path / "cube.zarr", client=cluster)
    rl.run(slow_study(tmp_path, range(102, 142)), tmp_path / "cube.zarr", overwrite=True)
    cluster.gather(cluster.map(time.sleep, [0.2, 0.21, 0.22, 0.23]))  # the stragglers have ended
    assert_whole(rl.open_cube(tmp_path / "cube.zarr"))


def test_an_adaptive_cluster_grows_from_nothing(tmp_path):
    rl.register(PLUGIN)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, threads_per_worker=1, processes=False, protocol="tcp://", **loopback) as adaptive:
        adaptive.adapt(minimum=0, maximum=4, interval="100ms", target_duration="1s")
        with Client(adaptive, set_as_default=False) as client, ThreadPoolExecutor() as pool:
            running = pool.submit(rl.run, slow_study(tmp_path, seconds=0.15), tmp_path / "cube.zarr", client=client)
            wait_until(lambda: len(adaptive.workers) > 2)
            assert_whole(running.result())


@pytest.mark.long
def test_a_cell_that_aborts_its_process_fails_alone(tmp_path):
    rl.register(PLUGIN)
    study = slow_study(tmp_path, [2, 13.13, 4])
    with pytest.warns(rl.RuinlabWarning, match="2 crashed, such as computing this cell ended its process"):
        cube = rl.run(study, tmp_path / "cube.zarr", scheduler="local", workers=2)
    assert cube.psi_status[:, 0].values.tolist() == [1, 7, 1]


@pytest.mark.parametrize("mishap", [pytest.param("restart", marks=pytest.mark.long), "cancel", "close"])
def test_a_lost_cluster_has_its_own_exit_status_and_the_run_resumes(tmp_path, mishap):
    study = slow_study(tmp_path, seconds=0.1)
    words = [RUINLAB, "run", "study.json", "-o", "cube", "--plugin", PLUGIN, "--scheduler"]
    settings = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1, "threads_per_worker": 1}
    with LocalCluster(**settings, silence_logs=50) as own, Client(own) as client:
        run = subprocess.Popen([*words, own.scheduler_address], cwd=tmp_path, stderr=subprocess.PIPE, text=True)
        wait_until(lambda: len(computed(tmp_path)) > 12)
        if mishap == "cancel":
            own.scheduler.loop.add_callback(
                own.scheduler.stimulus_cancel, list(own.scheduler.tasks), client.id, True, "test", ""
            )
        else:
            client.restart() if mishap == "restart" else own.close()
        said = run.communicate(timeout=100)[1]
    assert (run.returncode, "Traceback" in said) == (3, False), said
    assert "the same command resumes" in said
    rl.register(PLUGIN)
    assert_whole(rl.run(study, tmp_path / "cube"))
