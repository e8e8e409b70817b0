"""From a mapping or a file to a model."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ruinlab._base.errors import InputError
from ruinlab._interfaces.model import RiskModel, build_model
from ruinlab._reading.documents import read_document
from ruinlab._reading.folder import reading_from
from ruinlab._reading.parameters import Parameters


def load_model(source: RiskModel | Mapping[str, Any] | str | os.PathLike[str]) -> RiskModel:
    """A validated model from a mapping, or from a TOML or JSON file with a `[model]` table.

    If the source also has `[parameters]`, the model is a batch over those that it uses.
    """
    if not isinstance(source, str | os.PathLike):
        return _built(source)
    document = read_document(source)
    with reading_from(Path(source).parent):
        return _built(document)


def _built(source: RiskModel | Mapping[str, Any]) -> RiskModel:
    if not isinstance(source, Mapping) or "kind" in source or "model" not in source:
        return build_model(source)
    parameters = Parameters.read(source)
    try:
        return build_model(parameters.substitute(source["model"]))
    except InputError as error:
        raise error.within("model") from None
