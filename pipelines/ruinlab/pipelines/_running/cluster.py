"""Running tasks on a `distributed` cluster, whose workers write their own chunks."""

from __future__ import annotations

import io
import logging
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property, lru_cache
from itertools import islice
from typing import Any

import cloudpickle
import dask.system
from distributed import Client, KilledWorker, LocalCluster, as_completed
from threadpoolctl import threadpool_limits

from ruinlab._base.errors import CubeError, InputError, PluginError
from ruinlab._discovery.registry import CATEGORIES, UNPACKAGED, registry
from ruinlab.pipelines._cube.location import Location
from ruinlab.pipelines._cube.store import stored_attributes
from ruinlab.pipelines._running.chunking import Task
from ruinlab.pipelines._running.tasks import Job, Tally

LOCAL = ("local", "distributed", "processes")
_WAIT_SECONDS = 120
_loading = threading.Lock()


@contextmanager
def connected(scheduler: Any, workers: int | None) -> Iterator[Client]:
    """A client for "local", an address, or a client or cluster of the caller's, which is left running."""
    with ExitStack() as stack:
        if isinstance(scheduler, str) and scheduler in LOCAL:
            loopback = {
                "host": "127.0.0.1",
                "dashboard_address": "127.0.0.1:0",
                "worker_dashboard_address": "127.0.0.1:0",
            }
            scheduler = stack.enter_context(
                LocalCluster(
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
            client.wait_for_workers(1, timeout=_WAIT_SECONDS)
        except (OSError, ValueError, TypeError) as error:
            raise InputError("scheduler", f"{scheduler} cannot be reached, or has no workers: {error}") from None
        yield client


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


def _cube_id(location: Location) -> str | None:
    return (stored_attributes(location) or {}).get("id")


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, thing: Any) -> Any:
        if type(thing) is cached_property:  # in Python 3.11 it holds a lock, which cannot be pickled
            return cached_property, (thing.func,), {"attrname": thing.attrname}
        return super().reducer_override(thing)


def _pack(job: Job, needed: Mapping[str, str]) -> bytes:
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
def _unpack(packed: bytes) -> Job:
    needed, job = cloudpickle.loads(packed)
    for problem in _lacks(registry().versions, needed):  # a worker may have joined since the first check
        raise PluginError(f"a worker {problem}")
    unpacked: Job = cloudpickle.loads(job)
    return unpacked


def _run(packed: bytes, task: Task) -> Tally:
    with _loading:
        job = _unpack(packed)
    with threadpool_limits(1):
        return job.run(task)


def run_on_cluster(
    client: Client, job: Job, needed: Mapping[str, str], tasks: Iterator[Task], report: Callable[[Tally], None]
) -> None:
    own = _cube_id(job.location)
    if blind := [address for address, seen in client.run(_cube_id, job.location).items() if seen != own]:
        raise CubeError(f"the workers {', '.join(blind)} cannot see {job.location}; use a shared folder or a URL")
    # A task, unlike scattered data, is made again when the worker that holds it is lost.
    packed = client.submit(bytes, _pack(job, needed), pure=False)
    flying: set[Any] = set()
    finishing = as_completed(loop=client.loop)

    def top_up() -> None:
        for task in islice(tasks, max(1, 3 * sum(client.nthreads().values()) - len(flying))):
            flying.add(future := client.submit(_run, packed, task, pure=False))
            finishing.add(future)

    try:
        top_up()
        for future in finishing:
            flying.discard(future)
            report(future.result())
            top_up()
    except KilledWorker:
        raise CubeError(
            "one chunk killed several workers in turn, perhaps for lack of memory; what is done is kept"
        ) from None
    finally:
        if flying and client.status == "running":
            client.cancel(list(flying))
