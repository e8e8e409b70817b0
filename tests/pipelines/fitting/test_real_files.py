"""Tails, and claims files as they really come. The files in fixtures/claims are simulated."""

import json
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import integrate, stats

import ruinlab as rl
from helpers import EXPONENTIAL, ROOT, classical
from ruinlab.pipelines._fitting.choice import chosen
from ruinlab.pipelines._fitting.claims import ClaimOptions, read_claims

FILES = ROOT / "tests" / "fixtures" / "claims"
DAILY = pd.read_csv(FILES / "daily.csv", parse_dates=["date"])
DATES = DAILY.date.dt
SPLICED = {
    "law": "spliced",
    "body": {"law": "gamma", "shape": 3, "rate": 2},
    "threshold": 3,
    "tail": {"law": "generalized_pareto", "shape": 0.5, "scale": 3},
    "tail_weight": 0.08,
}


def drawn(law, count=2000, seed=1):
    return pd.DataFrame({"amount": rl.load_law(law).sample(np.random.default_rng(seed), count)})


@pytest.mark.parametrize("shape", [-0.4, 0, 0.5])
def test_the_new_laws_against_scipy(shape):
    tail, x = stats.genpareto(shape, scale=3), np.array([0, 1, 2.9, 3, 5, 40])
    law = rl.load_law(SPLICED | {"tail": {"law": "generalized_pareto", "shape": shape, "scale": 3}})
    body = stats.gamma(3, scale=0.5)
    np.testing.assert_allclose(
        law.survival(x), np.where(x < 3, 1 - 0.92 * body.cdf(x) / body.cdf(3), 0.08 * tail.sf(x - 3))
    )
    below = integrate.quad(lambda each: each * body.pdf(each), 0, 3)[0] / body.cdf(3)
    assert law.mean_size() == pytest.approx(0.92 * below + 0.08 * (3 + tail.mean()), rel=1e-10)


def test_a_heavy_tail_over_a_light_body_is_found_and_its_threshold_shown(tmp_path):
    claims = drawn(SPLICED)
    fitted = rl.fit(claims, rate=200, bootstrap=5, plot=tmp_path / "fit.png")
    assert fitted.model.size.law == "spliced"
    assert fitted.model.size.tail.shape == pytest.approx(0.5, abs=0.2)
    assert (
        fitted.capitals[fitted.sizes.label]
        > fitted.capitals["the claims themselves"]
        > 2 * fitted.capitals["lognormal"]
    )
    assert all(words in repr(fitted) for words in ("mean claim", "premium", "the claims themselves", "failed"))
    assert repr(fitted).count("spliced at") > 3
    assert len(set(fitted.scenarios["size_threshold"])) > 1
    fixed = rl.fit(claims, rate=200, tail_from=5).model.size.tail
    expected = stats.genpareto.fit(claims.amount[claims.amount > 5] - 5, floc=0)
    assert (fixed.shape, fixed.scale) == pytest.approx(expected[::2], rel=1e-3)


def test_no_finite_mean_and_the_way_out():
    claims = drawn({"law": "pareto", "shape": 0.7, "scale": 1}, 800)
    with pytest.raises(rl.InputError, match=r"infinite mean.*--maximum"):
        rl.fit(claims, rate=80, law="pareto")
    with pytest.warns(rl.RuinlabWarning, match="times the file's"):
        size = rl.fit(claims, rate=80, law="pareto", maximum=1e7).model.size
    assert size.survival(np.array([9e6, 1e7])).astype(bool).tolist() == [True, False]


@pytest.mark.filterwarnings("default::ruinlab.RuinlabWarning")
def test_warnings_are_saved_and_repeated(command):
    for words in (
        ("fit", FILES / "limits.csv", "--rate", 200, "--law", "lognormal", "--bootstrap", 2, "-o", "model.toml"),
        ("eval", "model.toml", "ruin_probability", "u=1e7"),
        ("run", "model_bootstrap.toml", "--dry-run"),
    ):
        with pytest.warns(rl.RuinlabWarning, match="claims sit on the largest amount"):
            command(*words)


