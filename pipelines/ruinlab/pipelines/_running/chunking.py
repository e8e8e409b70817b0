"""How outputs are cut into chunks, and chunks are grouped into tasks.

The plan depends on the study alone, never on the machine or the scheduler, so every run computes the same bits.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TypeAlias

from ruinlab._arrays.layout import blocks, fill_budget
from ruinlab.pipelines._cube.format import Region
from ruinlab.pipelines._running.study import Output

# The chunks that one task owns, in every array of their outputs.
Task: TypeAlias = tuple[tuple[str, Region], ...]

_CHUNK_CELLS = 2**20
_CHUNK_SECONDS = 2.0
_KERNEL_MODELS = 2048


def _budgets(output: Output) -> tuple[dict[str, int], float]:
    """The chunk along the arguments, and how many models go with it."""
    question, cost = output.question, output.cost
    sizes = question.grid.sizes
    others = [dim for dim in output.dims if dim not in question.model_dims]
    models = math.prod(sizes[dim] for dim in question.model_dims)
    # Cheap models want company in the compiled kernels; a dear one wants all its arguments, to be solved once.
    together = min(models, _KERNEL_MODELS) if cost.seconds_per_model * _KERNEL_MODELS < _CHUNK_SECONDS else 1
    cells = min(_CHUNK_CELLS, _CHUNK_SECONDS / max(cost.seconds_per_cell, 1e-12))
    inner = fill_budget([sizes[dim] for dim in others], max(cells / together, min(cells, 256)))
    seconds = cost.seconds_per_model + cost.seconds_per_cell * math.prod(inner)
    count = min(_CHUNK_CELLS / math.prod(inner), _CHUNK_SECONDS / max(seconds, 1e-12), 2**16)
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
