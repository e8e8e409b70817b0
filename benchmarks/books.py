"""The one-year 99.5% capital of real books, in sweeps of the claim law, against a researcher's script."""

import os
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import xarray as xr

import ruinlab as rl
from benchmarks import double_inversion
from benchmarks.pipelines import whole_run
from benchmarks.timing import STUDIES, agree, at_most, best_in_turns, duration, faster

SPREAD = xr.DataArray(np.linspace(0.9, 1.1, 256), dims="law")
LOGNORMAL = {"law": "lognormal", "mu": 9, "sigma": 1.6 * SPREAD}
CAPPED = {"law": "retained", "base": LOGNORMAL, "limit": 1e6 * SPREAD**10}
FEWER = LOGNORMAL | {"sigma": 1.6 * SPREAD[::16]}
FEWER_CAPPED = {"law": "retained", "base": FEWER, "limit": 1e6 * SPREAD[::16] ** 10}
SMOOTH = {
    "lognormal": LOGNORMAL,
    "Pareto": {"law": "pareto", "shape": 1.9 * SPREAD, "scale": 8000},
    "Weibull": {"law": "weibull", "shape": 0.4 * SPREAD, "scale": 5000},
}


def poisson(size, rate):
    return {"kind": "cramer_lundberg", "loading": 0.1, "rate": rate, "size": size}


def earning(size, rate):
    return {"kind": "credit_interest", "base": poisson(size, rate), "rate": 0.03}


def beside_the_script(model, size, rate, **options):
    """The seconds a model and the capitals of each side. The script takes every sixteenth law of the `size`."""
    laws = [rl.load_law(size).map_arrays(lambda array, at=at: float(array[at])) for at in range(0, SPREAD.size, 16)]
    given = [(each.survival, 1.1 * rate * float(each.mean_size())) for each in laws]
    sides = (
        lambda: rl.evaluate(model, "required_capital", probability=0.005, t=1, **options).values,
        lambda: [double_inversion.required_capital(*each, rate, 1, 0.005) for each in given],
    )
    found = [side() for side in sides]
    times = best_in_turns(*((side, 1) for side in sides), rounds=4)
    return *(seconds / len(each) for seconds, each in zip(times, found, strict=True)), *found


def sample(count):
    values = np.random.default_rng(0).lognormal(9, 1.6, count)
    return {"law": "retained", "base": {"law": "empirical", "values": values}, "share": SPREAD / 1.1}


def capital() -> None:
    for rate in (200, 20_000):
        for name, size in SMOOTH.items():
            seconds, theirs, found, expected = beside_the_script(poisson(size, rate), size, rate)
            agree(found[::16], expected, rtol=1e-3)
            faster(f"{name}, {rate:,} claims a year", seconds, "the script", theirs, 10)
        # The script cannot do these, so they are set beside its time for the plain lognormal law.
        storms = {"kind": "markov_modulated", "loading": 0.1, "rates": [rate, 4 * rate], "sizes": [LOGNORMAL] * 2}
        for name, model, options, limit in (
            ("lognormal with tolerance=1e-3", poisson(LOGNORMAL, rate), {"tolerance": 1e-3}, 1),
            ("capped lognormal, each with its own limit", poisson(CAPPED, rate), {}, 0.2),
            ("2,000 empirical values", poisson(sample(2000), rate), {}, 10),
            ("100,000 empirical values", poisson(sample(100_000), rate), {}, 10),
            ("two regimes", storms | {"switching": [[0, 0.2], [12, 0]]}, {}, 20),
            ("lognormal under credit interest", earning(FEWER, rate), {}, 5),
            ("capped under credit interest", earning(FEWER_CAPPED, rate), {}, 5),
        ):
            seconds, theirs, *_ = beside_the_script(model, LOGNORMAL, rate, **options)
            at_most(f"{name}, {rate:,} claims a year", seconds, "the script", theirs, limit)


def treaties() -> None:
    """The example study; or with RUINLAB_BENCH_CLAIMS, the same on that file, with limits up to its largest claim."""
    if not Path("/proc/self/status").exists():
        print("skipped: peak memory is read from /proc")
        return
    study = tomllib.loads((STUDIES / "treaties.toml").read_text())
    path = os.environ.get("RUINLAB_BENCH_CLAIMS", str(STUDIES.parent / "simulated_claims.csv"))
    for size in study["model"]["sizes"]:
        size["base"]["path"] = path
    if "RUINLAB_BENCH_CLAIMS" in os.environ:
        low, high = rl.load_law(size["base"]).inverse_survival(np.array([0.4, 0.0]))
        study["parameters"]["limit"] |= {"start": low, "stop": high}
    with tempfile.TemporaryDirectory() as folder:
        seconds, peak = whole_run(study, cube := Path(folder, "cube"))
        failed = int((rl.open_cube(cube).capital_status != 1).sum())
        print(f"1,000 treaties, the whole process: {duration(seconds)}, {failed} failed, peak {peak / 1e6:.0f} MB")
