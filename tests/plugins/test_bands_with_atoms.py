"""Tables of claims under rules by level, where the solution has a kink at every amount."""

import numpy as np
import pytest

import ruinlab as rl
from helpers import agrees_with_simulation, barrier, ordinary

RATE, INTEREST, DELTA, LIMIT = 870, 0.05, 0.08, 60_000


def by_steps(amounts, premium, level, step):
    """h(b) / h'(b), where (c + i x) h' = (rate + delta) h - rate E h(x - Y), by the trapezoidal rule.

    The amounts are multiples of the `step`, so h is smooth within each.
    """
    count, lags = round(level / step), np.round(amounts / step).astype(int)
    h, speeds = np.zeros(count + 1 + lags.max()), premium + INTEREST * step * np.arange(count + 1)
    h[0], slope = 1, (RATE + DELTA) / premium
    for k in range(1, count + 1):
        growth, jump = (RATE + DELTA) / speeds[k], RATE * np.mean(lags == k) / speeds[k]
        loss = RATE * h[k - lags].mean() / speeds[k] - jump
        h[k] = (h[k - 1] + step / 2 * (slope - loss)) / (1 - step / 2 * growth)
        slope = growth * h[k] - loss - jump
    return h[count] / (slope + jump)


@pytest.mark.parametrize(("seed", "level"), list(enumerate([120_000, 120_000, 90_000, 90_000, 150_000, 75_000])))
def test_dividends_at_a_barrier_a_few_claims_high(seed, level):
    values = 100 * np.ceil(np.random.default_rng(seed).lognormal(4.2, 1.2, 200))
    amounts = np.minimum(values, LIMIT)
    premium = 1.4 * RATE * amounts.mean()
    size = {"law": "retained", "base": {"law": "empirical", "values": values.tolist()}, "limit": LIMIT}
    book = {"kind": "cramer_lundberg", "rate": RATE, "premium": premium, "size": size}
    model = barrier({"kind": "credit_interest", "base": book, "rate": INTEREST}, level)
    found = rl.evaluate(model, "expected_dividends", u=level, delta=DELTA)
    rough, middle, fine = (by_steps(amounts, premium, level, step) for step in (100, 50, 25))
    assert abs(found - (64 * fine - 20 * middle + rough) / 45) <= found.error_estimate <= 1e-7 * found


@pytest.mark.parametrize(
    ("key", "expected", "error"),
    [("9011/42", 73105.2867, 0.008), ("9012/693", 156837.4851, 0.001), ("9003/663", 2376506.42, 0.05)],
)
def test_two_degrees_that_agree_by_luck_do_not_end_the_refinement(key, expected, error):
    """The references are from a tolerance 30 to 50 times tighter. Degree 8 alone hides an error ten times its own."""
    model, name, arguments = ordinary(key)
    found = rl.evaluate(model, name, **arguments)
    assert abs(found - expected) <= found.error_estimate + error


@pytest.mark.parametrize(
    ("key", "quantity", "arguments"),
    [
        ("9003/599", "ruin_probability", {"u": 379_162, "t": 0.25}),
        ("9013/90", "deficit_survival", {"u": 580_000, "t": 1, "y": 40_000}),
    ],
)
def test_the_ripple_of_a_limit_is_met_by_a_longer_series(key, quantity, arguments):
    model = ordinary(key)[0]
    agrees_with_simulation(model, quantity, paths=200_000, **arguments)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:some values miss")
def test_a_stall_under_a_grace_period_splits_the_panels_of_a_stay():
    model, name, arguments = ordinary("9304/930")
    agrees_with_simulation(model, name, **arguments)


def test_a_grace_period_without_a_claim_is_as_rough_as_an_atom():
    model, name, arguments = ordinary("9307/440")
    found, exact = (rl.evaluate(model, name, solver=each, **arguments) for each in ("galerkin", "strata"))
    assert abs(found - exact) <= found.error_estimate + exact.error_estimate
