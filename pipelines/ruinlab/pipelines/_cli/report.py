"""`ruinlab report`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ruinlab._base.errors import InputError
from ruinlab.pipelines._cli import query
from ruinlab.pipelines._cli.info import is_model_file
from ruinlab.pipelines._cli.waiting import showing_progress
from ruinlab.pipelines._queries.selection import select


def report(source: str, sel: list[str], output: Path, terms: dict[str, Any]) -> list[str]:
    """It returns what a brief had to leave out."""
    if not is_model_file(source):
        for name in terms:
            raise InputError(name, "is for the brief on a model file; a cube takes its labels from its study")
        query.report(source, sel, output)
        return []
    from ruinlab.pipelines._brief.page import write_brief

    with showing_progress("report"):
        failures = write_brief(Path(source), output, terms, lambda axes: select(axes, query.wanted(axes, sel)))
    return [f"{each.what} could not be computed: {each.reason}" for each in failures]
