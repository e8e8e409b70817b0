"""A Pareto ruin curve against Panjer's recursion."""

import numpy as np

import ruinlab as rl
from benchmarks.peers import extrapolated_panjer
from benchmarks.timing import agree, best_time, faster

MODEL = {"kind": "cramer_lundberg", "premium": 1.1, "rate": 1, "size": {"law": "pareto", "shape": 2.5, "scale": 1.5}}


def pareto_curve() -> None:
    u = np.arange(1.0, 1001)
    exact = rl.evaluate(MODEL, "ruin_probability", u=u, tolerance=1e-9).values
    ours, psi = best_time(lambda: rl.evaluate(MODEL, "ruin_probability", u=u, tolerance=1e-6), 15)
    agree(psi, exact, rtol=1e-6)
    # The peer is spared all error control: it runs only the cheapest lattices that turn out to be enough.
    for steps, peer, target in (
        (1, "Panjer with one Richardson step", 20),
        (5, "Panjer with a full Romberg table", 20),
    ):
        for finest in range(1, 10):
            plans = [(2.0 ** (levels - 1 - finest), levels) for levels in range(2, min(finest, steps) + 2)]
            enough = [
                plan
                for plan in plans
                if np.abs(extrapolated_panjer(2.5, 1.5, 1 / 1.1, u, *plan) / exact - 1).max() <= 1e-6
            ]
            if enough:
                break
        theirs, _ = best_time(lambda plan=enough[0]: extrapolated_panjer(2.5, 1.5, 1 / 1.1, u, *plan), 2)
        faster("a Pareto curve of 1,000 values to 1e-6", ours, f"{peer} (step 1/{2**finest})", theirs, target)
