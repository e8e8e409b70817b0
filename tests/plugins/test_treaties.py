import json

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import quad

import ruinlab as rl
from ruinlab.plugins.laws import Exponential, Gamma, Lognormal, Retained
from ruinlab.testing import check_law

BASE = {"law": "lognormal", "mean": 3e4, "cv": 2}


def kept(claim, deductible, share, layers, limit):
    g = share * np.maximum(claim - deductible, 0)
    return np.minimum(
        g - sum(each["share"] * np.clip(g - each["attachment"], 0, each["width"]) for each in layers), limit
    )


def random_terms(rng):
    edges = np.sort(rng.lognormal(10, 1, 6))
    edges[2], edges[5] = rng.choice(edges[1:3]), rng.choice([edges[5], np.inf])
    layers = [{"attachment": a, "width": b - a, "share": rng.choice([1, 0.6, 0])} for a, b in edges.reshape(3, 2)]
    layers = [layers[at] for at in rng.permutation(3)]
    return {
        "deductible": rng.choice([0, 4e4]),
        "share": rng.choice([1, 0.7]),
        "layers": layers,
        "limit": rng.choice([np.inf, 5e4]),
    }


@pytest.mark.parametrize("seed", range(12))
def test_a_tower_is_the_law_of_its_definition(seed):
    rng = np.random.default_rng(seed)
    terms, smooth = random_terms(rng), Lognormal(**BASE)
    claims = smooth.inverse_survival((np.arange(200_000) + 0.5) / 200_000)
    for base, tolerance in ((smooth, 1e-5), ({"law": "empirical", "values": claims[::100]}, 1e-12)):
        law = Retained(base=base, **terms)
        amounts = kept(claims if base is smooth else claims[::100], **terms)
        x = rng.lognormal(9.5, 1.5, 40)
        np.testing.assert_allclose(law.survival(x), (amounts > x[:, None]).mean(axis=1), atol=tolerance)
        assert law.mean_size() == pytest.approx(amounts.mean(), rel=300 * tolerance)
        sizes, masses = law.atoms()
        for size in sizes[masses > 1e-3]:
            assert masses[np.abs(sizes - size) < 1e-7].sum() == pytest.approx(
                (np.abs(amounts - size) < 1e-7).mean(), abs=2 * tolerance
            )


def test_the_kit_passes_a_tower():
    layers = [{"attachment": 0.5, "width": 0.5}, {"attachment": 1, "width": 2, "share": 0.5}]
    check_law(Retained(base=Exponential(mean=1), deductible=0.2, layers=layers))


@pytest.mark.parametrize("deductible", [1e4, 2e5])
def test_a_deductible_thins_exponential_claims(deductible):
    size = {"law": "exponential", "mean": 3e4}
    model = {
        "kind": "cramer_lundberg",
        "loading": 0.1,
        "rate": 5e4,
        "size": {"law": "retained", "base": size, "deductible": deductible},
    }
    thinned = model | {"rate": 5e4 * np.exp(-deductible / 3e4), "size": size}
    for quantity, arguments in (("required_capital", {"t": [1, np.inf]}), ("value_at_risk", {})):
        found, exact = (rl.evaluate(each, quantity, probability=0.005, **arguments) for each in (model, thinned))
        np.testing.assert_allclose(found, exact, rtol=1e-5)


def test_every_number_of_a_treaty_can_be_swept():
    def model(deductible, attachment, width, share, loading, expenses):
        layers = [
            {"attachment": attachment, "width": width, "share": share, "loading": loading},
            {"attachment": 1e6, "width": "inf"},
        ]
        size = {"law": "retained", "base": BASE, "deductible": deductible, "layers": layers}
        return {
            "kind": "cramer_lundberg",
            "loading": 0.4,
            "reinsurer_loading": 0.3,
            "expense_ratio": expenses,
            "rate": 500,
            "size": size,
        }

    cases = np.array([[0, 1e5, 2e5, 1, 0.5, 0], [1e3, 2e5, 8e5, 0.5, 0.1, 0.1], [5e3, 0, 1e4, 0, 1, 0.2]])
    batch = rl.evaluate(
        model(*(xr.DataArray(each, dims="case") for each in cases.T)), "required_capital", probability=0.005, t=1
    )
    np.testing.assert_allclose(
        batch, [rl.evaluate(model(*each), "required_capital", probability=0.005, t=1) for each in cases], rtol=1e-5
    )


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        ([{"attachment": 1, "width": 2}, {"attachment": 2, "width": 2}], r"layers\[1\]: overlaps layers\[0\]"),
        ([{"attachment": 1, "width": 2, "share": 1.2}], r"layers\[0\].share: must be from 0 to 1"),
        ([{"attachment": 1, "widht": 2}], r"layers\[0\].widht.*Did you mean 'width'"),
        ([{"attachment": 0, "width": "inf"}], "leave the insurer nothing"),
    ],
)
def test_bad_layers_are_refused_by_name(layers, message):
    with pytest.raises(rl.InputError, match=message):
        Retained(base=BASE, layers=layers)


@pytest.mark.parametrize("law", [Lognormal, Gamma])
def test_mean_and_cv(law):
    given = law(mean=3, cv=0.8)
    assert given.mean_size() == pytest.approx(3)
    assert quad(lambda x: 2 * x * given.survival(np.asarray(x)), 0, np.inf)[0] == pytest.approx(9 * 1.64)
    with pytest.raises(rl.InputError, match="cv: is required"):
        law(mean=3)


def test_the_accounts_of_a_priced_layer(tmp_path, command):
    size = {
        "law": "retained",
        "base": {"law": "exponential", "mean": 1e4},
        "layers": [{"attachment": 1e4, "width": 2e4, "share": 0.5, "loading": 1}],
    }
    model = {"kind": "cramer_lundberg", "loading": 0.5, "expense_ratio": 0.2, "rate": 100, "size": size}
    ceded = 5e5 * (np.exp(-1) - np.exp(-3))
    assert rl.evaluate(model, "expected_profit", t=2).item() == pytest.approx(2 * (2e5 - ceded), rel=1e-10)
    (tmp_path / "model.json").write_text(json.dumps({"model": model}))
    shown = " ".join(command("info", tmp_path / "model.json").out.split())
    for line in (
        "gross premium 1,500,000",
        "expenses 300,000",
        f"ceded premium {2 * ceded:,.0f}",
        f"expected profit {2e5 - ceded:,.0f}",
    ):
        assert line in shown
