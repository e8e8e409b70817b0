"""Horizons of very many claims near zero drift, where the discount is faint beside every other rate."""

import math

import mpmath
import numpy as np
import pytest

import ruinlab as rl
from helpers import axis, classical, classical_transform, value

BARELY_DRIFTING = [(1 + 6.38e-6, 3.99e5, 2.04e11), (1 + 1.07e-6, 1.5e5, 3.45e12), (1 - 1.42e-5, 1.42e5, 4.27e10)]


def exact(premium, u, t, density=False):
    def transform(delta):
        return classical_transform(premium, u, delta) / (1 if density else delta)

    with mpmath.workdps(40):
        return float(mpmath.invertlaplace(transform, t, method="dehoog", degree=20))


@pytest.mark.parametrize(("premium", "u", "t"), BARELY_DRIFTING)
def test_doubling_goes_on_until_a_faint_discount_has_told(premium, u, t):
    assert value(classical(premium=premium), u=u, t=t, solver="doubling") == pytest.approx(
        exact(premium, u, t), abs=1e-8
    )


def test_so_does_the_compiled_doubling():
    premium, u, t = BARELY_DRIFTING[0]
    premiums = premium + 1e-9 * np.arange(64)
    found = value(classical(premium=axis("premium", premiums)), u=u, t=t, solver="doubling")
    assert found[[0, -1]] == pytest.approx([exact(each, u, t) for each in premiums[[0, -1]]], abs=1e-8)


@pytest.mark.parametrize("solver", ["doubling", "lundberg"])
@pytest.mark.parametrize("quantity", ["ruin_probability", "ruin_time_density", "deficit_survival"])
def test_the_estimate_covers_the_rounding(solver, quantity):
    random = np.random.default_rng(5)
    extra, share = ({"y": 1}, math.exp(-1)) if quantity == "deficit_survival" else ({}, 1)
    for _ in range(6):
        t = 10 ** random.uniform(*((8, 10) if solver == "doubling" else (4.5, 5.5)))
        premium, u = 1 + random.uniform(-2, 2) / math.sqrt(t), random.uniform(0.1, 1) * math.sqrt(t)
        found = rl.evaluate(classical(premium=premium), quantity, u=u, t=t, solver=solver, **extra)
        assert abs(found - share * exact(premium, u, t, quantity == "ruin_time_density")) <= found.error_estimate


def test_a_blurred_discount_is_refused_by_name():
    with pytest.raises(rl.AccuracyError, match="rounding blurs the discount"):
        value(classical(premium=1), "ruin_time_density", u=1e7, t=1e14, solver="doubling")


def test_a_profitable_book_of_a_million_claims_keeps_its_estimate():
    found = rl.evaluate(classical(premium=1.1e6, rate=1e6), "ruin_probability", u=30, t=1)
    assert abs(found - math.exp(-30 / 11) / 1.1) <= found.error_estimate < 1e-10


def test_the_estimate_covers_an_alias_that_is_the_whole_error():
    model = classical(premium=81551.4520829988, rate=109008.9369294669, size={"law": "erlang", "shape": 5, "rate": 5})
    found = rl.evaluate(model, "ruin_probability", u=18900.423591325023, t=0.4714, solver="doubling")
    # Ruin by t is 24 standard deviations away, and certain by 3t.
    assert 0 <= found <= found.error_estimate < 2e-10
