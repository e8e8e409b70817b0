import csv
import io
import json
import math
import shutil

import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread

import ruinlab as rl
from helpers import classical


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    study = {
        "title": "Costs in $ and $\\frac",
        "parameters": {"c": {"start": 1, "stop": 3, "num": 201}, "u": {"start": 0, "stop": 30, "num": 31}},
        "scenarios": {"columns": {"name": ["=1+1", "dear, $x^$"], "claims": [1, 0.5]}},
        "model": classical(premium="$c", rate="$claims"),
        "outputs": {
            "psi": {"quantity": "ruin_probability", "u": "$u"},
            "soon": {"quantity": "ruin_probability", "u": 1, "t": [1, 5, math.inf]},
        },
    }
    folder = tmp_path_factory.mktemp("queries") / "cube.zarr"
    rl.run(study, folder)
    return folder


@pytest.fixture
def psi(path):
    return rl.open_cube(path).psi.isel(scenario=0)


def exact(c, u):
    return np.exp(-(1 - 1 / c) * u) / c


def rows(printed):
    return list(csv.DictReader(io.StringIO(printed.out)))


def test_selection_ignores_rounding_and_names_neighbours(psi):
    assert 1.14 not in psi.c.values
    assert float(psi.ruinlab.sel(c=1.14, u=2)) == pytest.approx(exact(1.14, 2))
    assert psi.ruinlab.sel(c=slice(1.1, 1.14), u=[3, 1]).shape == (5, 2)
    assert float(psi.ruinlab.nearest(c=1.144).c) == pytest.approx(1.14)
    with pytest.raises(rl.InputError, match=r"1\.145 is not on the grid; its neighbours are 1\.14 and 1\.15"):
        psi.ruinlab.sel(c=1.145)
    with pytest.raises(rl.InputError, match="unknown axis 'cc'"):
        psi.ruinlab.sel(cc=1)


def test_interpolation_stays_inside_the_finite_grid(path, psi):
    assert float(psi.ruinlab.interp(c=1.505, u=2)) == pytest.approx(exact(1.505, 2), rel=1e-4)
    soon = rl.open_cube(path).soon
    np.testing.assert_allclose(
        soon.ruinlab.interp(t=[2, math.inf]), np.stack([0.75 * soon[..., 0] + 0.25 * soon[..., 1], soon[..., 2]], -1)
    )
    with pytest.raises(rl.InputError, match="outside the finite grid"):
        soon.ruinlab.interp(t=100)


def test_crossings_best_points_and_sensitivities(psi):
    c = psi.ruinlab.crossing("c", 0.005)
    assert np.isnan(c.sel(u=0))
    np.testing.assert_allclose(exact(c, c.u)[10:], 0.005, rtol=1e-3)
    least = psi.ruinlab.least("c", "psi <= 0.005")
    np.testing.assert_allclose(least[10:], np.ceil(c[10:] * 100) / 100)
    best = (psi + 0.1 * psi.c).rename("cost").ruinlab.best("c", goal="min").sel(u=5)
    assert float(best.c) == pytest.approx(psi.c.values[np.argmin(exact(psi.c.values, 5) + 0.1 * psi.c.values)])
    np.testing.assert_allclose(psi.ruinlab.sensitivity("c").sel(u=0), -1 / psi.c**2, rtol=3e-4)
    assert psi.ruinlab.quantiles("c", [0.5]).sel(u=0).values == pytest.approx([0.5])


@pytest.mark.parametrize(
    ("condition", "count"),
    [
        ("c <= 1.14 and u == 0", 15),
        ("1.1 < c < 1.14 & u=0", 3),
        ("not (c > 1) | u >= 30 and c == 3", 32),
        ("psi * c > 0.999 and c > 1", 200),
        ("scenario != '=1+1'", 0),
    ],
)
def test_conditions(psi, condition, count):
    assert len(psi.ruinlab.table(condition)) == psi.ruinlab.where(condition).count() == count


@pytest.mark.parametrize(
    "condition",
    [
        "open('made', 'w')",
        "__import__('os').system('touch made')",
        "psi.real < 1",
        "psi <",
        "psi",
        "pis < 1",
        "psi < 'a'",
        "scenario > 1",
        "9**9**9 > 1",
        "(" * 900,
    ],
)
def test_a_condition_is_never_code(command, path, tmp_path, condition):
    assert "where:" in command("query", path, "psi", "--where", condition, status=2).err
    assert not list(tmp_path.iterdir())


def test_the_query_command(command, path):
    query = ("query", path, "psi", "--format", "csv", "--sel", "scenario==1+1")
    found = rows(command(*query, "--sel", "c=1.1:1.2", "--sel", "u=~29.7", "--where", "psi<0.01"))
    assert [float(row["psi"]) for row in found] == pytest.approx([exact(c, 30) for c in (1.18, 1.19, 1.2)], rel=1e-12)
    assert {row["scenario"] for row in found} == {"'=1+1"}
    assert float(rows(command(*query, "--sel", "u=30", "--cross", "c=0.005"))[0]["c"]) == pytest.approx(1.205, abs=1e-3)
    assert float(
        rows(command(*query, "--sel", "u=30", "--least", "c", "--where", "psi<=0.005"))[0]["c"]
    ) == pytest.approx(1.21)
    assert float(rows(command(*query, "--interp", "c=1.255", "--sel", "u=0"))[0]["psi"]) == pytest.approx(
        1 / 1.255, rel=1e-4
    )
    assert float(rows(command(*query, "--sel", "u=0", "--sensitivity", "c"))[100]["d_psi_d_c"]) == pytest.approx(
        -0.25, rel=1e-4
    )
    best = rows(command("query", path, "psi", "--format", "csv", "--sel", "u=0", "--min", "c,scenario"))
    assert [(row["c"], row["scenario"], row["claims"]) for row in best] == [("3.0", "dear, $x^$", "0.5")]
    assert "Did you mean 'psi'" in command("query", path, "pssi", status=2).err


