"""Which stored cells a later revision of their solver has corrected."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ruinlab._arrays.layout import Array, blocks, fill_budget
from ruinlab._asking.delegation import each_alternative
from ruinlab._backwards.questions import Backward, Backwards
from ruinlab._base.errors import RuinlabError, Status
from ruinlab._discovery.registry import registry
from ruinlab._interfaces.problem import Problem
from ruinlab._interfaces.solver import Correction, Solver
from ruinlab.pipelines._cube.chunks import forget_chunk, read_chunk, write_chunk
from ruinlab.pipelines._cube.format import STATUS, Region
from ruinlab.pipelines._cube.staging import update
from ruinlab.pipelines._cube.store import Cube
from ruinlab.pipelines._cube.writer import Writer
from ruinlab.pipelines._running.inputs import is_foreign
from ruinlab.pipelines._running.stored import stored_study
from ruinlab.pipelines._running.study import Output, Study

# Release 0.2 left these to "auto" no longer, so their cells are taken to be those of release 0.1.
_FIRST_CHOICES = ("renewal", "volterra")
_CELLS_AT_ONCE = 2**20


def _solvers() -> dict[str, type[Solver]]:
    return {name: entry.component for name, entry in registry().entries("solver").items()} | {"search": Backwards}


def revision_of(solver: type[Solver]) -> int:
    return max((each.revision for each in solver.corrections), default=0)


def current_revisions() -> dict[str, int]:
    """Of every solver, since any may stand in for another."""
    return {name: revision_of(solver) for name, solver in _solvers().items()}


def _used(cube: Cube, output: str) -> set[str]:
    attributes = cube.array(output).attrs if cube.is_readable(output) else {}
    names = ", ".join(str(attributes.get(each, "")) for each in ("solver", "earlier_solver", "fallback")).split(", ")
    backward = attributes.get("quantity") in Backwards.quantities
    return {*filter(None, names), *["search"] * backward}


def stored_revisions(cube: Cube, output: str) -> dict[str, int]:
    """Those of the solvers behind an output's cells. Releases 0.1 and 0.2 recorded none, and differ in `inputs`."""
    recorded, solvers = cube.attrs.get("revisions", {}).get(output), _solvers()

    def implied(name: str) -> int:
        return int("inputs" in cube.attrs and name not in _FIRST_CHOICES and not is_foreign(solvers.get(name)))

    return {name: implied(name) if recorded is None else recorded.get(name, 0) for name in _used(cube, output)}


def later_corrections(cube: Cube, output: str) -> list[tuple[str, Correction]]:
    """With the name of each one's solver."""
    solvers = _solvers()
    stored = ((name, known) for name, known in stored_revisions(cube, output).items() if name in solvers)
    return [(name, each) for name, known in stored for each in solvers[name].corrections if each.revision > known]


def _affected(problem: Problem, solver: str, correction: Correction) -> Any:
    """Where that cannot be told, the cells are taken as affected."""
    inner = isinstance(problem.quantity, Backward) and solver != Backwards.solver
    mask = np.zeros(problem.shape, dtype=bool)
    for index, part in each_alternative(problem.asking(problem.quantity.asked) if inner else problem):
        try:
            with np.errstate(all="ignore"):
                mask[..., index] = correction.affects(part)
        except Exception:
            mask[..., index] = True
    return mask


def _outdated(output: Output, region: Region, corrections: list[tuple[str, Correction]]) -> Array:
    """[correction, the cells of the region]"""
    question = output.question.isel(dict(zip(output.dims, region, strict=True)))
    problem, order = question.problem(), [list(question.grid.sizes).index(dim) for dim in output.dims]
    return np.array([question.unfold(_affected(problem, *each)).transpose(order) for each in corrections])


def faults(cube: Cube, output: Output | str) -> list[str]:
    """What may be wrong in an output. One that is given by its name alone could not be built again to tell."""
    corrections = later_corrections(cube, output if isinstance(output, str) else output.name)
    hit = np.full(len(corrections), isinstance(output, str))
    if corrections and isinstance(output, Output):
        for region in blocks(output.shape, fill_budget(output.shape, _CELLS_AT_ONCE)):
            hit |= _outdated(output, region, corrections).reshape(len(hit), -1).any(axis=1)
            if hit.all():
                break
    return list(dict.fromkeys(each.fault for (_, each), found in zip(corrections, hit, strict=True) if found))


def notices(cube: Cube) -> dict[str, str]:
    """A sentence for each output that holds cells which are out of date."""
    if not (suspects := [name for name in cube.output_names if later_corrections(cube, name)]):
        return {}
    try:
        with warnings.catch_warnings(action="ignore"):
            outputs: Mapping[str, Output] = stored_study(cube, (cube.location.folder or Path()).parent)[0].outputs
    except RuinlabError:
        outputs = {}
    found = {name: faults(cube, outputs.get(name, name)) for name in suspects}
    return {
        name: f"{name} may hold wrong values of an earlier release: {'; '.join(each)}. Run the study again to mend them"
        for name, each in found.items()
        if each
    }


def forget_outdated(writer: Writer, cube: Cube, study: Study) -> Cube:
    """Make the corrected cells pending, and only then record the new revisions, so that a kill loses no notice."""
    for name, output in study.outputs.items():
        corrections, parts = later_corrections(cube, name), cube.parts(name)
        for region in blocks(output.shape, parts[""].chunks) if corrections else ():
            if not (mask := _outdated(output, region, corrections).any(axis=0)).any():
                continue
            cube = update(writer, cube, complete=False)
            if mask.all() or (chunk := read_chunk(parts, region)) is None:
                forget_chunk(writer, parts, region)
                continue
            for suffix in reversed(list(parts)):
                cleared = np.where(mask, Status.PENDING if suffix == STATUS else np.nan, chunk[suffix])
                write_chunk(writer, parts[suffix], region, cleared)
    return update(writer, cube, revisions=dict.fromkeys(study.outputs, current_revisions()))
