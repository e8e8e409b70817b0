"""The best dividend strategy, against its optimality equation, its neighbours and published levels."""

import numpy as np
import pytest
from scipy.integrate import quad

import ruinlab as rl
from helpers import PARETO, axis, barrier, classical, random_model, uncertain, value
from ruinlab.plugins.strategies import optimal_strategy

ERLANG = {"law": "erlang", "shape": 2, "rate": 1}
AZCUE_MULER = classical(premium=21.4, rate=10, size=ERLANG)
SEVERAL_BANDS = {
    "erlang": (AZCUE_MULER, 0.1, 3),
    "diffusion": (AZCUE_MULER | {"volatility": 1.4}, 0.1, 3),
    "gamma": (AZCUE_MULER | {"size": {"law": "gamma", "shape": 2.2, "rate": 1.1}}, 0.1, 3),
    "atoms": (classical(premium=2.3, size={"law": "empirical", "values": [1, 1, 1, 5]}), 0.02, 5),
}


def test_the_levels_of_azcue_and_muler_in_any_unit():
    for unit in (1, 25_000):
        model = classical(premium=21.4 * unit, rate=10, size=ERLANG | {"rate": 1 / unit})
        best = optimal_strategy(model, delta=0.1)
        assert np.array(best.levels) / unit == pytest.approx([0, 1.803019, 10.216107], abs=2e-6)
        assert best.rates == (np.inf, 0, np.inf)
    assert rl.load_model(best.to_dict()) == best


@pytest.mark.parametrize("case", SEVERAL_BANDS)
def test_moving_any_level_loses_value(case):
    model, delta, count = SEVERAL_BANDS[case]
    best = optimal_strategy(model, delta)
    assert len(best.levels) == count
    moves = 0.02 * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
    levels = [axis("move", np.arange(len(moves))).copy(data=np.maximum(each, 0)) for each in (best.levels + moves).T]
    moved = {"kind": "dividend_layers", "base": model, "levels": levels, "rates": best.rates}
    values = value(moved, "expected_dividends", u=15, delta=delta)
    assert values[1:].max() <= values[0] * (1 + 1e-9)
    assert value(model, "optimal_dividends", u=15, delta=delta) == pytest.approx(values[0], rel=1e-9)


@pytest.mark.parametrize("case", ["erlang", "gamma"])
def test_the_value_satisfies_the_optimality_equation_by_quadrature(case):
    model, delta, _ = SEVERAL_BANDS[case]
    best, law, x = optimal_strategy(model, delta), rl.load_model(model).size, np.linspace(0, 20, 4001)
    values = value(best, "expected_dividends", u=x, delta=delta)
    slopes = np.gradient(values, x)
    assert slopes.min() > 1 - 1e-5
    for at in range(100, 4000, 150):
        after = quad(
            lambda y, at=at: np.interp(x[at] - y, x, values) * law.density(np.array(y)),
            0,
            x[at],
            epsabs=1e-5,
            limit=200,
        )
        gain = 21.4 * slopes[at] + 10 * after[0] - (10 + delta) * values[at]
        assert max(gain, 1 - slopes[at]) == pytest.approx(0, abs=3e-4)


def test_exponential_claims_and_brownian_motion_have_their_known_barriers():
    c, delta = 1.2, 0.01
    small, large = sorted(np.roots([c, c - 1 - delta, -delta]))
    level = np.log(small**2 * (small + 1) / (large**2 * (large + 1))) / (large - small)
    assert optimal_strategy(classical(), delta).levels == pytest.approx([level], rel=1e-6)
    small, large = sorted(np.roots([0.5, 1, -0.1]))
    brownian = {"kind": "markov_additive", "premium": [1], "volatility": [1]}
    assert optimal_strategy(brownian, 0.1).levels == pytest.approx([2 * np.log(-small / large) / (large - small)], 1e-6)


