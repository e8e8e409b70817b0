import numpy as np
import pytest
import xarray as xr
from scipy import linalg, stats

import ruinlab as rl
from ruinlab.plugins._kernels import tuning
from ruinlab.plugins._laplace.profile import Profile
from ruinlab.plugins._loss.exponent import scaled_exponential
from ruinlab.plugins._loss.sampled import Sampled

EXPONENTIAL = {"law": "exponential", "mean": 1}
LOGNORMAL = {"law": "lognormal", "mean": 1, "cv": 1.5}
MIXED = {
    "kind": "markov_additive",
    "premium": [5, -1],
    "volatility": [0.5, 0],
    "switching": [[0, 0.5], [2, 0]],
    "initial": 1,
    "claims": [{"rate": 3, "size": LOGNORMAL}, {"regime": 1, "to": 0, "rate": 1, "size": EXPONENTIAL}],
    "injections": [{"regime": 1, "rate": 2, "size": {"law": "erlang", "shape": 2, "rate": 1}}],
}


def book(rate, size, premium=0.0):
    return {"kind": "cramer_lundberg", "premium": premium, "rate": rate, "size": size}


def agrees_with_simulation(model, quantity, **arguments):
    exact = rl.evaluate(model, quantity, **arguments)
    simulated = rl.evaluate(model, quantity, solver="monte_carlo", paths=40_000, **arguments)
    assert exact.attrs["solver"] != "monte_carlo"
    assert np.all(np.abs(exact.values - simulated.values) <= 4.5 * simulated.error_estimate.values + 1e-12)
    assert np.all(simulated.error_estimate.values < 0.1 * np.abs(exact.values).max())


@pytest.mark.parametrize("rate", [0.3, 5, 200, 1e4, 1e6])
def test_compound_poisson_gamma_sums(rate):
    counts = np.arange(max(1, int(rate - 12 * rate**0.5)), int(rate + 12 * rate**0.5 + 40))
    weights, mean, income = stats.poisson.pmf(counts, rate), 3e4, 3.3e4 * rate
    weights *= -np.expm1(-rate) / weights.sum()
    model, x = (
        book(rate, {"law": "gamma", "mean": mean, "cv": 2}, income),
        mean * (rate + (5 * rate) ** 0.5 * np.array([0, 2, 4])),
    )
    tails = np.array([stats.gamma.sf(x, counts[:, None] / 4 + more, scale=4 * mean) for more in (0, 1)])
    chance, above = weights @ tails[0], (weights * counts * mean) @ tails[1]
    for name, arguments, exact in [
        ("loss_survival", {"x": x - income}, chance),
        ("value_at_risk", {"probability": chance}, x - income),
        ("tail_value_at_risk", {"confidence": 1 - chance}, above / chance - income),
    ]:
        found = rl.evaluate(model, name, t=1, **arguments)
        np.testing.assert_allclose(found, exact, rtol=2e-6)
        assert np.all(np.abs(found - exact) <= found.error_estimate + 2e-9 * np.abs(exact))


@pytest.mark.parametrize("rate", [0.002, 3, 1000, 1e6])
def test_claims_of_one_size_give_the_steps_of_the_poisson_law(rate):
    model = book(rate, {"law": "empirical", "values": [0, 2500.5]}, premium=1000)
    count = stats.poisson.isf(0.005, rate / 2)
    assert rl.evaluate(model, "value_at_risk", probability=0.005).item() == pytest.approx(
        2500.5 * count - 1000, rel=1e-9
    )
    found = rl.evaluate(model, "loss_survival", x=2500.5 * (count + np.array([0, 0.3, -0.1])) - 1000)
    np.testing.assert_allclose(found, stats.poisson.sf(count - np.array([0, 0, 1]), rate / 2), rtol=1e-5)
    tail = count + stats.poisson.sf(count + np.arange(30_000), rate / 2).sum() / 0.005
    assert rl.evaluate(model, "tail_value_at_risk", probability=0.005).item() == pytest.approx(
        2500.5 * tail - 1000, rel=1e-5
    )


def test_a_value_at_risk_on_the_atom_of_a_cap():
    model = book(0.02, {"law": "retained", "base": EXPONENTIAL, "limit": 0.7}, premium=0.1)
    assert rl.evaluate(model, "value_at_risk", probability=0.005).item() == pytest.approx(0.6, rel=1e-5)


def test_a_brownian_loss_is_normal():
    model = {"kind": "mmbm", "premium": 3e6, "volatility": 2e6}
    found = rl.evaluate(model, "value_at_risk", confidence=[0.5, 0.995], t=4)
    np.testing.assert_allclose(found, stats.norm.ppf([0.5, 0.995], -12e6, 4e6), rtol=1e-8)


@pytest.mark.parametrize(
    ("quantity", "arguments"),
    [
        ("loss_survival", {"x": [-6, 0, 5]}),
        ("value_at_risk", {"probability": [0.01, 0.7]}),
        ("tail_value_at_risk", {"confidence": 0.9}),
        ("expected_profit", {}),
    ],
)
def test_simulation_agrees_on_the_loss(quantity, arguments):
    agrees_with_simulation(MIXED, quantity, t=2, by_regime=True, **arguments)


