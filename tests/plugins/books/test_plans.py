"""Plans, against integrals of normal laws, a walk on whole numbers, and simulation."""

import numpy as np
import pytest
from scipy import integrate, stats

import ruinlab as rl
from helpers import PARETO, agrees_with_simulation, barrier, classical, portfolio, uncertain, value
from ruinlab.plugins.paths import sample_paths
from ruinlab.toolkit import PeriodLoss

BOOK = classical(rate=30, loading=0.15, size=PARETO)
RATE = {"of": ["rate"], "cv": 0.2}


def plan(base, **terms):
    return {"kind": "plan", "base": base, **terms}


class NormalLoss(PeriodLoss):
    floor, spread = -31.0, 3.0

    def survival(self, x):
        return stats.norm.sf(x, -1, 3)


class Outside(rl.RiskModel):
    kind = "outside"

    def period_loss(self, t):
        return NormalLoss()


@pytest.mark.parametrize("base", [classical(rate=0, premium=1, volatility=3), Outside()])
def test_two_normal_years(base):
    model = plan(base, interest=0.04, inflation=0.1, dividends_above=7)
    first = stats.norm(1.04 * 5 + 1, 3)

    def after_first(function):
        return integrate.quad(lambda y: function(y) * first.pdf(y), 0, 7)[0] + first.sf(7) * function(7)

    def second(y):
        return stats.norm(1.04 * y + 1.1, 3.3)

    def paid(law):
        return law.expect(lambda y: y - 7, lb=7)

    ruined = first.cdf(0) + after_first(lambda y: second(y).cdf(0))
    found = rl.evaluate(model, "ruin_probability", u=5, t=[0.5, 1, 2.9])
    assert np.all(np.abs(found - [0, first.cdf(0), ruined]) <= found.error_estimate + 1e-12)
    assert found.attrs["error_estimate"] < 1e-5 * ruined
    assert value(model, "required_capital", probability=ruined, t=2) == pytest.approx(5, rel=1e-5)
    dividends = np.exp(-0.1) * paid(first) + np.exp(-0.2) * after_first(lambda y: paid(second(y)))
    assert value(model, "expected_dividends", u=5, t=2, delta=0.1) == pytest.approx(dividends, rel=1e-5)
    chances = [ruined / 2, 1 - after_first(lambda y: second(y).sf(4)), 0.9]
    assert value(model, "surplus_quantile", u=5, t=2, probability=chances) == pytest.approx([0, 4, 7], rel=1e-5)


def sums_insured(rate, premium, **terms):
    return plan(classical(rate=rate, premium=premium, size={"law": "empirical", "values": [1000]}), **terms)


def every_path(rate, premium, u, closes, interest=0.0, dividends_above=np.inf):
    """The surpluses that are alive after so many closes, their chances, and the expected dividends."""
    counts = np.arange(*stats.poisson.ppf([1e-14, 1 - 1e-14], rate) + np.array([0, 1]))
    surplus, chances, paid = np.array([float(u)]), np.ones(1), 0.0
    for _ in range(closes):
        surplus = np.round(surplus[:, None] * (1 + interest) + premium - 1000 * counts, 6).ravel()
        chances = np.outer(chances, stats.poisson.pmf(counts, rate)).ravel() * (surplus >= 0)
        paid += chances @ np.maximum(surplus - dividends_above, 0)
        surplus, which = np.unique(surplus.clip(0, dividends_above), return_inverse=True)
        chances = np.bincount(which, chances)
    return surplus, chances, paid


