import math

import numpy as np
import pytest

import ruinlab as rl
from helpers import axis, barrier, classical, random_model, value


@pytest.mark.parametrize("solver", ["doubling", "breuer", "lundberg"])
def test_brownian_exit_formulas_of_ren_and_li(solver):
    c, sigma, delta, b, u = 0.4, 1.3, 0.07, 5.0, np.array([0, 1, 4.9])
    model = {"kind": "mmbm", "premium": c, "volatility": sigma}
    up, down = ((-c + sign * math.sqrt(c**2 + 2 * sigma**2 * delta)) / sigma**2 for sign in (1, -1))
    span, common = math.exp(up * b) - math.exp(down * b), {"u": u, "delta": delta, "solver": solver}
    np.testing.assert_allclose(
        value(model, "ruin_before_reach", b=b, **common),
        (np.exp(up * b + down * u) - np.exp(up * u + down * b)) / span,
        rtol=1e-11,
    )
    np.testing.assert_allclose(
        value(model, "reach_before_ruin", b=b, **common),
        (np.exp(up * u) - np.exp(down * u)) / span,
        rtol=1e-11,
        atol=1e-15,
    )
    slope = up * math.exp(up * b) - down * math.exp(down * b)
    np.testing.assert_allclose(
        value(barrier(model, b), "expected_dividends", **common),
        (np.exp(up * u) - np.exp(down * u)) / slope,
        rtol=1e-11,
        atol=1e-14,
    )
    assert value(barrier(model, b), "optimal_barrier", u=1, delta=delta, solver=solver) == pytest.approx(
        2 * math.log(-down / up) / (up - down), rel=1e-6
    )


def test_driftless_brownian_motion():
    model = {"kind": "mmbm", "premium": 0, "volatility": 2}
    assert value(model, "reach_before_ruin", u=3, b=1e3) == pytest.approx(3e-3, rel=1e-12, abs=0)
    assert value(barrier(model, 10), "expected_dividends", u=3) == pytest.approx(3, rel=1e-12)
    assert value(barrier(model, 10), "ruin_time_moment", u=3) == pytest.approx(3 * 17 / 4, rel=1e-11)
    assert value(barrier(model, 10), "total_dividends_cdf", u=3, x=4) == pytest.approx(
        1 - 0.3 * math.exp(-0.4), rel=1e-12
    )


@pytest.mark.parametrize("volatility", [0, 0.8])
def test_the_dividends_penalty_identity(volatility):
    base, b, step = classical(volatility=volatility, size={"law": "erlang", "shape": 2, "rate": 2}), 4.0, 1e-2
    common = {"u": [0.5, 2, 4], "delta": 0.04}
    near = value(base, "deficit_moment", u=b + step * np.array([-2, -1, 1, 2]), delta=0.04)
    slope = near @ [1, -8, 8, -1] / (12 * step)
    expected = value(base, "deficit_moment", **common) - slope * value(barrier(base, b), "expected_dividends", **common)
    np.testing.assert_allclose(value(barrier(base, b), "gerber_shiu", penalty="deficit", **common), expected, rtol=1e-8)


@pytest.mark.parametrize("level", [5, 300, 4000])
def test_undiscounted_values_under_a_distant_barrier(level):
    c, u, rate = 1.2, 2.0, 1 / 6
    dividends = (1 - math.exp(-rate * u) / c) * c * math.exp(rate * level) / rate
    assert value(barrier(classical(), level), "expected_dividends", u=u) == pytest.approx(dividends, rel=1e-10)
    if level < 1000:
        assert value(barrier(classical(), level), "ruin_time_moment", u=u) == pytest.approx(
            (dividends - u - 1) / (c - 1), rel=1e-10
        )


@pytest.mark.parametrize("quantity", ["expected_dividends", "ruin_time_moment"])
def test_a_value_beyond_double_precision_is_reported(quantity):
    with pytest.raises(rl.RangeError, match="beyond double precision"):
        value(barrier(classical(), 10_000), quantity, u=2)


def test_ruin_is_certain_under_any_barrier():
    model = barrier(classical(), axis("level", [0, 3, 1e4, 1e9]))
    np.testing.assert_allclose(value(model, u=[0, 5e3]), 1, rtol=1e-12)
    np.testing.assert_allclose(value(model, "deficit_survival", u=2, y=1), math.exp(-1), rtol=1e-12)
    assert value(barrier(classical(), 1e4), u=2, t=10) == pytest.approx(value(classical(), u=2, t=10), abs=1e-9)