@pytest.mark.parametrize("size", [EXPONENTIAL, LOGNORMAL])
@pytest.mark.parametrize(
    ("quantity", "arguments"),
    [
        ("deficit_survival", {"y": 0.5, "delta": 0.3}),
        ("deficit_density", {"y": 0.5}),
        ("deficit_moment", {"order": [0, 1], "given_ruin": True}),
        ("deficit_quantile", {"probability": 0.7}),
        ("gerber_shiu", {"penalty": lambda x, y: np.exp(-x) * (1 + y), "delta": 0.1}),
    ],
)
def test_simulation_agrees_on_the_deficit_within_a_horizon(size, quantity, arguments):
    agrees_with_simulation(book(2, size, 2.4) | {"volatility": 0.4}, quantity, u=1.5, t=1.5, **arguments)


def test_an_exponential_deficit_is_independent_of_the_horizon_at_real_scale():
    model, asked = book(5e4, {"law": "exponential", "mean": 3e4}, 1.503e9), {"u": 2e7, "t": [0.5, 1]}
    chance = rl.evaluate(model, "ruin_probability", **asked)
    for solver in ("doubling", "transform"):
        np.testing.assert_allclose(
            rl.evaluate(model, "deficit_moment", solver=solver, **asked), 3e4 * chance, rtol=1e-5
        )


def test_a_solver_that_knows_no_horizon_for_the_deficit_is_not_asked():
    with pytest.raises(rl.UnsupportedError, match="does not take t for deficit_survival"):
        rl.evaluate(book(1, LOGNORMAL, 2), "deficit_survival", u=1, y=1, t=1, solver="renewal")


def test_infinite_means_and_controlled_models_are_refused():
    heavy = book(100, {"law": "pareto", "shape": 0.9, "scale": 1})
    assert 5e4 < rl.evaluate(heavy, "value_at_risk", probability=0.005) < 7e4
    for quantity, arguments in (("tail_value_at_risk", {"probability": 0.005}), ("expected_profit", {})):
        with pytest.raises(rl.UndefinedError, match="no finite mean"):
            rl.evaluate(heavy, quantity, **arguments)
    with pytest.raises(rl.UnsupportedError, match="ask the base model"):
        rl.evaluate({"kind": "dividend_barrier", "level": 3, "base": heavy}, "expected_profit")


def test_confidence_stands_for_probability_and_a_slip_is_noticed():
    model = book(1, EXPONENTIAL, 1.2)
    found = rl.evaluate(model, "required_capital", confidence=[0.99, 0.995])
    assert found.dims == ("confidence",)
    np.testing.assert_allclose(found, 6 * np.log(np.array([100, 200]) / 1.2), rtol=1e-10)
    with pytest.warns(rl.RuinlabWarning, match=r"Did you mean confidence=0\.995"):
        assert rl.evaluate(model, "required_capital", probability=0.995) == 0
    with pytest.raises(rl.InputError, match="exactly one"):
        rl.evaluate(model, "required_capital", probability=0.005, confidence=0.995)
    with pytest.raises(rl.InputError, match=r"^confidence: must be between"):
        rl.evaluate(model, "required_capital", confidence=99.5)


def test_a_study_over_confidence_resumes(tmp_path):
    outputs = {"var": {"quantity": "value_at_risk", "confidence": [0.99]}}
    study = {"model": book(10, EXPONENTIAL), "outputs": outputs}
    rl.run(study, tmp_path / "cube.zarr")
    outputs["var"]["confidence"] = [0.99, 0.995]
    rl.run(study, tmp_path / "cube.zarr")
    xr.testing.assert_allclose(
        rl.open_cube(tmp_path / "cube.zarr")["var"].variable,
        rl.evaluate(study["model"], "value_at_risk", confidence=[0.99, 0.995]).variable,
    )


def smooth_or_nearly_so(rng, scale):
    """Half of these laws have a kink or a narrow lump that they do not declare."""

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    smooth = [
        {"law": "lognormal", "mu": np.log(scale), "sigma": between(0.2, 3)},
        {"law": "gamma", "mean": scale, "cv": between(0.3, 6)},
        {"law": "pareto", "shape": between(1.2, 10), "scale": scale},
    ][rng.integers(3)]
    lump = {"law": "lognormal", "mu": np.log(scale * between(0.1, 100)), "sigma": between(1e-3, 0.1)}
    layer = {"attachment": scale * between(1, 100), "width": scale * between(1e-4, 10), "share": between(1e-5, 0.9)}
    rare = between(1e-9, 1e-3)
    return [
        smooth,
        {"law": "retained", "base": smooth, "deductible": scale * between(0.01, 1)},
        {"law": "retained", "base": smooth, "layers": [layer]},
        {"law": "mixture", "weights": [1 - rare, rare], "components": [smooth, lump]},
    ][rng.integers(4)]


