import dataclasses
import json
import random
import runpy
import subprocess
import sys
from pathlib import Path

import mpmath
import numpy as np
import xarray as xr

import ruinlab as rl
from ruinlab._discovery.registry import registry
from ruinlab._interfaces.quantity import example_arguments

ROOT = Path(__file__).parents[1]
STUDIES = ROOT / "data" / "studies"
RUINLAB = str(Path(sys.executable).with_name("ruinlab"))
EXPONENTIAL = {"law": "exponential", "mean": 1}
PARETO = {"law": "pareto", "shape": 2.5, "scale": 1.5}
DIVIDENDS = ("expected_dividends", "dividend_moment", "total_dividends_cdf", "total_dividends_mgf", "optimal_barrier")
# The quantities that only one kind of model has.
OF_BOOKS = dict.fromkeys(("treaty_premium", "expected_recoveries", "exhaustion_probability"), "annual_treaty")
OF_BOOKS |= dict.fromkeys(("surplus_survival", "surplus_quantile"), "plan")


def classical(**changes):
    model = {"kind": "cramer_lundberg", "premium": 1.2, "rate": 1, "size": EXPONENTIAL, **changes}
    return {key: value for key, value in model.items() if key != "premium" or "loading" not in changes}


def classical_transform(premium, u, delta):
    """E[exp(-delta T)] = (1 - R) exp(-R u) for `classical`, in mpmath. Two roots keep the cut on the negative axis."""
    c = mpmath.mpf(premium)
    radical = mpmath.fprod(mpmath.sqrt(delta + (mpmath.sqrt(c) + sign) ** 2) for sign in (-1, 1))
    root = (c - 1 - delta + radical) / (2 * c)
    return (1 - root) * mpmath.exp(-root * u)


def barrier(base, level):
    return {"kind": "dividend_barrier", "base": base, "level": level}


def debit(base, rate):
    return {"kind": "debit_interest", "base": base, "rate": rate}


def axis(name, values):
    return xr.DataArray(np.asarray(values, dtype=float), {name: values}, name)


def value(model, quantity="ruin_probability", **arguments):
    result = rl.evaluate(model, quantity, **arguments)
    return result.values if result.ndim else float(result)


@dataclasses.dataclass
class Refusals:
    """A block that a refusal of accuracy may end. They are counted, so that a test cannot pass by refusing all."""

    tried: int = 0
    count: int = 0

    def __enter__(self):
        self.tried += 1

    def __exit__(self, kind, *_):
        refused = kind is not None and issubclass(kind, rl.AccuracyError)
        self.count += refused
        return refused


def references(name):
    return [json.loads(line) for line in (ROOT / "data" / "reference" / f"{name}.jsonl").read_text().splitlines()]


def ordinary(key):
    """The model, the quantity and the arguments of the ordinary question "seed/number"."""
    return runpy.run_path(str(ROOT / "benchmarks/ordinary_work.py"))["question"](random.Random(key))


def quantity_names():
    """Those of a process."""
    entries = registry().entries("quantity")
    return [name for name, entry in entries.items() if entry.plugin == "builtin" and name not in OF_BOOKS]


def usual(quantity):
    """Arguments for any quantity, with a discount wherever it takes one."""
    cls = registry().lookup("quantity", quantity)
    extras = {"delta": 0.05, "gamma": 0.03, "gamma_star": 0.1, "order": 2}
    return example_arguments(cls) | {name: each for name, each in extras.items() if name in cls.model_fields}


def random_law(rng):
    mean = rng.uniform(0.4, 1.2)
    return [
        {"law": "exponential", "mean": mean},
        {"law": "erlang", "shape": 2, "rate": 2 / mean},
        {"law": "hyperexponential", "weights": [0.3, 0.7], "rates": [0.6 / mean, 1.4 / mean]},
    ][rng.integers(3)]


def random_model(seed, motions=None, injections=True):
    """A profitable model. Its regimes are rising, diffusive, falling or still, by their initials in `motions`."""
    rng = np.random.default_rng(seed)
    motions = motions or "r" + "".join(rng.choice(list("rdfs"), rng.integers(1, 3)))
    count = len(motions)

    def streams(regimes, highest):
        return [
            {
                "regime": regime,
                "to": int(rng.integers(count)),
                "rate": rng.uniform(0.2, highest),
                "size": random_law(rng),
            }
            for regime in regimes
        ]

    model = {
        "kind": "markov_additive",
        "premium": [
            {"r": 1.0, "d": rng.uniform(-0.3, 1.5), "f": -rng.uniform(0.2, 0.6), "s": 0.0}[each] for each in motions
        ],
        "volatility": [rng.uniform(0.5, 1.2) * (each == "d") for each in motions],
        "switching": (rng.uniform(0.3, 1, (count, count)) * (1 - np.eye(count))).tolist(),
        "initial": rng.dirichlet(np.ones(count)).tolist(),
        "claims": streams(range(count), 1.0),
        "injections": streams([count - 1] * injections, 0.5),
    }
    while rl.load_model(model).process().drift < 0.3:
        model["premium"][0] += 0.25
    return model


def cli(*words, cwd=None, status=0, **options):
    done = subprocess.run([RUINLAB, *map(str, words)], cwd=cwd, capture_output=True, text=True, timeout=200, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def uncertain(base, *factors):
    return {"kind": "uncertain", "base": base, "factors": list(factors)}


def portfolio(**lines):
    return {"kind": "portfolio", "lines": lines}


def agrees_with_simulation(model, quantity, paths=40_000, scale=0, **arguments):
    """Within four standard errors, which must be small beside the value, or beside the `scale` of one near 0."""
    exact = rl.evaluate(model, quantity, **arguments)
    simulated = rl.evaluate(model, quantity, solver="monte_carlo", paths=paths, **arguments)
    assert exact.attrs["solver"] != "monte_carlo"
    assert np.all(np.abs(exact.values - simulated.values) <= 4 * simulated.error_estimate.values + 1e-9)
    assert simulated.attrs["error_estimate"] <= 0.1 * max(np.abs(exact.values).max(), scale)
