"""Seeded, well-posed questions of everyday actuarial work, in euros and years.

`python -m benchmarks.ordinary_work SEED COUNT` counts the refusals, the near misses and the slow answers.
With `--check` it sets each answer against a second one instead.
"""

import collections
import random
import signal
import sys
import time
import warnings

import numpy as np
import scipy.linalg  # noqa: F401 (loads its BLAS, so that the limit applies to it)
from scipy.special import gamma, ndtr
from threadpoolctl import threadpool_limits

import ruinlab as rl

LIMIT, GRID = 10, np.geomspace(1e-2, 1e12, 3000)  # CPU seconds a question; amounts at which a law is read
RULES = (
    ["plain"] * 6 + ["credit_interest"] * 2 + ["dividend_barrier"] * 2 + ["dividend_layers", "grace_period", "bailout"]
)
RUIN = ["ruin_probability"] * 3 + ["required_capital"] * 3 + ["deficit_moment", "deficit_survival", "deficit_quantile"]
ASKED = {
    "plain": RUIN + ["value_at_risk", "tail_value_at_risk"] * 2 + ["ruin_time_moment"],
    "credit_interest": RUIN,
    "dividend_barrier": RUIN[2:7] + ["expected_dividends"] * 4 + ["ruin_time_moment"],
    "grace_period": RUIN[:7],
    "dividend_layers": RUIN[1:5] + ["expected_dividends"] * 4,
    "bailout": ["expected_bailouts"],
}


def short(x, digits=3):
    return float(f"{x:.{digits}g}")


def claim_law(r, family, mean):
    """A law with about this mean and a finite variance."""
    index, shape = round(r.uniform(2.1, 4.5), 1), round(r.uniform(0.4, 1.6), 2)
    lognormal = {"law": "lognormal", "mean": mean, "cv": round(r.uniform(0.5, 5), 1)}
    pareto_tail = {"law": "generalized_pareto", "shape": short(1 / index), "scale": short(mean * (1 - 1 / index))}
    return {
        "lognormal": lognormal,
        "generalized_pareto": pareto_tail,
        "gamma": {"law": "gamma", "mean": mean, "cv": round(r.uniform(0.3, 3), 1)},
        "pareto": {"law": "pareto", "shape": index, "scale": short(mean * (index - 1))},
        "weibull": {"law": "weibull", "shape": shape, "scale": short(mean / gamma(1 + 1 / shape))},
        "spliced": {
            "law": "spliced",
            "threshold": short(4 * mean, 1),
            "tail_weight": r.choice([0.01, 0.05]),
            "body": lognormal,
            "tail": pareto_tail | {"scale": short(3 * mean)},
        },
        "empirical": {
            "law": "empirical",
            "values": [round(mean * r.lognormvariate(-0.7, 1.2)) for _ in range(r.choice([30, 200, 1000]))],
        },
        "phase_type": r.choice(
            [
                {"law": "exponential", "mean": mean},
                {"law": "erlang", "shape": 3, "rate": short(3 / mean)},
                {"law": "hyperexponential", "weights": [0.95, 0.05], "rates": [short(2 / mean), short(0.1 / mean)]},
            ]
        ),
    }[family]


def treaty(r, mean):
    top = short(mean * r.choice([2, 5, 10, 30]), 1)
    return r.choice(
        [None] * 4
        + [
            {"share": r.choice([0.5, 0.7])},
            {"limit": top},
            {"limit": top, "share": 0.8},
            {"layers": [{"attachment": top, "width": 4 * top}]},
            {"deductible": short(mean / 5, 1)},
            {"deductible": short(mean / 10, 1), "limit": top},
        ]
    )


