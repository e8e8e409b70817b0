"""The scale functions and the time below 0, against their definitions and the identities that they serve."""

import mpmath
import numpy as np
import pytest
from scipy.integrate import simpson

import ruinlab as rl
from helpers import EXPONENTIAL, PARETO, axis, barrier, classical, debit, random_model, value

SOLVERS = ["doubling", "transform"]
LOGNORMAL = {"law": "lognormal", "mu": 9, "sigma": 1.6}
BOOK = {"kind": "cramer_lundberg", "premium": 7.577e6, "rate": 200, "size": LOGNORMAL}


def exponent(model, s):
    """kappa(s), from the model as it is written."""
    count = len(model["premium"])
    matrix = mpmath.matrix(model["switching"])
    for at in range(count):
        matrix[at, at] = model["premium"][at] * s + (model["volatility"][at] * s) ** 2 / 2 - sum(model["switching"][at])
    for each in model["claims"]:
        law = each["size"]
        if law["law"] == "erlang":
            transform = (law["rate"] / (law["rate"] + s)) ** law["shape"]
        else:
            rates, weights = law.get("rates") or [1 / law["mean"]], law.get("weights", [1])
            transform = sum(weight * rate / (rate + s) for weight, rate in zip(weights, rates, strict=True))
        matrix[each["regime"], each["to"]] += each["rate"] * transform
        matrix[each["regime"], each["regime"]] -= each["rate"]
    return matrix


def inverted(transform, x, count):
    def entry(row, column):
        return float(mpmath.invertlaplace(lambda s: transform(s + 8)[row, column], x) * mpmath.exp(8 * x))

    with mpmath.workdps(30):
        return np.array([[entry(row, column) for column in range(count)] for row in range(count)])


