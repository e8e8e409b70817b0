import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ruinlab as rl
from helpers import EXPONENTIAL, ROOT, value

CLAIMS = ROOT / "data" / "simulated_claims.csv"
ERLANGS = {
    "law": "mixture",
    "weights": [0.7, 0.3],
    "components": [{"law": "erlang", "shape": 3, "rate": 3}, {"law": "erlang", "shape": 2, "rate": 0.2}],
}
COXIAN = {"law": "phase_type", "initial": [1, 0, 0], "generator": [[-4, 4, 0], [0, -4, 1], [0, 0, -0.3]]}
HYPER = {"law": "hyperexponential", "weights": [0.8, 0.2], "rates": [2, 0.2]}


def drawn(law, count=20_000, above=0.0):
    amounts = rl.load_law(law).sample(np.random.default_rng(0), count)
    return pd.DataFrame({"amount": amounts[amounts > above]})


@pytest.mark.parametrize("threshold", [0, 0.3])
@pytest.mark.parametrize(
    ("fitter", "phases", "law"),
    [
        ("exponential", None, EXPONENTIAL),
        ("gamma", None, {"law": "gamma", "shape": 1.7, "rate": 2}),
        ("lognormal", None, {"law": "lognormal", "mu": 0.4, "sigma": 1.1}),
        ("pareto", None, {"law": "pareto", "shape": 2.5, "scale": 3}),
        ("weibull", None, {"law": "weibull", "shape": 0.8, "scale": 2}),
        ("hyperexponential", 2, HYPER),
        ("erlang_mixture", 5, ERLANGS),
        ("coxian", 3, COXIAN),
        ("phase_type", 3, COXIAN),
    ],
)
def test_known_laws_are_recovered(fitter, phases, law, threshold):
    claims, truth = drawn(law, above=threshold), rl.load_law(law)
    fitted = rl.fit(claims, law=fitter, phases=phases, threshold=threshold, rate=len(claims))
    x = truth.inverse_survival(np.array([0.9, 0.5, 0.1, 0.01]))
    np.testing.assert_allclose(fitted.model.size.survival(x), [0.9, 0.5, 0.1, 0.01], rtol=0.12)
    assert fitted.model.rate == pytest.approx(20_000, rel=0.05)
    at_truth = np.log(truth.density(claims.amount.values) / truth.survival(np.array(threshold))).sum()
    assert -0.1 < fitted.log_likelihood - at_truth < 12


def test_the_likelihood_and_bic_are_those_of_the_fitted_law():
    claims = drawn({"law": "gamma", "shape": 0.6, "rate": 2}, 500)
    shape, _, scale = stats.gamma.fit(claims.amount, floc=0)
    fitted = rl.fit(claims, law="gamma", rate=1)
    assert (fitted.model.size.shape, fitted.model.size.rate) == pytest.approx((shape, 1 / scale), rel=1e-5)
    assert fitted.bic == pytest.approx(
        2 * np.log(500) - 2 * stats.gamma.logpdf(claims.amount, shape, scale=scale).sum()
    )


def test_orders_and_regimes_are_chosen_and_recovered_from_daily_counts():
    fitted = rl.fit(CLAIMS)
    assert (fitted.sizes.order, fitted.arrivals.order) == (2, 2)
    assert fitted.model.rates == pytest.approx((100, 400), rel=0.12)
    # Ten years hold about fifteen cycles of the regimes, which fixes their rates to a third.
    assert (fitted.model.switching[0][1], fitted.model.switching[1][0]) == pytest.approx((2, 6), rel=0.75)
    assert fitted.model.sizes[0].mean_size() == pytest.approx(pd.read_csv(CLAIMS).amount.mean(), rel=1e-4)


def test_regimes_that_change_within_a_day_are_recovered():
    rng = np.random.default_rng(3)
    stays = rng.exponential(np.tile([2.0, 0.5], 4000))
    counts = rng.poisson(stays * np.tile([1.0, 12.0], 4000))
    times = np.repeat(np.cumsum(stays), counts) - rng.random(counts.sum()) * np.repeat(stays, counts)
    claims = pd.DataFrame(
        {"date": np.datetime64("1990-01-01") + times.astype(int), "amount": rng.exponential(size=len(times))}
    )
    model = rl.fit(claims, law="exponential", regimes=2).model
    assert np.array([*model.rates, model.switching[0][1], model.switching[1][0]]) / 365.25 == pytest.approx(
        [1, 12, 0.5, 2], rel=0.12
    )


def test_poisson_arrivals_stay_poisson():
    rng = np.random.default_rng(0)
    claims = pd.DataFrame(
        {"date": np.datetime64("2020-01-01") + rng.integers(1461, size=3000), "amount": rng.exponential(size=3000)}
    )
    fitted = rl.fit(claims, law="empirical", start="2020-01-01", end="2023-12-31", loading=0.25)
    assert (fitted.model.kind, fitted.model.rate) == ("cramer_lundberg", pytest.approx(750))
    assert value(fitted.model, u=0) == pytest.approx(0.8)


def test_fits_are_seeded_weighted_and_free_of_the_unit():
    claims, x = drawn(COXIAN, 300), np.array([0.3, 2, 8])
    fits = [rl.fit(each, phases=3, rate=1).model.size for each in (claims, claims[::-1], claims * 1e9)]
    assert fits[0] == fits[1]
    np.testing.assert_allclose(fits[2].survival(1e9 * x), fits[0].survival(x), rtol=1e-7)
    weights = np.where(claims.amount > 2, 3, 1)
    weighted = rl.fit(claims.assign(count=weights), law="hyperexponential", phases=2, weight="count", rate=1)
    repeated = rl.fit(claims.loc[claims.index.repeat(weights)], law="hyperexponential", phases=2, rate=1)
    assert weighted.log_likelihood == pytest.approx(repeated.log_likelihood, abs=1e-3)


def test_a_tail_that_misses_the_largest_claim_brings_a_warning():
    with pytest.warns(rl.RuinlabWarning, match="disagrees"), pytest.warns(rl.RuinlabWarning, match="tail is too light"):
        rl.fit(CLAIMS, law="exponential", regimes=1)


def test_the_bootstrap_gives_an_interval_through_an_ordinary_study(command, tmp_path):
    printed = command(
        "fit", CLAIMS, "--regimes", 2, "--phases", 2, "--bootstrap", 12, "--plot", "fit.png", "-o", "model.toml"
    )
    assert "log-likelihood" in printed.out
    assert (tmp_path / "fit.png").stat().st_size > 10_000
    capital = rl.run("model_bootstrap.toml", "cube.zarr").capital.values
    assert len(set(capital)) == 12
    assert (
        capital.min() < value("model.toml", "required_capital", probability=0.005) < capital.max() < 3 * capital.min()
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--law", "lognorml"), "Did you mean 'lognormal'"),
        (("--phases", 10**6), "phases: must be less than"),
        (("--law", "gamma", "--phases", 2), "has no phases"),
        (("--threshold", 100), "below the reporting threshold"),
        (("--start", "2019-01-01"), "outside the period"),
        (("--law", "empirical", "--regimes", 1, "--bootstrap", 2), "no parameters"),
    ],
)
def test_a_fit_that_cannot_be_done_writes_nothing(command, tmp_path, words, message):
    assert message in command("fit", CLAIMS, "-o", "model.toml", *words, status=2).err
    assert not list(tmp_path.iterdir())
