"""Uncertain parameters, against SciPy's quadrature of closed forms, negative binomial sums, and simulation."""

import numpy as np
import pytest
from scipy import integrate, stats

import ruinlab as rl
from helpers import EXPONENTIAL, PARETO, agrees_with_simulation, axis, barrier, classical, uncertain, value
from ruinlab.plugins.paths import sample_paths

RATE = {"of": ["rate"], "cv": 0.2}


def gamma(cv):
    return stats.gamma(cv**-2, scale=cv**2)


def ruin(u, rate=1.0, mean=1.0, premium=1.5):
    return np.minimum(rate * mean / premium * np.exp(-np.maximum(1 / mean - rate / premium, 0) * u), 1)


def mean_over(law, function, kink):
    pieces = (0, kink), (kink, law.isf(1e-17) + kink)
    return sum(integrate.quad(lambda x: function(x) * law.pdf(x), *ends, epsabs=0, epsrel=1e-11)[0] for ends in pieces)


def assert_within_estimate(found, exact, rtol=1e-5):
    assert np.all(np.abs(found.values - exact) <= found.error_estimate.values + 1e-12 * np.abs(exact))
    assert found.values == pytest.approx(exact, rel=rtol)


@pytest.mark.parametrize("solver", ["doubling", "transform"])
def test_every_solver_is_averaged_and_the_loading_refers_to_the_base(solver):
    found = rl.evaluate(uncertain(classical(loading=0.5), RATE), "ruin_probability", u=[0, 10, 1000], solver=solver)
    assert_within_estimate(found, [mean_over(gamma(0.2), lambda k, u=u: ruin(u, k), 1.5) for u in (0, 10, 1000)])


def test_a_ratio_is_taken_after_the_average_and_wrappers_stack_in_either_order():
    model = uncertain(classical(premium=1.5), {"of": ["size"], "cv": 0.2})
    parts = [mean_over(gamma(0.2), lambda k, n=n: k**n * ruin(3, mean=k), 1.5) for n in (1, 0)]
    assert value(model, "deficit_moment", u=3, given_ruin=True) == pytest.approx(parts[0] / parts[1], rel=1e-5)
    inside, outside = barrier(model, 6), uncertain(barrier(model["base"], 6), *model["factors"])
    each = [value(one, "expected_dividends", u=2, delta=0.1) for one in (inside, outside)]
    assert each[0] == pytest.approx(each[1], rel=1e-12)
    assert rl.load_model(outside).premium == 1.5


@pytest.mark.parametrize("count", [2, 3, 5])
def test_several_factors_against_their_lognormal_product(count):
    factors = [{"of": ["rate"], "law": {"law": "lognormal", "mu": 0, "sigma": 0.03 * (1 + k)}} for k in range(count)]
    product = stats.lognorm(0.03 * np.linalg.norm(np.arange(1, count + 1)))
    model = uncertain(classical(premium=1.5), *factors)
    assert_within_estimate(rl.evaluate(model, "ruin_probability", u=8), mean_over(product, lambda k: ruin(8, k), 1.5))
    one = uncertain(model["base"], {"of": ["rate"], "law": product})
    found = rl.evaluate(model, "value_at_risk", confidence=0.99, t=100)
    assert float(found) == pytest.approx(value(one, "value_at_risk", confidence=0.99, t=100), rel=1e-5)


def test_a_factor_on_rates_and_one_on_sizes():
    model = uncertain(classical(premium=1.5), RATE, {"of": ["size"], "cv": 0.1})
    sizes, weights = gamma(0.1).ppf(stats.norm.cdf(z := np.arange(-7, 7.1, 0.5))), stats.norm.pdf(z) / 2
    exact = weights @ [mean_over(gamma(0.2), lambda k, m=m: ruin(5, k, m), 1.5 / m) for m in sizes]
    assert_within_estimate(rl.evaluate(model, "ruin_probability", u=5), exact)


@pytest.mark.parametrize(("rate", "cv"), [(3, 1.0), (200, 0.1), (50_000, 0.05)])
@pytest.mark.parametrize("closed_form", [True, False])
def test_negative_binomial_counts(rate, cv, closed_form):
    factor = {"cv": cv} if closed_form else {"law": {"law": "gamma", "mean": 1, "cv": cv}}
    counts = stats.nbinom(cv**-2, 1 / (1 + rate * cv**2))
    n, x = np.arange(1, counts.isf(1e-15)), rate + 2.5 * np.sqrt(2 * rate + (rate * cv) ** 2)
    model = uncertain(classical(rate=rate, premium=0), {"of": ["rate"], **factor})
    chance = counts.pmf(n) @ stats.gamma.sf(x, n)
    assert_within_estimate(rl.evaluate(model, "loss_survival", x=x), chance)
    tail = counts.pmf(n) @ (n * stats.gamma.sf(x, n + 1)) / chance
    assert_within_estimate(rl.evaluate(model, "tail_value_at_risk", probability=chance), tail)


