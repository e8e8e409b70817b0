"""Refits on resampled claims, as the scenarios of a study."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ruinlab._base.progress import pulse
from ruinlab._interfaces.fitter import ArrivalData, Estimate, SizeData
from ruinlab.pipelines._fitting.models import Builder, resampled, with_rates
from ruinlab.pipelines._fitting.trials import Trial


def refits(
    fit_all: Callable[[SizeData, np.random.Generator], list[Estimate]],
    builder: Builder,
    timing: Trial | None,
    counts: ArrivalData | None,
    count: int,
    seed: int,
    rate_doubt: float = 0.0,
) -> Iterator[dict[str, Any]]:
    """Amounts are drawn again from the claims, and counts from the fitted arrivals.

    `rate_doubt` is the cv that good and bad years add to the mean rate.
    """
    for replicate in range(count):
        pulse(f"refit {replicate + 1:,} of {count:,}")
        rng = np.random.default_rng([seed, 0, replicate + 1])
        sizes, arrivals = fit_all(resampled(builder.sizes, rng), rng), None
        if timing is not None and counts is not None:
            drawn = builder.arrival_fitter.simulate(timing.estimate, counts, rng)
            arrivals = builder.arrival_fitter.fit(drawn, timing.order, rng, timing.estimate)
        refit = builder.describe(sizes, arrivals)
        yield with_rates(refit, rng.gamma(rate_doubt**-2) * rate_doubt**2) if rate_doubt else refit


def template(value: Any, refits: list[Any], name: str, columns: dict[str, list[float]]) -> Any:
    """`value` with "$name" for each number that differs in the refits. Numbers that always agree share a name."""
    if isinstance(value, dict):
        return {
            key: template(entry, [each[key] for each in refits], f"{name}_{key}", columns)
            for key, entry in value.items()
        }
    if isinstance(value, list):
        return [
            template(entry, [each[at] for each in refits], f"{name}_{at}", columns) for at, entry in enumerate(value)
        ]
    if all(each == value for each in refits):
        return value
    name = next((known for known, values in columns.items() if values == refits), name.lstrip("_"))
    columns[name] = refits
    return f"${name}"


def as_cases(value: Any, refits: list[Any], path: str = "") -> dict[str, list[Any]]:
    """The refits' values for each path at which they differ from `value`."""
    if isinstance(value, dict | list):
        keys = value if isinstance(value, dict) else range(len(value))
        inner = (as_cases(value[key], [each[key] for each in refits], f"{path}.{key}") for key in keys)
        return {name: column for each in inner for name, column in each.items()}
    return {} if all(each == value for each in refits) else {path[1:]: refits}
