"""Giving a cube the arrays that a fresh run of a study would make, with the stored cells carried over."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr

from ruinlab._arrays.layout import blocks
from ruinlab._base.errors import CubeError, RuinlabWarning, Status
from ruinlab._discovery.registry import own_version
from ruinlab.pipelines._cube.chunks import has_own_encoding, read_chunk, write_chunk
from ruinlab.pipelines._cube.format import ERROR, STATUS
from ruinlab.pipelines._cube.staging import commit, mark, stage_array, update
from ruinlab.pipelines._cube.store import Cube, digest_of
from ruinlab.pipelines._cube.writer import Writer
from ruinlab.pipelines._running.extension import Carried
from ruinlab.pipelines._running.inputs import digests
from ruinlab.pipelines._running.revisions import current_revisions, faults, stored_revisions
from ruinlab.pipelines._running.study import Output, Study


def lay_out(
    writer: Writer,
    cube: Cube,
    study: Study,
    carried: Mapping[str, Carried],
    plan: Callable[[], Mapping[str, Any]],
    writes: bool,
) -> Cube:
    """An output that fits stays where it is, and `plan` gives the others' chunks. `writes` if cells will be redone."""
    coords, keeps = study.coords, bool(carried)
    changed = [name for name, each in coords.items() if not (keeps and _holds(cube, name, each))]
    writes = writes or any(faults(cube, study.outputs[name]) for name in carried)
    staged = [name for name, each in study.outputs.items() if not _fits(cube, each, carried.get(name), coords, writes)]
    parts = {name: _suffixes(each) if name in staged else cube.parts(name) for name, each in study.outputs.items()}
    attributes: dict[str, Any] = (cube.attrs if keeps else {}) | {
        "title": str(study.document.get("title", "")),
        "study": json.dumps(study.document, allow_nan=False),
        "ruinlab_version": own_version(),
        "plugins": (cube.attrs["plugins"] if keeps else {}) | study.plugins,
        "data_files": study.files,
        "inputs": {name: digests(output) for name, output in study.outputs.items()},
        "revisions": {
            name: stored_revisions(cube, name) if name in carried else current_revisions() for name in study.outputs
        },
        "sizes": {str(each.dims[0]): each.size for each in coords.values()},
        "coordinates_held": list(coords),
        "coordinate_digests": {name: digest_of(each.values) for name, each in coords.items()},
        "order": {},
        "arrays": [*coords, *(name + suffix for name in parts for suffix in parts[name])],
    }
    if not (changed or staged or set(attributes["arrays"]) != set(cube.own_arrays)):
        return update(writer, cube, **attributes)
    _check_strangers(cube, attributes["arrays"], changed)
    for name in changed:
        stage_array(writer, name, coords[name].to_base_variable(), (max(coords[name].size, 1024),), {})
    chunks = plan() if staged else {}
    for name in staged:
        arrays = _stage_output(writer, cube, study.outputs[name], chunks[name], coords, name in carried)
        if name in carried:
            _copy_cells(writer, cube.parts(name), arrays, study.outputs[name], carried[name])
    return commit(writer, cube, attributes | mark() | {"complete": False})


def _suffixes(output: Output) -> list[str]:
    return ["", *[ERROR] * output.has_error, STATUS]


def _holds(cube: Cube, name: str, coord: xr.Variable) -> bool:
    stored = cube.coordinate(name) if name in cube.attrs["coordinates_held"] else None
    if stored is None or (array := cube.array(name)).shape != coord.shape:
        return False
    return bool(array.metadata.dimension_names == coord.dims and np.array_equal(stored, coord.values))


def _auxiliary(output: Output, coords: Mapping[str, xr.Variable]) -> str:
    return " ".join(name for name, coord in coords.items() if coord.dims[0] in output.dims and name not in output.dims)


def _fits(cube: Cube, output: Output, carried: Carried | None, coords: Mapping[str, xr.Variable], writes: bool) -> bool:
    if carried is None:
        return False
    parts, values = cube.parts(output.name), cube.array(output.name)
    return (
        carried.dims == output.dims == (values.metadata.dimension_names or ())
        and all(each.shape == output.shape for each in parts.values())
        and all(
            np.array_equal(found, np.arange(size)) for found, size in zip(carried.positions, output.shape, strict=True)
        )
        and (ERROR in parts or not output.has_error)
        and values.attrs.get("coordinates", "") == _auxiliary(output, coords)
        and (has_own_encoding(parts) or (cube.attrs.get("complete", False) and not writes))
    )