def test_exports(command, path, tmp_path):
    for name in ("a.json", "a.nc", "a.csv"):
        command("query", path, "soon", "--sel", "c=2", "-o", name)
    records = json.loads((tmp_path / "a.json").read_text(), parse_constant=pytest.fail)
    assert (records[2]["scenario"], records[2]["t"], records[2]["soon"]) == ("=1+1", "inf", pytest.approx(exact(2, 1)))
    with xr.open_dataset(tmp_path / "a.nc") as stored:
        np.testing.assert_array_equal(stored.soon.values.ravel(), [record["soon"] for record in records])
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 7
    rl.open_cube(path).ruinlab.export(tmp_path / "all.nc")
    with xr.open_dataset(tmp_path / "all.nc") as stored:
        assert stored.scenario.values.tolist() == ["=1+1", "dear, $x^$"]
    assert "cannot be written" in command("query", path, "psi", "-o", "absent/a.csv", status=2).err


def test_a_query_reads_only_the_chunks_that_it_needs(command, tmp_path):
    study = {
        "parameters": {"c": {"start": 2, "stop": 3, "num": 3001}},
        "model": classical(premium="$c"),
        "outputs": {"psi": {"quantity": "ruin_probability", "u": {"start": 0, "stop": 9, "num": 1000}}},
    }
    rl.run(study, "cube.zarr")
    others = [chunk for chunk in (tmp_path / "cube.zarr").glob("psi*/c/*/*") if chunk.parts[-2:] != ("0", "0")]
    assert others
    for chunk in others:
        chunk.write_bytes(b"unreadable")
    assert float(
        rows(command("query", "cube.zarr", "psi", "--sel", "c=2", "--interp", "u=0.004", "--format", "csv"))[0]["psi"]
    ) == pytest.approx(exact(2, 0.004), rel=1e-5)


def test_missing_cells_are_empty_and_reported(command, path, tmp_path):
    shutil.copytree(path, tmp_path / "cube.zarr")
    shutil.rmtree(tmp_path / "cube.zarr" / "soon_status" / "c")
    command("info", "cube.zarr", "--verify", status=1)
    printed = command("query", "cube.zarr", "soon", "--sel", "c=2", "--format", "json")
    assert {record["soon"] for record in json.loads(printed.out)} == {None}
    assert "6 of the 6 cells selected are pending" in printed.err


@pytest.mark.parametrize(
    "selection",
    [
        (),
        ("--sel", "c=1.2,2"),
        ("--sel", "c=2", "--sel", "u=1"),
        ("--sel", "u=3", "--linear"),
        ("--kind", "curves", "--x", "u"),
    ],
)
def test_plots_draw_any_label(command, path, tmp_path, selection):
    command("plot", path, "psi", "-o", "a.png", *selection)
    assert imread(tmp_path / "a.png")[..., :3].std(axis=2).max() > 0.1


def test_plots_have_real_labels_and_log_scales(path, psi):
    (axes,) = psi.ruinlab.sel(c=[1.2, 2]).ruinlab.plot().axes
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_yscale()) == (
        "initial surplus (u)",
        "ruin probability",
        "log",
    )
    np.testing.assert_allclose(axes.lines[1].get_ydata(), exact(2, psi.u))
    assert len(rl.open_cube(path).psi.ruinlab.plot().axes) == 3
    with pytest.raises(rl.InputError, match="nothing to plot"):
        psi[0, 0].ruinlab.plot()


def test_a_crossing_does_not_jump_a_failed_cell():
    curves = xr.DataArray([[5, np.nan, 1, 4], [np.nan, 5, 1, np.nan]], {"x": [0, 1, 2, 3]}, ("row", "x"), "y")
    np.testing.assert_array_equal(curves.ruinlab.crossing("x", 2), [np.nan, 1.75])


def test_reductions_of_chunks_are_those_of_the_whole(monkeypatch):
    monkeypatch.setattr("ruinlab.pipelines._queries.analysis._CELLS_AT_ONCE", 40)
    axes = {name: np.arange(size) for name, size in zip("abc", (7, 5, 6), strict=True)}
    whole = xr.DataArray(np.random.default_rng(0).random((7, 5, 6)), axes, name="y")
    parts = whole.chunk(2)
    np.testing.assert_array_equal(
        parts.ruinlab.quantiles("b", [0.3]), np.quantile(whole, [0.3], 1, method="inverted_cdf")
    )
    best = parts.ruinlab.best("a", "b", "c", goal="max").compute()
    assert [float(best[each]) for each in "yabc"] == [
        whole.max(),
        *np.unravel_index(whole.values.argmax(), whole.shape),
    ]
    xr.testing.assert_equal(parts.ruinlab.crossing("a", 0.5), whole.ruinlab.crossing("a", 0.5))


def test_a_slope_keeps_the_sign_of_monotone_data_and_has_an_error():
    x = np.array([1.0, 2, 4, 8, 16])
    with pytest.warns(rl.RuinlabWarning, match="too coarse"):
        slope = xr.DataArray(np.exp(-3 * x), {"x": x}, name="y").ruinlab.sensitivity("x")
    assert (slope < 0).all()
    x = np.geomspace(1, 2, 12)
    slope = xr.DataArray(np.log(x), {"x": x}, name="y").ruinlab.sensitivity("x")
    assert (abs(slope - 1 / x) < slope.error_estimate).all()
    assert slope.error_estimate.max() < 0.01
