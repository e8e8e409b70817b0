"""Running tasks on a `distributed` cluster, whose workers write their own chunks."""

from __future__ import annotations

import io
import logging
import sys
import threading
from asyncio import CancelledError
from collections.abc import Callable, Iterator, Mapping
from concurrent import futures
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, lru_cache
from itertools import islice
from typing import Any

import cloudpickle
import dask.system
from distributed import Client, KilledWorker, LocalCluster, as_completed
from distributed.comm.core import CommClosedError
from threadpoolctl import threadpool_limits

from ruinlab._base.errors import ClusterLost, CubeError, InputError, PluginError, RuinlabError
from ruinlab._base.memory import reusing_memory
from ruinlab._discovery.registry import CATEGORIES, UNPACKAGED, registry
from ruinlab._interfaces.solver import Cost
from ruinlab.pipelines._cube.writer import Writer
from ruinlab.pipelines._running.chunking import Task, halves, timed_cost
from ruinlab.pipelines._running.study import Output
from ruinlab.pipelines._running.tasks import Job, Tally

LOCAL = ("local", "distributed", "processes")
_PATIENCE_SECONDS = 30
# An adaptive cluster grows with the work that it is shown, so far more is submitted than can run.
_FEWEST_IN_FLIGHT, _IN_FLIGHT_A_THREAD = 256, 32
_loading = threading.Lock()


@contextmanager
def connected(scheduler: Any, workers: int | None) -> Iterator[Client]:
    """A client for "local", an address, or a client or cluster of the caller's, which is left running."""
    with ExitStack() as stack:
        # The client logs a traceback when it tries to reconnect. ClusterLost says the same in one line.
        log = logging.getLogger("distributed.client")
        log.addFilter(quiet := lambda record: not record.exc_info)
        stack.callback(log.removeFilter, quiet)
        if isinstance(scheduler, str) and scheduler in LOCAL:
            loopback = {
                "host": "127.0.0.1",
                "dashboard_address": "127.0.0.1:0",
                "worker_dashboard_address": "127.0.0.1:0",
            }
            scheduler = stack.enter_context(
                LocalCluster(
                    scheduler_kwargs={"allowed_failures": 0},
                    n_workers=workers or dask.system.CPU_COUNT,
                    threads_per_worker=1,
                    silence_logs=logging.ERROR,
                    **loopback,
                )
            )
        elif isinstance(scheduler, str) and ":" not in scheduler:
            raise InputError(
                "scheduler", f'must be "threads", "local" or an address such as tcp://host:8786, got {scheduler!r}'
            )
        try:
            client = (
                scheduler
                if isinstance(scheduler, Client)
                else stack.enter_context(Client(scheduler, timeout=10, set_as_default=False))
            )
        except (OSError, ValueError, TypeError) as error:
            raise InputError("scheduler", f"{scheduler} cannot be reached: {error}") from None
        try:
            yield client
        except (Exception, CancelledError) as error:
            gone = isinstance(error, CancelledError | futures.CancelledError | CommClosedError)
            if isinstance(error, RuinlabError) or not (gone or client.status != "running"):
                raise
            lost = isinstance(error, CommClosedError) or client.status != "running"
            cause = (
                "the connection to the scheduler was lost" if lost else "the cluster restarted or cancelled its tasks"
            )
            raise ClusterLost(
                f"{cause} ({type(error).__name__}). What is done is kept, and the same command resumes"
            ) from None


def check_plugins(client: Client, needed: Mapping[str, str]) -> None:
    # Nested, so that it travels by value and can report on a worker that has no ruinlab at all.
    def installed() -> dict[str, str] | None:
        try:
            import importlib

            return dict(importlib.import_module("ruinlab._discovery.registry").registry().versions)
        except ImportError:
            return None

    problems = [
        f"worker {address} {problem}"
        for address, found in client.run(installed).items()
        for problem in _lacks(found, needed)
    ]
    if problems:
        raise PluginError("; ".join(problems) + ". Install the same versions on every worker")


def _lacks(found: Mapping[str, str] | None, needed: Mapping[str, str]) -> Iterator[str]:
    if found is None:
        yield "lacks ruinlab"
        return
    for name, version in needed.items():
        if version != UNPACKAGED and found.get(name) != version:
            has = f"has version {found[name]} of" if name in found else "lacks"
            yield f"{has} the plugin {name!r}, and this run uses version {version}"


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, thing: Any) -> Any:
        if type(thing) is cached_property:  # in Python 3.11 it holds a lock, which cannot be pickled
            return cached_property, (thing.func,), {"attrname": thing.attrname}
        return super().reducer_override(thing)


