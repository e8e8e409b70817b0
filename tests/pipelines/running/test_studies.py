import json
import math
import re
import sys

import numpy as np
import pytest
import xarray as xr

import ruinlab as rl
from helpers import PARETO, STUDIES, barrier, classical, random_model, value
from ruinlab._arrays.layout import blocks
from ruinlab.pipelines._running.chunking import plan_chunks
from ruinlab.pipelines._running.study import load_study
from ruinlab.plugins._fluid.methods import DoublingMethod

PSI = {"quantity": "ruin_probability", "u": [0, 2]}


def test_the_contagion_cube_opens_in_plain_xarray(tmp_path):
    rl.run(STUDIES / "contagion.toml", tmp_path / "cube.zarr")
    cube = xr.open_zarr(tmp_path / "cube.zarr", consolidated=False)
    assert cube.psi.dims == ("c_normal", "c_contagion", "u")
    assert cube.psi_horizon.dims == ("c_normal", "c_contagion", "u", "t")
    assert float(cube.psi.sel(c_normal=1, c_contagion=10, u=1)) == pytest.approx(0.71643, abs=1e-5)
    assert float(cube.psi_horizon.sel(c_normal=1, c_contagion=10, u=1, t=1)) == pytest.approx(0.42776, abs=1e-5)
    assert cube.psi_status.dtype == np.uint8
    assert (cube.psi_status == 1).all()
    assert dict(zip(cube.psi_status.flag_values, cube.psi_status.flag_meanings.split(), strict=True))[0] == "pending"
    assert 0 < cube.psi_horizon_error.max() < 1e-8
    assert "psi_error" not in cube
    assert json.loads(cube.attrs["study"])["model"]["regimes"] == ["normal", "contagion"]
    assert (cube.attrs["format_version"], cube.attrs["plugins"]) == (1, {"builtin": rl.__version__})


def test_each_output_has_only_the_dimensions_that_it_depends_on(tmp_path):
    study = {
        "parameters": {
            "level": [2, 4],
            "unused": [1, 2],
            "delta": {"start": 0.01, "stop": 1, "num": 3, "scale": "log"},
            "start": 1,
        },
        "model": barrier(random_model(0, "rd") | {"regimes": ["=calm", "$storm"]}, "$level"),
        "outputs": {
            "paid": {"quantity": "expected_dividends", "u": "$start", "delta": "$delta", "by_regime": True},
            "soon": {"quantity": "ruin_probability", "u": 1, "t": [1, math.inf]},
            "later": {"quantity": "ruin_probability", "u": 1, "t": [5, 9]},
        },
    }
    with pytest.warns(rl.RuinlabWarning, match="unused"):
        cube = rl.run(study, tmp_path / "cube.zarr")
    assert [cube[name].dims for name in study["outputs"]] == [
        ("level", "delta", "regime"),
        ("level", "t"),
        ("level", "later_t"),
    ]
    expected = value(study["model"] | {"level": 4}, "expected_dividends", u=1, delta=[0.01, 0.1, 1], by_regime=True)
    np.testing.assert_allclose(cube.paid.sel(level=4, regime="$storm"), expected[:, 1], rtol=1e-12)
    for metadata in (tmp_path / "cube.zarr").rglob("zarr.json"):
        json.loads(metadata.read_text(), parse_constant=pytest.fail)


def test_a_study_without_axes(tmp_path):
    study = {"model": classical(), "outputs": {"psi": {"quantity": "ruin_probability", "u": 0}}}
    for _ in range(2):
        assert float(rl.run(study, tmp_path / "cube.zarr").psi) == pytest.approx(1 / 1.2)


def test_outputs_share_one_factorisation(tmp_path, monkeypatch):
    calls, original = [], DoublingMethod.first_passage
    monkeypatch.setattr(DoublingMethod, "first_passage", lambda *arguments: calls.append(1) or original(*arguments))
    outputs = {
        "psi": PSI,
        "tail": {"quantity": "deficit_survival", "u": 1, "y": [1, 2]},
        "capital": {"quantity": "required_capital", "probability": 0.1},
    }
    rl.run(
        {"parameters": {"c": [1.2, 1.5]}, "model": classical(premium="$c"), "outputs": outputs}, tmp_path / "cube.zarr"
    )
    assert len(calls) == 1


