"""Fits that agree with a file's own history, and files that used to be misread or refused."""

import numpy as np
import pandas as pd
import pytest

import ruinlab as rl

DAYS = np.arange("2001", "2021", dtype="datetime64[D]")
YEAR = DAYS.astype("datetime64[Y]").astype(int) - 31
GOOD_AND_BAD = np.tile([0.8, 1.2, 1.2, 0.8], 5)


def claims(daily, levels=1.0, seed=0):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(daily + np.zeros(len(DAYS)))
    amounts = rng.gamma(2, 500, counts.sum()) * (levels + np.zeros(len(DAYS))).repeat(counts)
    return pd.DataFrame({"date": DAYS.repeat(counts), "amount": amounts})


def fit(table, *output, **options):
    return rl.fit(table, *output, law="gamma", **options)


def cvs(fitted):
    return {each["of"][0]: each["cv"] for each in fitted.description.get("factors", ())}


def test_good_and_bad_years_are_a_factor_and_weekdays_are_no_regime(tmp_path):
    table = claims(GOOD_AND_BAD[YEAR] * np.is_busday(DAYS))
    fitted = fit(table, tmp_path / "model.toml", retention=3000, plot=tmp_path / "fit.png")
    assert cvs(fitted) == {"rate": pytest.approx(0.2, abs=0.03)}
    assert fitted.model.rate == fitted.description["rate"] == pytest.approx(261, rel=0.03)
    assert rl.load_model(tmp_path / "model.toml").size.limit == 3000
    assert "weekdays" in repr(fitted)
    assert fitted.back_test.outside() == {"counts": 0, "totals": 0}
    with pytest.warns(rl.RuinlabWarning, match="disagrees with the history"):
        assert fit(table, regimes=1).model.kind == "cramer_lundberg"


def test_a_season_is_reported_and_steady_years_get_no_factor():
    month = DAYS.astype("datetime64[M]").astype(int) % 12
    fitted = fit(claims(np.where(month < 6, 1.5, 0.5), seed=1))
    assert fitted.model.kind == "cramer_lundberg"
    assert "holidays" not in repr(fitted)
    assert fitted.season == pytest.approx([1.5] * 6 + [0.5] * 6, abs=0.15)


def test_the_level_of_the_sizes_is_not_set_by_one_large_claim():
    table = claims(0.5)
    table.loc[5, "amount"] = 2e4
    with pytest.warns(rl.RuinlabWarning, match="too light"):
        assert not cvs(fit(table))
    assert cvs(fit(claims(0.5, GOOD_AND_BAD[YEAR]))) == {"size": pytest.approx(0.2, abs=0.04)}


def test_next_years_rate():
    fitted = fit(claims(0.3 * 1.08**YEAR), next_year=True)
    assert fitted.model.rate == pytest.approx(0.3 * 365.25 * 1.08**20, rel=0.06)
    assert any(name.startswith("at the mean rate") for name in fitted.capitals)


def test_lines_with_a_common_factor():
    table = pd.concat([claims(GOOD_AND_BAD[YEAR] * k, seed=k).assign(lob=name) for k, name in ((1, "a"), (2, "b"))])
    fitted = fit(table.assign(date=table.date.dt.year).rename(columns={"date": "year"}), line="lob")
    assert fitted.description["factors"][-1] == {
        "of": ["lines.a.rate", "lines.b.rate"],
        "cv": pytest.approx(0.2, abs=0.03),
    }
    assert fitted.model.lines["b"].rate == pytest.approx(730, rel=0.03)


def test_the_refits_become_cases(tmp_path):
    fitted = fit(claims(0.05), tmp_path / "model.toml", bootstrap=8, regimes=1)
    each = rl.run(tmp_path / "model_bootstrap.toml", tmp_path / "cube").one_year.values
    whole = float(rl.evaluate(tmp_path / "model_cases.toml", "required_capital", probability=0.005, t=1))
    assert fitted.capitals["with the refits as cases"] == pytest.approx(whole, rel=1e-2)
    assert np.median(each) < whole < 1.2 * each.max()


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("policy_year", [f"{year}-{year % 100 + 1:02}" for year in range(2003, 2011)]),
        ("period", [f"{year}/{year + 1}" for year in range(2003, 2011)]),
        ("Year", list(map(str, range(1, 51)))),
        ("Year", list(map(str, range(1, 1001)))),
        ("year", [f"{year % 100:02}" for year in range(1990, 2006)]),
    ],
)
def test_years_however_they_are_written(name, labels):
    table = pd.DataFrame({name: labels * 4, "amount": np.random.default_rng(0).gamma(2, 500, 4 * len(labels))})
    assert fit(table).model.rate == pytest.approx(4)


def test_payments_are_summed_or_warned_of():
    table = claims(0.05).reset_index(names="claim_id")
    paid = pd.concat([table.assign(amount=table.amount * 1.5), table.assign(amount=-table.amount / 2)])
    with pytest.raises(rl.InputError, match="--sum-by"):
        fit(paid)
    with pytest.warns(rl.RuinlabWarning, match="repeat an earlier 'claim_id'"):
        fit(table.assign(claim_id=table.claim_id // 2))
    assert fit(paid, sum_by="claim_id").model.size.mean_size() == pytest.approx(table.amount.mean(), rel=1e-4)


def test_a_missing_year_and_a_stray_row_are_named():
    table = claims(0.3 * (YEAR != 7))
    with pytest.warns(rl.RuinlabWarning, match="no claim in 2008"):
        assert fit(table).model.rate == pytest.approx(len(table) / 19, rel=0.01)
    table = claims(0.3)
    table.loc[0, "date"] = pd.Timestamp("1977-06-03")
    with pytest.raises(rl.InputError, match=r"1977-06-03.*--skip-unusable"):
        fit(table)
    with pytest.warns(rl.RuinlabWarning, match="lie outside the period"):
        assert fit(table, skip_unusable=True).model.rate == pytest.approx(len(table) / 20, rel=0.01)


def test_a_bounded_tail_and_one_without_a_mean():
    chances = (np.arange(600) + 0.5) / 600
    bounded = rl.fit(pd.DataFrame({"amount": 1 - chances**0.8}), rate=10, law="generalized_pareto")
    assert bounded.model.size.shape == pytest.approx(-0.8, abs=0.03)
    with pytest.warns(rl.RuinlabWarning) as said:
        assert np.isfinite(rl.fit(pd.DataFrame({"amount": chances**-1.4 - 1}), rate=10).model.size.mean_size())
    assert any("cut off at a maximum" in str(each.message) for each in said)