@pytest.mark.parametrize(("rate", "cv", "u"), [(50_000, 0.1, 3000), (50_000, 0.1, 13_000), (4000, 0.01, 300)])
def test_a_large_book_is_averaged_before_its_series_has_settled(rate, cv, u):
    book = uncertain(classical(premium=1.1 * rate, rate=rate), {"of": ["rate"], "cv": cv})
    found, exact = (rl.evaluate(book, "ruin_probability", u=u, t=1, solver=each) for each in ("transform", "doubling"))
    assert abs(found - exact) <= found.error_estimate + exact.error_estimate <= 2e-5 * exact + 1e-9


def test_two_factors_on_half_a_million_claims():
    """The reference is the mean of each draw's own settled series, to 3e-7."""
    size, factors = (
        {"law": "gamma", "mean": 43_000, "cv": 1.7},
        [{"of": ["rate"], "cv": 0.2}, {"of": ["size"], "cv": 0.05}],
    )
    book = uncertain({"kind": "cramer_lundberg", "loading": 0.2, "rate": 600_000, "size": size}, *factors)
    assert value(book, u=5.2e9, t=1) == pytest.approx(0.03641779, abs=5e-7)


def test_counts_of_one_amount_have_their_steps():
    model = uncertain(classical(rate=4, premium=0, size={"law": "empirical", "values": [1000]}), RATE)
    expected = 1000 * stats.nbinom(25, 1 / 1.16).isf([0.5, 0.005])
    assert value(model, "value_at_risk", probability=[0.5, 0.005]) == pytest.approx(expected, rel=1e-9)


def test_cases_from_a_file_under_a_factor_and_in_a_study(tmp_path):
    (tmp_path / "cases.csv").write_text("name,rate,size.mean,weight\nlow,0.8,1,3\nhigh,1.1,1.2,1\n")
    model = {"kind": "uncertain", "base": classical(loading=0.5), "cases": {"path": str(tmp_path / "cases.csv")}}
    assert value(model, u=4) == pytest.approx(0.75 * ruin(4, 0.8) + 0.25 * ruin(4, 1.1, 1.2))
    doubled = uncertain(model, {"of": ["size"], "law": {"law": "empirical", "values": [0.5]}})
    assert value(doubled, u=4) == pytest.approx(0.75 * ruin(4, 0.8, 0.5) + 0.25 * ruin(4, 1.1, 0.6))
    assert value(doubled, "expected_profit") == pytest.approx(1.5 - 0.75 * 0.4 - 0.25 * 0.66)
    study = {
        "parameters": {"cv": [0, 0.2]},
        "model": uncertain(classical(loading=0.5), RATE | {"cv": "$cv"}),
        "outputs": {"psi": {"quantity": "ruin_probability", "u": 10}},
    }
    exact = [ruin(10), mean_over(gamma(0.2), lambda k: ruin(10, k), 1.5)]
    assert rl.run(study, tmp_path / "cube").psi.values == pytest.approx(exact, rel=1e-5)


def test_prices_stay_but_a_factor_on_the_premium_moves_it():
    layered = {"law": "retained", "base": EXPONENTIAL, "layers": [{"attachment": 1, "width": np.inf, "loading": 1}]}
    base, twice = classical(loading=0.5, size=layered), {"law": "empirical", "values": [2]}
    premium, kept = 1.5 - 2 / np.e, 1 - 1 / np.e
    assert value(uncertain(base, {"of": ["rate"], "law": twice}), "expected_profit") == pytest.approx(
        premium - 2 * kept
    )
    profit = value(uncertain(base, {"of": ["size.base"], "law": twice}), "expected_profit")
    assert profit == pytest.approx(premium - 2 * (1 - np.exp(-0.5)))
    profit = value(uncertain(base, {"of": ["loading", "rate"], "law": twice}), "expected_profit")
    assert profit == pytest.approx(premium + 0.5 - 2 * kept)
    with pytest.warns(rl.RuinlabWarning, match="size.base"):
        rl.load_model(uncertain(base, {"of": ["size"], "cv": 0.1}))


