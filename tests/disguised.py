"""Random real books whose phase-type claims are hidden from the solvers, and the same books in the open.

`python tests/disguised.py COUNT [FIRST_SEED] [SOLVER] [CONTROLS]` tries many, and counts wrong values and refusals.
"""

import collections
import sys
import time

import numpy as np

import ruinlab as rl

RATIOS = []
# The share of the cases that must be answered and compared. The reference itself is refused in some.
LEAST_RIGHT = 0.99


class Disguised(rl.SizeLaw):
    """Nothing but the survival function of another law."""

    law = "disguised"
    hidden: rl.Law

    def survival(self, x):
        return self.hidden.survival(x)


def random_claims(rng, mean):
    wide = 10 ** rng.uniform(0.3, 2)
    return [
        {"law": "exponential", "mean": mean},
        {"law": "gamma", "shape": 3, "rate": 3 / mean},
        {"law": "hyperexponential", "weights": [1 - 0.5 / wide, 0.5 / wide], "rates": [2 / mean, 1 / (wide * mean)]},
    ][rng.integers(3)]


def random_book(rng):
    """10 to 1e6 claims a year, one to four regimes, storms of days to years, and loadings of either sign."""
    count, rate, mean = rng.integers(1, 5), 10 ** rng.uniform(1, 6), 10 ** rng.uniform(-2, 6)
    switching = 10 ** rng.uniform(-1.5, 0, (count, count))
    switching[1:, 0] = 10 ** rng.uniform(-0.5, 2.3, count - 1)
    shared = random_claims(rng, mean)
    return {
        "kind": "markov_modulated",
        "loading": rng.choice([1, 1, 1, -1]) * 10 ** rng.uniform(-2.3, -0.4),
        "rates": [rate, *(rate * 10 ** rng.uniform(-0.2, 0.8, count - 1))],
        "sizes": [shared if rng.random() < 0.6 else random_claims(rng, mean * rng.uniform(1, 4)) for _ in range(count)],
        "switching": (switching * (1 - np.eye(count))).tolist(),
        "initial": rng.dirichlet(np.append(9, np.ones(count - 1))).tolist(),
    }


def random_case(seed, controls=("free", "free", "barrier", "debit")):
    """The model in the open and disguised, the control on it, and a question with a surplus on the book's scale."""
    rng = np.random.default_rng(seed)
    book, control = random_book(rng), rng.choice(controls)
    t = np.inf if rng.random() < 0.3 else 10 ** rng.uniform(-1, 1)
    # The capital against a discount is as good a yardstick as that for a horizon, and far cheaper.
    process, chance = rl.load_model(book).process(), 10 ** rng.uniform(-4, -0.7)
    grid = float(process.premium[0]) * np.geomspace(1e-7, 1e3, 400)
    curve = rl.evaluate(book, "ruin_time_transform", u=grid, delta=3 / min(t, 5)).values
    u = grid[np.argmin(curve > chance)] * rng.uniform(0.8, 1.2)
    quantity, arguments = "ruin_probability", {"u": u, "t": t}
    if (np.isinf(t) and (control == "barrier" or book["loading"] < 0)) or (
        control == "debit" and len(book["rates"]) > 1
    ):
        quantity, arguments = "ruin_time_transform", {"u": u, "delta": 10 ** rng.uniform(-2, 0)}
    wrapper = {
        "free": None,
        "barrier": {"kind": "dividend_barrier", "level": u * rng.uniform(0.8, 3)},
        "debit": {"kind": "debit_interest", "rate": 10 ** rng.uniform(-1.5, 0)},
    }[control]
    if control == "debit":
        # Absolute ruin is decided near the debt whose interest eats the profit.
        arguments["u"] = max(u - float(process.drift) / wrapper["rate"], -0.9 * process.premium[0] / wrapper["rate"])
    hidden = book | {"sizes": [Disguised(hidden=each) for each in book["sizes"]]}
    models = [each if wrapper is None else wrapper | {"base": each} for each in (book, hidden)]
    return *models, control, quantity, arguments


def verdict(seed, solver="auto", **options):
    """ "right", "refused", or how far off the value is; and the control of the case."""
    try:
        plain, hidden, control, quantity, arguments = random_case(seed, **options)
        exact = rl.evaluate(plain, quantity, solver="strata" if control == "debit" else "doubling", **arguments)
    except rl.AccuracyError:
        return "no reference", ""
    try:
        found = rl.evaluate(hidden, quantity, solver=solver, **arguments)
    except (rl.AccuracyError, rl.UnsupportedError):
        return "refused", control
    allowed = found.attrs["error_estimate"] + exact.attrs.get("error_estimate", 0) + 1e-10 * float(exact)
    RATIOS.append(abs(float(found) - float(exact)) / max(allowed, 1e-300))
    if abs(float(found) - float(exact)) <= allowed:
        return "right", control
    return f"seed {seed}: {float(found)!r} for {float(exact)!r}, beyond {allowed:.1e}", control


if __name__ == "__main__":
    count, first, solver = int(sys.argv[1]), int((sys.argv[2:] or [0])[0]), (sys.argv[3:] or ["auto"])[0]
    options = {"controls": sys.argv[4].split(",")} if sys.argv[4:] else {}
    tally = collections.Counter()
    for seed in range(first, first + count):
        began = time.perf_counter()
        result, control = verdict(seed, solver, **options)
        tally[str(control), "WRONG" if result.startswith("seed") else result] += 1
        if result != "right" or time.perf_counter() - began > 5:
            print(seed, control, result, f"({time.perf_counter() - began:.1f} s)", flush=True)
    print(*(f"{control} {result}: {number}" for (control, result), number in sorted(tally.items())), sep="\n")
    print(
        "true error over its estimate: median, 99% and largest",
        np.quantile(RATIOS or [np.nan], [0.5, 0.99, 1]).round(3),
    )
    right = sum(number for (_, result), number in tally.items() if result == "right")
    sys.exit(any(result == "WRONG" for _, result in tally) or right < LEAST_RIGHT * count)
