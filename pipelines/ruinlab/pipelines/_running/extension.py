"""Whether a study may go on in an existing cube, and where the stored cells lie in its outputs."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._asking.question import END, START
from ruinlab._base.errors import CubeError, RuinlabError, RuinlabWarning
from ruinlab._discovery.registry import registry
from ruinlab.pipelines._cube.store import Cube
from ruinlab.pipelines._queries.selection import positions, slack
from ruinlab.pipelines._running.inputs import CODE, FILES, Comparison, digests, is_foreign
from ruinlab.pipelines._running.revisions import revision_of, stored_revisions
from ruinlab.pipelines._running.stored import stored_study
from ruinlab.pipelines._running.study import Output, Study


@dataclass(frozen=True)
class Carried:
    """A stored output. Along its k-th dimension, it lies at `positions[k]` of the study's dimension `dims[k]`.

    Along each dimension of `fixed`, which was a constant, it lies at that one position.
    """

    dims: tuple[str, ...]
    positions: tuple[Array, ...]
    fixed: Mapping[str, int] = field(default_factory=dict)


def carry_over(study: Study, cube: Cube) -> dict[str, Carried]:
    """The outputs whose stored cells hold for this study. Any stored cell that does not is a refusal."""
    if not cube.output_names:
        return {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuinlabWarning)
            stored, coords = stored_study(cube, study.folder)
    except RuinlabError as error:
        raise _refusal(cube, [f"its own study can no longer be read: {error}"]) from None
    differences: list[str] = []
    carried = {}
    for name, before in stored.outputs.items():
        if name not in study.outputs:
            differences.append(f"outputs.{name}: is in the cube, and no longer in the study")
            continue
        comparison = Comparison.of(before, study.outputs[name])
        differences += [*comparison.differences, *_changed_sources(cube, study, study.outputs[name])]
        places = _places(before, study.outputs[name], comparison, coords, differences)
        if not differences and cube.is_readable(name):
            dims = cube.array(name).metadata.dimension_names or ()
            found = tuple(places[dim][0] for dim in dims), tuple(places[dim][1] for dim in dims)
            carried[name] = Carried(*found, {dim: int(at.argmax()) for dim, at in comparison.fixed.items()})
    if differences:
        raise _refusal(cube, differences)
    # The built-ins say by their revisions what a new version changes.
    for plugin, version in study.plugins.items():
        if plugin != "builtin" and (earlier := cube.attrs["plugins"].get(plugin, version)) != version:
            warnings.warn(
                f"the cells done so far used plugin {plugin!r} {earlier}; the rest use {version}", RuinlabWarning, 2
            )
    return carried


def _refusal(cube: Cube, differences: list[str]) -> CubeError:
    listed = "".join(f"\n  {each}" for each in list(dict.fromkeys(differences))[:12])
    return CubeError(
        f"{cube.location} holds a different study:{listed}\nWrite another cube, or replace this one with --overwrite"
    )


def _changed_sources(cube: Cube, study: Study, output: Output) -> Iterator[str]:
    """A cube of the first release has one digest for each file, and none of code."""
    if (known := cube.attrs.get("inputs", {}).get(output.name)) is not None:
        now, before = digests(output), stored_revisions(cube, output.name)
        # A solver that names its corrections is taken at its word.
        revised = [each.solver for each in output.solvers if revision_of(type(each)) > before.get(each.solver, np.inf)]
        changed = {name for name, digest in now.items() if known.get(name, digest) != digest}
        if any(name.startswith(CODE) for name in known.keys() - now.keys()):
            changed |= {name for name in now.keys() - known.keys() if name.startswith(CODE)}
        excused = {prefix + name for name in revised for prefix in (CODE, FILES)}
        yield from (f"{name} has changed" for name in sorted(changed - excused, reverse=True))
    else:
        edited = (path for path, digest in study.files.items() if cube.attrs["data_files"].get(path, digest) != digest)
        yield from (f"the data file {path} has changed" for path in edited)
    # "auto" may come to another solver. Those built in agree within their errors, unless they simulate.
    earlier = cube.array(output.name).attrs["solver"] if cube.is_readable(output.name) else output.solver.solver
    if earlier != output.solver.solver and not output.solver._delegates:
        entry = registry().entries("solver").get(earlier)
        if not all(
            each and each.automatic == "yes" and not is_foreign(each)
            for each in (entry and entry.component, output.solver)
        ):
            yield f"the solver of {output.name}: was {earlier}, and is now {output.solver.solver}"


def _places(
    before: Output, now: Output, comparison: Comparison, coords: Mapping[str, Array], differences: list[str]
) -> dict[str, tuple[str, Array]]:
    """For each stored dimension, the study's that stands in its place, and the stored cells' positions along that."""
    pairs = {(str(old.dims[0]), str(new.dims[0])) for old, new in comparison.arrays}
    pairs |= {(dim, dim) for dim in before.dims if dim in (START, END) and dim in now.dims and dim not in dict(pairs)}
    if twice := {new for _, new in pairs} & set(comparison.fixed):
        differences += [comparison.widened[dim] for dim in twice]
    if twice or len(pairs) != len(before.dims) or len(pairs) + len(comparison.fixed) != len(now.dims):
        moved = f"the dimensions of {now.name}: were ({', '.join(before.dims)}), and are now ({', '.join(now.dims)})"
        differences += [moved] * (not comparison.differences and not twice)
        return {}
    places = {}
    for old, new in sorted(pairs):
        found = positions(now.question.grid.coords[new].values, coords[old])
        if (found < 0).any() or len(np.unique(found)) < len(found):
            differences.append(
                f"{old}: the cube has the value {coords[old][found.argmin()]!s}, and the study no longer does"
            )
            return {}
        places[old] = new, found
    for stored, array in (pair for pair in comparison.arrays if pair[0].name is not None):
        dim = str(stored.dims[0])
        was, has = coords[str(stored.name)], array.values[places[dim][1]]
        if len(
            changed := np.flatnonzero(
                (was != has) & ~(np.abs(was - np.where(np.isinf(was), 0, has)) <= slack(was, was))
            )
        ):
            at = changed[0]
            differences.append(f"{stored.name} of {dim} {coords[dim][at]}: was {was[at]}, and is now {has[at]}")
    return places
