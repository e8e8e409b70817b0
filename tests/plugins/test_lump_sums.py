"""Layers with an infinite rate of dividends, which make band strategies."""

import numpy as np
import pytest

import ruinlab as rl
from helpers import PARETO, agrees_with_simulation, axis, barrier, classical, random_model, value

INF = np.inf
ERLANG = classical(premium=21.4, rate=10, size={"law": "erlang", "shape": 2, "rate": 1})
SURPLUSES = [0, 0.5, 1, 1.5, 2, 2.2, 12]
CASES = {
    "from zero": (ERLANG, [0, 1.8, 10], [INF, 0, INF]),
    "open above": (ERLANG, [1, 2], [INF, 0.5]),
    "diffusion": (ERLANG | {"volatility": 2}, [1, 2, 10], [INF, 0, INF]),
    "regimes": (random_model(1, "rd"), [1, 2, 3], [[INF, 0], [0, INF], [INF, INF]]),
    "every motion": (random_model(1, "rfs"), [0, 1, 2, 3], [[0, INF, INF], [INF, 0, INF], [0, INF, 0], INF]),
    "one regime unbounded": (random_model(2, "rd"), [1, 2, 3], [INF, [0, INF], [INF, 0.1]]),
}


def layers(base, levels, rates):
    return {"kind": "dividend_layers", "base": base, "levels": levels, "rates": rates}


def steep(rates):
    return [steep(each) for each in rates] if isinstance(rates, list) else min(rates, 1e8)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("quantity", ["expected_dividends", "ruin_time_transform"])
def test_an_infinite_rate_is_the_limit_of_large_ones_in_both_engines(case, quantity):
    base, levels, rates = CASES[case]
    asked = {"u": SURPLUSES, "delta": 0.1}
    exact = value(layers(base, levels, rates), quantity, solver="strata", **asked)
    assert exact == pytest.approx(value(layers(base, levels, steep(rates)), quantity, **asked), rel=1e-5, abs=1e-6)
    other = rl.evaluate(layers(base, levels, rates), quantity, solver="galerkin", tolerance=1e-5, **asked)
    assert np.all(np.abs(other - exact) <= other.error_estimate + 1e-12)


@pytest.mark.parametrize(("seed", "motions"), [(2, "rd"), (3, "rr"), (9, "rr"), (11, "rr")])
def test_lump_sums_from_far_above_do_not_blur_the_dividends(seed, motions):
    model, asked = layers(random_model(seed, motions), [3], [[INF, 0]]), {"u": SURPLUSES, "delta": 0.1}
    found = rl.evaluate(model, "expected_dividends", solver="galerkin", tolerance=1e-5, **asked)
    exact = value(model, "expected_dividends", solver="strata", **asked)
    assert np.all(np.abs(found - exact) <= found.error_estimate + 1e-12)


@pytest.mark.parametrize("case", ["from zero", "diffusion", "every motion"])
def test_the_second_moment_agrees_with_simulation(case):
    agrees_with_simulation(layers(*CASES[case]), "dividend_moment", 10_000, u=[0.5, 2.2], order=2, delta=0.1)


def test_a_heavy_tail_agrees_with_simulation():
    model = layers(classical(size=PARETO), [1, 2, 6], [INF, 0, INF])
    agrees_with_simulation(model, "expected_dividends", 10_000, u=[1.5, 3], delta=0.1)
    agrees_with_simulation(model, "ruin_probability", 10_000, u=[1.5, 3], t=4)


def test_an_infinite_rate_at_the_top_is_a_barrier_for_every_solver():
    for base in (classical(), random_model(0, "rd")):
        found = rl.evaluate(layers(base, [4], [INF]), "total_dividends_cdf", u=2, x=3)
        assert found.identical(rl.evaluate(barrier(base, 4), "total_dividends_cdf", u=2, x=3))


@pytest.mark.parametrize("inner", [True, False])
def test_a_sweep_may_run_from_finite_rates_to_inf(inner):
    def model(rate):
        return layers(classical(), [1, 3], [rate, 0.1] if inner else [0.1, rate])

    swept = value(model(axis("rate", [0.1, 5, INF])), "expected_dividends", u=[2, 4], delta=0.1)
    alone = [value(model(each), "expected_dividends", u=[2, 4], delta=0.1) for each in (0.1, 5, INF)]
    assert swept == pytest.approx(np.array(alone), rel=1e-12)


def test_a_solver_that_knows_only_finite_rates_is_not_handed_them():
    class Older(rl.plugins.solvers.Strata):
        handles = None

    with pytest.raises(rl.UnsupportedError, match="lump_sums"):
        rl.evaluate(layers(*CASES["open above"]), "ruin_probability", u=1, solver=Older())


def test_a_diffusion_with_the_lower_of_two_barriers_takes_many_surpluses():
    model = barrier(random_model(2, "rd"), [3, 1])
    asked = {"u": [0, 0.5, 1.5, 2.5], "delta": 0.1}
    found = value(model, "expected_dividends", solver="strata", **asked)
    assert found == pytest.approx(value(model, "expected_dividends", solver="galerkin", **asked), rel=2e-7)
