"""Annual treaties, against sums over counts, layers without annual terms, and simulation."""

import itertools

import numpy as np
import pytest
from scipy import stats

import ruinlab as rl
from helpers import EXPONENTIAL, PARETO, agrees_with_simulation, axis, barrier, classical, portfolio, uncertain, value
from ruinlab.plugins.paths import sample_paths

BOOK = classical(rate=30, premium=40, size=PARETO)
LOW = {"attachment": 2, "width": 3, "reinstatements": [1.0, 0.5], "loading": 0.3}
HIGH = {"attachment": 5, "width": 10, "aggregate_deductible": 5, "aggregate_limit": 10, "share": 0.8, "premium": 1}
STOP = {"attachment": 35, "width": 10, "loading": 0.5}


def treaty(base, *layers, **stop_loss):
    return {"kind": "annual_treaty", "base": base, "layers": list(layers), **stop_loss}


@pytest.mark.parametrize("deductible", [0, 1.5, np.pi])
def test_prices_where_the_total_in_the_layer_is_a_sum_of_exponentials(deductible):
    """Above the attachment exponential claims are so again, and a width beyond the year's cover plays no part."""
    layer = {
        "attachment": 2,
        "width": np.inf,
        "aggregate_deductible": deductible,
        "aggregate_limit": 4,
        "loading": 0.25,
    }
    n = np.arange(1, 80)
    counts = stats.poisson.pmf(n, 20 * np.exp(-2))
    excess = [counts @ (n * stats.gamma.sf(x, n + 1) - x * stats.gamma.sf(x, n)) for x in (deductible, deductible + 4)]
    exact = {
        "expected_recoveries": excess[0] - excess[1],
        "treaty_premium": 1.25 * (excess[0] - excess[1]),
        "exhaustion_probability": counts @ stats.gamma.sf(deductible + 4, n),
    }
    for name, expected in exact.items():
        found = rl.evaluate(treaty(classical(rate=20), layer), name)
        assert abs(found.item() - expected) <= found.attrs["error_estimate"] <= 1e-5 * expected


def test_a_few_amounts_against_every_year_that_can_be():
    sizes, rates = np.array([1.0, 4.0, 9.0]), np.array([1.2, 0.6, 0.2])
    base = classical(rate=2, premium=10, size={"law": "empirical", "values": sizes, "weights": rates})
    counts = np.array(list(itertools.product(range(20), range(16), range(12))))
    chance, recovered = stats.poisson.pmf(counts, rates).prod(axis=1), np.minimum(counts @ np.clip(sizes - 2, 0, 3), 9)
    reinstated = np.clip(recovered / 3, 0, 1) + 0.5 * np.clip(recovered / 3 - 1, 0, 1)
    premium = 1.3 * (chance @ recovered) / (1 + chance @ reinstated)
    loss, model = counts @ sizes - recovered + premium * (1 + reinstated) - 10, treaty(base, LOW)
    assert value(model, "treaty_premium") == pytest.approx([premium], rel=1e-7)
    assert value(model, "exhaustion_probability") == pytest.approx([chance @ (recovered == 9)], rel=1e-6)
    assert value(model, "expected_profit") == pytest.approx(-chance @ loss, rel=1e-7)
    steps = np.unique(loss[(chance > 1e-9) & (np.abs(loss - 4) < 1)])
    between = steps[np.diff(steps).argmax() :][:2].mean()
    assert value(model, "loss_survival", x=between) == pytest.approx(chance @ (loss > between), rel=1e-5)
    x = min(level for level in np.unique(loss) if chance[loss > level].sum() <= 0.01)
    assert value(model, "value_at_risk", probability=0.01) == pytest.approx(x, rel=1e-5)
    tail = x + chance @ np.maximum(loss - x, 0) / 0.01
    assert value(model, "tail_value_at_risk", probability=0.01) == pytest.approx(tail, rel=1e-5)


@pytest.mark.parametrize("terms", [{}, {"reinstatements": [0] * 25}])
def test_a_layer_that_is_never_used_up_is_a_retained_law(terms):
    layer = {"attachment": 2, "width": 3, "share": 0.7, "loading": 0.3}
    plain = BOOK | {"size": {"law": "retained", "base": PARETO, "layers": [layer]}}
    for name in ("value_at_risk", "tail_value_at_risk"):
        expected = value(plain, name, confidence=0.995)
        assert value(treaty(BOOK, layer | terms), name, confidence=0.995) == pytest.approx(expected, rel=1e-5)


STORMS = {
    "kind": "markov_modulated",
    "switching": [[0, 1], [3, 0]],
    "rates": [20, 60],
    "sizes": [PARETO] * 2,
    "premium": 40,
}
LINES = uncertain(
    portfolio(a=BOOK, b=classical(rate=5, size=EXPONENTIAL | {"mean": 2})), {"of": ["lines.*.rate"], "cv": 0.2}
)


