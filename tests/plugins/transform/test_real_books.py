"""General claim laws at real volumes: the transform solver, and what the mesh solvers do there."""

import math

import numpy as np
import pytest
from scipy import stats

import ruinlab as rl
from disguised import Disguised, verdict
from helpers import EXPONENTIAL, PARETO, axis, barrier, classical, debit, random_model, usual, value
from lattice_claims import scale_function, survival_by_regime
from ruinlab.plugins.solvers import Transform

LOGNORMAL = {"law": "lognormal", "mu": 9, "sigma": 1.6}
OF_THAT_MEAN = {"law": "exponential", "mean": math.exp(9 + 1.6**2 / 2)}
DIVIDENDS = ("total_dividends_mgf", "expected_dividends", "dividend_moment", "total_dividends_cdf", "optimal_barrier")


def storms(size=LOGNORMAL, rates=(50_000, 200_000), **price):
    switching = {"switching": [[0, 0.2], [12, 0]], "initial": [0.9, 0.1]}
    return {
        "kind": "markov_modulated",
        "rates": rates,
        "sizes": [size] * 2,
        **switching,
        **(price or {"premium": 1.6817e9}),
    }


def agrees_with_doubling(model, quantity, rtol=1e-7, **arguments):
    found, exact = (rl.evaluate(model, quantity, solver=each, **arguments) for each in ("transform", "doubling"))
    allowed = found.error_estimate.values + exact.attrs.get("error_estimate", 0) + 1e-11 * abs(exact.values)
    assert (abs(found.values - exact.values) <= allowed).all(), (found.values, exact.values)
    np.testing.assert_allclose(found.values, exact.values, rtol=rtol, atol=2e-9 * ("t" in arguments))


@pytest.mark.parametrize("motions", ["rd", "rf"])
@pytest.mark.parametrize("quantity", sorted(Transform.quantities))
def test_every_quantity_against_doubling(quantity, motions):
    model, arguments = random_model(3, motions), usual(quantity)
    if "scale" in quantity:
        model = random_model(3, motions.replace("f", "r"), injections=False)
    loose = "t" in arguments or quantity in ("ruin_time_moment", "optimal_barrier")
    agrees_with_doubling(
        barrier(model, 3) if quantity in DIVIDENDS else model, quantity, 1e-5 if loose else 1e-7, **arguments
    )


@pytest.mark.parametrize(
    ("quantity", "more"),
    [
        ("ruin_probability", {"t": [0, 3, np.inf]}),
        ("deficit_survival", {}),
        ("deficit_moment", {}),
        ("reach_before_ruin", {}),
        ("ruin_before_reach", {"b": [2.2, 9]}),
        ("recovery_transform", {}),
        ("max_severity_cdf", {}),
        ("ruin_time_moment", {}),
    ],
)
@pytest.mark.parametrize("level", [None, 5])
def test_by_regime_from_awkward_surpluses(quantity, more, level):
    model = random_model(8, "rds")
    arguments = usual(quantity) | more | {"u": [0, 1e-3, math.pi, 12], "by_regime": True, "by_end_regime": True}
    agrees_with_doubling(model if level is None else barrier(model, level), quantity, 1e-5, **arguments)


@pytest.mark.parametrize("quantity", ["minimum_density", "minimum_atom", "gerber_shiu_density", "minimum_time_cdf"])
def test_the_lowest_surplus_by_regime(quantity):
    arguments = usual(quantity) | ({"t": [0, 3]} if quantity == "minimum_time_cdf" else {})
    agrees_with_doubling(random_model(5, "rdf"), quantity, 1e-5, **arguments, by_regime=True, by_end_regime=True)


@pytest.mark.parametrize(
    ("quantity", "arguments"),
    [
        ("passage_transform", {"b": 1.5e9, "delta": 0.05}),
        ("recovery_transform", {"delta": 0.05}),
        ("max_severity_cdf", {"z": 2e8}),
        ("minimum_density", {"z": 2e4, "gamma": 0.1}),
        ("deficit_moment", {"order": [1, 2]}),
        ("deficit_quantile", {"probability": 0.9}),
        ("ruin_time_moment", {"order": [1, 2]}),
        ("dividend_moment", {"order": [1, 2], "delta": 0.05}),
        ("optimal_barrier", {"delta": 0.05}),
    ],
)
def test_other_quantities_at_50000_claims_a_year(quantity, arguments):
    model = storms(OF_THAT_MEAN)
    agrees_with_doubling(barrier(model, 2e9) if quantity in DIVIDENDS else model, quantity, 1e-5, u=1.2e9, **arguments)


@pytest.mark.parametrize("seed", range(20, 44))
def test_no_disguised_book_is_further_off_than_its_estimate(seed):
    assert verdict(seed, controls=("free", "barrier"))[0] == "right"