@pytest.mark.parametrize(("rate", "size"), [(200, {"law": "lognormal", "mu": 9, "sigma": 1.6}), (1e6, ERLANG)])
def test_a_real_book_takes_the_best_barrier(rate, size):
    model = classical(loading=0.1, rate=rate, size=size)
    (level,) = optimal_strategy(barrier(model, 3), 0.05).levels
    slopes = value(model, "scale_function", x=level * np.array([0.99, 1, 1.01]), delta=0.05, derivative=1)
    assert slopes.argmin() == 1
    expected = value(model, "scale_function", x=level / 2, delta=0.05) / slopes[1]
    assert value(model, "optimal_dividends", u=level / 2, delta=0.05) == pytest.approx(expected, rel=2e-7)


def test_a_book_without_prospects_pays_all_at_once():
    assert value(classical(premium=0.5), "optimal_dividends", u=2, delta=0.1) == pytest.approx(2 + 0.5 / 1.1)
    assert value(classical(premium=-1, volatility=1), "optimal_dividends", u=2, delta=0.1) == pytest.approx(2)


@pytest.mark.parametrize(("seed", "motions"), [(1, "rr"), (2, "rd"), (3, "r")])
def test_barriers_by_regime_beat_their_neighbours_and_other_strategies(seed, motions):
    model, asked = random_model(seed, motions), {"u": [0.5, 8], "delta": 0.05, "by_regime": True}
    best, most = optimal_strategy(model, 0.05), value(model, "optimal_dividends", **asked)
    assert value(best, "expected_dividends", **asked) == pytest.approx(most)
    process, rng = best.process(), np.random.default_rng(seed)
    levels = np.ravel(process.ceilings or process.barrier)
    for _ in range(5):
        moved = barrier(model, (levels * rng.uniform(0.97, 1.03, len(levels))).tolist())
        holed = {"kind": "dividend_layers", "base": best, "levels": sorted(rng.uniform(0, 3, 2)), "rates": [np.inf, 0]}
        assert all(np.all(value(each, "expected_dividends", **asked) <= most) for each in (moved, holed))


def test_barriers_by_regime_that_bands_would_beat_are_not_called_optimal():
    claims = [{"regime": at, "rate": 10, "size": ERLANG} for at in (0, 1)]
    model = {"kind": "markov_additive", "premium": [21.4, 21.45], "switching": [[0, 1], [1, 0]], "claims": claims}
    with pytest.warns(rl.RuinlabWarning, match="miss the optimality equation"):
        assert optimal_strategy(model, 0.1).levels == pytest.approx([10.5, 10.5], abs=0.1)
    with pytest.raises(rl.AccuracyError, match="miss the optimality equation"):
        value(model, "optimal_dividends", u=12, delta=0.1)


@pytest.mark.parametrize("case", ["erlang", "gamma"])
def test_the_best_barrier_warns_only_where_bands_do_better(case):
    model = barrier(SEVERAL_BANDS[case][0], 1)
    with pytest.warns(rl.RuinlabWarning, match=r"from u=12 it is worth about 14\.4\d, against 14\.3"):
        value(model, "optimal_barrier", u=[1, 12], delta=[0.02, 0.1])
    assert value(model, "optimal_barrier", u=1, delta=0.1) == 0
    assert value(model, "optimal_barrier", u=12, delta=0.02) > 12


def test_what_has_no_strategy_says_why():
    heavy = classical(size=PARETO)
    for model, delta, error, reason in [
        (heavy, 0, rl.InputError, "delta"),
        (heavy, [0.1, 0.2], rl.InputError, "one model and one delta"),
        ({"kind": "bailout", "base": heavy}, 0.1, rl.UnsupportedError, "without interest, grace or bailouts"),
        (uncertain(heavy, {"of": ["rate"], "cv": 0.1}), 0.1, rl.UnsupportedError, "uncertain parameters"),
    ]:
        with pytest.raises(error, match=reason):
            optimal_strategy(model, delta)
