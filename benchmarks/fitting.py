"""Fitting. Set RUINLAB_BENCH_CLAIMS to a file of real claims to time that too."""

import itertools
import os
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import ruinlab as rl
from benchmarks.timing import at_most, best_time


def _claims(count: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    days = np.datetime64("2010-01-01") + rng.integers(3650, size=count)
    return pd.DataFrame({"date": days, "amount": rng.lognormal(0, 1.2, count)})


def _seconds(claims: object, **options: object) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rl.RuinlabWarning)
        return best_time(lambda: rl.fit(claims, **options or {"phases": 5, "regimes": 1}), 1)[0]


def fitting() -> None:
    if path := os.environ.get("RUINLAB_BENCH_CLAIMS"):
        at_most(f"a default fit of {Path(path).name}", _seconds(path, law="auto"), "five phases", _seconds(path), 5)
    at_most(
        "a default fit of 2,000 claims", _seconds(_claims(2000), law="auto"), "five phases", _seconds(_claims(2000)), 5
    )
    at_most("five phases fitted to a million claims", _seconds(_claims(10**6)), "100,000", _seconds(_claims(10**5)), 10)


KNOWN_LAWS = {
    "gamma": {"law": "gamma", "shape": 0.7, "rate": 1},
    "lognormal": {"law": "lognormal", "mu": 0, "sigma": 1.3},
    "Weibull": {"law": "weibull", "shape": 0.55, "scale": 1},
    "Pareto": {"law": "pareto", "shape": 2.3, "scale": 1},
    "Burr": {"law": "scipy", "name": "burr12", "parameters": {"c": 1.8, "d": 1.3}},
    "spliced": {
        "law": "spliced",
        "body": {"law": "lognormal", "mu": 0, "sigma": 0.8},
        "threshold": 3,
        "tail": {"law": "generalized_pareto", "shape": 0.4, "scale": 2.5},
        "tail_weight": 0.1,
    },
}


def _capital(model: object) -> np.ndarray:
    return rl.evaluate(model, "required_capital", probability=0.005, t=1, tolerance=1e-3).values


def recovery() -> None:
    """Default fits to 2,000 claims of known laws. RUINLAB_BENCH_DRAWS sets how many; each has 39 bootstrap refits."""
    draws = int(os.environ.get("RUINLAB_BENCH_DRAWS", 40))
    warnings.simplefilter("ignore", rl.RuinlabWarning)
    for name, law in KNOWN_LAWS.items():
        truth = _capital({"kind": "cramer_lundberg", "loading": 0.2, "rate": 200, "size": law})
        ratios, covered, chosen = [], 0, Counter()
        for seed in range(draws):
            amounts = rl.load_law(law).sample(np.random.default_rng(seed), 2000)
            fitted = rl.fit(pd.DataFrame({"amount": amounts}), rate=200, bootstrap=39)
            capital = {"quantity": "required_capital", "probability": 0.005, "t": 1, "tolerance": 1e-3}
            study = {
                "scenarios": {"columns": fitted.scenarios},
                "model": fitted.template,
                "outputs": {"capital": capital},
            }
            with tempfile.TemporaryDirectory() as folder:
                # A refit without a mean needs more capital than any other.
                refits = np.sort(rl.run(study, f"{folder}/cube", workers=1).capital.fillna(np.inf).values)
            ratios.append(_capital(fitted.model) / truth)
            covered += refits[1] <= truth <= refits[-2]
            chosen[fitted.sizes.fitter] += 1
        low, median, high = np.quantile(ratios, [0.1, 0.5, 0.9])
        spread = f"median {median:.2f} (10% to 90%: {low:.2f} to {high:.2f})"
        print(f"{name}: {spread}, covered {covered} of {draws}; {dict(chosen)}", flush=True)


def years(files: int = 5) -> None:
    """The fitted one-year capital over the true one, from 20 years of weekday claims."""
    size, days = {"law": "lognormal", "mean": 1000, "cv": 1}, np.arange("2001", "2021", dtype="datetime64[D]")
    days = days[np.is_busday(days)]
    year = days.astype("datetime64[Y]").astype(int) - 31
    for rate, cv in itertools.product((100, 1000, 10_000), (0, 0.15)):
        base = {"kind": "cramer_lundberg", "rate": rate, "size": size, "loading": 0.2}
        truth = {"kind": "uncertain", "base": base, "factors": [{"of": ["rate"], "cv": cv}]}
        asked, ratios = {"confidence": 0.995, "t": 1, "tolerance": 1e-3}, []
        for rng in map(np.random.default_rng, range(files)):
            factors = rng.gamma(cv**-2, cv**2, 20) if cv else np.ones(20)
            dates = days.repeat(rng.poisson(rate * factors[year] / np.bincount(year)[year]))
            claims = pd.DataFrame({"date": dates, "amount": rl.load_law(size).sample(rng, len(dates))})
            with warnings.catch_warnings(action="ignore"):
                model = rl.fit(claims, law="lognormal").model
                ratios.append(
                    float(
                        rl.evaluate(model, "required_capital", **asked)
                        / rl.evaluate(truth, "required_capital", **asked)
                    )
                )
        print(
            f"{rate:,} a year, cv {cv}: median {np.median(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}",
            flush=True,
        )
