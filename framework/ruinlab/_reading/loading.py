"""From a mapping or a file to a model."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ruinlab._base import limits
from ruinlab._base.errors import InputError
from ruinlab._interfaces.alternatives import Alternatives
from ruinlab._interfaces.model import RiskModel, build_model
from ruinlab._reading.documents import read_document
from ruinlab._reading.folder import reading_from
from ruinlab._reading.model_files import with_model_files
from ruinlab._reading.parameters import Options, Parameters, inside


def load_model(source: RiskModel | Mapping[str, Any] | str | os.PathLike[str]) -> RiskModel:
    """A validated model from a mapping, or from a TOML or JSON file with a `[model]` table.

    If the source also has `[parameters]`, the model is a batch over those that it uses.

    >>> load_model({"kind": "cramer_lundberg", "premium": 1.2, "rate": 1, "size": {"law": "exponential", "mean": 1}})
    CramerLundberg(premium=1.2, rate=1, size=Exponential(mean=1))
    """
    if not isinstance(source, str | os.PathLike):
        return _built(source)
    document = read_document(source)
    with reading_from(Path(source).parent):
        return _built(document)


def _built(source: RiskModel | Mapping[str, Any]) -> RiskModel:
    if not isinstance(source, Mapping) or "kind" in source or "model" not in source:
        return build_model(source)
    document = with_model_files(source)
    parameters = Parameters.read(document)
    with inside("model"):
        return model_of(document["model"], parameters)


def model_of(description: Any, parameters: Parameters) -> RiskModel:
    """With its parameters put in. Those that range over descriptions make it several models, side by side."""
    named = ((name, parameters.values[name]) for name in parameters.used(description))
    if not (axes := {name: list(each.values) for name, each in named if isinstance(each, Options)}):
        return build_model(parameters.substitute(description))
    if (stride := math.prod(map(len, axes.values()))) > limits.ALTERNATIVES:
        raise InputError("", f"its options make {stride:,} models, and the limit is {limits.ALTERNATIVES:,}")
    models, choices = [], []
    for labels in itertools.product(*axes.values()):
        chosen = dict(zip(axes, labels, strict=True))
        try:
            models.append(build_model(Parameters(parameters.values, chosen).substitute(description)))
        except InputError as error:
            where = ", ".join(f"{name}={label}" for name, label in chosen.items())
            raise InputError(error.field, f"{error.problem} (with {where})") from None
    for name, own in axes.items():
        stride //= len(own)
        choices.append(
            xr.DataArray(stride * np.arange(len(own), dtype=float), {name: np.array(own, dtype=object)}, name)
        )
    return Alternatives(models=tuple(models), choices=tuple(choices))