@pytest.mark.parametrize("seed", range(4))
def test_sampled_laws_agree_with_their_profiles_within_the_estimates(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    for _ in range(12):
        size, rate = smooth_or_nearly_so(rng, 10 ** rng.uniform(-2, 6)), 10 ** rng.uniform(1, 6)
        model, probability = book(rate, size), 10 ** rng.uniform(-4, -0.5)
        for name in ("value_at_risk", "tail_value_at_risk"):
            quick = rl.evaluate(model, name, probability=probability)
            with monkeypatch.context() as patch:
                patch.setattr(Sampled, "lengths", ())
                full = rl.evaluate(model, name, probability=probability)
            assert abs(quick - full) <= quick.error_estimate + full.error_estimate


@pytest.mark.parametrize("rate", [5, 100, 1e6])
def test_a_smooth_law_needs_no_profile(rate, monkeypatch):
    monkeypatch.delattr(Profile, "fit")
    model = book(rate, {"law": "lognormal", "mu": 8, "sigma": 1.8})
    found = rl.evaluate(model, "value_at_risk", confidence=0.995).item()
    assert rl.evaluate(model, "loss_survival", x=found).item() == pytest.approx(0.005, rel=1e-7)


@pytest.mark.parametrize("probability", [1e-5, 1e-3])
@pytest.mark.parametrize("back", [2, 800])
def test_regimes_that_change_nothing_give_the_same_loss_beside_a_far_larger_book(probability, back):
    rates, size = xr.DataArray([3, 30, 300, 1e6], dims="book"), {"law": "lognormal", "mu": 8, "sigma": 2.2}
    claims = [{"regime": each, "rate": rates, "size": size} for each in (0, 1)]
    model = {"kind": "markov_additive", "premium": 0, "switching": [[0, 1], [back, 0]], "claims": claims}
    plain, found = (rl.evaluate(each, "value_at_risk", probability=probability) for each in (book(rates, size), model))
    assert np.all(np.abs(found.values - plain.values) <= found.error_estimate.values + plain.error_estimate.values)
    np.testing.assert_allclose(found, plain, rtol=3e-7)


@pytest.mark.parametrize("gain", [1e2, 4e2, 1.5e3, 1e4])
@pytest.mark.parametrize("reading", [(128,), ()])
def test_a_catastrophe_counts_in_full_though_premiums_rise_after_it(gain, reading, monkeypatch):
    monkeypatch.setattr(Sampled, "lengths", reading)
    catastrophe = {"to": 1, "rate": 0.002, "size": {"law": "lognormal", "mu": 16, "sigma": 0.4}}
    claims = [*({"regime": each, "rate": 100, "size": EXPONENTIAL} for each in (0, 1)), catastrophe]
    model = {"kind": "markov_additive", "premium": [0, gain], "initial": 0, "claims": claims}
    counts = np.arange(1, 300)
    ordinary = stats.poisson.pmf(counts, 100) @ stats.gamma.sf(140, counts)
    found = rl.evaluate(model, "loss_survival", x=140)
    assert abs(found - (1 - np.exp(-0.002) * (1 - ordinary))) <= found.error_estimate < 1e-7


def test_a_sweep_over_a_price_leaves_the_claims_alone():
    layer = {"attachment": 3, "width": 2, "share": 0.5, "loading": xr.DataArray([0.1, 0.6], dims="price")}
    model = book(50, {"law": "retained", "base": EXPONENTIAL, "layers": [layer]}, premium=60)
    found = rl.evaluate(model, "value_at_risk", confidence=0.995)
    assert found.diff("price").item() == pytest.approx(0.5 * 50 * 0.5 * (np.exp(-3) - np.exp(-5)), rel=1e-6)


@pytest.mark.parametrize("rate", [0.3, 12, 249, 251])
def test_the_loss_is_right_from_the_year_without_a_claim_upwards(rate):
    claims, counts = np.array([-1e-3, 0, 1e-3, 30, 1e4 * rate, 1.2e4 * rate]), np.arange(1, 600)
    found = rl.evaluate(book(rate, {"law": "exponential", "mean": 1e4}, premium=5e4), "loss_survival", x=claims - 5e4)
    exact = stats.gamma.sf(claims[:, None], counts, scale=1e4) @ stats.poisson.pmf(counts, rate)
    assert np.all(np.abs(found - np.where(claims < 0, 1, exact)) <= found.error_estimate + 1e-12)


@pytest.mark.parametrize("long_step", [np.inf, 1e-9], ids=["numpy", "compiled"])
@pytest.mark.parametrize("regimes", [3, 5])
def test_scaled_exponentials_against_scipy(regimes, long_step, monkeypatch):
    monkeypatch.setattr(tuning, "LONG_STEP", long_step)
    rng = np.random.default_rng(0)
    shape = (7, 5, regimes, regimes)
    matrix = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * 10 ** rng.uniform(-3, 2, (7, 5, 1, 1))
    # The shift alone would underflow.
    shift, result = scaled_exponential(matrix - 5000 * np.eye(regimes))
    expected = linalg.expm(matrix)
    missed = np.abs(np.exp(shift + 5000)[..., None, None] * result - expected)
    assert np.all(missed <= 1e-11 * np.abs(expected).max(axis=(-2, -1), keepdims=True))