@pytest.mark.parametrize(("motions", "delta"), [("rr", 0.1), ("rd", 0.0), ("rdd", 0.3)])
def test_the_matrices_have_the_transforms_that_define_them(motions, delta):
    model, count, x = random_model(3, motions, injections=False), len(motions), 1.5

    def first(s):
        return (exponent(model, s) - delta * mpmath.eye(count)) ** -1

    def second(s):
        return (mpmath.eye(count) + first(s) * (delta * mpmath.eye(count) - exponent(model, 0))) / s

    at_zero = mpmath.diag([(each == "r") / c for each, c in zip(motions, model["premium"], strict=True)])
    expected = [inverted(each, x, count) for each in (first, lambda s: s * first(s) - at_zero, second)]
    for solver in SOLVERS:
        both = rl.evaluate(model, "scale_function", x=x, delta=delta, derivative=[0, 1], solver=solver)
        assert both.dims == ("derivative", "regime", "end_regime")
        found = [*both.values, value(model, "second_scale_function", x=x, delta=delta, solver=solver)]
        np.testing.assert_allclose(found, expected, rtol=1e-7 if solver == "transform" else 1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_exits_and_dividends_with_regimes_are_ratios_of_scale_matrices(seed):
    model, u, b, delta = random_model(seed, ["rr", "rd", "rrd", "dr"][seed], injections=False), 1.0, 2.5, 0.07
    low, high = value(model, "scale_function", x=[u, b], delta=delta)
    z_low, z_high = value(model, "second_scale_function", x=[u, b], delta=delta)
    slope = value(model, "scale_function", x=b, delta=delta, derivative=1)
    split, reach = {"u": u, "delta": delta, "by_regime": True}, low @ np.linalg.inv(high)
    assert value(model, "reach_before_ruin", b=b, by_end_regime=True, **split) == pytest.approx(reach, rel=1e-8)
    ruin = value(model, "ruin_before_reach", b=b, by_end_regime=True, **split)
    assert ruin == pytest.approx(z_low - reach @ z_high, rel=1e-7)
    paid = value(barrier(model, b), "expected_dividends", **split)
    assert paid == pytest.approx((low @ np.linalg.inv(slope)).sum(axis=1), rel=1e-8)


@pytest.mark.parametrize(
    ("model", "u", "b"),
    [
        (BOOK, 1e6, 5e6),
        (BOOK | {"volatility": 2e5}, 1e6, 5e6),
        (BOOK | {"size": {"law": "gamma", "cv": 1.2, "mean": 3.5e4}}, 1e6, 5e6),
        ({"kind": "cramer_lundberg", "loading": 0.05, "rate": 1e5, "size": EXPONENTIAL | {"mean": 5e3}}, 2e5, 1e6),
        (classical(size=PARETO), 2, 10),
    ],
)
def test_the_identities_hold_for_real_books(model, u, b):
    low, high = value(model, "scale_function", x=[u, b], delta=0.04)
    z_low, z_high = value(model, "second_scale_function", x=[u, b], delta=0.04)
    slope = value(model, "scale_function", x=b, delta=0.04, derivative=1)
    assert value(model, "reach_before_ruin", u=u, b=b, delta=0.04) == pytest.approx(low / high, rel=2e-7)
    assert value(barrier(model, b), "expected_dividends", u=u, delta=0.04) == pytest.approx(low / slope, rel=2e-7)
    assert value(model, "ruin_before_reach", u=u, b=b, delta=0.04) == pytest.approx(z_low - low * z_high / high, 1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("premium", [0.8, 1.0, 1 + 1e-9, 1.2])
def test_without_a_discount_w_is_known_at_any_loading(solver, premium):
    x, rate = np.array([0, 0.5, 30, 150]), 1 - 1 / premium
    grown = -np.expm1(-rate * x) / rate if rate else x
    found = value(classical(premium=premium), "scale_function", x=x, derivative=[0, 1], solver=solver).T
    assert found[0] == pytest.approx((1 + grown / premium) / premium, rel=1e-7, abs=0)
    assert found[1] == pytest.approx(np.exp(-rate * x) / premium**2, rel=1e-7, abs=0)
    assert value(classical(premium=premium), "second_scale_function", x=150, solver=solver) == 1


@pytest.mark.parametrize("solver", SOLVERS)
def test_values_at_and_below_zero(solver):
    model, asked = classical(volatility=0.5), {"x": [-1, 0], "delta": 0.1, "solver": solver}
    assert value(model, "scale_function", derivative=[0, 1], **asked).ravel() == pytest.approx([0, 0, 0, 8])
    assert value(model, "second_scale_function", **asked).tolist() == [1, 1]


def test_a_grid_of_models_gives_what_each_gives_alone():
    x, premiums, deltas = np.linspace(0, 40, 201), np.linspace(0.9, 2, 40), [0, 0.2]
    for size in (EXPONENTIAL, {"law": "erlang", "shape": 3, "rate": 3}):
        for name in ("scale_function", "second_scale_function"):
            whole = value(classical(premium=axis("c", premiums), size=size), name, x=x, delta=deltas)
            curve = value(classical(premium=premiums[7], size=size), name, x=x, delta=0.2)
            single = value(classical(premium=premiums[7], size=size), name, x=x[150], delta=0.2)
            assert whole[7, :, 1] == pytest.approx(curve, rel=1e-11)
            assert curve[150] == pytest.approx(single, rel=1e-11)


@pytest.mark.parametrize("name", ["scale_function", "second_scale_function"])
@pytest.mark.parametrize("size", [EXPONENTIAL, PARETO])
def test_what_has_no_scale_function_or_is_too_large_says_so(name, size):
    with pytest.raises(rl.RangeError, match="beyond double precision"):
        value(classical(size=size), name, x=1e4, delta=1)
    for model, reason in [
        (random_model(0, "rr"), "upward jumps"),
        (random_model(0, "rf", injections=False), "can rise in every regime"),
        (barrier(classical(size=size), 5), "ask the base model"),
    ]:
        with pytest.raises(rl.UnsupportedError, match=reason):
            value(model, name, x=1)


@pytest.mark.parametrize("motions", ["r", "rd", "rf", "rs"])
@pytest.mark.parametrize("delta", [0.0, 0.2])
def test_the_time_in_red_adds_up_the_chances_of_being_there(motions, delta):
    model, u = random_model(5, motions), 1.5
    model["premium"][0] += 2
    exact, inverse = (value(model, "expected_time_in_red", u=u, delta=delta, solver=each) for each in SOLVERS)
    assert inverse == pytest.approx(exact, rel=2e-7)
    logs = np.linspace(np.log(1e-4), np.log(400), 161)
    times = np.exp(logs)
    # A negative premium makes the chance jump in time, which Simpson's rule does not follow closely.
    rough = "f" in motions
    chances = value(model, "loss_survival", x=u, t=times, tolerance=0.3 if rough else 1e-5)
    expected = simpson(chances * np.exp(-delta * times) * times, x=logs)
    assert exact == pytest.approx(expected, rel=3e-3 if rough else 1e-4)


def test_the_time_in_red_of_a_heavy_tail():
    """From 0 it is rate E[size^2] / (2 drift^2)."""
    second = np.exp(2 * 9 + 2 * 1.6**2)
    drift = 7.577e6 - 200 * np.exp(9 + 1.6**2 / 2)
    found = value(BOOK, "expected_time_in_red", u=0, delta=[0, 1e-4])
    assert found[0] == pytest.approx(200 * second / (2 * drift**2), rel=1e-6)
    assert found[1] == pytest.approx(found[0], rel=1e-3)


def test_the_time_in_red_under_rules():
    model, asked = barrier(random_model(1, "rd"), 3), {"u": [0, 2, 5], "delta": 0.1, "by_regime": True}
    exact, inverse = (value(model, "expected_time_in_red", solver=each, **asked) for each in SOLVERS)
    assert inverse == pytest.approx(exact, rel=1e-7)
    steep = {"kind": "dividend_layers", "base": classical(), "levels": [3], "rates": [1.2]}
    asked = {"u": 2, "delta": 0.1}
    under_barrier = value(barrier(classical(), 3), "expected_time_in_red", solver="transform", **asked)
    assert value(steep, "expected_time_in_red", **asked) == pytest.approx(under_barrier, rel=1e-7)
    graced = {"kind": "grace_period", "base": classical(), "period": 0.5}
    assert value(graced, "expected_time_in_red", u=0) == pytest.approx(1 / 0.2**2)


def test_an_endless_time_in_red_is_refused():
    layered = {"kind": "dividend_layers", "base": classical(), "levels": [3], "rates": [0.5]}
    heavy = classical(premium=5, size=PARETO | {"shape": 1.8})
    for model in (classical(premium=1), classical(premium=0.9, size=PARETO), barrier(classical(), 5), layered, heavy):
        with pytest.raises(rl.RangeError, match="give a positive delta"):
            value(model, "expected_time_in_red", u=1)
    with pytest.raises(rl.UnsupportedError, match="absolute ruin"):
        value(debit(classical(), 0.1), "expected_time_in_red", u=1)


@pytest.mark.parametrize(
    ("model", "top"),
    [
        (BOOK, 2e7),
        (classical(size=PARETO, volatility=0.3), 100),
        (classical(size={"law": "weibull", "shape": 4, "scale": 1}), 20),
        (classical(size={"law": "scipy", "name": "uniform"}), 3),
    ],
)
def test_a_long_curve_is_within_its_error_of_its_points(model, top):
    x = np.linspace(-top / 999, top, 1001).round(9)
    for name in ("scale_function", "second_scale_function"):
        curve, points = (rl.evaluate(model, name, x=each, delta=0.05, tolerance=1e-6) for each in (x, x[::37]))
        assert np.all(np.abs(curve[::37] - points) <= curve.error_estimate[::37] + points.error_estimate)
