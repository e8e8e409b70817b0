"""Study and model files: TOML or JSON, never evaluated."""

from __future__ import annotations

import json
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from ruinlab._base import limits
from ruinlab._base.errors import InputError
from ruinlab._reading.text import decode, read_bytes


def read_document(source: str | os.PathLike[str]) -> dict[str, Any]:
    path = Path(source)
    text = decode(read_bytes(path, limits.DOCUMENT_BYTES), str(path))
    as_json = path.suffix.lower() == ".json" or text.content.lstrip().startswith("{")
    try:
        document = json.loads(text.content, object_pairs_hook=_unique) if as_json else tomllib.loads(text.content)
        check_depth(document)
    except RecursionError:
        raise InputError(str(path), f"is nested more than {limits.NESTING} deep") from None
    except ValueError as error:
        last_line = f"at line {text.content.rstrip().count(chr(10)) + 1}, the end"
        problem = str(error).replace("at end of document", last_line)
        lines, at = text.content.split("\n"), re.search(r"line (\d+)", problem)
        if at and (odd := re.search("[\u00a0\u2000-\u200b\u202f\u3000]", lines[min(int(at[1]), len(lines)) - 1])):
            problem += f"; that line has a non-breaking or invisible space (U+{ord(odd[0]):04X}): type a plain one"
        raise InputError(str(path), f"is not valid {'JSON' if as_json else 'TOML'}: {problem}") from None
    if not isinstance(document, dict):
        raise InputError(str(path), "must hold a table with a [model]")
    if text.guessed:
        text.warn_if_guess_matters(str(path), repr(document), "Save it as UTF-8.")
    return document


def check_depth(value: Any, depth: int = 0) -> None:
    """Refuse runaway nesting before anything else recurses into it."""
    if depth > 4 * limits.NESTING:
        raise InputError("", f"is nested more than {limits.NESTING} deep")
    for entry in value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else ():
        if not isinstance(entry, float | int | str):
            check_depth(entry, depth + 1)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} stands twice in one object")
        table[key] = value
    return table
