"""From mappings and files to descriptions."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from ruinlab._base.errors import InputError
from ruinlab._discovery.registry import CATEGORIES, registry
from ruinlab._interfaces.law import SizeLaw
from ruinlab._interfaces.model import RiskModel
from ruinlab._reading.documents import read_document

_folder: ContextVar[Path] = ContextVar("folder", default=Path())


@contextmanager
def reading_from(folder: Path) -> Iterator[None]:
    """Resolve the relative paths in descriptions against `folder`."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def resolve_path(path: str | os.PathLike[str]) -> Path:
    return _folder.get() / Path(path).expanduser()


def build(category: str, description: Any) -> Any:
    """An object of a category from its mapping; such an object itself passes through."""
    tag, base = CATEGORIES[category].tag, CATEGORIES[category].base
    if base and isinstance(description, base):
        return description
    if not isinstance(description, Mapping):
        raise InputError("", f"expected a {category}, as a table with {tag!r}, got {description!r:.80}")
    if tag not in description:
        raise InputError(tag, f"is required. Choose from: {', '.join(registry().entries(category))}")
    return registry().lookup(category, description[tag])(**{str(key): value for key, value in description.items()})


def build_model(description: Any) -> RiskModel:
    model: RiskModel = build("model", description)
    return model


def load_law(description: Any) -> SizeLaw:
    """A size law from a mapping, or from a frozen continuous law of `scipy.stats`."""
    if hasattr(description, "dist") and hasattr(description, "kwds"):
        names = [*(getattr(description.dist, "shapes", None) or "").replace(",", " ").split(), "loc", "scale"]
        parameters = dict(zip(names, description.args, strict=False)) | description.kwds
        description = {"law": "scipy", "name": description.dist.name, "parameters": parameters}
    law: SizeLaw = build("law", description)
    return law


def load_model(source: RiskModel | Mapping[str, Any] | str | os.PathLike[str]) -> RiskModel:
    """A validated model from a mapping, or from a TOML or JSON file with a `[model]` table.

    If the source also has `[parameters]`, the model is a batch over those that it uses.
    """
    from ruinlab._reading.parameters import Parameters

    folder = _folder.get()
    if isinstance(source, str | os.PathLike):
        folder, source = Path(source).parent, read_document(source)
    with reading_from(folder):
        if not isinstance(source, Mapping) or "kind" in source or "model" not in source:
            return build_model(source)
        parameters = Parameters.read(source)
        try:
            return build_model(parameters.substitute(source["model"]))
        except InputError as error:
            raise error.within("model") from None