@pytest.mark.parametrize(
    ("rate", "premium", "u", "terms"),
    [
        (2, 3000, 2000, {}),
        (2, 2500, 2500, {"dividends_above": 4000}),
        (100, 101_000, 20_000, {"dividends_above": 30_000}),
        (100, 103_456.7, 12_345, {"dividends_above": 25_300}),
        (10_000, 10_010_000, 150_000, {}),
        (100, 101_000, 20_000, {"interest": 0.05, "dividends_above": 30_000}),
        (10_000, 10_010_000, 150_000, {"interest": 0.02, "dividends_above": 200_000}),
    ],
)
def test_claims_of_one_size_against_every_path(rate, premium, u, terms):
    """A smooth law in their place is off by half a step: 12% of the first year's ruin with 100 claims."""
    model, closes = sums_insured(rate, premium, **terms), 2 if "interest" in terms else 4
    surplus, chances, paid = every_path(rate, premium, u, closes, **terms)
    found = rl.evaluate(model, "ruin_probability", u=u, t=[1, closes])
    exact = [1 - every_path(rate, premium, u, 1, **terms)[1].sum(), 1 - chances.sum()]
    assert np.all(np.abs(found - exact) <= found.error_estimate + 1e-11)
    if "dividends_above" in terms:
        assert value(model, "expected_dividends", u=u, t=closes, delta=0) == pytest.approx(paid, rel=1e-5)
    if "interest" not in terms:
        quartile = surplus[np.argmax(exact[1] + np.cumsum(chances) >= 0.4)]
        assert value(model, "surplus_quantile", u=u, t=closes, probability=0.4) == pytest.approx(quartile, rel=1e-9)
        beyond = chances[surplus > quartile].sum()
        assert value(model, "surplus_survival", u=u, t=closes, y=quartile) == pytest.approx(beyond, rel=1e-8)


def test_the_capital_of_a_walk_is_where_its_ruin_jumps():
    capital = value(sums_insured(100, 103_300), "required_capital", probability=0.01, t=3)
    below, above = (1 - every_path(100, 103_300, capital + shift, 3)[1].sum() for shift in (-0.01, 0.01))
    assert below > 0.01 >= above


def test_a_walk_with_regimes_against_simulation():
    sizes = [{"law": "empirical", "values": [1000, 3000]}, {"law": "empirical", "values": [2000]}]
    base = {"kind": "markov_modulated", "rates": [2, 6], "sizes": sizes, "switching": [[0, 0.5], [2, 0]]}
    model = plan(base | {"premium": 6500}, growth=0.1, dividends_above=9000)
    agrees_with_simulation(model, "ruin_probability", u=[0, 4500], t=3)
    agrees_with_simulation(model, "surplus_survival", u=4500, t=3, y=6000)


def test_steps_under_a_treaty():
    base = classical(rate=10_000, premium=10_410_000, size={"law": "empirical", "values": [1000] * 99 + [5000]})
    layer = {"attachment": 1000, "width": 4000, "premium": 400_000}
    model = plan({"kind": "annual_treaty", "base": base, "layers": [layer]})
    found = rl.evaluate(model, "ruin_probability", u=150_000, t=1)
    assert abs(found - stats.poisson.sf(10_160, 10_000)) <= found.error_estimate < 1e-6


STORMS = {
    "kind": "markov_modulated",
    "switching": [[0, 0.3], [1, 0]],
    "rates": [20, 40],
    "sizes": [PARETO] * 2,
    "loading": 0.2,
}
LAYER = {"attachment": 2, "width": 3, "reinstatements": 1, "loading": 0.2}
CASES = {"kind": "uncertain", "base": BOOK, "cases": {"columns": {"rate": [25, 35], "size.scale": [1.5, 1.4]}}}


@pytest.mark.parametrize(
    "model",
    [
        plan(uncertain(BOOK, RATE), growth=0.1, inflation=0.03, interest=0.02),
        plan(BOOK, period=0.5, per_period={"rate": [10, 50], "size": {"scale": [1, 1.5, 2]}}),
        plan(STORMS),
        plan(portfolio(a=STORMS, b=uncertain(BOOK, RATE)), growth=0.05),
        plan({"kind": "annual_treaty", "base": uncertain(BOOK, RATE), "layers": [LAYER]}, growth=0.1),
        plan({"kind": "annual_treaty", "base": BOOK, "stop_loss": {"attachment": 38, "width": 10, "loading": 0.3}}),
        plan(uncertain(CASES, RATE), growth=0.1),
        plan(classical(rate=1, loading=0.5, size=PARETO | {"scale": 10})),
    ],
)
def test_simulation_is_the_second_method(model):
    model = model | {"dividends_above": 25}
    agrees_with_simulation(model, "ruin_probability", u=15, t=3)
    agrees_with_simulation(model, "expected_dividends", u=15, t=3, delta=0.05)
    agrees_with_simulation(model, "surplus_quantile", u=15, t=3, probability=0.4)


