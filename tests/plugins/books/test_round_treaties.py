"""Treaties on a few round amounts, whose net loss has steps, against a sum over the counts of each amount."""

import numpy as np
import pytest
from scipy import stats

import ruinlab as rl
from helpers import classical

AMOUNTS, WEIGHTS = np.array([25_000, 125_000, 250_000]), np.array([40, 2, 1])
LAYER = {"attachment": 75_000, "width": 125_000, "premium": 25_000}


def book_and_years(rate, reinstatements, share, stop):
    """The model, and each year that can be: its chance, its loss and what the stop-loss pays."""
    rates, premium = rate * WEIGHTS / WEIGHTS.sum(), 40_000 * rate
    counts = np.meshgrid(*(np.arange(stats.poisson.isf(1e-14, each) + 2) for each in rates), indexing="ij")
    counts = np.reshape(counts, (3, -1)).T
    widths = np.minimum(counts @ np.clip(AMOUNTS - 75_000, 0, 125_000) / 125_000, len(reinstatements) + 1)
    kept = counts @ AMOUNTS - share * widths * 125_000
    paid = 25_000 * (1 + sum(each * np.clip(widths - k, 0, 1) for k, each in enumerate(reinstatements)))
    stopped = 0.9 * np.clip(kept - premium, 0, 250_000) * stop
    model = {
        "kind": "annual_treaty",
        "base": classical(rate=rate, premium=premium, size={"law": "empirical", "values": AMOUNTS.repeat(WEIGHTS)}),
        "layers": [LAYER | {"reinstatements": reinstatements, "share": share}],
        "stop_loss": {"attachment": premium, "width": 250_000, "share": 0.9, "premium": 0} if stop else None,
    }
    return model, stats.poisson.pmf(counts, rates).prod(axis=1), np.round(kept + paid - stopped - premium, 6), stopped


def check(expected, model, quantity, **arguments):
    found = rl.evaluate(model, quantity, **arguments)
    value, error = np.ravel(found)[-1], np.ravel(found.error_estimate)[-1]
    assert abs(value - expected) <= error + 1e-10 * abs(expected)
    assert error <= 1e-5 * abs(expected)


@pytest.mark.parametrize(
    "terms", [(2, [1.0, 0.5], 1.0, False), (30, [1.0], 0.8, False), (5, [0.0], 0.8, True), (100, [], 1.0, True)]
)
def test_risk_measures_prices_and_plans(terms):
    model, chances, losses, stopped = book_and_years(*terms)
    losses, which = np.unique(losses, return_inverse=True)
    masses = np.bincount(which, chances)
    u = losses[np.argmax(masses.cumsum() >= 0.995)]
    check(u, model, "value_at_risk", probability=0.005)
    check(u + masses @ np.maximum(losses - u, 0) / 0.005, model, "tail_value_at_risk", probability=0.005)
    check(masses @ (losses > u), model, "loss_survival", x=u)
    ruined = (losses[:, None] > u) | (losses[:, None] + losses > u)
    check(masses @ ruined @ masses, {"kind": "plan", "base": model}, "ruin_probability", u=u, t=2)
    if model["stop_loss"]:
        check(chances @ stopped, model, "expected_recoveries")
