"""Running tasks on Dask's threaded scheduler."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import islice

import dask.system
import dask.threaded
from dask.callbacks import Callback
from threadpoolctl import threadpool_limits

from ruinlab._base.progress import watched_by
from ruinlab.pipelines._running.chunking import Task
from ruinlab.pipelines._running.tasks import Job, Tally

_TASKS_A_GRAPH = 512
# Python's own 5 ms would leave a thread that comes out of a kernel idle through another's many short steps.
_SECONDS_A_TURN = 2.0**-13


class _Stopped(BaseException):
    """Ends a task at its next sign of life. It is no Exception, so that no cell is blamed for it."""


@contextmanager
def _short_turns() -> Iterator[None]:
    if (before := sys.getswitchinterval()) > _SECONDS_A_TURN:
        sys.setswitchinterval(_SECONDS_A_TURN)
    try:
        yield
    finally:
        # Of runs that overlap, the first puts it back.
        if before > _SECONDS_A_TURN:
            sys.setswitchinterval(before)


def run_on_threads(
    job: Job, tasks: Iterator[Task], workers: int | None, report: Callable[[Tally], None], speaks: bool
) -> None:
    callbacks, stopping = [Callback(posttask=lambda _key, tally, *_: report(tally))._callback], threading.Event()

    def check(_: str) -> None:
        if stopping.is_set():
            raise _Stopped

    def run(task: Task) -> Tally:
        with watched_by(check):
            return job.run(task)

    # Leaving the pool waits for the tasks under way, so that none still writes after the lock is given up.
    with threadpool_limits(1), _short_turns(), ThreadPoolExecutor(workers or dask.system.CPU_COUNT) as pool:
        try:
            while batch := list(islice(tasks, _TASKS_A_GRAPH)):
                graph = {("chunk", len(batch) - at): (partial(run, task),) for at, task in enumerate(batch)}
                dask.threaded.get(graph, list(graph), pool=pool, callbacks=callbacks)
        except KeyboardInterrupt:
            if speaks:
                print("stopping after the models under way", file=sys.stderr, flush=True)
            raise
        finally:
            stopping.set()
