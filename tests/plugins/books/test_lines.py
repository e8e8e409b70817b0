"""Portfolios, against single lines that are the same thing, sums over counts, and simulation."""

import itertools

import numpy as np
import pytest
import tomli_w
from scipy import stats

import ruinlab as rl
from helpers import PARETO, agrees_with_simulation, axis, barrier, classical, portfolio, uncertain, value
from ruinlab.plugins.lines import allocation


def stormy(rates, mean=1, switching=((0, 1), (3, 0))):
    sizes = [{"law": "exponential", "mean": mean}] * 2
    return {"kind": "markov_modulated", "switching": switching, "rates": rates, "sizes": sizes, "loading": 0.3}


def test_lines_with_one_law_are_one_line_and_share_by_their_rates():
    lines = portfolio(a=classical(rate=10, premium=13, size=PARETO), b=classical(rate=30, premium=39, size=PARETO))
    whole = classical(rate=40, premium=52, size=PARETO)
    assert value(lines, "required_capital", confidence=0.99) == pytest.approx(
        value(whole, "required_capital", confidence=0.99)
    )
    lines, whole = uncertain(lines, {"of": ["lines.*.rate"], "cv": 0.2}), uncertain(whole, {"of": ["rate"], "cv": 0.2})
    for name, arguments in (
        ("value_at_risk", {"confidence": 0.99}),
        ("tail_value_at_risk", {"confidence": 0.99}),
        ("expected_profit", {}),
    ):
        expected = value(whole, name, **arguments) * np.array([0.25, 0.75])
        assert value(lines, name, by_line=True, **arguments) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("probability", [0.8, 0.3, 0.01])
def test_shares_at_an_atom(probability):
    terms = {"a": (0.7, 1000, 900), "b": (0.4, 3000, 1500)}
    lines = {
        name: classical(rate=rate, size={"law": "empirical", "values": [size]}, premium=premium)
        for name, (rate, size, premium) in terms.items()
    }
    rates, sizes, premiums = np.transpose(list(terms.values()))
    counts = np.array(list(itertools.product(range(25), repeat=2)))
    chance, each = stats.poisson.pmf(counts, rates).prod(axis=1), counts * sizes - premiums
    total = each.sum(axis=1)
    x = min(level for level in total if chance[total > level].sum() <= probability)
    at = np.average(each[total == x], axis=0, weights=chance[total == x])
    tail = at + chance[total > x] @ (each[total > x] - at) / probability
    for name, expected in (("value_at_risk", at), ("tail_value_at_risk", tail)):
        assert value(portfolio(**lines), name, probability=probability, by_line=True) == pytest.approx(
            expected, rel=1e-5, abs=1e-6
        )


@pytest.mark.parametrize("shared", [False, True])
def test_regimes_of_their_own_or_shared(shared):
    model = portfolio(a=stormy([2, 10]), b=stormy([1, 6], 3), c=classical(volatility=1)) | {"shared_regimes": shared}
    assert len(rl.load_model(model).regime_labels()) == (2 if shared else 4)
    agrees_with_simulation(model, "ruin_probability", u=10, t=2)
    agrees_with_simulation(model, "tail_value_at_risk", confidence=0.9, by_line=True)
    agrees_with_simulation(model, "value_at_risk", confidence=0.9, by_line=True)
    each = value(model, "loss_survival", x=10, by_regime=True)
    start = [0.75, 0.25] if shared else np.kron([0.75, 0.25], [0.75, 0.25])
    assert each @ start == pytest.approx(value(model, "loss_survival", x=10), rel=1e-6)


def test_many_lines_cost_no_product_of_rules_or_of_regimes():
    names = [f"line{k}" for k in range(12)]
    model = portfolio(**{name: stormy([20 + k, 60]) for k, name in enumerate(names)})
    model = uncertain(model, *({"of": [f"lines.{name}.rates"], "cv": 0.1} for name in names))
    shares = value(model, "value_at_risk", confidence=0.99, by_line=True)
    assert shares.sum() == pytest.approx(value(model, "value_at_risk", confidence=0.99), rel=1e-12)
    agrees_with_simulation(model, "value_at_risk", confidence=0.9, paths=20_000)
    with pytest.raises(rl.UnsupportedError, match="combinations"):
        value(model, u=10)


def test_shares_in_a_sweep_a_study_a_picture_and_the_accounts(tmp_path, command):
    def book(rate):
        return uncertain(
            portfolio(motor=classical(rate=rate, loading=0.1), fire=classical(rate=5, loading=0.2, size=PARETO)),
            {"of": ["lines.*.size"], "cv": 0.1},
        )

    asked = {"confidence": [0.9, 0.99], "by_line": True}
    swept = rl.evaluate(book(axis("rate", [50, 500])), "tail_value_at_risk", **asked)
    assert swept.dims == ("rate", "confidence", "line")
    assert swept.sel(rate=500).values == pytest.approx(value(book(500), "tail_value_at_risk", **asked), rel=1e-5)
    study = {
        "parameters": {"rate": [50, 500]},
        "model": book("$rate"),
        "outputs": {"share": {"quantity": "tail_value_at_risk", **asked}},
    }
    cube = rl.run(study, tmp_path / "cube")
    assert cube.share.sel(line="fire").values == pytest.approx(swept.sel(line="fire").values, rel=1e-5)
    both = allocation(book(50), confidence=0.99)
    alone = uncertain(classical(rate=50, loading=0.1), {"of": ["size"], "cv": 0.1})
    assert float(both.stand_alone.sel(line="motor")) == pytest.approx(
        value(alone, "tail_value_at_risk", confidence=0.99)
    )
    assert len(both.ruinlab.plot(tmp_path / "lines.png").axes[0].patches) == 4
    (tmp_path / "model.toml").write_text(tomli_w.dumps(book(50)))
    said = command("info", "model.toml").out
    assert "line fire: cramer_lundberg" in said
    assert "uncertain: lines.*.size (a factor with cv 0.1)" in said


def test_the_largest_claim():
    model = portfolio(a=classical(rate=3, size=PARETO), b=classical(rate=7, size=PARETO))
    expected = stats.lomax(2.5, scale=1.5).isf(-np.log1p(-0.01) / 20)
    assert value(model, "largest_claim_quantile", probability=0.01, t=2) == pytest.approx(expected, rel=1e-9)
    capped = classical(rate=0.5, size={"law": "retained", "base": PARETO, "limit": 2})
    assert value(capped, "largest_claim_quantile", probability=[0.5, 0.001]) == pytest.approx([0, 2])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            portfolio(a=stormy([1, 2]), b=stormy([1, 2], switching=[[0, 2], [3, 0]])),
            r"lines.b.switching: must be that of lines.a",
        ),
        (portfolio(a=stormy([1, 2]), b=stormy([1, 2]) | {"regimes": ["x", "y"]}), "shared regimes must be the same"),
        (portfolio(a=barrier(classical(), 3)), "lines.a: has a dividend_barrier.*round the portfolio"),
        (portfolio(a=classical(rate=-1)), "lines.a.rate"),
    ],
)
def test_a_wrong_portfolio_is_named(model, message):
    with pytest.raises(rl.InputError, match=message):
        rl.load_model(model | {"shared_regimes": True})


def test_by_line_needs_lines():
    with pytest.raises(rl.InputError, match="by_line: needs a portfolio"):
        value(classical(), "expected_profit", by_line=True)
