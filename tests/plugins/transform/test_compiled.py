"""The kernels for general claim laws, against closed forms and the exact solver."""

import numpy as np
import pytest

import ruinlab as rl
from helpers import axis, random_model
from ruinlab.plugins._kernels import tuning
from ruinlab.plugins._laplace.claims import Claims, Detail
from ruinlab.plugins._transform import classical
from ruinlab.toolkit import Series

MEANS = 1e4 * np.geomspace(0.5, 2, 6)
CAP, VALUES = 25_000.0, np.array([1000.0, 4096.0, 5000.0, 12_345.0, 80_000.0])
EXPONENTIAL = {"law": "exponential", "mean": axis("law", MEANS)}


def lost(z):
    return -np.expm1(-z)


def of_steps(s, mean):
    return lost(s[..., None] * VALUES * mean[..., None] / 2e4).mean(axis=-1) / s


# Each law with the transform of its survival function.
LAWS = {
    "smooth": (EXPONENTIAL, lambda s, mean: 1 / (s + 1 / mean)),
    "capped": (
        {"law": "retained", "base": EXPONENTIAL, "limit": CAP},
        lambda s, mean: lost((s + 1 / mean) * CAP) / (s + 1 / mean),
    ),
    "steps": (
        {"law": "retained", "base": {"law": "empirical", "values": VALUES}, "share": axis("law", MEANS / 2e4)},
        of_steps,
    ),
}


@pytest.fixture(params=["numpy", "compiled"])
def either(request, monkeypatch):
    if request.param == "compiled":
        monkeypatch.setattr(tuning, "WORK_OF_A_LAW", tuning.LEAST_COMPILED_WORK)


@pytest.fixture
def compiled(monkeypatch):
    monkeypatch.setattr(tuning, "WORK_OF_A_LAW", tuning.LEAST_COMPILED_WORK)


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.usefixtures("either")
def test_transforms_against_their_closed_forms(name):
    (law, exact), rng = LAWS[name], np.random.default_rng(0)
    owner, period = np.arange(60) % len(MEANS), 2.0 ** rng.integers(0, 40, (60, 1))
    # The last points are damped so much more than the first that their far cells underflow.
    scattered = np.geomspace(0.01, 3, 40) + 1j * rng.uniform(-3, 3, (60, 40))
    with np.errstate(all="ignore"):
        laplace = Claims.of(rl.load_law(law), np.ones((len(MEANS), 1, 1)), MEANS.shape, Detail()).laplace
        found = [(scattered / period, laplace.at(owner, scattered / period))]
        for terms in (40, 160, 2560):
            s = Series(terms, 18.0, 0.5).line / period
            found.append((s, laplace.on_line(owner, s, with_slope=True)))
    for s, (base, rest, slope) in found:
        expected, step = exact(s, MEANS[owner, None]), 1e-4 * np.maximum(s.real, 1e-5)
        assert np.all(np.abs(base + rest - expected) <= 1e-12 * np.abs(expected).max(axis=1, keepdims=True))
        rise = (exact(s + step, MEANS[owner, None]) - exact(s - step, MEANS[owner, None])) / (2 * step)
        assert np.all(np.abs(slope - rise) <= 1e-6 * np.abs(rise).max(axis=1, keepdims=True))


@pytest.mark.parametrize("motions", ["r", "d", "rd", "rrd"])
@pytest.mark.parametrize(
    ("quantity", "more"),
    [
        ("ruin_probability", {}),
        ("ruin_probability", {"cause": "creeping", "by_end_regime": True}),
        ("deficit_moment", {"order": 2, "delta": 0.1}),
    ],
)
@pytest.mark.usefixtures("compiled")
def test_sums_over_discounts_against_doubling(motions, quantity, more):
    model, arguments = random_model(5, motions, injections=False), {"u": [0.3, 2, 7], "t": [0.5, 20], **more}
    found, exact = (rl.evaluate(model, quantity, solver=each, **arguments) for each in ("transform", "doubling"))
    assert np.all(np.abs(found.values - exact.values) <= found.error_estimate.values + exact.error_estimate.values)
    np.testing.assert_allclose(found.values, exact.values, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("volatility", [0, 1e5])
def test_the_kernels_estimate_the_error_as_numpy_does(monkeypatch, volatility):
    size = {"law": "retained", "limit": 1e6, "base": {"law": "lognormal", "mu": 9, "sigma": axis("sigma", [1, 1.6])}}
    model = {"kind": "cramer_lundberg", "loading": 0.1, "rate": 20_000, "size": size, "volatility": volatility}
    plain = rl.evaluate(model, "ruin_probability", u=[2e6, 5e6], t=1)
    monkeypatch.setattr(tuning, "WORK_OF_A_LAW", tuning.LEAST_COMPILED_WORK)
    fast = rl.evaluate(model, "ruin_probability", u=[2e6, 5e6], t=1)
    assert np.all(np.abs(fast.values - plain.values) <= plain.error_estimate.values)
    assert (fast.values != plain.values).any()
    np.testing.assert_allclose(fast.error_estimate.values, plain.error_estimate.values, rtol=0.3)


def book(size, rate, **price):
    return {"kind": "cramer_lundberg", "rate": rate, "size": size, **price}


def within_their_errors(found, other):
    return np.all(np.abs(found.values - other.values) <= found.error_estimate.values + other.error_estimate.values)


@pytest.mark.parametrize("rate", [0.5, 200, 1e6])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
@pytest.mark.usefixtures("compiled")
def test_books_of_one_regime_against_doubling(rate, tolerance):
    model = book(EXPONENTIAL, rate, loading=axis("loading", np.array([-0.5, 0, 0.5]) / np.sqrt(1 + rate)))
    asked = {"u": 1e4 * np.sqrt(rate) * np.array([1e-3, 0.5, 2, 2.1]), "t": [0.1, 1]}
    found = rl.evaluate(model, "ruin_probability", solver="transform", tolerance=tolerance, **asked)
    assert within_their_errors(found, rl.evaluate(model, "ruin_probability", solver="doubling", **asked))


@pytest.mark.parametrize("tiles", [1024, 161], ids=["tables kept", "tables forgotten"])
@pytest.mark.usefixtures("compiled")
def test_a_surplus_near_the_cap_gets_a_longer_series(monkeypatch, tiles):
    monkeypatch.setattr(classical, "_FEWEST_TILES", tiles)
    size = {"law": "retained", "limit": 1e6, "base": {"law": "lognormal", "mu": 9, "sigma": axis("sigma", [1.4, 1.8])}}
    model, asked = book(size, 200, loading=0.2), {"u": [9e5, 9.8e5, 1.01e6, 1.3e6, 2.02e6], "t": 1}
    found, other = (rl.evaluate(model, "ruin_probability", solver=each, **asked) for each in ("transform", "galerkin"))
    assert within_their_errors(found, other)
    assert np.all(found.error_estimate.values <= 1e-5 * found.values)


def test_claims_without_a_mean_in_the_kernel(monkeypatch):
    model = book({"law": "pareto", "shape": axis("shape", [0.8, 1.1]), "scale": 5000}, 100, premium=1e7)
    plain = rl.evaluate(model, "required_capital", probability=0.005, t=1)
    monkeypatch.setattr(tuning, "WORK_OF_A_LAW", tuning.LEAST_COMPILED_WORK)
    assert within_their_errors(rl.evaluate(model, "required_capital", probability=0.005, t=1), plain)