def _check_strangers(cube: Cube, wanted: list[str], changed: list[str]) -> None:
    """Nothing that a run did not make is ever replaced."""
    own, folded = set(cube.own_arrays), {name.casefold() for name in wanted}
    for name in set(cube.location.names()) - own:
        try:
            metadata = dict(json.loads(cube.location.read(f"{name}/zarr.json")))
        except (OSError, ValueError, TypeError):
            metadata = {}
        # The first release made arrays in place, and a kill could leave some that it had not recorded.
        unrecorded = "arrays" not in cube.attrs and not cube.attrs.get("complete")
        begun = metadata.get("attributes", {}).get("source") == "ruinlab" and (
            not cube.location.exists(f"{name}/c") or metadata.get("dimension_names") == [name]
        )
        if name.casefold() in folded and not (unrecorded and begun):
            raise CubeError(
                f"{cube.location} holds {name!r}, which no run made; move it away, or rename that in the study"
            )
        if name.casefold() not in folded and (moved := set(metadata.get("dimension_names") or ()) & set(changed) & own):
            message = (
                f"your array {name!r} in the cube is left as it is, and may no longer match the axis {moved.pop()!r}"
            )
            warnings.warn(message, RuinlabWarning, stacklevel=5)


def _stage_output(
    writer: Writer,
    cube: Cube,
    output: Output,
    chunks: tuple[int, ...],
    coords: Mapping[str, xr.Variable],
    carried: bool,
) -> dict[str, Any]:
    name, quantity, earlier = output.name, output.question.quantity, cube.parts(output.name) if carried else {}
    described = {
        "long_name": quantity.quantity.replace("_", " "),
        "quantity": quantity.quantity,
        "solver": output.solver.solver,
        "is_probability": int(quantity.bounds == (0, 1)),
        "ancillary_variables": " ".join([name + STATUS] + [name + ERROR] * output.has_error),
    }
    if carried and earlier[""].attrs["solver"] != output.solver.solver:
        names = (earlier[""].attrs.get(each) for each in ("earlier_solver", "solver"))
        described["earlier_solver"] = ", ".join(dict.fromkeys(", ".join(filter(None, names)).split(", ")))
    flags = {
        "flag_values": [int(each) for each in Status],
        "flag_meanings": " ".join(each.name.lower() for each in Status),
    }
    attributes: dict[str, dict[str, Any]] = {
        "": described,
        STATUS: flags,
        ERROR: {"long_name": "estimated absolute error"},
    }
    placed = {"coordinates": auxiliary} if (auxiliary := _auxiliary(output, coords)) else {}
    arrays = {}
    for suffix in _suffixes(output):
        like = SimpleNamespace(
            dims=output.dims, shape=output.shape, dtype=np.dtype("u1" if suffix == STATUS else float)
        )
        notes = dict(earlier[suffix].attrs) if suffix in earlier else {}
        notes = {key: note for key, note in notes.items() if key not in ("coordinates", "_FillValue")}
        arrays[suffix] = stage_array(writer, name + suffix, like, chunks, notes | attributes[suffix] | placed)
    return arrays


def _copy_cells(
    writer: Writer, stored: Mapping[str, Any], arrays: Mapping[str, Any], output: Output, carried: Carried
) -> None:
    """A new chunk at a time. One whose sources are damaged stays pending."""
    # A constant that has become an axis is a stored dimension of length 1.
    count, added = len(carried.dims), [np.array([at]) for at in carried.fixed.values()]
    carried = Carried((*carried.dims, *carried.fixed), (*carried.positions, *added))
    axes = [carried.dims.index(dim) for dim in output.dims]
    for region in blocks(output.shape, arrays[""].chunks):
        spans = dict(zip(output.dims, region, strict=True))
        sources = [
            np.flatnonzero((found >= spans[dim].start) & (found < spans[dim].stop))
            for dim, found in zip(carried.dims, carried.positions, strict=True)
        ]
        if not all(map(len, sources)):
            continue
        picks: Any = tuple(
            slice(each[0], each[-1] + 1) if np.ptp(each) < len(each) else each for each in sources[:count]
        )
        old = read_chunk({suffix: array.oindex for suffix, array in stored.items()}, picks)
        if old is None:
            continue
        target = np.ix_(
            *(carried.positions[at][sources[at]] - part.start for at, part in zip(axes, region, strict=True))
        )
        if "earlier_solver" in arrays[""].attrs:
            old[STATUS] = np.where(old[STATUS] == Status.DONE, Status.DONE, Status.PENDING)
        # Values that came without errors were exact.
        old.setdefault(ERROR, np.where(old[STATUS] == Status.DONE, 0.0, np.nan))
        for suffix, array in arrays.items():
            chunk = np.full([part.stop - part.start for part in region], array.fill_value, array.dtype)
            chunk[target] = old[suffix].reshape(list(map(len, sources))).transpose(axes)
            write_chunk(writer, array, region, chunk)