def test_failed_cells_get_a_status_and_spare_the_rest(tmp_path):
    outputs = {"psi": PSI, "rate": {"quantity": "adjustment_coefficient"}}
    study = {
        "parameters": {"claims": [-1, 0.5, 2], "sigma": [0, -1]},
        "model": classical(rate="$claims", volatility="$sigma"),
        "outputs": outputs,
    }
    with pytest.warns(rl.RuinlabWarning, match="13 of 18 cells failed"):
        cube = rl.run(study, tmp_path / "cube.zarr")
    assert cube.rate_status.values.tolist() == [[2, 2], [1, 2], [4, 2]]
    np.testing.assert_allclose(cube.psi.sel(u=0, sigma=0), [np.nan, 0.5 / 1.2, 1])
    assert "no profit" in cube.rate_status.attrs["cause_undefined"]


def test_an_invalid_level_or_surplus_fails_its_own_cells_only(tmp_path):
    study = {
        "parameters": {"b": [-1, 3], "c": [1.2, 2]},
        "model": barrier(classical(premium="$c"), "$b"),
        "outputs": {"psi": PSI},
    }
    with pytest.warns(rl.RuinlabWarning):
        np.testing.assert_array_equal(rl.run(study, tmp_path / "a.zarr").psi_status[:, 0, 0], [2, 1])
    study = {
        "parameters": {"r": [0.1, 1]},
        "model": {"kind": "debit_interest", "base": classical(), "rate": "$r"},
        "outputs": {"psi": PSI | {"u": [-5, 0]}},
    }
    with pytest.warns(rl.RuinlabWarning):
        assert rl.run(study, tmp_path / "b.zarr").psi_status.values.tolist() == [[1, 1], [2, 1]]


def test_a_solver_that_raises_fails_those_cells_and_can_be_retried(tmp_path):
    broken, asked = [True], []

    @rl.register
    class Moody(rl.Solver):
        solver = "moody"
        quantities = frozenset({"ruin_probability"})

        def refusal(self, problem):
            return None

        def solve(self, problem):
            if broken[0] and np.any(problem.model.premium == 3):
                raise ZeroDivisionError("three")
            asked.append(math.prod(problem.shape))
            return rl.Solution(1 / problem.model.premium)

    study = {
        "parameters": {"c": [2, 3, 4, 5]},
        "model": classical(premium="$c"),
        "outputs": {"psi": PSI | {"solver": "moody"}},
    }
    for _ in range(2):
        with pytest.warns(rl.RuinlabWarning, match="2 crashed"):
            assert rl.run(study, tmp_path / "cube.zarr").psi_status[:, 0].values.tolist() == [1, 7, 1, 1]
        broken[0] = False
    asked.clear()
    np.testing.assert_allclose(
        rl.run(study, tmp_path / "cube.zarr", retry_failed=True).psi[:, 0], [1 / 2, 1 / 3, 1 / 4, 1 / 5]
    )
    assert asked == [2]


def test_scenario_lists(tmp_path):
    (tmp_path / "cases.csv").write_text(
        "Plans for next year\n\nName;Premium;Claim Rate\n=base;1,25;1\nstress;2,5;2,25\n", encoding="utf-16"
    )
    study = {
        "scenarios": {"path": "cases.csv"},
        "model": classical(premium="$premium", rate="$claim_rate"),
        "outputs": {"psi": PSI},
    }
    (tmp_path / "study.json").write_text(json.dumps(study))
    cube = rl.run(tmp_path / "study.json", tmp_path / "cube.zarr")
    assert cube.psi.dims == ("scenario", "u")
    assert cube.scenario.values.tolist() == ["=base", "stress"]
    np.testing.assert_allclose(cube.psi.sel(u=0), cube.claim_rate / cube.premium)