def test_a_plugin_model_keeps_its_premium_and_a_plugin_solver_is_averaged():
    class Loaded(rl.RiskModel):
        kind = "loaded"
        claims: rl.Positive
        margin: rl.Positive

        def process(self):
            rate, one = self.array([self.claims]), np.ones(1)
            stream = rl.Jumps(rate, one, rl.load_law(EXPONENTIAL))
            return rl.SurplusProcess(self.array([self.claims + self.margin]), 0 * one, np.zeros((1, 1)), one, (stream,))

    class Formula(rl.Solver):
        solver, quantities = "formula", frozenset({"ruin_probability"})

        def refusal(self, problem):
            return None if problem.model.kind == "cramer_lundberg" else "it is not classical"

        def solve(self, problem):
            return rl.Solution(ruin(problem.quantity.u, problem.model.rate, premium=problem.model.premium))

    rl.register(Formula)
    exact, base = mean_over(gamma(0.2), lambda k: ruin(4, k), 1.5), Loaded(claims=1, margin=0.5)
    assert value(uncertain(classical(loading=0.5), RATE), u=4, solver="formula") == pytest.approx(exact, rel=1e-5)
    assert value(uncertain(base, RATE | {"of": "claims"}), u=4) == pytest.approx(exact, rel=1e-5)
    twice = {"of": "margin", "law": {"law": "empirical", "values": [2]}}
    assert value(uncertain(base, twice), u=4) == pytest.approx(ruin(4, premium=2))


def test_an_infinite_capital_says_why():
    with pytest.warns(rl.RuinlabWarning, match="every draw that makes a loss"):
        found = value(uncertain(classical(premium=1.5), RATE), "required_capital", probability=[0.1, 0.005])
    assert np.isinf(found[1])
    assert mean_over(gamma(0.2), lambda k: ruin(found[0], k), 1.5) == pytest.approx(0.1, rel=1e-5)


def test_every_number_can_be_swept_and_sought():
    model, cvs = uncertain(classical(rate=500, loading=0.1, size=PARETO), RATE), [0.05, 0.1]
    swept = value(uncertain(model["base"], RATE | {"cv": axis("cv", cvs)}), "value_at_risk", confidence=0.995)
    found = rl.seek(model, "value_at_risk", confidence=0.995, vary={"factors.0.cv": (0, 0.3)}, target=swept.tolist())
    assert found.values == pytest.approx(cvs, rel=1e-5)
    assert float(rl.sensitivity(model, "expected_profit", to="rate").squeeze()) == pytest.approx(0.1)


def test_simulation_is_the_second_method():
    storms = {"kind": "markov_modulated", "switching": [[0, 1], [3, 0]], "rates": [10, 40], "sizes": [PARETO] * 2}
    model = uncertain(storms | {"loading": 0.2}, {"of": ["rates"], "cv": 0.3})
    agrees_with_simulation(model, "ruin_probability", u=20, t=1)
    agrees_with_simulation(model, "tail_value_at_risk", confidence=0.9, by_regime=True)
    agrees_with_simulation(model, "largest_claim_quantile", probability=0.1)
    diffusing = uncertain(classical(volatility=1), RATE)
    agrees_with_simulation(diffusing, "ruin_probability", u=1, t=2)
    agrees_with_simulation(barrier(diffusing, 3), "expected_dividends", u=1, delta=0.3, paths=1000)
    paths = sample_paths(uncertain(classical(rate=1000, premium=1000), RATE), u=1e4, t=1, paths=200, points=2)
    assert float(paths.surplus[:, -1].std()) == pytest.approx(np.hypot(200, np.sqrt(2000)), rel=0.2)


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        ({"of": ["rtae"], "cv": 0.1}, r"factors\[0\].of\[0\]: 'rtae' names nothing.*'rate'"),
        ({"of": ["loading"], "cv": 0.1}, "loading is not given"),
        ({"of": ["rate"]}, "exactly one of cv and law"),
        ({"of": ["rate"], "cv": -0.1}, r"factors\[0\].cv"),
        ({"of": ["rate"], "law": stats.norm(1, 0.1)}, r"factors\[0\].law.*positive numbers"),
        ({"of": ["size.share"], "cv": 0.3}, r"factors\[0\]: can make size.share invalid"),
    ],
)
def test_a_wrong_factor_is_named(factor, message):
    with pytest.raises(rl.InputError, match=message):
        rl.load_model(uncertain(classical(size={"law": "retained", "base": EXPONENTIAL, "share": 0.9}), factor))


def test_what_is_no_expectation_is_refused():
    with pytest.raises(rl.UnsupportedError, match="is_expectation"):
        value(uncertain(classical(), RATE), "adjustment_coefficient")
