import math
from functools import partial

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import ruinlab as rl
from helpers import EXPONENTIAL, classical, classical_transform, value


def brownian(drift, volatility):
    return {"kind": "mmbm", "premium": drift, "volatility": volatility}


def test_erlang_waits():
    model = {
        "kind": "sparre_andersen",
        "premium": 1.2,
        "waits": {"law": "erlang", "shape": 2, "rate": 2},
        "size": EXPONENTIAL,
    }
    assert value(model, u=[0, 10]) == pytest.approx([0.78223, 0.088627], rel=6e-6)


def test_erlang_mixture():
    parts = [{"law": "erlang", "shape": 1, "rate": 2}, {"law": "erlang", "shape": 2, "rate": 4}]
    assert value(classical(size={"law": "mixture", "weights": [0.5, 0.5], "components": parts}), u=0) == pytest.approx(
        0.5 / 1.2, rel=1e-14
    )


@settings(max_examples=40, deadline=None, derandomize=True)
@given(loading=st.floats(1e-3, 5), money=st.integers(-8, 8), time=st.integers(-8, 8), u=st.floats(0, 200))
def test_exponential_claims_in_any_units(loading, money, time, u):
    model = classical(loading=loading, rate=10.0**time, size={"law": "exponential", "mean": 10.0**money})
    assert value(model, u=u * 10.0**money) == pytest.approx(
        math.exp(-loading / (1 + loading) * u) / (1 + loading), rel=1e-11
    )


@pytest.mark.parametrize("premium", [-1, 0, 0.7, 1])
def test_a_model_without_profit_is_ruined(premium):
    assert value(classical(premium=premium), u=[0, 3, 1e12]).tolist() == [1, 1, 1]
    assert value(classical(premium=premium), "required_capital", probability=0.5) == np.inf
    with pytest.raises(rl.UndefinedError, match="no profit"):
        value(classical(premium=premium), "adjustment_coefficient")


@pytest.mark.parametrize("model", [classical(rate=0), brownian(1, 0), brownian(0, 0)])
def test_a_model_that_never_falls_is_safe(model):
    assert value(model, u=[0, 1], t=[0, 5, np.inf]).max() == 0
    assert value(model, "required_capital", probability=0.01) == 0
    with pytest.raises(rl.UndefinedError, match="impossible"):
        value(model, "adjustment_coefficient")
    with pytest.raises(rl.UndefinedError, match="probability 0"):
        value(model, "deficit_moment", u=1, given_ruin=True)


@pytest.mark.parametrize("drift", [-0.5, 0, 0.5])
def test_brownian_motion(drift):
    u, t, sigma = np.array([[0.0], [0.5], [3]]), np.array([0.1, 2, 50]), 1.5
    low, high = (stats.norm.cdf((-u + sign * drift * t) / (sigma * np.sqrt(t))) for sign in (-1, 1))
    np.testing.assert_allclose(
        value(brownian(drift, sigma), u=u[:, 0], t=t), low + np.exp(-2 * drift * u / sigma**2) * high, atol=1e-9
    )
    density = u / (sigma * np.sqrt(2 * np.pi * t**3)) * np.exp(-((u + drift * t) ** 2) / (2 * sigma**2 * t))
    np.testing.assert_allclose(value(brownian(drift, sigma), "ruin_time_density", u=u[:, 0], t=t), density, atol=1e-8)
    moments = value(brownian(drift, sigma), "ruin_time_moment", u=3, order=[0, 1, 2], given_ruin=True)
    assert moments == pytest.approx([1, 6, 36 + 3 * sigma**2 / 0.125] if drift else [1, np.inf, np.inf], rel=1e-11)


def test_finite_horizon_against_the_bessel_density():
    c, t = 1.2, 7.0

    def density(s):
        return special.ive(1, 2 * s * math.sqrt(c)) * math.exp(-((1 - math.sqrt(c)) ** 2) * s) / (s * math.sqrt(c))

    result = rl.evaluate(classical(premium=c), "ruin_probability", u=0, t=t)
    assert abs(result - integrate.quad(density, 0, t, epsabs=1e-13)[0]) <= result.attrs["error_estimate"] < 1e-9


@pytest.mark.parametrize(("premium", "u"), [(1.2, 3), (1.001, 50), (0.6, 3), (3, 400)])
def test_high_moments_of_the_ruin_time(premium, u):
    transform = partial(classical_transform, premium, u)
    with mpmath.workdps(80):
        expected = [float((-1) ** k * mpmath.diff(transform, 0, k)) for k in (1, 2, 5, 10)]
    assert value(classical(premium=premium), "ruin_time_moment", u=u, order=[1, 2, 5, 10]) == pytest.approx(
        expected, rel=1e-9, abs=0
    )


