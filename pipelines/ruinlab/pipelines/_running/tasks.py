"""The work of one task, wherever it runs: compute the missing cells of its chunks, and write them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._asking.question import Answer
from ruinlab._base.errors import Status
from ruinlab._interfaces.problem import joined_notes
from ruinlab.pipelines._cube.chunks import forget_chunk, read_chunk, write_chunk
from ruinlab.pipelines._cube.format import ERROR, STATUS, Region
from ruinlab.pipelines._cube.store import DAMAGE, Cube
from ruinlab.pipelines._cube.writer import Writer
from ruinlab.pipelines._running.chunking import Task
from ruinlab.pipelines._running.study import Output


@dataclass
class Tally:
    """All that a task sends back: counts and messages, never values."""

    cells: int = 0
    computed: int = 0
    failed: Counter[tuple[str, int]] = field(default_factory=Counter)
    remarks: dict[str, dict[str, str]] = field(default_factory=dict)

    def add(self, other: Tally) -> None:
        self.cells += other.cells
        self.computed += other.computed
        self.failed.update(other.failed)
        for name, remarks in other.remarks.items():
            self.remarks[name] = joined_notes(remarks, self.remarks.get(name, {}))


@dataclass(frozen=True)
class Job:
    """What every task of a run needs. `fresh` outputs have no chunks yet."""

    writer: Writer
    outputs: dict[str, Output]
    fresh: frozenset[str]
    retry_failed: bool

    @cached_property
    def _parts(self) -> dict[str, dict[str, Any]]:
        cube = Cube.open(self.writer.location)
        return {name: cube.parts(name) for name in self.outputs}

    def run(self, task: Task, fatal: bool = False) -> Tally:
        """A region may be a part of a chunk. One known to be `fatal` to its process is marked, and not computed."""
        tally: Tally = Tally()
        shared: dict[Any, Any] = {}
        with self.writer.location.reporting("written"):
            self.writer.check()
            for name, region in task:
                tally.add(self._complete(self.outputs[name], region, shared, fatal))
        return tally

    def _wanted(self, status: Array) -> Array:
        return np.asarray(status != Status.DONE if self.retry_failed else status == Status.PENDING)

    def _stored(self, name: str, region: Region) -> dict[str, Array] | None:
        """What must be kept of a chunk, the status alone if it is finished, or None if all is to be done."""
        try:
            status = np.array(self._parts[name][STATUS][region])
            if not (wanted := self._wanted(status)).any():
                return {STATUS: status}
        except DAMAGE:
            wanted = np.ones((), dtype=bool)
        chunk = None if wanted.all() else read_chunk(self._parts[name], region)
        if chunk is None:
            forget_chunk(self.writer, self._parts[name], region)
        return chunk

    def _complete(self, output: Output, cells: Region, shared: dict[Any, Any], fatal: bool) -> Tally:
        parts, tally = self._parts[output.name], Tally(math.prod(each.stop - each.start for each in cells))
        region = tuple(
            slice(each.start // step * step, min(each.start // step * step + step, size))
            for each, step, size in zip(cells, parts[""].chunks, output.shape, strict=True)
        )
        inside = tuple(
            slice(each.start - part.start, each.stop - part.start) for each, part in zip(cells, region, strict=True)
        )
        whole = cells == region and not fatal
        chunk = None if whole and output.name in self.fresh else self._stored(output.name, region)
        if chunk is None and whole:
            chunk = self._compute(output, region, shared, tally)
        elif chunk is None or "" in chunk:
            shape = [part.stop - part.start for part in region]
            chunk = chunk or {suffix: np.full(shape, each.fill_value, each.dtype) for suffix, each in parts.items()}
            for box in _boxes(self._wanted(chunk[STATUS][inside])):
                positions = [each.start + at for each, at in zip(cells, box, strict=True)]
                computed = _fatal(output, box, tally) if fatal else self._compute(output, positions, None, tally)
                for suffix in parts:
                    chunk[suffix][np.ix_(*(each.start + at for each, at in zip(inside, box, strict=True)))] = computed[
                        suffix
                    ]
        for suffix, array in parts.items() if tally.computed else ():
            write_chunk(self.writer, array, region, chunk[suffix])
        if np.max(status := chunk[STATUS][inside]) > Status.DONE:
            counts = np.bincount(status.ravel())
            tally.failed.update(
                {(output.name, code): int(counts[code]) for code in range(2, len(counts)) if counts[code]}
            )
        return tally

    def _compute(self, output: Output, box: Any, shared: dict[Any, Any] | None, tally: Tally) -> dict[str, Array]:
        question = output.question.isel(dict(zip(output.dims, box, strict=True)))
        answer: Answer = question.answer(output.solvers, strict=False, shared=shared, cost=output.cost)
        order = [list(question.grid.sizes).index(dim) for dim in output.dims]
        values = answer.values.transpose(order)
        status = (
            np.full(values.shape, Status.DONE, np.uint8) if answer.status is None else answer.status.transpose(order)
        )
        chunk = {"": values, STATUS: status}
        if ERROR in self._parts[output.name]:
            chunk[ERROR] = np.where(
                status == Status.DONE, np.nan if answer.error is None else answer.error.transpose(order), np.nan
            )
        causes = {f"cause_{code.name.lower()}": message for code, message in answer.causes.items()}
        tally.add(Tally(0, values.size, remarks={output.name: answer.notes | causes}))
        return chunk


def _fatal(output: Output, box: tuple[Array, ...], tally: Tally) -> dict[str, Any]:
    cause = "computing this cell ended its process, by an abort or for lack of memory"
    tally.add(Tally(0, math.prod(map(len, box)), remarks={output.name: {"cause_crashed": cause}}))
    return {"": np.nan, ERROR: np.nan, STATUS: Status.CRASHED}


def _boxes(wanted: Array) -> Iterator[tuple[Array, ...]]:
    """Cover the wanted cells exactly with products of positions, so that no finished cell is computed again."""
    if wanted.ndim == 0:
        yield from [()] * bool(wanted)
        return
    patterns: dict[bytes, list[int]] = {}
    for at, row in enumerate(wanted):
        patterns.setdefault(row.tobytes(), []).append(at)
    for rows in patterns.values():
        for box in _boxes(wanted[rows[0]]):
            yield (np.array(rows), *box)
