"""Scale functions beside a ruin curve, the best strategy, and a brief."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import ruinlab as rl
from benchmarks.timing import STUDIES, at_most, best_in_turns, best_time, duration
from ruinlab.plugins.strategies import optimal_strategy

ERLANG = {"kind": "cramer_lundberg", "premium": 21.4, "rate": 10, "size": {"law": "erlang", "shape": 2, "rate": 1}}
CURVES = {
    "Erlang claims with diffusion": (ERLANG | {"volatility": 1}, 50),
    "Pareto claims": (ERLANG | {"size": {"law": "pareto", "shape": 2.5, "scale": 3}}, 100),
    "a lognormal book": (
        ERLANG | {"premium": 7.577e6, "rate": 200, "size": {"law": "lognormal", "mu": 9, "sigma": 1.6}},
        2e7,
    ),
}


def _curves(model, x):
    return best_in_turns(
        (lambda: rl.evaluate(model, "scale_function", x=x, delta=0.05), 3),
        (lambda: rl.evaluate(model, "ruin_probability", u=x), 3),
    )


def theory() -> None:
    for name, (model, top) in CURVES.items():
        scale, ruin = _curves(model, np.linspace(0, top, 1000))
        at_most(f"1,000 values of W, {name}", scale, "a ruin curve", ruin, 3)
    at_most("the strategy of Azcue and Muler", best_time(lambda: optimal_strategy(ERLANG, 0.1))[0], "the target", 1, 1)


def pages() -> None:
    """Whole commands. RUINLAB_BENCH_CLAIMS names the claims file of the brief."""
    claims = os.environ.get("RUINLAB_BENCH_CLAIMS", STUDIES.parent / "simulated_claims.csv")
    with tempfile.TemporaryDirectory() as folder:

        def command(*words):
            program = Path(sys.executable).with_name("ruinlab")
            return subprocess.run([program, *words], cwd=folder, capture_output=True, check=True)

        command("fit", Path(claims).resolve(), "-o", "model.toml")
        for words in (("report", "model.toml", "-o", "brief.html"), ("papers", "-o", "papers")):
            print(f"ruinlab {words[0]}: {duration(best_time(lambda words=words: command(*words), 1)[0])}")
