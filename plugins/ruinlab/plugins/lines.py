"""Each line's share of a portfolio's capital, beside what it would need alone."""

from __future__ import annotations

import importlib
from typing import Any

import xarray as xr

from ruinlab import evaluate
from ruinlab.toolkit import ModelSource

__all__ = ["allocation"]


def allocation(model: ModelSource, quantity: str = "tail_value_at_risk", **arguments: Any) -> xr.Dataset:
    """`stand_alone` and `share` along `line`, for a quantity that takes `by_line`. `.ruinlab.plot()` draws them.

    The `arguments` are those of `evaluate`. What a line's share falls short of its own need is its diversification.

    >>> model = {"kind": "cramer_lundberg", "premium": 1.25, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    >>> both = {"kind": "portfolio", "lines": {"north": model, "south": model}}
    >>> allocation(both, "expected_profit").share.values
    array([0.25, 0.25])
    """
    importlib.import_module("ruinlab.pipelines.accessor")  # gives the result `.ruinlab`
    alone = evaluate(model, quantity, stand_alone=True, **arguments)
    share = evaluate(model, quantity, by_line=True, **arguments)
    both = {"stand_alone": alone, "share": share}
    found = xr.Dataset({name: each.drop_vars("error_estimate", errors="ignore") for name, each in both.items()})
    return found.assign_attrs(quantity=quantity)
