"""How outputs are cut into chunks, and chunks are grouped into tasks.

The plan depends on the study alone, never on the machine or the scheduler, so every run computes the same bits. The one
exception is a slow plugin that does not state its cost, which is timed.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TypeAlias

from ruinlab._arrays.layout import blocks, fill_budget
from ruinlab._interfaces.solver import Cost, Solver
from ruinlab.pipelines._cube.format import Region
from ruinlab.pipelines._running.inputs import is_foreign
from ruinlab.pipelines._running.study import Output

# The chunks that one task owns, in every array of their outputs.
Task: TypeAlias = tuple[tuple[str, Region], ...]

_CHUNK_CELLS = 2**20
_CHUNK_SECONDS, _SHORTEST_SECONDS, _FEWEST_TASKS = 2.0, 0.4, 64
_KERNEL_MODELS = 2048
_NOTICEABLE_SECONDS = 0.04


def _budgets(output: Output) -> tuple[dict[str, int], float]:
    """The chunk along the arguments, and how many models go with it."""
    question, cost = output.question, output.cost
    sizes = question.grid.sizes
    others = [dim for dim in output.dims if dim not in question.model_dims]
    models = math.prod(sizes[dim] for dim in question.model_dims)
    # Cheap models want company in the compiled kernels; a dear one wants all its arguments, to be solved once.
    together = min(models, _KERNEL_MODELS) if cost.seconds_per_model * _KERNEL_MODELS < _SHORTEST_SECONDS else 1
    cells = max(1, min(_CHUNK_CELLS, _CHUNK_SECONDS / max(cost.seconds_per_cell, 1e-12)))
    inner = fill_budget([sizes[dim] for dim in others], max(cells / together, min(cells, 256)))
    seconds = cost.seconds_per_model + cost.seconds_per_cell * math.prod(inner)
    # Dear work is shared out among many tasks, as long as each is worth its writes.
    duration = min(max(seconds * models / _FEWEST_TASKS, _SHORTEST_SECONDS), _CHUNK_SECONDS)
    count = min(_CHUNK_CELLS / math.prod(inner), duration / max(seconds, 1e-12), 2**16)
    return dict(zip(others, inner, strict=True)), count


def plan_chunks(outputs: Mapping[str, Output]) -> dict[str, tuple[int, ...]]:
    budgets = {name: _budgets(output) for name, output in outputs.items()}
    plan = {}
    for name, output in outputs.items():
        inner, own = budgets[name]
        # Outputs of one solver agree on their models where that is cheap, so that they share factorisations.
        alike = [count for other, (_, count) in budgets.items() if outputs[other].solver == output.solver]
        count = min(each for each in alike if each >= min(own, max(own / 16, _KERNEL_MODELS)))
        dims = [dim for dim in output.dims if dim not in inner]
        chunk = inner | dict(
            zip(dims, fill_budget([output.question.grid.sizes[dim] for dim in dims], count), strict=True)
        )
        plan[name] = tuple(chunk[dim] for dim in output.dims)
    return plan


def _families(outputs: Mapping[str, Output], chunks: Mapping[str, tuple[int, ...]]) -> list[list[str]]:
    """Outputs that are cut along the models alone, and alike."""
    families: dict[object, list[str]] = {}
    for name, output in outputs.items():
        layout = list(zip(output.dims, output.shape, chunks[name], strict=True))
        models = tuple(each for each in layout if each[0] in output.question.model_dims)
        whole = all(chunk >= size for dim, size, chunk in layout if dim not in output.question.model_dims)
        families.setdefault((output.solver.solver, models) if whole else name, []).append(name)
    return list(families.values())


def tasks(outputs: Mapping[str, Output], chunks: Mapping[str, tuple[int, ...]]) -> Iterator[Task]:
    for family in _families(outputs, chunks):
        for regions in zip(*(blocks(outputs[name].shape, chunks[name]) for name in family), strict=True):
            yield tuple(zip(family, regions, strict=True))


def halves(task: Task, outputs: Mapping[str, Output]) -> list[Task]:
    """Smaller tasks for the same cells, the models first; none for a single cell."""
    if len(task) > 1:
        return [(each,) for each in task]
    ((name, region),) = task
    wide = [at for at, part in enumerate(region) if part.stop - part.start > 1]
    if not wide:
        return []
    at = min(wide, key=lambda each: outputs[name].dims[each] not in outputs[name].question.model_dims)
    middle = (region[at].start + region[at].stop) // 2
    parts = slice(region[at].start, middle), slice(middle, region[at].stop)
    return [((name, (*region[:at], part, *region[at + 1 :])),) for part in parts]


def has_unknown_cost(output: Output) -> bool:
    """Whether a plugin's code runs for each model, and no plugin says how long that takes."""
    if is_foreign(output.solver):
        return type(output.solver).cost is Solver.cost and output.cells > 4
    return any(map(is_foreign, output.components)) and output.cells > 4


def timed_cost(output: Output) -> Cost:
    """From one cell, and from a few of the same model. Whole powers of two keep the plan from wavering."""

    def seconds(model: int, cells: int) -> float:
        models, began = output.question.model_dims, time.perf_counter()
        picks = {dim: slice(size // 2, size // 2 + 1) for dim, size in zip(output.dims, output.shape, strict=True)}
        picks |= {dim: slice(model, model + 1) for dim in models if output.question.grid.sizes[dim] > model}
        picks |= {dim: slice(cells) for dim in arguments[:1]}
        output.question.isel(picks).answer(output.solvers[:1], strict=False, cost=output.cost)
        return time.perf_counter() - began

    sizes = output.question.grid.sizes
    arguments = sorted(
        (dim for dim in output.dims if dim not in output.question.model_dims), key=lambda dim: -sizes[dim]
    )
    if (first := seconds(0, 1)) < _NOTICEABLE_SECONDS:
        return output.cost
    cells = min(4, sizes[arguments[0]]) if arguments else 1
    one = min(first, seconds(1, 1))  # the first may have waited for imports
    if one < _NOTICEABLE_SECONDS:
        return output.cost
    per_cell = (seconds(1, cells) - one) / (cells - 1) if cells > 1 else 0.0
    slow = 2.0 ** round(math.log2(per_cell)) if per_cell > one / 4 else output.cost.seconds_per_cell
    return replace(output.cost, seconds_per_model=2.0 ** round(math.log2(one)), seconds_per_cell=slow)
