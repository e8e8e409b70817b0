"""The kernel that sums over the discounts of a horizon. All these models have two rising and three falling phases."""

import numpy as np
import pytest

import ruinlab as rl
from helpers import axis, value
from ruinlab.plugins._kernels import compiled_discounts, tuning

FACTORS = np.linspace(1, 1.3, 35)


def exponential(mean):
    return {"law": "exponential", "mean": mean}


def contagion(factor):
    return {
        "kind": "markov_additive",
        "premium": [factor, 5 * factor],
        "switching": [[0, 0.02], [1, 0]],
        "initial": [0.5, 0.5],
        "claims": [
            {"regime": regime, "rate": rate, "size": exponential(mean)}
            for regime, rate, mean in ((0, 1, 0.2), (1, 1, 0.2), (1, 10, 3))
        ],
    }


def creeping(factor):
    return {
        "kind": "markov_additive",
        "premium": [2 * factor, -0.5],
        "switching": [[0, 0.3], [0.4, 0]],
        "initial": [0.3, 0.7],
        "claims": [{"regime": 0, "rate": 1, "size": {"law": "erlang", "shape": 2, "rate": 2}}],
        "injections": [{"regime": 1, "rate": 0.2, "size": exponential(1), "to": 0}],
    }


@pytest.fixture(autouse=True)
def _must_use_the_kernel(monkeypatch):
    kernel, calls = compiled_discounts.discounted_sums, []
    monkeypatch.setattr(tuning, "MARGIN_IF_SIZED", 1e-3)
    monkeypatch.setattr(compiled_discounts, "discounted_sums", lambda *given: calls.append(kernel(*given)))
    yield
    assert calls


@pytest.mark.parametrize("model", [contagion, creeping])
@pytest.mark.parametrize(
    ("quantity", "arguments"),
    [
        ("ruin_probability", {"u": np.arange(23.0), "t": 10}),
        ("ruin_probability", {"u": [5, 0, 5, 1e-9, 2], "t": [0, 0.3, 7, np.inf]}),
        ("ruin_probability", {"u": [0, 1, 2, 3, 4, 5, 6, 50.5], "t": 3.3, "cause": "claim"}),
        ("ruin_probability", {"u": 0, "t": 1}),
        ("ruin_time_density", {"u": np.geomspace(0.1, 30, 9), "t": 2}),
    ],
)
def test_a_sweep_agrees_with_the_roots_of_each_model(model, quantity, arguments):
    found = value(model(axis("factor", FACTORS)), quantity, **arguments)
    for at in (0, 17, -1):
        expected = value(model(FACTORS[at]), quantity, solver="lundberg", **arguments)
        np.testing.assert_allclose(found[at], expected, rtol=0, atol=2e-9)


@pytest.mark.parametrize("claims", [1, 1e3, 1e6])
def test_a_real_book_keeps_within_its_error_estimate(claims):
    """The disguised model is the classical one, whose own series is summed in NumPy."""
    mean, loading = 2e4, axis("loading", np.linspace(-0.001, 0.003, 33))
    premium = claims * mean * (1 + loading)
    disguised = {"kind": "markov_additive", "premium": [premium, premium], "switching": [[0, 3], [1, 0]]}
    disguised["claims"] = [
        {"regime": regime, "rate": claims * share, "size": exponential(mean)}
        for regime, share in ((0, 1), (1, 0.25), (1, 0.75))
    ]
    u = mean * np.sqrt(claims) * np.arange(9)
    found = rl.evaluate(disguised, "ruin_probability", u=u, t=1)
    for at in (0, 8, 32):
        plain = {"kind": "cramer_lundberg", "rate": claims, "premium": float(premium[at]), "size": exponential(mean)}
        expected = rl.evaluate(plain, "ruin_probability", u=u, t=1)
        allowed = np.hypot(found.attrs["error_estimate"], expected.attrs["error_estimate"])
        assert np.abs(found.values[at] - expected.values).max() <= allowed < 1e-7