@pytest.mark.parametrize(
    "model",
    [
        treaty(BOOK, LOW, HIGH),
        treaty(STORMS, LOW),
        treaty(LINES, LOW | {"lines": ["b"]}),
        treaty(uncertain(BOOK, {"of": ["size"], "cv": 0.1}), HIGH),
        uncertain(treaty(BOOK, LOW), {"of": ["rate"], "cv": 0.3}),
        treaty(BOOK, HIGH, stop_loss=STOP),
        treaty(LINES, stop_loss=STOP | {"share": 0.6}),
    ],
)
def test_simulation_is_the_second_method(model):
    agrees_with_simulation(model, "tail_value_at_risk", confidence=0.8)
    agrees_with_simulation(model, "loss_survival", x=[-5, 3])
    agrees_with_simulation(model, "expected_profit", scale=2)
    for name in ("treaty_premium", "expected_recoveries", "exhaustion_probability"):
        agrees_with_simulation(model, name)


def test_prices_are_those_of_the_base_of_an_uncertain_model():
    factor = {"of": ["rate"], "cv": 0.5}
    known, outside, inside = (
        value(each, "treaty_premium")
        for each in (treaty(BOOK, LOW), uncertain(treaty(BOOK, LOW), factor), treaty(uncertain(BOOK, factor), LOW))
    )
    assert outside == pytest.approx(known, rel=1e-12)
    assert inside != pytest.approx(known, rel=0.01)


def test_ruin_within_the_year_is_simulated_and_says_so():
    layer = {"attachment": 2, "width": 3, "loading": 0.3}
    exact = value(BOOK | {"size": {"law": "retained", "base": PARETO, "layers": [layer]}}, u=5, t=1)
    with pytest.warns(rl.RuinlabWarning, match="using monte_carlo"):
        found = rl.evaluate(treaty(BOOK, layer), "ruin_probability", u=5, t=1, paths=20_000)
    assert abs(float(found) - exact) < 4 * found.attrs["error_estimate"] < 0.1 * exact
    paths = sample_paths(treaty(BOOK, layer), u=5, t=1, paths=4000, points=11)
    assert float((paths.ruin_time <= 1).mean()) == pytest.approx(exact, abs=0.025)
    assert np.array_equal((paths.surplus < 0).sum("time"), paths.ruin_time <= 1)


def test_terms_can_be_swept_and_sought(tmp_path):
    study = {
        "parameters": {"a": [1, 2]},
        "model": treaty(BOOK, LOW | {"attachment": "$a"}, HIGH),
        "outputs": {"price": {"quantity": "treaty_premium"}},
    }
    prices = rl.run(study, tmp_path).price
    assert prices.dims == ("a", "layer")
    assert prices.values == pytest.approx(
        value(treaty(BOOK, LOW | {"attachment": axis("a", [1, 2])}, HIGH), "treaty_premium")
    )
    found = rl.seek(
        treaty(BOOK, LOW), "treaty_premium", vary={"layers.0.attachment": (0.5, 3)}, target=float(prices[0, 0])
    )
    assert found.values == pytest.approx([1], rel=1e-5)


def test_a_franchise_pays_the_whole_of_a_larger_claim():
    model = classical(rate=3, premium=0, size={"law": "retained", "base": EXPONENTIAL, "franchise": 2})
    n = np.arange(1, 30)
    expected = stats.poisson.pmf(n, 3 * np.exp(-2)) @ stats.gamma.sf(5 - 2 * n, n)
    assert value(model, "loss_survival", x=5) == pytest.approx(expected, rel=1e-5)
    assert value(model, "expected_profit") == pytest.approx(-9 * np.exp(-2))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (treaty(BOOK, LOW, HIGH | {"attachment": 4}), r"layers\[1\]: overlaps layers\[0\]"),
        (treaty(BOOK, LOW | {"premium": 1}), "exactly one of premium and loading"),
        (treaty(BOOK, LOW | {"reinstatements": [1, -1]}), r"reinstatements\[1\]: must be"),
        (treaty(BOOK, LOW | {"reinstatements": 1.5}), "a whole number, or a list of rates"),
        (treaty(BOOK, LOW | {"reinstatements": ["free"]}), r"reinstatements\[0\]"),
        (treaty(BOOK, LOW | {"aggregate_limit": 5}), "not both"),
        (treaty(LINES, LOW | {"lines": ["c"]}), "unknown line 'c'"),
        (treaty(BOOK, *[LOW] * 21), "at most 20"),
        (barrier(treaty(BOOK, LOW), 5), "use a plan"),
        (
            classical(size={"law": "retained", "base": PARETO, "layers": [LOW]}),
            r"size.layers\[0\].reinstatements.*annual_treaty",
        ),
    ],
)
def test_a_wrong_treaty_is_named(model, message):
    with pytest.raises(rl.InputError, match=message):
        rl.load_model(model)


