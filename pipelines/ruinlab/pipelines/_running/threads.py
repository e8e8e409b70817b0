"""Running tasks on Dask's threaded scheduler."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice

import dask.system
import dask.threaded
from dask.callbacks import Callback
from threadpoolctl import threadpool_limits

from ruinlab.pipelines._running.chunking import Task
from ruinlab.pipelines._running.tasks import Job, Tally

_TASKS_A_GRAPH = 512


def run_on_threads(job: Job, tasks: Iterator[Task], workers: int | None, report: Callable[[Tally], None]) -> None:
    callbacks = [Callback(posttask=lambda _key, tally, *_: report(tally))._callback]
    # Leaving the pool waits for the tasks under way, so that none still writes after the lock is given up.
    with threadpool_limits(1), ThreadPoolExecutor(workers or dask.system.CPU_COUNT) as pool:
        while batch := list(islice(tasks, _TASKS_A_GRAPH)):
            graph = {("chunk", len(batch) - at): (partial(job.run, task),) for at, task in enumerate(batch)}
            dask.threaded.get(graph, list(graph), pool=pool, callbacks=callbacks)
