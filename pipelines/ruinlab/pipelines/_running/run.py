"""Running a study into a cube: afresh, resumed or extended."""

from __future__ import annotations

import math
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import xarray as xr

from ruinlab._asking.evaluation import WARNING_NOTES
from ruinlab._base.errors import CubeError, InputError, RuinlabWarning, Status
from ruinlab.pipelines._cube.format import STATUS
from ruinlab.pipelines._cube.location import Location
from ruinlab.pipelines._cube.staging import annotate, recovered, update
from ruinlab.pipelines._cube.store import spare_attributes, stored_attributes
from ruinlab.pipelines._cube.writer import Writer, writing
from ruinlab.pipelines._queries.export import printable
from ruinlab.pipelines._running.chunking import has_unknown_cost, plan_chunks, tasks, timed_cost
from ruinlab.pipelines._running.extension import carry_over
from ruinlab.pipelines._running.layout import lay_out
from ruinlab.pipelines._running.opening import open_cube
from ruinlab.pipelines._running.revisions import forget_outdated
from ruinlab.pipelines._running.study import Output, Study, StudySource, load_study
from ruinlab.pipelines._running.tasks import Job, Tally
from ruinlab.pipelines._running.threads import run_on_threads

# What blosc-lz4 usually leaves of smooth results.
_COMPRESSION = 0.8


@dataclass(frozen=True)
class Settings:
    workers: int | None = None
    scheduler: Any = None
    overwrite: bool = False
    retry_failed: bool = False
    progress: bool = False


def run(
    study: StudySource,
    cube: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: Any = None,
    client: Any = None,
    overwrite: bool = False,
    retry_failed: bool = False,
    progress: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Compute what a cube still lacks of a study, and return the opened cube.

    `study` is a file or a mapping, and `cube` a path or an fsspec URL. `scheduler` is "threads" (the default), "local"
    for a cluster of processes, or an address; or pass a `distributed.Client` as `client`. Cells that fail are NaN with
    a status, and bring a warning; `retry_failed` computes them again. `overwrite` replaces a cube, and nothing else.

    >>> model = {"kind": "cramer_lundberg", "premium": 1.25, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    >>> study = {"model": model, "outputs": {"psi": {"quantity": "ruin_probability", "u": [0, 5]}}}
    >>> rl.run(study, "psi.zarr").psi.values.round(4)
    array([0.8   , 0.2943])
    """
    if client is not None and scheduler is not None:
        raise InputError("client", "give either client or scheduler")
    settings = Settings(workers, client or scheduler, overwrite, retry_failed, progress)
    tally = execute(load_study(study), Location.of(cube, storage_options), settings)
    if tally.failed:
        warnings.warn(describe_failures(tally), RuinlabWarning, stacklevel=2)
    return open_cube(cube, storage_options=storage_options)


def describe_failures(tally: Tally) -> str:
    lines = [f"{sum(tally.failed.values()):,} of {tally.cells:,} cells failed:"]
    for (name, code), count in sorted(tally.failed.items()):
        cause = tally.remarks.get(name, {}).get(f"cause_{Status(code).name.lower()}")
        lines.append(
            f"  {name}: {count:,} {Status(code).name.lower()}" + (f", such as {printable(cause)}" if cause else "")
        )
    return "\n".join(lines)


def estimated_bytes(output: Output) -> float:
    return output.cells * 8 * (1 + output.has_error) * _COMPRESSION


def estimated_seconds(output: Output, chunk: tuple[int, ...]) -> float:
    """On one core, from timing the middle chunk. Where there is time, it runs twice, to leave out compiling."""
    middle = {
        dim: slice((size - part) // 2, (size + part) // 2)
        for dim, size, part in zip(output.dims, output.shape, chunk, strict=True)
    }
    question, seconds = output.question.isel(middle), 0.0
    for _ in range(2):
        began = time.perf_counter()
        question.answer(output.solvers, strict=False)
        if (seconds := time.perf_counter() - began) > 30:
            break
    return (seconds + 0.01 + 2e-9 * math.prod(chunk)) * output.cells / math.prod(chunk)


def check_room(study: Study, location: Location) -> None:
    needed, room = sum(map(estimated_bytes, study.outputs.values())), location.room()
    if needed > room:
        raise CubeError(
            f"the cube needs about {needed / 1e9:.3g} GB, and the disk has {room / 1e9:.3g} GB free; "
            "use fewer values, or another disk"
        )


def execute(study: Study, location: Location, settings: Settings) -> Tally:
    if settings.workers is not None and (not isinstance(settings.workers, int) or settings.workers < 1):
        raise InputError("workers", f"must be a whole number, 1 or more, got {settings.workers!r}")
    with location.reporting("written"), ExitStack() as stack:
        check_room(study, location)
        if not location.is_vacant() and stored_attributes(location) is None and spare_attributes(location) is None:
            raise CubeError(f"{location} exists and is not a ruinlab cube, so it is left alone; name another path")
        client = None
        if settings.scheduler not in (None, "threads"):
            from ruinlab.pipelines._running.cluster import check_plugins, connected

            client = stack.enter_context(connected(settings.scheduler, settings.workers))
            check_plugins(client, study.plugins)
        return _fill(study, stack.enter_context(writing(location)), settings, client)


def plan(study: Study, client: Any = None) -> dict[str, tuple[int, ...]]:
    """A plugin is timed where it will run."""
    measure = timed_cost
    if client is not None:
        from ruinlab.pipelines._running.cluster import timed_on_cluster

        measure = partial(timed_on_cluster, client, study.plugins)
    outputs = study.outputs.items()
    return plan_chunks(
        {name: replace(each, cost=measure(each)) if has_unknown_cost(each) else each for name, each in outputs}
    )


def _fill(study: Study, writer: Writer, settings: Settings, client: Any) -> Tally:
    cube = recovered(writer)
    carried = {} if settings.overwrite else carry_over(study, cube)
    cube = lay_out(writer, cube, study, carried, partial(plan, study, client), settings.retry_failed)
    cube = forget_outdated(writer, cube, study)
    job, total = Job(writer, study.outputs, frozenset(study.outputs) - set(carried), settings.retry_failed), Tally()
    work = tasks(study.outputs, {name: cube.array(name).chunks for name in study.outputs})
    with _progress_bar(sum(output.cells for output in study.outputs.values()), settings.progress) as advance:

        def report(tally: Tally) -> None:
            known = {name: dict(remarks) for name, remarks in total.remarks.items()}
            total.add(tally)
            for name in tally.remarks:
                for key, remark in total.remarks[name].items() - known.get(name, {}).items():
                    annotate(writer, name + STATUS * key.startswith("cause_"), {key: remark})
            advance(tally.cells)

        if client is None:
            run_on_threads(job, work, settings.workers, report, settings.progress)
        else:
            from ruinlab.pipelines._running.cluster import run_on_cluster

            run_on_cluster(client, job, study.plugins, work, report)
    update(writer, cube, complete=True)
    for note in WARNING_NOTES:
        if noted := [name for name, remarks in total.remarks.items() if note in remarks]:
            warnings.warn(f"{', '.join(noted)}: {total.remarks[noted[0]][note]}", RuinlabWarning, stacklevel=4)
    return total


@contextmanager
def _progress_bar(cells: int, shown: bool) -> Iterator[Callable[[int], None]]:
    if not shown:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    with Progress(
        *Progress.get_default_columns(), TimeElapsedColumn(), console=Console(stderr=True), redirect_stdout=False
    ) as bar:
        task = bar.add_task(f"{cells:,} cells", total=cells)
        yield lambda done: bar.advance(task, done)
