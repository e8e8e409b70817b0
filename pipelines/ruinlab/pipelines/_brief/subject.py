"""What a brief is about: one model, and the terms in which to speak of it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import xarray as xr
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ruinlab._arrays.grid import Grid
from ruinlab._asking.evaluation import evaluate
from ruinlab._base.caching import cached_property
from ruinlab._base.errors import InputError, RuinlabWarning
from ruinlab._interfaces.alternatives import Alternatives
from ruinlab._interfaces.model import RiskModel
from ruinlab._reading.documents import read_document
from ruinlab._reading.loading import load_model
from ruinlab._reading.model_files import with_model_files
from ruinlab.pipelines._brief.books import AFTER_THE_YEAR, Book, kinds_in, without
from ruinlab.pipelines._queries import wording

# Amounts are shown to three digits, and curves are read to two.
FIGURE_TOLERANCE, CURVE_TOLERANCE = 1e-3, 1e-2


class Terms(BaseModel):
    """The `[brief]` table of a model file, and the options of the command."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)

    unit: str = ""
    confidence: Annotated[float, Field(ge=0.5, le=0.99999)] = 0.995
    capital: Annotated[float, Field(ge=0)] | None = None
    years: Annotated[int, Field(ge=2, le=50)] = 5


@dataclass(frozen=True)
class Subject:
    """`whole` is the model as it is written. `chosen` names the values taken of a file that sweeps."""

    title: str
    whole: Book
    terms: Terms
    chosen: str
    warnings: list[str]
    fit: Mapping[str, Any]

    @cached_property
    def year(self) -> Book:
        """The model of one year's business, before dividends and interest."""
        return without(self.whole, AFTER_THE_YEAR)

    @cached_property
    def at_year_end(self) -> bool:
        """Whether the books are looked at only when they close, as under an annual treaty or a plan."""
        return bool(kinds_in(self.whole) & {"annual_treaty", "plan"})

    def figure(self, quantity: str, book: Book | None = None, **arguments: Any) -> xr.DataArray:
        arguments.setdefault("tolerance", FIGURE_TOLERANCE)
        return evaluate(book or self.year, quantity, **arguments)

    def capital_of(self, book: Book) -> float:
        quantity = "value_at_risk" if self.at_year_end else "required_capital"
        return max(float(self.figure(quantity, book, confidence=self.terms.confidence, t=1)), 0.0)

    @cached_property
    def capital(self) -> float:
        return self.capital_of(self.year)

    @cached_property
    def profit(self) -> float:
        return float(self.figure("expected_profit"))

    @property
    def once_in(self) -> str:
        """The return period of the confidence level."""
        return rounded(1 / (1 - self.terms.confidence))

    def money(self, amount: float) -> str:
        return f"{rounded(amount)} {self.terms.unit}".strip() if math.isfinite(amount) else "no finite amount"

    def in_unit(self, label: str) -> str:
        return f"{label} ({self.terms.unit})" if self.terms.unit else label


def rounded(value: float) -> str:
    return wording.amount(float(f"{value:.3g}") + 0.0).replace("-", "\N{MINUS SIGN}")


def percent(share: float) -> str:
    return f"{rounded(100 * share)}%"


def read_subject(path: Path, options: Mapping[str, Any], pick: Callable[[xr.Dataset], xr.Dataset]) -> Subject:
    """Within `reading_from` the file's folder. `pick` selects among the values that the file sweeps."""
    document = with_model_files(read_document(path))
    # The fit's warnings are shown on the page, and need not be repeated.
    model, chosen = _one_of(load_model({name: each for name, each in document.items() if name != "warnings"}), pick)
    try:
        terms = Terms.model_validate({**_table(document, "brief"), **options})
    except ValidationError as error:
        first = error.errors()[0]
        problem = f"unknown; choose from {', '.join(Terms.model_fields)}" if "extra" in first["type"] else first["msg"]
        raise InputError(f"brief.{first['loc'][0]}", problem[0].lower() + problem[1:]) from None
    saved = document.get("warnings", [])
    said = list(map(str, saved if isinstance(saved, list) else [saved]))
    title = str(document.get("title") or f"Capital brief: {path.stem}")
    return Subject(title, model.to_dict(), terms, chosen, said, _table(document, "fit"))


def _table(document: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    if not isinstance(table := document.get(name, {}), Mapping):
        raise InputError(name, f"must be a table, such as [{name}]")
    return table


def _one_of(model: RiskModel, pick: Callable[[xr.Dataset], xr.Dataset]) -> tuple[RiskModel, str]:
    """An axis that is not selected is taken at its middle."""
    grid = Grid.spanning(model.arrays())
    places = pick(xr.Dataset({f"{dim} ": (dim, np.arange(size)) for dim, size in grid.sizes.items()}, grid.coords))
    if open_axes := [str(dim) for dim, size in places.sizes.items() if size > 1]:
        advice = " ".join(f"--sel {dim}=VALUE" for dim in open_axes)
        message = f"a brief is about one model, so the middle value of each sweep is taken; choose with {advice}"
        warnings.warn(message, RuinlabWarning, stacklevel=1)
    places = places.isel({dim: (size - 1) // 2 for dim, size in places.sizes.items()})
    at = {dim: int(places[f"{dim} "]) for dim in grid.sizes}
    one = model.map_arrays(lambda array: float(array.isel({dim: at[dim] for dim in array.dims})))
    one = one.models[int(sum(one.choices))] if isinstance(one, Alternatives) else one
    return one, ", ".join(wording.setting(name, each.item()) for name, each in places.coords.items())
