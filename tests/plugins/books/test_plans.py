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


def test_a_walk_on_whole_numbers():
    model = plan(classical(rate=2, premium=3000, size={"law": "empirical", "values": [1000]}))
    alive = np.eye(40)[2]
    for _ in range(4):
        alive = np.array([alive @ stats.poisson.pmf(np.arange(40) + 3 - to, 2) for to in range(40)])
    assert value(model, u=2500, t=4) == pytest.approx(1 - alive.sum(), rel=1e-5)
    with pytest.raises(rl.AccuracyError, match="monte_carlo"):
        value(model, u=2000, t=1)  # the surplus can be exactly 0, where a series gives the middle of the jump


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