def _pack(job: Job | Output, needed: Mapping[str, str]) -> bytes:
    """Plugins that are not installed packages travel inside the job."""
    plugins = registry()
    entries = [entry for category in CATEGORIES for entry in plugins.entries(category).values()]
    names = {
        getattr(entry.component, "__module__", "") for entry in entries if plugins.versions[entry.plugin] == UNPACKAGED
    }
    carried = [
        sys.modules[name]
        for name in names - cloudpickle.list_registry_pickle_by_value()
        if name in sys.modules and not name.startswith("ruinlab.")
    ]
    for module in carried:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(pickled := io.BytesIO()).dump(job)
        return bytes(cloudpickle.dumps((dict(needed), pickled.getvalue())))
    except Exception as error:
        raise PluginError(f"a plugin cannot be sent to the workers ({error}); install it there as a package") from None
    finally:
        for module in carried:
            cloudpickle.unregister_pickle_by_value(module)


@lru_cache(maxsize=2)
def _unpack(packed: bytes) -> Any:
    needed, job = cloudpickle.loads(packed)
    for problem in _lacks(registry().versions, needed):  # a worker may have joined since the first check
        raise PluginError(f"a worker {problem}")
    return cloudpickle.loads(job)


def _run(packed: bytes, task: Task, fatal: bool = False) -> Tally:
    with _loading:
        job: Job = _unpack(packed)
    with threadpool_limits(1), reusing_memory():
        return job.run(task, fatal)


def _time(packed: bytes) -> Cost:
    with _loading:
        return timed_cost(_unpack(packed))


def _result(client: Client, future: Any) -> Any:
    """A queue may hold the workers back for hours, which is said once."""
    try:
        return future.result(timeout=_PATIENCE_SECONDS)
    except TimeoutError:
        if not client.nthreads():
            print("ruinlab: waiting for the cluster to start a worker", file=sys.stderr, flush=True)
    return future.result()


def timed_on_cluster(client: Client, needed: Mapping[str, str], output: Output) -> Cost:
    try:
        cost: Cost = _result(client, client.submit(_time, _pack(output, needed), pure=False))
    except KilledWorker:
        return output.cost
    return cost


def _sees(writer: Writer) -> bool:
    try:
        writer.check()
    except CubeError:
        return False
    return True


def run_on_cluster(
    client: Client, job: Job, needed: Mapping[str, str], tasks: Iterator[Task], report: Callable[[Tally], None]
) -> None:
    if blind := [address for address, sees in client.run(_sees, job.writer).items() if not sees]:
        raise CubeError(
            f"the workers {', '.join(blind)} cannot see {job.writer.location}; use a shared folder or a URL"
        )
    # A task, unlike scattered data, is made again when the worker that holds it is lost.
    packed = client.submit(bytes, content := _pack(job, needed), pure=False)
    flying: dict[Any, Task] = {}
    finishing, suspects = as_completed(loop=client.loop), []

    def top_up() -> None:
        room = max(_FEWEST_IN_FLIGHT, _IN_FLIGHT_A_THREAD * sum(client.nthreads().values())) - len(flying)
        for task in islice(tasks, max(0, room)):
            flying[future := client.submit(_run, packed, task, pure=False)] = task
            finishing.add(future)

    def alone(task: Task) -> None:
        """A task that killed its worker is halved until the cells to blame are found, and those are marked."""
        try:
            report(_result(client, client.submit(_run, content, task, pure=False)))
        except KilledWorker:
            if not (parts := halves(task, job.outputs)):
                report(job.run(task, fatal=True))
            for part in parts:
                alone(part)

    try:
        top_up()
        with suppress(KilledWorker):
            _result(client, client.submit(len, packed, priority=1))
        for future in finishing:
            task = flying.pop(future)
            try:
                report(future.result())
            except KilledWorker:
                suspects.append(task)
            top_up()
        for task in suspects:
            alone(task)
    finally:
        if flying and client.status == "running":
            with suppress(Exception):  # the cause of a failed run matters more
                client.cancel(list(flying))
