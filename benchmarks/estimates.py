"""How good the error estimates are: each solver's true error over its estimate, on random real books.

The truth is an exact solver's answer for phase-type claims, which the other solvers see only as a survival function.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import ruinlab as rl

CASES = 120
# The solver, the controls on the book, and the most claims a year that it is meant for.
TRIALS = [
    ("transform", ("free", "barrier"), np.inf),
    ("galerkin", ("barrier", "debit"), np.inf),
    ("renewal", ("free", "barrier"), 100),
    ("volterra", ("debit",), 100),
]


def _report(solver: str, ratios: list[float], refused: int) -> None:
    median, worst = np.quantile(ratios, [0.5, 1])
    print(f"{solver}: median {median:.3f}, worst {worst:.2f}, in {len(ratios)} cases; {refused} refused", flush=True)


def _ratio(found, exact: float, doubt: float = 0.0) -> float:
    return abs(float(found) - exact) / max(found.attrs["error_estimate"] + doubt, 1e-300)


def _general_laws() -> None:
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from disguised import random_case

    for solver, controls, most in TRIALS:
        ratios, refused = [], 0
        for seed in range(10_000, 10_000 + CASES):
            plain, hidden, control, quantity, arguments = random_case(seed, controls)
            if max(plain.get("base", plain)["rates"]) > most:
                continue
            try:
                exact = rl.evaluate(plain, quantity, solver="strata" if control == "debit" else "doubling", **arguments)
                found = rl.evaluate(hidden, quantity, solver=solver, **arguments)
            except (rl.AccuracyError, rl.UnsupportedError):
                refused += 1
                continue
            ratios.append(_ratio(found, float(exact), exact.attrs.get("error_estimate", 1e-10 * float(exact))))
        _report(solver, ratios, refused)


def _closed_forms() -> None:
    """Poisson arrivals and exponential claims of mean 1: Seal's formula, the incomplete gamma function, a series."""
    import mpmath
    from scipy import special, stats

    def transform(c, u, delta):
        radical = mpmath.fprod(mpmath.sqrt(delta + (mpmath.sqrt(c) + sign) ** 2) for sign in (-1, 1))
        root = (c - 1 - delta + radical) / (2 * c)
        return (1 - root) * mpmath.exp(-root * u) / delta

    rng, ratios = np.random.default_rng(0), {name: [] for name in ("doubling", "lundberg", "breuer", "strata", "loss")}
    for _ in range(CASES // 3):
        c, u, t, r = rng.uniform(1.05, 1.5), rng.uniform(0, 15), 10 ** rng.uniform(0, 2), rng.uniform(0.02, 0.2)
        model = {"kind": "cramer_lundberg", "premium": c, "rate": 1, "size": {"law": "exponential", "mean": 1}}
        with mpmath.workdps(40):
            exact = float(mpmath.invertlaplace(lambda delta, c=c, u=u: transform(mpmath.mpf(c), u, delta), t))
            a, z = 1 / mpmath.mpf(r), c / mpmath.mpf(r)
            earning = float(mpmath.gammainc(a, z + u) / (mpmath.gammainc(a, z) + z**a * mpmath.exp(-z) / a))
        for solver in ("doubling", "lundberg", "breuer"):
            ratios[solver].append(_ratio(rl.evaluate(model, "ruin_probability", u=u, t=t, solver=solver), exact))
        found = rl.evaluate({"kind": "credit_interest", "base": model, "rate": r}, "ruin_probability", u=u)
        ratios["strata"].append(_ratio(found, earning))
        counts = np.arange(1, 400)
        exact = stats.poisson.pmf(counts, t) @ special.gammaincc(counts, u + c * t)
        ratios["loss"].append(_ratio(rl.evaluate(model, "loss_survival", x=u, t=t), exact))
    for solver, found in ratios.items():
        _report(solver, found, 0)


def true_over_estimated() -> None:
    with warnings.catch_warnings(action="ignore"):
        _closed_forms()
        _general_laws()