@pytest.mark.parametrize("horizon", [{"delta": 0.05}, {"delta": 3}, {"t": 0.15}, {"t": 10}], ids=str)
@pytest.mark.parametrize("volatility", [0, 30])
def test_the_root_of_one_regime_at_a_profit_and_at_a_loss(horizon, volatility):
    rate, loading = axis("rate", [3, 400, 15_000, 700_000]), axis("loading", [-0.3, -0.04, -1e-4, 0, 1e-4, 0.04, 2])
    size, quantity = (
        {"law": "gamma", "shape": 3, "rate": 3},
        "ruin_probability" if "t" in horizon else "ruin_time_transform",
    )
    exact, found = (
        rl.evaluate(
            classical(premium=rate * (1 + loading), rate=rate, size=law, volatility=volatility),
            quantity,
            u=2 * np.sqrt(rate),
            solver=solver,
            **horizon,
        )
        for law, solver in ((size, "doubling"), (Disguised(hidden=size), "transform"))
    )
    np.testing.assert_allclose(found, exact, rtol=1e-5 if "t" in horizon else 1e-7, atol=1e-9)


def test_rounding_that_adds_up_under_a_barrier_is_within_the_estimate():
    assert verdict(20234, "transform") == ("right", "barrier")


@pytest.mark.parametrize(
    "seed", [19, 44, 69, 1012, 2925, 3982, *(pytest.param(each, marks=pytest.mark.long) for each in (55, 62))]
)
def test_nor_is_one_under_debit_interest(seed):
    assert verdict(seed, controls=("debit",))[0] == "right"


def test_a_light_tail_keeps_its_digits():
    u = np.array([10, 300, 3000])
    found = value(classical(size=Disguised(hidden=EXPONENTIAL)), u=u, solver="transform")
    np.testing.assert_allclose(found, np.exp(-u / 6) / 1.2, rtol=1e-7)


@pytest.mark.parametrize(
    ("model", "arguments"),
    [
        (storms(), {"u": 1.2e9, "t": 1}),
        (storms(OF_THAT_MEAN), {"u": 1.2e9, "t": 1}),
        (storms(OF_THAT_MEAN), {"u": 5e10}),
        (barrier(storms(OF_THAT_MEAN), 2e9), {"u": 1.2e9, "t": 1}),
    ],
)
def test_a_mesh_too_coarse_for_the_claims_refuses(model, arguments):
    with pytest.raises(rl.AccuracyError, match=r"too many claims.*apply: .*transform"):
        value(model, solver="renewal", **arguments)


def test_a_mesh_that_resolves_many_claims_is_right():
    model = storms(OF_THAT_MEAN)
    found = rl.evaluate(model, "ruin_probability", u=1.5e9, solver="renewal", tolerance=1e-3)
    assert abs(float(found) - value(model, u=1.5e9)) <= found.attrs["error_estimate"]


@pytest.mark.long
def test_debt_too_deep_for_a_mesh_is_refused():
    with pytest.raises(rl.AccuracyError, match="too many claims"):
        value(debit(storms(), 0.05), u=-2e9, t=1, solver="volterra")


@pytest.mark.parametrize("u", [0.02, 0.7, 2.5, 40.3])
def test_claims_of_a_few_sizes_against_their_finite_sum(u):
    values = [1, 2, 2, 7]
    exact = float(1 - (1 - 3 / 3.6) * scale_function(values, 3.6, u))
    found = rl.evaluate(
        classical(premium=3.6, size={"law": "empirical", "values": values}), "ruin_probability", u=u, solver="transform"
    )
    assert abs(float(found) - exact) <= found.attrs["error_estimate"] <= 1e-7 * exact


def test_auto_goes_on_where_claims_on_a_lattice_ripple():
    model = classical(size={"law": "empirical", "values": [1]})
    with pytest.raises(rl.AccuracyError, match=r"transform misses its accuracy.*apply: renewal"):
        value(model, u=6.3, t=60, solver="transform")
    found = rl.evaluate(model, "ruin_probability", u=6.3, t=[60, np.inf])
    assert (found.attrs["solver"], found.attrs["fallback"]) == ("transform", "renewal")
    assert found.values[0] == pytest.approx(1 - survival_by_regime([1], 1.2, 6.3, 60).item(), abs=1e-9)


def test_a_large_sample_against_the_law_that_it_is_spread_over():
    sample = {"law": "empirical", "values": -np.log((np.arange(100_000) + 0.5) / 100_000)}
    capped = [{"law": "retained", "base": each, "limit": 5} for each in (sample, EXPONENTIAL)]
    found, smooth = (
        value(classical(loading=0.05, rate=1e4, size=each), "required_capital", probability=0.005, t=1)
        for each in capped
    )
    assert found == pytest.approx(smooth, rel=1e-5)


def test_jumps_and_kinks_that_a_plugin_does_not_declare_are_found():
    declared = {"law": "retained", "base": stats.pareto(1.7), "limit": 31.4}
    found, known = (
        value(classical(premium=500, rate=200, size=each), u=[90, 250], t=1, solver="transform")
        for each in (Disguised(hidden=declared), declared)
    )
    np.testing.assert_allclose(found, known, rtol=1e-7, atol=1e-9)