@pytest.mark.parametrize(
    ("columns", "periods"),
    [
        ({"year": DATES.year}, 10),
        ({"year": DATES.year % 100}, 10),
        ({"date": DATES.strftime("%Y-01-01")}, 10),
        ({"date": DATES.strftime("30.06.%Y")}, 10),
        ({"date": DATES.to_period("Q").astype(str)}, 40),
        ({"date": DATES.to_period("Q").dt.end_time}, 40),
        ({"year": DATES.year, "quarter": DATES.quarter}, 40),
        ({"date": DATES.strftime("%Y-%m")}, 120),
        ({"when": DATES.strftime("%b %Y")}, 120),
        ({"date": DATES.strftime("%Y-%m-15")}, 120),
        ({"date": DATES.to_period("M").dt.end_time}, 120),
        ({"date": DATES.to_period("W").dt.start_time}, 522),
        ({"year": DATES.year, "month": DATES.month, "day": DATES.day}, 3644),
    ],
)
def test_dates_known_to_a_period(columns, periods):
    claims = pd.DataFrame(columns | {"amount": DAILY.amount})
    assert len(read_claims(claims, ClaimOptions()).arrivals.counts) == periods
    model = rl.fit(claims, law="lognormal").model
    assert (model.kind, model.rate) == ("cramer_lundberg", pytest.approx(100, rel=0.003))


@pytest.mark.parametrize("options", [{"censored": "censored"}, {"limit": "limit"}, {"limit": 100_000}])
def test_claims_cut_off_at_a_limit(options):
    assert rl.fit(FILES / "limits.csv", rate=200, law="pareto", **options).model.size.shape == pytest.approx(
        1.068, abs=6e-4
    )


class Mean(rl.SizeFitter):
    """A plugin that knows nothing of censoring."""

    fitter = "mean"

    def fit(self, data, order, rng, near=None):
        return rl.Estimate({"law": "exponential", "mean": float(np.average(data.amounts, weights=data.weights))}, 0, 1)


@pytest.mark.parametrize(
    ("law", "phases"),
    [
        *((each, None) for each in ("mean", "exponential", "gamma", "weibull", "generalized_pareto", "empirical")),
        *((each, 1) for each in ("phase_type", "coxian", "hyperexponential", "erlang_mixture")),
    ],
)
def test_every_fitter_takes_censored_claims(law, phases):
    rl.register(Mean)
    limits = np.resize([0.7, 1.5, 4], 5000)
    claims = pd.DataFrame({"amount": np.minimum(drawn(EXPONENTIAL, 5000).amount, limits), "limit": limits})
    size = rl.fit(claims, rate=100, law=law, phases=phases, limit="limit").model.size
    exact = claims.amount.sum() / (claims.amount < limits).sum()
    within = 1e-3 if phases or law in ("mean", "exponential") else 0.08
    np.testing.assert_allclose(size.survival(np.array([0.5, 2])), np.exp(-np.array([0.5, 2]) / exact), rtol=within)


def test_a_threshold_does_not_invent_a_business():
    common = {"rate": 100, "threshold": 1, "law": "pareto"}
    with pytest.raises(rl.InputError, match=r"cannot determine.*--reported-only"):
        rl.fit(FILES / "pareto_tail.csv", **common)
    model = rl.fit(FILES / "pareto_tail.csv", reported_only=True, **common).model
    assert (model.rate, model.size.survival(np.asarray(0.999))) == (100, 1)
    assert model.size.survival(np.asarray(5.0)) == pytest.approx(
        (pd.read_csv(FILES / "pareto_tail.csv").amount > 5).mean(), rel=0.2
    )
    with pytest.warns(rl.RuinlabWarning, match="of all claims below the threshold"):
        rl.fit(drawn(EXPONENTIAL) + 1, rate=100, threshold=1, law="exponential")


def test_nil_claims():
    claims = DAILY.assign(amount=DAILY.amount.mask(DAILY.index % 10 == 0, 0).mask(DAILY.index % 50 == 1))
    with pytest.raises(rl.InputError, match="--skip-nil"):
        rl.fit(claims)
    with pytest.warns(rl.RuinlabWarning, match="120 of the 1,000 rows"):
        assert rl.fit(claims, law="lognormal", regimes=1, skip_nil=True).model.rate == pytest.approx(88, rel=0.01)