def book(r):
    """A base model, its net profit and variance a year, its mean claim, and the number a year of claims above GRID."""
    count, mean = 10 ** r.uniform(0.7, 6), short(10 ** r.uniform(3, 6), 2)
    family = r.choice(
        ["lognormal"] * 2
        + ["phase_type"] * 2
        + ["gamma", "pareto", "generalized_pareto", "spliced", "weibull", "empirical"]
    )
    n, terms = r.choice([1, 1, 1, 2, 2, 3]), treaty(r, mean)
    rates = [short(count * k, 2) for k in (1, r.uniform(1.5, 4), r.uniform(4, 10))[:n]]
    laws = [claim_law(r, family, mean * k) for k in (1, r.choice([1, 2]), 3)[:n]]
    sizes = [{"law": "retained", "base": law, **terms} if terms else law for law in laws]
    switching = [[0, *[r.choice([0.5, 1, 3]), 0.2][: n - 1]]] + [
        [r.choice([6, 12, 52])] + [0] * (n - 1) for _ in range(n - 1)
    ]
    q = np.array(switching, float) - np.diag(np.sum(switching, axis=1))
    weights = np.linalg.inv(q - 1).sum(axis=0) * -1
    above = np.array([rate * rl.load_law(size).survival(GRID) for rate, size in zip(rates, sizes, strict=True)])
    outgo = np.trapezoid(above, GRID)
    net, swing = weights @ outgo, outgo - weights @ outgo
    variance = weights @ np.trapezoid(2 * GRID * above, GRID) + 2 * (weights * swing) @ np.linalg.solve(
        weights - q, swing
    )
    model = {"kind": "cramer_lundberg", "rate": rates[0], "size": sizes[0]}
    if n > 1:
        model = {"kind": "markov_modulated", "rates": rates, "sizes": sizes, "switching": switching} | r.choice(
            [{}, {"initial": 0}]
        )
    margin, expenses = (
        r.choice([-0.05, -0.02, 0.01, 0.02, 0.05, 0.05, 0.1, 0.1, 0.15, 0.2, 0.3, 0.4]),
        r.choice([0, 0.15, 0.25]),
    )
    model |= (
        {"premium": short(net * (1 + margin) / (1 - expenses), 4), "expense_ratio": expenses}
        if expenses
        else {"loading": margin}
    )
    return model, margin * net, variance, net / (weights @ rates), weights @ above


def rough_capital(profit, variance, above, probability, t):
    """Brownian motion, or one large claim, whichever needs more."""
    t = min(t, 10)
    spread, mirrored = (variance * t) ** 0.5, np.exp(np.minimum(-2 * profit * GRID / variance, 600))
    diffusion = ndtr(-(GRID + profit * t) / spread) + mirrored * ndtr((profit * t - GRID) / spread)
    jump = above * np.minimum(t, GRID / profit if profit > 0 else t)
    return GRID[np.flatnonzero(np.maximum(diffusion, jump) > probability).max(initial=0)]


def question(r):
    model, profit, variance, claim, above = book(r)
    rule = r.choice(RULES if profit > 0 else RULES[:8])
    name, confidence = r.choice(ASKED[rule]), r.choice([0.9, 0.95, 0.99, 0.995, 0.995, 0.999])
    endless = profit > 0 and rule != "dividend_barrier" and "risk" not in name
    t = r.choice([0.25, 1, 1, 1, 3, 5, 10] + [np.inf] * 3 * int(endless))
    u, delta = short(rough_capital(profit, variance, above, 1 - confidence, t), 2), r.choice([0.03, 0.05, 0.1])
    level, interest = short(u * r.choice([1, 1.5, 2, 3])), r.choice([0.01, 0.03, 0.05])
    if name == "required_capital" and rule == "dividend_barrier":
        level = short(4 * level + 2 * (variance * t) ** 0.5)  # high enough that some capital will usually do
    if rule in ("dividend_layers", "dividend_barrier") and r.random() < 0.25 and name != "ruin_time_moment":
        model = {"kind": "credit_interest", "base": model, "rate": interest}
    fields = {
        "credit_interest": {"rate": interest},
        "dividend_barrier": {"level": level},
        "bailout": {},
        "dividend_layers": r.choice(
            [
                {"levels": [level], "rates": [short(profit / 2)]},
                {"levels": [level, 2 * level], "rates": [short(0.3 * profit), short(0.8 * profit)]},
            ]
        ),
        "grace_period": {"period": r.choice([0.02, 0.083, 0.25])},
    }
    model = model if rule == "plain" else {"kind": rule, "base": model, **fields[rule]}
    if rule == "grace_period":
        u = short(u / 2)
    arguments = {
        "ruin_probability": {"u": u, "t": t},
        "deficit_moment": {"u": u, "t": t},
        "ruin_time_moment": {"u": u},
        "deficit_survival": {"u": u, "t": t, "y": short(claim, 1)},
        "deficit_quantile": {"u": u, "t": t, "probability": 0.9},
        "expected_dividends": {"u": u, "delta": delta + interest},
        "expected_bailouts": {"u": u, "delta": delta},
    }
    return model, name, arguments.get(name, {"confidence": confidence, "t": t})


