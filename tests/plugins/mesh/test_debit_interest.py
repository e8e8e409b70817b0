import math

import numpy as np
import pytest
from scipy import special

import ruinlab as rl
from helpers import EXPONENTIAL, PARETO, barrier, classical, debit, random_model, value

TWO_REGIMES = random_model(1, "rr", injections=False) | {"premium": 1.5}


def exact(c, rate, interest, u):
    """Poisson arrivals and exponential claims of mean 1: survival below 0 is an incomplete gamma function."""
    shape, depth = rate / interest, c / interest
    slope = math.exp((shape - 1) * math.log(depth) - depth - math.lgamma(shape)) / (1 - rate / c)
    total = special.gammainc(shape, depth) + slope
    if u >= 0:
        return slope * math.exp(-(1 - rate / c) * u) / total
    return (special.gammainc(shape, depth) - special.gammainc(shape, depth + u) + slope) / total


@pytest.mark.parametrize(
    ("c", "rate", "interest"), [(1.2, 1, 0.1), (1.2, 1, 1), (1.2, 1, 4), (215, 200, 0.05), (1.5, 1, 0.002)]
)
def test_the_incomplete_gamma_formula(c, rate, interest):
    u = [-0.999 * c / interest, -0.5 * c / interest, 0, 3, 150]
    expected = [exact(c, rate, interest, each) for each in u]
    np.testing.assert_allclose(value(debit(classical(premium=c, rate=rate), interest), u=u), expected, rtol=1e-7)


@pytest.mark.parametrize("interest", [0.02, 0.5, 3, 200])
def test_the_integral_equation_gives_the_same(interest):
    disguised = {"law": "weibull", "shape": 1, "scale": 1}
    u = [-0.6 / interest, 0, 4]
    np.testing.assert_allclose(
        value(debit(classical(size=disguised), interest), u=u), [exact(1.2, 1, interest, each) for each in u], rtol=1e-7
    )


def test_the_integral_equation_keeps_its_digits_far_above_zero():
    model, u = debit(classical(size={"law": "weibull", "shape": 1, "scale": 1}), 0.1), [0, 150, 600]
    np.testing.assert_allclose(value(model, u=u), [exact(1.2, 1, 0.1, each) for each in u], rtol=1e-7)


@pytest.mark.long
def test_a_search_passes_through_probes_that_miss_the_tolerance():
    # With credit dearer than claims are frequent, the slope is unbounded at the first probe, just above ruin.
    model = debit(classical(size={"law": "weibull", "shape": 1, "scale": 1}), 4)
    assert exact(1.2, 1, 4, value(model, "required_capital", probability=0.01)) == pytest.approx(0.01, rel=1e-6)


def test_a_refusal_gives_the_value_of_the_cell_that_it_names():
    model = debit(classical(premium=3, size={"law": "weibull", "shape": 1, "scale": 1}), 0.05)
    with pytest.raises(rl.AccuracyError, match=r"first at u=0") as refusal:
        value(model, u=[-30, 0, 100], tolerance=1e-9, solver="volterra")
    reached = float(str(refusal.value).split("reached is ")[1].split()[0])
    assert reached == pytest.approx(exact(3, 1, 0.05, 0), rel=1e-3)


def test_a_small_probability_with_200_claims_a_year():
    model = debit(classical(premium=215, rate=200, size={"law": "weibull", "shape": 1, "scale": 1}), 0.05)
    assert value(model, u=-40) == pytest.approx(exact(215, 200, 0.05, -40), rel=1e-7)


def test_penalties_by_regime_against_the_layers():
    model, common = debit(TWO_REGIMES, 0.5), {"u": [-2, 0, 2], "delta": 0.05, "by_regime": True, "by_end_regime": True}
    np.testing.assert_allclose(
        value(model, "gerber_shiu", penalty=lambda x, y: y > 3.7, **common),
        value(model, "deficit_survival", y=3.7, **common),
        rtol=2e-7,
    )
    np.testing.assert_allclose(
        value(model, "gerber_shiu", penalty="deficit", **common), value(model, "deficit_moment", **common), rtol=2e-7
    )


@pytest.mark.parametrize("size", [EXPONENTIAL, PARETO])
def test_dear_credit_tends_to_ordinary_ruin(size):
    gaps = [
        value(classical(size=size), u=2) - value(debit(classical(size=size), rate), u=2) for rate in (10, 100, 1000)
    ]
    # Credit saves a deficit below premium / rate, whose chance falls like 1 / rate.
    assert np.divide(gaps[:-1], gaps[1:]) == pytest.approx(10, rel=0.1)


def test_a_finite_horizon_by_both_routes():
    layers = value(debit(classical(), 0.5), u=[-1, 2], t=6)
    mesh = value(debit(classical(size={"law": "weibull", "shape": 1, "scale": 1}), 0.5), u=[-1, 2], t=6)
    np.testing.assert_allclose(mesh, layers, atol=2e-6)


def test_required_capital_may_be_negative():
    model = debit(classical(), 0.1)
    capital = value(model, "required_capital", probability=[0.8, 0.01])
    assert capital[0] < 0
    assert [exact(1.2, 1, 0.1, each) for each in capital] == pytest.approx([0.8, 0.01], rel=1e-6)


def test_what_lies_outside_the_papers_model():
    with pytest.raises(rl.InputError, match="above -premium / rate"):
        value(debit(classical(), 0.1), u=-12.5)
    with pytest.raises(rl.UnsupportedError, match="the same in every regime"):
        value(debit(TWO_REGIMES | {"premium": [1, 2]}, 0.1), u=1, solver="volterra")
    with pytest.raises(rl.UnsupportedError, match="diffusion"):
        value(debit(classical(volatility=1), 0.1), u=1, solver="volterra")
    paid = value(barrier(debit(classical(), 1e6), 3), "expected_dividends", u=1, delta=0.1)
    assert paid == pytest.approx(value(barrier(classical(), 3), "expected_dividends", u=1, delta=0.1), rel=1e-5)


def test_auto_takes_the_mesh_over_the_debt_only_for_a_small_book():
    def asked(rate):
        base = classical(premium=1.02 * rate, rate=rate, size={"law": "weibull", "shape": 1, "scale": 1})
        return rl.evaluate(debit(base, 0.1), "ruin_probability", u=0)

    for rate, solver in ((1, "volterra"), (500, "galerkin")):
        found = asked(rate)
        assert (found.attrs["solver"], float(found)) == (
            solver,
            pytest.approx(exact(1.02 * rate, rate, 0.1, 0), rel=1e-7),
        )