def test_amounts_between_the_lattice_points():
    size = {"law": "empirical", "values": np.random.default_rng(0).lognormal(0, 1, 200)}
    layer, base = {"attachment": 2, "width": 3, "loading": 0.3}, classical(rate=40, loading=0.2, size=size)
    gross = value(base, "expected_profit") * 6
    plain = classical(rate=40, premium=gross, size={"law": "retained", "base": size, "layers": [layer]})
    found = rl.evaluate(treaty(base, layer | {"reinstatements": [0] * 30}), "tail_value_at_risk", confidence=0.99)
    exact = rl.evaluate(plain, "tail_value_at_risk", confidence=0.99)
    assert abs(found - exact) <= found.attrs["error_estimate"] + exact.attrs["error_estimate"]


@pytest.mark.parametrize("options", [{}, {"solver": "monte_carlo", "paths": 2000}])
def test_the_terms_themselves_may_be_drawn(options):
    model = uncertain(treaty(BOOK, HIGH), {"of": ["layers.0.premium"], "law": {"law": "empirical", "values": [3, 5]}})
    expected = value(treaty(BOOK, HIGH), "expected_profit", **options) - 3
    assert value(model, "expected_profit", **options) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("layer", [LOW, {"attachment": 2, "width": 3, "loading": 0.3}])
def test_shares_where_each_layer_has_its_own_line(layer):
    model = treaty(LINES, layer | {"lines": ["a"]})
    for name, arguments in (("value_at_risk", {"confidence": 0.8}), ("tail_value_at_risk", {"confidence": 0.8})):
        agrees_with_simulation(model, name, by_line=True, **arguments)
        assert value(model, name, by_line=True, **arguments).sum() == pytest.approx(value(model, name, **arguments))
    agrees_with_simulation(model, "expected_profit", by_line=True)
    with pytest.raises(rl.UnsupportedError, match="a cover of several lines has no share"):
        value(treaty(LINES, layer), "expected_profit", by_line=True)


def test_shares_under_a_layer_that_is_never_used_up():
    layer = {"attachment": 2, "width": 3, "loading": 0.3}
    ceding = BOOK | {"size": {"law": "retained", "base": PARETO, "layers": [layer]}}
    model = treaty(portfolio(a=BOOK, b=BOOK), layer | {"reinstatements": [0] * 25, "lines": ["b"]})
    expected = value(portfolio(a=BOOK, b=ceding), "tail_value_at_risk", confidence=0.99, by_line=True)
    assert value(model, "tail_value_at_risk", confidence=0.99, by_line=True) == pytest.approx(expected, rel=1e-5)


def test_many_claims_just_above_the_attachment():
    """The layer is sure to be used up, so the loss is that of the base, less the cover."""
    base = classical(rate=50_000, premium=0, size={"law": "empirical", "values": [300.3, 1001.7 * np.pi / 3.14]})
    layer = {"attachment": 1000, "width": 5000, "reinstatements": 0, "premium": 0}
    net = value({"kind": "annual_treaty", "base": base, "layers": [layer]}, "value_at_risk", confidence=0.99)
    assert net == pytest.approx(value(base, "value_at_risk", confidence=0.99) - 5000, rel=1e-5)


@pytest.mark.filterwarnings("ignore:some values miss")
def test_the_net_value_at_risk_of_an_event_table():
    """Below the attachment, the layer changes a year only by its premium."""
    base = classical(
        rate=0.5, loading=0.2, size={"law": "empirical", "values": np.random.default_rng(0).lognormal(15, 1.5, 20_000)}
    )
    layer = {"attachment": 2e7, "width": 5e7, "reinstatements": 1, "premium": 1e6}
    net = rl.evaluate({"kind": "annual_treaty", "base": base, "layers": [layer]}, "value_at_risk", confidence=0.9)
    gross = rl.evaluate(base, "value_at_risk", confidence=0.9)
    assert abs(net - gross - 1e6) <= net.error_estimate + gross.error_estimate


@pytest.mark.long
def test_a_price_where_a_factor_lifts_observed_claims_into_the_layer():
    """Without annual terms that bind, the recoveries are the rate times a sum over the claims, averaged by SciPy."""
    values = np.ceil(1000 * np.random.default_rng(1).lognormal(0, 1, 300))
    size, point = {"law": "empirical", "values": values}, values.max()
    storms = {"kind": "markov_modulated", "loading": 0.1, "rates": [30, 30], "sizes": [size] * 2}
    factors = [{"of": ["rates"], "cv": 0.1}, {"of": ["sizes.*"], "cv": 0.05}]
    book = {"kind": "uncertain", "base": storms | {"switching": [[0, 1], [1, 0]]}, "factors": factors}
    layer = {"attachment": point, "width": point, "reinstatements": 1, "loading": 0.3}
    factor = stats.gamma(400, scale=1 / 400)
    exact = (
        30 * sum(factor.expect(lambda g, x=x: g * x - point, lb=point / x, ub=9) for x in np.sort(values)[-5:]) / 300
    )
    with pytest.warns(rl.RuinlabWarning, match="below 1e-04"):
        found = rl.evaluate({"kind": "annual_treaty", "base": book, "layers": [layer]}, "expected_recoveries")
    assert abs(found.item() - exact) <= found.attrs["error_estimate"]
