"""Fitting. Set RUINLAB_BENCH_CLAIMS to a file of real claims to time that too."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import ruinlab as rl
from benchmarks.timing import at_most, best_time, duration


def _claims(count: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    days = np.datetime64("2010-01-01") + rng.integers(3650, size=count)
    return pd.DataFrame({"date": days, "amount": rng.lognormal(0, 1.2, count)})


def _seconds(claims: object) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rl.RuinlabWarning)
        return best_time(lambda: rl.fit(claims, phases=5, regimes=1), 1)[0]


def fitting() -> None:
    if path := os.environ.get("RUINLAB_BENCH_CLAIMS"):
        print(f"five phases fitted to {Path(path).name}: {duration(_seconds(path))}")
    print(f"five phases fitted to 2,000 simulated claims: {duration(_seconds(_claims(2000)))}")
    at_most("five phases fitted to a million claims", _seconds(_claims(10**6)), "100,000", _seconds(_claims(10**5)), 10)
