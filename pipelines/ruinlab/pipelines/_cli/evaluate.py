"""`ruinlab eval`."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

from ruinlab._asking import evaluation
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


def evaluate(model: Path, quantity: str, arguments: dict[str, Any], solver: str | None, form: str) -> None:
    """With no `solver`, all are compared."""
    form = choose_format(form, None)
    if solver is None:
        with showing_progress(quantity):
            result = evaluation.compare(model, quantity, **arguments)
        notes = result.attrs["refused"].splitlines()
    else:
        with showing_progress(quantity):
            value = evaluation.evaluate(model, quantity, solver=solver, **arguments)
        result, notes = (
            value.to_dataset(),
            [f"{name}: {note}" for name, note in value.attrs.items() if isinstance(note, str)],
        )
    write_rows(row_blocks(result), form, sys.stdout)
    print(*notes, sep="\n", file=sys.stderr)
