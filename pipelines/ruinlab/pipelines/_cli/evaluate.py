"""`ruinlab eval`."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from ruinlab._asking import evaluation
from ruinlab._backwards import functions
from ruinlab._backwards.posing import check_keywords
from ruinlab._base.errors import InputError
from ruinlab._reading.parameters import axis_values, inside
from ruinlab.pipelines._cli.waiting import showing_progress
from ruinlab.pipelines._queries.export import choose_format, row_blocks, write_rows


def split_pair(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not (name.strip() and sign and value.strip()):
        raise InputError(text, "must have the form NAME=VALUE, such as u=10")
    return name.strip(), value.strip()


def _word(text: str) -> Any:
    for convert in (int, float):
        try:
            return convert(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text)


def parse_arguments(pairs: list[str]) -> dict[str, Any]:
    """Each value is a word, a number, a list `a,b`, or a range `start:stop:num`."""
    arguments: dict[str, Any] = {}
    for name, text in map(split_pair, pairs):
        if name in arguments or name in ("model", "quantity", "solver"):
            raise InputError(
                name, "is given twice" if name in arguments else "is not an argument; see ruinlab eval --help"
            )
        if text.count(":") == 2:
            with inside(name):
                arguments[name] = axis_values(
                    dict(zip(("start", "stop", "num"), map(_word, text.split(":")), strict=True))
                )
        else:
            arguments[name] = [_word(each) for each in text.rstrip(",").split(",")] if "," in text else _word(text)
    return arguments


def parse_backward(
    vary: list[str] | None, target: str | None, goal: str | None, constraint: str | None, sensitivity: list[str] | None
) -> dict[str, Any]:
    """The options of a backward question, as a study would hold them."""
    given: dict[str, Any] = parse_arguments([f"target={target}"] * (target is not None))
    if vary:
        given["vary"] = {path: [_word(end) for end in ends.split(":")] for path, ends in map(split_pair, vary)}
        if len(given["vary"]) < len(vary):
            raise InputError("vary", "names a field twice")
    if constraint is not None:
        quantity, *pairs = constraint.split() or [""]
        given["constraint"] = {"quantity": quantity, **parse_arguments(pairs)}
    if sensitivity:
        given["sensitivity"] = [path for each in sensitivity for path in each.split(",")]
    return given | ({} if goal is None else {"goal": goal})


def _backward(model: Path, quantity: str, given: dict[str, Any], **arguments: Any) -> xr.Dataset:
    check_keywords(given)
    if "goal" in given:
        return functions.optimize(model, quantity, **given, **arguments)
    if "target" in given:
        found = functions.seek(model, quantity, **given, **arguments)
    else:
        found = functions.sensitivity(model, quantity, to=given["sensitivity"], **arguments)
    return found.to_dataset().assign_attrs(found.attrs)


def evaluate(
    model: Path, quantity: str, arguments: dict[str, Any], solver: str | None, form: str, backward: dict[str, Any]
) -> None:
    """With no `solver`, all are compared."""
    form = choose_format(form, None)
    if backward:
        if solver is None or backward.keys() & arguments.keys():
            raise InputError(next(iter(backward)), "cannot go with --compare, or be given twice")
        with showing_progress(quantity):
            result = _backward(model, quantity, backward, solver=solver, **arguments)
        notes = _remarks(result.attrs)
    elif solver is None:
        with showing_progress(quantity):
            result = evaluation.compare(model, quantity, **arguments)
        notes = result.attrs["refused"].splitlines()
    else:
        with showing_progress(quantity):
            value = evaluation.evaluate(model, quantity, solver=solver, **arguments)
        result, notes = value.to_dataset(), _remarks(value.attrs)
    write_rows(row_blocks(result), form, sys.stdout)
    print(*notes, sep="\n", file=sys.stderr)


def _remarks(attrs: Mapping[Any, Any]) -> list[str]:
    """The notes that have not been shown as warnings."""
    quiet = {name: note for name, note in attrs.items() if name not in evaluation.WARNING_NOTES}
    return [f"{name}: {note}" for name, note in quiet.items() if isinstance(note, str)]
