"""Checking that a model's process has the shapes that solvers take."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ruinlab._base.errors import UnsupportedError
from ruinlab._interfaces.process import SurplusProcess


def checked(process: SurplusProcess, ndim: int, models: tuple[int, ...], kind: str) -> SurplusProcess:
    """The process with `ndim` batch axes. Each array may vary over the `models`, and over nothing else."""
    process = process.lifted(ndim)
    count = len(process.switching)

    def check(name: str, array: Any, leading: int, meaning: str) -> None:
        if array is None or (shape := np.shape(array)) == (count,) * leading + (1,) * ndim:
            return
        own, batch = shape[:leading], shape[leading:]
        fits = all(
            size in (1, whole) for size, whole in zip(batch[::-1], models[::-1] + (1,) * len(batch), strict=False)
        )
        if own != (count,) * leading or len(batch) > ndim or not fits:
            raise UnsupportedError(
                f"the {name} of the {kind} process must be {meaning}, with the batch of models last; for "
                f"{count} regimes and the batch {models or (1,)} it has the shape {np.shape(array)}"
            )

    each = "one number for each regime"
    if 1 in (len(process.premium), len(process.volatility)) and count > 1:
        premium, volatility = (
            np.repeat(one, count if len(one) == 1 else 1, 0) for one in (process.premium, process.volatility)
        )
        process = replace(process, premium=premium, volatility=volatility)
    check("premium", process.premium, 1, each)
    check("volatility", process.volatility, 1, each)
    check("switching", process.switching, 2, "a square matrix over the regimes")
    check("initial law", process.initial, 1, each)
    for side in ("claims", "injections"):
        for at, stream in enumerate(getattr(process, side)):
            check(f"{side}[{at}].rates", stream.rates, 1, each)
            check(f"{side}[{at}].to", stream.to, 1, f"{each} (split a stream whose destination depends on its origin)")
    for name in ("barrier", "debit_rate"):
        check(name, getattr(process, name), 0, "one number for all regimes")
    rates = {
        f"bands[{at}].{name}": value for at, band in enumerate(process.bands) for name, value in vars(band).items()
    }
    rates.update(ceilings=process.ceilings, floor=process.floor)
    for name, value in rates.items():
        by_regime = isinstance(value, tuple) and not name.endswith(("lower", "upper", "anchor", "floor"))
        if by_regime and len(value) != count:
            raise UnsupportedError(f"the {name} of the {kind} process has {len(value)} entries for {count} regimes")
        for entry in value if by_regime else [value]:
            check(name, entry, 0, "one number" + f", or a tuple of {each}" * name.startswith("bands"))
    return process
