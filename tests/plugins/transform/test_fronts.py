"""Large books whose horizon ends just when a storm's steady loss reaches u."""

import numpy as np
import pytest

import ruinlab as rl
from helpers import barrier

MEANS = (7000, 14_000)
STORMS = {
    "kind": "markov_modulated",
    "rates": [200_000, 600_000],
    "sizes": [{"law": "exponential", "mean": each} for each in MEANS],
    "switching": [[0, 1], [6, 0]],
    "premium": 2.8e9,
}
# What a storm loses in a quarter.
FRONT = (600_000 * MEANS[1] - 2.8e9) / 4


def agree(found, exact):
    assert np.all(np.abs(found - exact) <= found.error_estimate.values + exact.error_estimate.values)
    assert np.all(found.error_estimate <= 1e-5 * found)


@pytest.mark.parametrize("solver", ["transform", "galerkin"])
def test_ruin_at_the_front(solver):
    found, exact = (
        rl.evaluate(STORMS, "ruin_probability", u=FRONT, t=0.25, solver=each) for each in (solver, "doubling")
    )
    agree(found, exact)


def test_a_capital_at_the_front_under_a_distant_barrier():
    model = barrier(STORMS, 4 * FRONT)
    found, exact = (
        rl.evaluate(model, "required_capital", probability=0.005, t=0.25, solver=each)
        for each in ("transform", "doubling")
    )
    agree(found, exact)
    assert abs(found / FRONT - 1) < 0.01


@pytest.mark.parametrize("volatility", [0, 3])
def test_a_barrier_is_left_out_only_where_it_does_not_matter(volatility):
    book = {"kind": "cramer_lundberg", "rate": 20, "loading": 0.2, "volatility": volatility}
    model = barrier(book | {"size": {"law": "erlang", "shape": 2, "rate": 2}}, 120)
    arguments = {"u": [1, 10, 30], "t": [0.1, 1, 4, 10, 30, 300]}
    found, exact = (
        rl.evaluate(model, "ruin_probability", solver=each, **arguments) for each in ("transform", "doubling")
    )
    assert np.all(np.abs(found - exact) <= found.error_estimate.values + exact.error_estimate.values)


def test_a_capital_at_the_front_needs_few_digits_of_its_probability():
    found, exact = (
        rl.evaluate(STORMS, "required_capital", probability=0.005, t=0.25, solver=each)
        for each in ("galerkin", "doubling")
    )
    agree(found, exact)