def test_sobol_samples_fill_their_ranges_and_can_be_extended(tmp_path):
    def study(count):
        ranges = {"c": {"start": 2, "stop": 4}, "claims": {"start": 0.01, "stop": 1, "scale": "log"}}
        return {
            "sobol": {"num": count, "ranges": ranges},
            "model": classical(premium="$c", rate="$claims"),
            "outputs": {"psi": PSI},
        }

    first = rl.run(study(10), tmp_path / "cube.zarr").load()
    cube = rl.run(study(32), tmp_path / "cube.zarr")
    np.testing.assert_array_equal(cube.psi[:10], first.psi)
    np.testing.assert_allclose(cube.psi.sel(u=0), cube.claims / cube.c)
    assert np.histogram(np.log10(cube.claims), 4, (-2, 0))[0].tolist() == [8] * 4


def test_chunks_follow_the_cost_and_the_size_of_a_cell():
    def chunk(model, **arguments):
        study = {
            "parameters": {"c": {"start": 1.1, "stop": 2, "num": 10**5}},
            "model": model,
            "outputs": {"psi": PSI | arguments},
        }
        return plan_chunks(load_study(study).outputs)["psi"]

    assert chunk(classical(premium="$c"))[0] >= 10_000
    assert 2 <= chunk(classical(premium="$c", size=PARETO), solver="renewal")[0] <= 100
    assert math.prod(chunk(classical(premium="$c"), solver="monte_carlo")) < 20
    huge = chunk(classical(), quantity="deficit_survival", u="$c", y={"start": 0, "stop": 1, "num": 10**4})
    assert 10**5 < math.prod(huge) <= 2**20
    assert len(list(blocks((10**5, 10**4), huge))) < 3000


def test_too_large_a_run_is_refused_at_once(tmp_path, monkeypatch):
    def study(count):
        return {
            "parameters": {name: {"start": 1, "stop": 2, "num": count} for name in "ab"},
            "model": classical(premium="$a", rate="$b"),
            "outputs": {"psi": PSI},
        }

    with pytest.raises(rl.InputError, match="the limit is 1e"):
        rl.run(study(10**6), tmp_path / "cube.zarr")
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Usage", (), {"free": 10**6}))
    with pytest.raises(rl.CubeError, match="GB free"):
        rl.run(study(1000), tmp_path / "cube.zarr")
    assert not list(tmp_path.iterdir())


def test_overwrite_removes_nothing_but_a_cube(tmp_path):
    study = {"model": classical(), "outputs": {"psi": PSI}}
    (tmp_path / "folder").mkdir()
    for precious in (tmp_path / "folder" / "thesis.tex", tmp_path / "file"):
        precious.write_text("mine")
    xr.Dataset({"a": 1}).to_zarr(tmp_path / "other.zarr", consolidated=False)
    for name in ("folder", "file", "other.zarr"):
        with pytest.raises(rl.CubeError, match="not a ruinlab cube"):
            rl.run(study, tmp_path / name, overwrite=True)
    rl.run(study, tmp_path / "cube.zarr")
    (tmp_path / "cube.zarr" / "notes.txt").write_text("mine")
    cube = rl.run(
        {"model": classical(premium=2), "outputs": {"other": PSI | {"u": 0}}}, tmp_path / "cube.zarr", overwrite=True
    )
    assert (list(cube.variables), float(cube.other)) == (["other", "other_status"], pytest.approx(0.5))
    assert {(tmp_path / name).read_text() for name in ("folder/thesis.tex", "file", "cube.zarr/notes.txt")} == {"mine"}


def test_a_study_of_real_books_has_enough_tasks_for_a_cluster(command):
    planned = command("run", STUDIES / "bench_capped.toml", "--dry-run").out
    chunks, seconds = (float(re.search(each, planned)[1]) for each in (r"in (\d+) chunks", r"time: ([\d.]+) seconds"))
    assert chunks >= 32
    assert seconds / chunks <= 0.4


def test_a_run_leaves_the_switch_interval_of_threads_as_it_was(tmp_path):
    before = sys.getswitchinterval()
    rl.run({"model": classical(), "outputs": {"psi": PSI}}, tmp_path / "cube.zarr", workers=2)
    assert sys.getswitchinterval() == before > 1e-3
