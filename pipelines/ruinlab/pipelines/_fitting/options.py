"""What a user can ask of `fit`."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field

from ruinlab._interfaces.fields import NonNegative, Positive, Real
from ruinlab.pipelines._fitting.claims import ClaimOptions


class Options(ClaimOptions):
    law: str
    arrivals: str
    phases: Annotated[int, Field(ge=1, le=50)] | None
    regimes: Annotated[int, Field(ge=1, le=10)] | None
    loading: Real
    bootstrap: Annotated[int, Field(ge=0, le=100_000)]
    seed: Annotated[int, Field(ge=0)]
    tail_from: Positive | None = None
    maximum: Positive | None = None
    retention: Positive | None = None
    reinsurer_loading: Real | None = None
    reported_only: bool = False
    sizes_by_regime: bool = False
    rate_cv: NonNegative | None = None
    size_cv: NonNegative | None = None
    next_year: bool = False