def test_a_barrier_at_zero():
    assert value(barrier(classical(), 0), "expected_dividends", u=3, delta=0.1) == pytest.approx(
        3 + 1.2 / 1.1, rel=1e-13
    )
    diffusive = barrier(classical(volatility=1), 0)
    assert value(diffusive, "dividend_moment", u=3, order=2, delta=0.1) == pytest.approx(9, rel=1e-13)
    assert value(diffusive, "total_dividends_cdf", u=3, x=[2.9, 3.1]) == pytest.approx([0, 1], abs=1e-13)


@pytest.mark.parametrize("u", [0, 1, 1.5, 2, 5, 12, 30])
@pytest.mark.filterwarnings("ignore:a strategy with several bands")
def test_the_optimal_barrier_is_the_global_one(u):
    base = classical(premium=21.4, rate=10, size={"law": "erlang", "shape": 2, "rate": 1})
    levels = np.linspace(0, 30, 6001)
    scan = value(barrier(base, axis("level", levels)), "expected_dividends", u=u, delta=0.1)
    best = value(barrier(base, 1), "optimal_barrier", u=u, delta=0.1)
    assert best == pytest.approx(levels[scan.argmax()], abs=0.005)
    assert value(barrier(base, best), "expected_dividends", u=u, delta=0.1) >= scan.max() * (1 - 1e-13)


def test_the_optimal_barrier_over_a_grid_with_zeros():
    c, delta = np.array([0.8, 1.02, 1.2, 3.0]), 0.03
    gap = np.sqrt((c - 1 - delta) ** 2 + 4 * c * delta)
    up, down = (1 + delta - c + gap) / (2 * c), (1 + delta - c - gap) / (2 * c)
    expected = np.maximum(np.log(down**2 * (1 + down) / (up**2 * (1 + up))) / (up - down), 0)
    np.testing.assert_allclose(
        value(barrier(classical(premium=axis("c", c)), 7), "optimal_barrier", u=0.3, delta=delta), expected, rtol=1e-6
    )


@pytest.mark.parametrize("seed", range(5))
def test_leaving_a_band_is_certain(seed):
    model, common = random_model(seed), {"u": [0, 1, 3, 4], "b": 3, "by_regime": True}
    np.testing.assert_allclose(
        value(model, "reach_before_ruin", **common) + value(model, "ruin_before_reach", **common), 1, rtol=1e-12
    )


def test_the_matrices_of_ren_and_li_satisfy_their_identities():
    model, split = random_model(3, "dd", injections=False), {"by_regime": True, "by_end_regime": True, "delta": 0.05}
    psi_u, psi_b = value(model, "recovery_transform", u=[1, 3], **split)
    up_u, up_0 = value(model, "passage_transform", u=[1, 0], b=3, **split)
    expected = (up_u - psi_u @ up_0) @ np.linalg.inv(np.eye(2) - psi_b @ up_0)
    np.testing.assert_allclose(value(model, "reach_before_ruin", u=1, b=3, **split), expected, rtol=1e-11)
    split["delta"] = 0
    at_u, at_z, at_sum = value(model, "recovery_transform", u=[1, 2, 3], **split)
    crept = value(model, "ruin_time_transform", u=1, cause="creeping", **split)
    grown = np.linalg.inv(value(model, "passage_transform", u=0, b=2, **split))
    severity = (crept @ at_z - at_sum + (at_u - crept) @ grown) @ np.linalg.inv(grown - at_z)
    np.testing.assert_allclose(
        value(model, "max_severity_cdf", u=1, z=2, by_regime=True, by_end_regime=True), severity, rtol=1e-10
    )


def test_dividends_need_a_barrier():
    with pytest.raises(rl.UnsupportedError, match="dividend_barrier"):
        value(classical(), "expected_dividends", u=1, delta=0.1)


@pytest.mark.parametrize("solver", ["doubling", "transform"])
@pytest.mark.parametrize("motions", ["r", "rd", "rf"])
def test_the_generating_function_of_dividends_sums_their_moments(solver, motions):
    model, u = barrier(random_model(4, motions), 1.5), [0.5, 3]
    moments = value(model, "dividend_moment", u=u, order=list(range(11)))
    s = 0.01 / moments[1, 1]
    for each in (s, -s):
        expected = moments @ (each ** np.arange(11) / np.cumprod([1, *range(1, 11)]))
        found = value(model, "total_dividends_mgf", u=u, s=each, solver=solver)
        assert found - 1 == pytest.approx(expected - 1, rel=1e-6)
    assert value(model, "total_dividends_mgf", u=0.5, s=-1e9, solver=solver) == pytest.approx(
        value(model, "total_dividends_cdf", u=0.5, x=0), rel=1e-6
    )
    with pytest.raises(rl.RangeError, match="lower s"):
        value(model, "total_dividends_mgf", u=1, s=300 * s, solver=solver)