def test_inflation():
    inflated = DAILY.assign(amount=DAILY.amount * 1.15 ** ((DAILY.date - DAILY.date.max()).dt.days / 365.25))
    with (
        pytest.warns(rl.RuinlabWarning, match="the totals lie outside"),
        pytest.warns(rl.RuinlabWarning, match=r"amounts change by about \+1\d.*--inflation"),
    ):
        rl.fit(inflated, law="lognormal", regimes=1)
    mended, plain = (
        rl.fit(inflated, law="lognormal", regimes=1, inflation=0.15),
        rl.fit(DAILY, law="lognormal", regimes=1),
    )
    assert mended.model.size.mu == pytest.approx(plain.model.size.mu, rel=1e-7)


def test_a_growing_book_is_no_regime(tmp_path):
    years, sizes = np.arange(2010, 2020), 1.15 ** np.arange(10)
    counts = np.random.default_rng(0).poisson(100 * sizes)
    claims = drawn(EXPONENTIAL, counts.sum()).assign(year=np.repeat(years, counts))
    with pytest.warns(rl.RuinlabWarning, match="disagrees"), pytest.warns(rl.RuinlabWarning, match="no such trend"):
        assert rl.fit(claims, law="exponential").model.kind == "cramer_lundberg"
    pd.DataFrame({"year": years, "policies": sizes}).to_csv(tmp_path / "book.csv", index=False)
    model = rl.fit(claims, law="exponential", exposure=tmp_path / "book.csv").model
    assert model.rate == pytest.approx(counts.sum() / sizes.sum() * sizes[-1])


def test_a_size_law_for_each_regime():
    rng = np.random.default_rng(0)
    storm = np.arange(2000) % 200 < 40
    days = np.repeat(np.arange(2000), rng.poisson(np.where(storm, 6, 0.7)))
    claims = pd.DataFrame(
        {
            "date": np.datetime64("2010-01-01") + days.astype("timedelta64[D]"),
            "amount": rng.exponential(np.where(storm[days], 3, 1)),
        }
    )
    sizes = rl.fit(claims, law="exponential", regimes=2, sizes_by_regime=True).model.sizes
    assert [each.mean for each in sizes] == pytest.approx([1, 3], rel=0.08)


def test_columns_sheets_and_day_numbers_that_are_not_ambiguous(tmp_path):
    book = openpyxl.Workbook()
    book.epoch, book.active.title = openpyxl.utils.datetime.CALENDAR_MAC_1904, "Read me"
    for row in (["About these claims"], ["Ask the claims office"]):
        book.active.append(row)
    sheet = book.create_sheet("Claims")
    for row in (["IDpol", "ClaimAmount", "date"], [7, 10.5, 42369], [8, 20, 42372]):
        sheet.append(row)
    book.save(tmp_path / "claims.xlsx")
    claims = read_claims(tmp_path / "claims.xlsx", ClaimOptions())
    assert (claims.sizes.amounts.tolist(), str(claims.period_starts[0])) == ([10.5, 20], "2020-01-01")


def test_a_row_of_units_and_a_non_breaking_space(tmp_path):
    (tmp_path / "cases.csv").write_text("name,c\n-,EUR a year\nbase,2\nhigh,4\n")
    (tmp_path / "m.json").write_text(json.dumps({"scenarios": {"path": "cases.csv"}, "model": classical(premium="$c")}))
    np.testing.assert_allclose(rl.evaluate(tmp_path / "m.json", "ruin_probability", u=0), [0.5, 0.25])
    (tmp_path / "m.toml").write_text('[model]\nkind\u00a0= "mmbm"', encoding="utf-8")
    with pytest.raises(rl.InputError, match=r"line 2.*non-breaking"):
        rl.load_model(tmp_path / "m.toml")


def test_when_no_tail_passes_the_choice_still_has_enough_capital():
    light, heavy = (
        SimpleNamespace(tail_misfit=1.5, bic=1, capital=0.1),
        SimpleNamespace(tail_misfit=9, bic=2, capital=50),
    )
    assert chosen([light, heavy], lambda trial: trial.capital, needed=9) is heavy
