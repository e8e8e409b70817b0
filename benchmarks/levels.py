"""Rules by level, beside a plain barrier."""

import numpy as np
import xarray as xr

import ruinlab as rl
from benchmarks.timing import at_most, best_time

SIZE = {"law": "hyperexponential", "weights": [0.7, 0.3], "rates": [2, 0.5]}


def per_model(count, kind, quantity, **fields):
    base = {
        "kind": "cramer_lundberg",
        "loading": xr.DataArray(np.linspace(0.3, 0.6, count), dims="model"),
        "rate": 1,
        "size": SIZE,
    }
    model = rl.load_model({"kind": kind, "base": base, **fields})
    return best_time(lambda: rl.evaluate(model, quantity, u=[1, 4, 7], delta=0.05), 2)[0] / count


def levels() -> None:
    barrier = per_model(20_000, "dividend_barrier", "expected_dividends", level=8)
    layers = per_model(20_000, "dividend_layers", "expected_dividends", levels=[3, 6], rates=[0.1, 0.2])
    at_most("three bands", layers, "a barrier", barrier, 5)
    for kind in ("debit_interest", "credit_interest"):
        at_most(kind, per_model(512, kind, "ruin_time_transform", rate=0.05), "the target", 1e-3, 1)
