import numpy as np
import pytest

import ruinlab as rl
from helpers import STUDIES, references


def run(name, folder):
    return rl.run(STUDIES / f"{name}.toml", folder / name).load()


def test_breuer_and_badescu_figure_1_has_the_areas_in_their_text(tmp_path):
    areas = run("breuer_badescu_figure_1", tmp_path).density.integrate("z")
    assert areas.values == pytest.approx([1, 0.576954], abs=2e-4)


def test_their_figures_2_and_3_have_the_areas_in_their_table(tmp_path):
    cube = run("breuer_badescu_contagion_minimum", tmp_path)
    assert cube.figure_2.integrate("z").values == pytest.approx([0.31277, 0.23672, 0.14447], abs=5e-5)
    assert cube.figure_3.integrate("figure_3_z").values == pytest.approx([0.75830, 0.57297, 0.34712], abs=5e-5)


def test_ren_and_li_figure_1(tmp_path):
    severity = run("ren_li_figure_1", tmp_path).severity
    for entry in (each for each in references("barriers") if each["name"].startswith("Ren-Li")):
        by_claim = float(rl.evaluate(entry["model"], "ruin_probability", u=1, cause="claim"))
        for case in entry["cases"]:
            found = severity.ruinlab.sel(sigma=entry["model"]["volatility"], z=case["args"]["z"])
            assert float(found) == pytest.approx(case["value"] / by_claim, rel=1e-9)


def test_the_map_of_the_optimal_barrier(tmp_path):
    level = run("optimal_barrier", tmp_path).barrier
    c, delta = 1 + level.loading.values, 0.02
    up, down = ((1 + delta - c + sign * np.sqrt((c - 1 - delta) ** 2 + 4 * c * delta)) / (2 * c) for sign in (1, -1))
    expected = np.maximum(np.log(down**2 * (1 + down) / (up**2 * (1 + up))) / (up - down), 0)
    np.testing.assert_allclose(level.sel(volatility=0), expected, rtol=1e-6)
    assert (level.diff("volatility").sel(loading=1) > 0).all()


def test_cheaper_credit_puts_absolute_ruin_off(tmp_path):
    psi = run("debit_interest", tmp_path).psi
    assert (psi.diff("interest") > 0).all()
    assert float(psi.sel(interest=0.1, u=0)) == pytest.approx(0.7092, abs=1e-4)


def test_treaties_on_the_simulated_claims(command, tmp_path):
    command("example", "treaties")
    study = tmp_path / "treaties.toml"
    study.write_text(study.read_text().replace("num = 10", "num = 2"))
    capital = rl.run(study, tmp_path / "cube").capital.load()
    assert (capital.diff("t") >= -1e-5 * capital.max()).all()
    assert (capital.diff("loading") < 0).all()
    corner = capital.isel(share=-1, limit=-1, loading=-1, t=0)
    model = rl.load_model(study).map_arrays(lambda array: float(array[-1]))
    simulated = rl.evaluate(model, "ruin_probability", u=float(corner), t=1, solver="monte_carlo", paths=20_000)
    assert abs(float(simulated) - 0.005) < 4 * simulated.attrs["error_estimate"]
