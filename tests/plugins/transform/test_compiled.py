"""The kernels for general claim laws, against closed forms and the exact solver."""

import numpy as np
import pytest

import ruinlab as rl
from helpers import axis, random_model
from ruinlab.plugins._kernels import tuning
from ruinlab.plugins._laplace.claims import Claims, Detail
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


def test_the_kernels_estimate_the_error_as_numpy_does(monkeypatch):
    size = {"law": "retained", "limit": 1e6, "base": {"law": "lognormal", "mu": 9, "sigma": axis("sigma", [1, 1.6])}}
    model = {"kind": "cramer_lundberg", "loading": 0.1, "rate": 20_000, "size": size}
    plain = rl.evaluate(model, "ruin_probability", u=[2e6, 5e6], t=1)
    monkeypatch.setattr(tuning, "WORK_OF_A_LAW", tuning.LEAST_COMPILED_WORK)
    fast = rl.evaluate(model, "ruin_probability", u=[2e6, 5e6], t=1)
    assert np.all(np.abs(fast.values - plain.values) <= plain.error_estimate.values)
    assert (fast.values != plain.values).any()
    np.testing.assert_allclose(fast.error_estimate.values, plain.error_estimate.values, rtol=0.3)