def questions(seed, count):
    """Yields (model, quantity, arguments). Question k is the same whatever the count."""
    return (question(random.Random(f"{seed}/{k}")) for k in range(count))


class Late(BaseException):
    pass


def ask(model, name, arguments, limit=LIMIT):
    """The outcome, the result or the reason, and the CPU seconds. A compiled loop is stopped only when it returns."""

    def stop(*_):
        raise Late

    signal.signal(signal.SIGPROF, stop)
    start = time.process_time()
    try:
        signal.setitimer(signal.ITIMER_PROF, limit, 1)  # repeated, since a callback from C may swallow it
        outcome = "answered", rl.evaluate(model, name, **arguments)
    except rl.RuinlabError as error:
        outcome = "refused", f"{type(error).__name__}: {error}"
    except Late:
        outcome = "timed out", f"after {limit} s"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return *outcome, time.process_time() - start


def main(seed=2026, count=1000):
    """Fails on any refusal or time-out, or if more than 2% are near misses."""
    warnings.simplefilter("ignore")
    tally = collections.defaultdict(collections.Counter)
    columns = ("answered", "near miss", "refused", "over 1 s", "timed out")
    for k, (model, name, arguments) in enumerate(questions(seed, count)):
        outcome, result, seconds = ask(model, name, arguments)
        marks = [outcome] + ["over 1 s"] * (seconds > 1) + ["near miss"] * ("near_miss" in getattr(result, "attrs", ()))
        for kind in ("model " + (model["kind"] if "rates" not in model or "base" in model else "plain"), "total"):
            tally[kind.replace("cramer_lundberg", "plain")].update(marks)
        if outcome != "answered":
            print(f"question {k}, {model['kind']}, {name}: {outcome} {result}", flush=True)
    print(" " * 30, *(f"{column:>10}" for column in columns))
    for kind in sorted(tally):
        print(f"{kind:30}", *(f"{tally[kind][column]:10}" for column in columns))
    return int(tally["total"]["answered"] < count or tally["total"]["near miss"] > 0.02 * count)


def second_opinion(model, name, arguments, found):
    """By `galerkin`, or else by the same solver with a tolerance 30 times tighter. None if neither answers."""
    solver = found.attrs.get("fallback", found.solver)
    tighter = {"solver": solver, "tolerance": (1e-5 if np.isfinite(arguments.get("t", np.inf)) else 1e-7) / 30}
    for options in ({"solver": "galerkin"}, tighter)[solver == "galerkin" :]:
        outcome, other, _ = ask(model, name, arguments | options, limit=3)
        if outcome == "answered":
            return other
    return None


def check(seed=2026, count=1000):
    """Fails if two answers are further apart than twice their error estimates, or a tenth cannot be checked."""
    warnings.simplefilter("ignore")
    ratios = []
    for k, (model, name, arguments) in enumerate(questions(seed, count)):
        outcome, found, _ = ask(model, name, arguments)
        if outcome == "answered" and (other := second_opinion(model, name, arguments, found)) is not None:
            allowed = sum(each.attrs.get("error_estimate", 0) for each in (found, other)) + 1e-10 * abs(float(found))
            ratios.append(0.0 if found == other else abs(float(found - other)) / allowed)
            if not ratios[-1] <= 1:
                print(f"question {k}, {name}: {float(found)!r} against {float(other)!r}, {ratios[-1]:.1f} times")
    beyond = sum(each > 1 for each in ratios)
    print(f"{len(ratios)} checked, {beyond} beyond their error estimates, at most {np.max(ratios):.2f} times")
    return int(len(ratios) < 0.9 * count or not np.max(ratios) <= 2)


if __name__ == "__main__":
    with threadpool_limits(1):
        numbers = (int(each) for each in sys.argv[1:] if each != "--check")
        sys.exit((check if "--check" in sys.argv else main)(*numbers))