def test_a_negative_premium_gives_the_ruin_time_an_atom():
    model = classical(premium=-0.5)
    before, at, after = value(model, u=1, t=[1.8, 2, 2.2])
    assert (at, after) == pytest.approx((1, 1), abs=1e-8)
    claims = np.arange(1, 60)
    assert before == pytest.approx(stats.poisson.pmf(claims, 1.8) @ stats.gamma.sf(0.1, claims), abs=1e-8)
    assert value(model, u=[0, 1], t=0).tolist() == [1, 0]
    assert value(brownian(-2, 0), u=4, t=[1.9, 2, 2.1]) == pytest.approx([0, 1, 1], abs=1e-9)


def test_a_kink_too_close_to_t_is_a_near_miss_and_not_smoothed_over():
    model = classical(premium=-0.5)
    with pytest.warns(rl.RuinlabWarning, match="miss the usual accuracy"):
        found = rl.evaluate(model, "ruin_probability", u=1, t=2.00001)
    # The premium alone brings ruin by t = 2.
    assert 1 - float(found) <= found.attrs["error_estimate"]
    with pytest.raises(rl.AccuracyError, match="1e-06 cannot be met"):
        value(model, u=1, t=2.00001, tolerance=1e-6, solver="transform")


def test_regimes_that_never_meet():
    model = {
        "kind": "markov_modulated",
        "premium": [1.5, 0.5],
        "rates": [1, 1],
        "sizes": [EXPONENTIAL] * 2,
        "initial": [0.8, 0.2],
    }
    assert value(model, u=3) == pytest.approx(0.2 + 0.8 * math.exp(-1) / 1.5, rel=1e-13)
    assert value(model, "required_capital", probability=[0.1, 0.3]) == pytest.approx(
        [np.inf, 3 * math.log(8 / 1.5)], rel=1e-10
    )
    assert value(model | {"initial": 0}, "adjustment_coefficient") == pytest.approx(1 / 3, rel=1e-13)


def test_a_phase_without_weight_does_not_set_the_adjustment_coefficient():
    size = {"law": "hyperexponential", "weights": [0, 1], "rates": [0.01, 1]}
    assert value(classical(size=size), "adjustment_coefficient") == pytest.approx(1 / 6, rel=1e-13)


def test_required_capital_inverts_the_ruin_probability():
    assert value(classical(), "required_capital", probability=[0.9, 1e-30]) == pytest.approx(
        [0, 6 * math.log(1e30 / 1.2)], rel=1e-11
    )
    capital = value(classical(premium=0.9, volatility=1), "required_capital", probability=0.005, t=10)
    assert value(classical(premium=0.9, volatility=1), u=capital, t=10) == pytest.approx(0.005, rel=1e-6)


def test_the_far_tail_given_ruin_keeps_its_digits():
    assert value(classical(), "deficit_survival", u=2000, y=2, given_ruin=True) == pytest.approx(
        math.exp(-2), rel=1e-11
    )
    mean = value(classical(), "ruin_time_moment", u=500, given_ruin=True)
    result = rl.evaluate(classical(), "ruin_probability", u=500, t=mean, given_ruin=True)
    assert 0.5 < result < 0.55
    assert result.attrs["error_estimate"] < 1e-7


def test_a_large_model_against_its_small_equivalent():
    rng = np.random.default_rng(0)
    rates = rng.random((60, 60)) * (1 - np.eye(60))
    disguised = {
        "law": "phase_type",
        "initial": rng.dirichlet(np.ones(60)),
        "generator": rates - np.diag(rates.sum(axis=1) + 1),
    }
    model = {"kind": "sparre_andersen", "premium": 1.2, "waits": disguised, "size": disguised}
    np.testing.assert_allclose(
        value(model, u=np.arange(20.0), t=[np.inf, 5]),
        value(classical(), u=np.arange(20.0), t=[np.inf, 5]),
        rtol=1e-9,
        atol=1e-10,
    )


def test_reinsurance_is_paid_out_of_the_gross_premium():
    size = {"law": "retained", "base": EXPONENTIAL, "share": 0.5}
    assert value(classical(loading=0.2, reinsurer_loading=0.3, size=size), u=0) == pytest.approx(
        0.5 / (1.2 - 1.3 * 0.5), rel=1e-13
    )
    assert value(classical(loading=0.2, size=size), u=0) == pytest.approx(1 / 1.2, rel=1e-13)