def test_cases_last_but_factors_are_drawn_afresh():
    each = [value(plan(BOOK | {"rate": rate, "premium": 34.5, "loading": None}), u=20, t=5) for rate in (24, 36)]
    cases = {"kind": "uncertain", "base": BOOK, "cases": {"columns": {"rate": [24, 36]}}}
    factor = {"of": ["rate"], "law": {"law": "empirical", "values": [0.8, 1.2]}}
    assert value(plan(cases), u=20, t=5) == pytest.approx(np.mean(each), rel=1e-5)
    assert value(uncertain(plan(BOOK), factor), u=20, t=5) == pytest.approx(np.mean(each), rel=1e-5)
    assert value(plan(uncertain(BOOK, factor)), u=20, t=5) < 0.9 * np.mean(each)


def test_paths_and_the_fan_chart(tmp_path):
    model = plan(BOOK, dividends_above=30)
    paths = sample_paths(model, u=10, t=3, paths=4000, points=7)
    assert float((paths.ruin_time <= 3).mean()) == pytest.approx(value(model, u=10, t=3), abs=0.025)
    assert float(paths.surplus.max()) == 30
    assert np.all(paths.surplus[:, 1] == 10)
    fan = rl.evaluate(model, "surplus_quantile", u=20, t=range(4), probability=[0.1, 0.25, 0.5, 0.75, 0.9])
    assert len(fan.ruinlab.plot(tmp_path / "fan.png").axes[0].collections) == 2


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (plan(BOOK), {}, "a plan needs a horizon"),
        (plan(BOOK, period=0.001), {"t": 5}, "the limit is 1,200"),
        (plan(BOOK, per_period={"rtae": [1]}), {}, "per_period.rtae: names nothing"),
        (plan(BOOK, per_period={"rate": [1, -1]}), {}, r"in period 1\): rate: must be"),
        (plan(BOOK, per_period={"rate": ["high"]}), {}, r"per_period.rate\[0\]"),
        (plan(CASES, per_period={"rate": [1, 2]}), {}, "drawn once for all periods"),
        (plan(barrier(BOOK, 5)), {}, "dividends_above"),
        (plan({"kind": "annual_treaty", "base": BOOK, "layers": [LAYER]}, period=0.5), {}, "period: must be 1"),
    ],
)
def test_a_wrong_plan_is_named(model, arguments, message):
    with pytest.raises(rl.RuinlabError, match=message):
        value(model, u=1, **arguments)


def test_no_capital_is_enough_under_a_low_dividend_target():
    model = plan(BOOK, dividends_above=10)
    assert value(model, u=1e9, t=3) == pytest.approx(value(model, u=10, t=2), rel=1e-5)
    with pytest.warns(rl.RuinlabWarning, match="dividends pay out all above"):
        assert value(model, "required_capital", confidence=0.99, t=3) == np.inf


def test_whole_amounts_under_a_factor_that_leaves_a_year_without_claims_possible():
    """The floor is then at no claim, and the spread beside it says nothing of how long a lattice would be."""
    values = np.ceil(59_000 * np.random.default_rng(0).lognormal(0, 1, 300))
    book = uncertain(classical(rate=100, loading=0.2, size={"law": "empirical", "values": values}), RATE)
    agrees_with_simulation(plan(book, interest=0.02), "surplus_quantile", 10_000, u=4.4e6, t=2, probability=0.25)