def test_a_batch_of_laws_is_its_members_in_any_units():
    sigma = [0.5, 1.6, 2.2]
    batch = value(
        classical(loading=0.1, rate=2e4, size=LOGNORMAL | {"sigma": axis("sigma", sigma)}),
        "required_capital",
        probability=0.005,
        t=[1, 5],
    )
    for row, each in zip(batch, sigma, strict=True):
        alone = classical(loading=0.1, rate=2e4 / 365, size=LOGNORMAL | {"mu": -11, "sigma": each})
        scaled = value(alone, "required_capital", probability=0.005, t=[365, 1825]) * math.exp(20)
        np.testing.assert_allclose(row, scaled, rtol=2e-5)


@pytest.mark.parametrize("t", [1, np.inf])
def test_the_error_of_a_capital_is_in_money(t):
    model = storms(OF_THAT_MEAN, (2000, 10_000), loading=0.1)
    found = rl.evaluate(model, "required_capital", probability=0.005, t=t, solver="transform")
    exact = value(model, "required_capital", probability=0.005, t=t)
    assert abs(float(found) - exact) <= found.attrs["error_estimate"] < 1e-5 * exact
    with pytest.raises(
        rl.AccuracyError, match=rf"1e-15 cannot be met; the amount reached is {str(int(exact))[:4]}"
    ) as refusal:
        value(model, "required_capital", probability=0.005, t=t, solver="transform", tolerance=1e-15)
    assert "asymptotic" not in str(refusal.value)


def test_a_loose_tolerance_is_met():
    found = rl.evaluate(storms(), "ruin_probability", u=1.2e9, t=1, tolerance=1e-2)
    assert 1e-9 < abs(float(found) - 0.007943325437559677) <= found.attrs["error_estimate"] <= 8e-5


def test_dust_in_unheard_of_numbers_is_answered():
    model = classical(loading=0.2, rate=5.8e13, size={"law": "lognormal", "mu": -38.69, "sigma": 5.56})
    assert value(model, u=0) == pytest.approx(1 / 1.2, rel=1e-7)
    capital = value(model, "required_capital", probability=0.005, t=1)
    # One claim above the capital and the year's premium surely ruins.
    assert 5.8e13 * float(rl.load_law(model["size"]).survival(np.asarray(capital + 5700))) < 0.005
    assert value(model, u=capital, t=1) == pytest.approx(0.005, rel=2e-5)
    with pytest.raises(rl.UnsupportedError, match="would take"):
        value(model, u=capital, t=1, solver="monte_carlo")


def test_the_mean_time_to_ruin_of_pareto_claims():
    # From no surplus, E[T; ruin] = rate E[size^2] / (2 premium (premium - rate mean)).
    assert value(classical(size=PARETO), "ruin_time_moment", u=0) == pytest.approx(6 / (2 * 1.2 * 0.2), rel=1e-6)
    assert value(classical(size=PARETO), "ruin_time_moment", u=1, order=2) == np.inf


@pytest.mark.parametrize(
    "size", [stats.invweibull(0.4), stats.invweibull(0.7), stats.invweibull(1), stats.burr12(0.5, 1.5)]
)
def test_an_infinite_mean_that_scipy_does_not_report(size):
    assert rl.load_law(size).mean_size() == np.inf
    assert rl.load_law(stats.invweibull(1.1)).mean_size() == pytest.approx(math.gamma(1 - 1 / 1.1))


def test_long_work_shows_its_progress(command, tmp_path, monkeypatch):
    monkeypatch.setattr("ruinlab.pipelines._cli.waiting.QUIET_SECONDS", 0.02)
    (tmp_path / "m.toml").write_text(
        '[model]\nkind="cramer_lundberg"\npremium=1.2\nrate=1\nsize={law="exponential",mean=1}'
    )
    printed = command("eval", "m.toml", "ruin_probability", "u=9", "t=100", "--solver", "monte_carlo")
    assert "ruin_probability: 0 s" in printed.err
    assert "simulating path" in printed.err


def test_a_long_curve_equals_its_points():
    model = {
        "kind": "cramer_lundberg",
        "loading": 0.1,
        "rate": 50,
        "size": {"law": "pareto", "shape": 2.5, "scale": 3e4},
    }
    u = np.linspace(0, 2e7, 400)
    np.testing.assert_allclose(value(model, u=u)[::57], value(model, u=u[::57]), rtol=2e-7)
    np.testing.assert_allclose(value(model, u=u, t=1)[::57], value(model, u=u[::57], t=1), rtol=2e-5, atol=2e-9)


@pytest.mark.parametrize(("seed", "options"), [(862, {}), (2433, {"controls": ["free"]})])
def test_three_small_roots_keep_their_digits_beside_one_a_thousand_times_larger(seed, options):
    assert verdict(seed, "transform", **options) == ("right", "free")
