"""Stored cubes learn of corrected results and of edited plugins, and an open dataset never shows other cells."""

import shutil
import sys

import numpy as np
import pytest
import xarray as xr

import ruinlab as rl
from helpers import ROOT, barrier, classical
from ruinlab.pipelines._cube.location import Location
from ruinlab.pipelines._running.run import Settings, execute
from ruinlab.pipelines._running.study import load_study
from ruinlab.plugins.solvers import Galerkin, Strata, Transform


def copied(name, tmp_path):
    shutil.copytree(ROOT / "tests" / "fixtures" / name, tmp_path, dirs_exist_ok=True)
    return tmp_path / "study.toml", tmp_path / "cube"


def test_a_wrong_value_of_release_2_is_announced_and_computed_again(tmp_path, command):
    study, cube = copied("release_2", tmp_path)
    with pytest.warns(rl.RuinlabWarning, match="deficit may hold wrong values") as caught:
        before = rl.open_cube(cube).load()
    assert len(caught) == 1
    assert float(before.deficit[0, 0]) == pytest.approx(73818, abs=1)
    assert "out of date" in command("info", cube, "--verify", status=1).out
    with pytest.warns(rl.RuinlabWarning, match="wrong values"):
        command("report", cube, "-o", "page.html")
    assert "deficit may hold wrong values" in (tmp_path / "page.html").read_text()
    assert "computed 2 of 12 cells" in command("run", study, "-o", cube).err
    after = rl.open_cube(cube)
    assert after.deficit.values == pytest.approx(1e4, rel=1e-5)
    xr.testing.assert_equal(after.psi, before.psi)
    assert "computed 0 of 12 cells" in command("run", study, "-o", cube).err


def test_extending_a_cube_of_release_1_mends_its_wrong_value(tmp_path, command):
    study, cube = copied("release_1_corrected", tmp_path)
    with pytest.warns(rl.RuinlabWarning, match="lost a little of each claim"):
        wrong = float(rl.open_cube(cube).psi[1])
    study.write_text(study.read_text().replace("u = [0, ", "u = [0, 10, "))
    assert "computed 2 of 3 cells" in command("run", study, "-o", cube).err
    found = rl.open_cube(cube).psi
    assert found.values == pytest.approx(rl.evaluate(study, "ruin_probability", u=found.u.values, t=1).values, rel=1e-5)
    assert wrong != pytest.approx(float(found[2]), rel=0.1)


def test_release_2_is_mended_where_many_lumps_left_their_lattice(tmp_path, command):
    study, cube = copied("release_2_lumps", tmp_path)
    with pytest.warns(rl.RuinlabWarning, match="left their lattice"):
        assert float(rl.open_cube(cube).beyond[1]) == pytest.approx(1)
    assert "computed 1 of 2 cells" in command("run", study, "-o", cube).err
    # By a plain FFT.
    assert float(rl.open_cube(cube).beyond[1]) == pytest.approx(0.005006571, rel=1e-6)


def versioned(factor, *corrections):
    def solve(self, problem):
        return rl.Solution(np.where(problem.quantity.u > 1, factor, 1) * np.exp(-problem.quantity.u))

    members = {"solver": "mine", "quantities": frozenset({"ruin_probability"}), "corrections": corrections}
    return type("Mine", (rl.Solver,), members | {"refusal": lambda *_: None, "solve": solve, "__module__": __name__})


def test_a_plugin_names_its_own_corrections(tmp_path):
    study = {"model": classical(), "outputs": {"psi": {"quantity": "ruin_probability", "u": [1, 2], "solver": "mine"}}}
    rl.register(versioned(0.5))
    rl.run(study, tmp_path)
    rl.register(versioned(1.0, rl.Correction(1, "it was halved", lambda problem: problem.quantity.u > 1)))
    with pytest.warns(rl.RuinlabWarning, match="it was halved"):
        rl.open_cube(tmp_path)
    assert rl.run(study, tmp_path).psi.values == pytest.approx(np.exp([-1, -2]))


def swept(loadings):
    outputs = {"psi": {"quantity": "ruin_probability", "u": 0}}
    return {"parameters": {"loading": loadings}, "model": classical(loading="$loading"), "outputs": outputs}


def test_an_open_dataset_never_shows_the_cells_of_a_later_layout(tmp_path):
    first = rl.run(swept([0.1, 1]), tmp_path)
    rl.run(swept([0.1, 1]), tmp_path)
    assert float(first.psi.sel(loading=0.1)) == pytest.approx(1 / 1.1)
    second = rl.run(swept([1, 0.1]), tmp_path)
    with pytest.raises(rl.CubeError, match="open it again"):
        float(first.psi.sel(loading=0.1))
    assert float(second.psi.sel(loading=0.1)) == pytest.approx(1 / 1.1)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("whole", [False, True])
def test_a_cube_survives_an_array_that_xarray_adds(tmp_path, command, whole):
    cube = rl.run(swept([0.1, 1]), path := tmp_path / "cube")
    twice = (cube.psi * 2).rename("twice")
    (cube.assign(twice=twice)[["twice"]] if whole else twice).to_zarr(path, mode="a")
    assert rl.open_cube(path).psi.values == pytest.approx([1 / 1.1, 0.5])
    assert "every chunk is sound" in command("info", path, "--verify").out
    with pytest.warns(rl.RuinlabWarning, match="your array 'twice'"):
        assert rl.run(swept([0.1, 1, 3]), path).psi.values == pytest.approx([1 / 1.1, 0.5, 0.25])


FILES = {
    "mine.py": """
import numpy as np, ruinlab as rl
SCALES = {"u": 1.0}
def first(x, y): return y
def second(x, y): return 2 * y
class Mine(rl.Solver):
    solver, quantities = "mine", frozenset({"ruin_probability"})
    def refusal(self, problem): return None
    def solve(self, problem):
        import beside_mine
        return rl.Solution(np.exp(-problem.quantity.u * SCALES["u"] * beside_mine.FACTORS[0]))
@rl.hookimpl
def ruinlab_solvers(): return [Mine]
@rl.hookimpl
def ruinlab_penalties(): return {"paid": first}
""",
    "beside_mine.py": "FACTORS = [1.0]  # a remark",
}


@pytest.mark.parametrize(
    ("old", "new", "stale"),
    [
        ('"u": 1.0', '"u": 2.0', True),
        ("[1.0]", "[3.0]", True),
        (": first}", ": second}", True),
        ("a remark", "new", False),
    ],
)
def test_an_edit_of_a_plugin_or_of_what_it_imports_is_seen(tmp_path, monkeypatch, old, new, stale):
    monkeypatch.syspath_prepend(tmp_path)
    outputs = {"psi": {"quantity": "ruin_probability", "u": 1, "solver": "mine"}}
    if "first" in old:
        outputs = {"paid": {"quantity": "gerber_shiu", "u": 1, "penalty": "paid"}}

    def run(change):
        for name, text in FILES.items():
            (tmp_path / name).write_text(change(text))
        monkeypatch.delitem(sys.modules, "beside_mine", raising=False)
        rl.register(tmp_path / "mine.py")
        return rl.run({"model": classical(), "outputs": outputs}, tmp_path / "cube").load()

    before = run(str)
    if stale:
        with pytest.raises(rl.CubeError, match="has changed"):
            run(lambda text: text.replace(old, new))
    else:
        xr.testing.assert_equal(run(lambda text: text.replace(old, new)), before)


def computed_again(study, path, solver, known, warning):
    """After a run by a release that had only the first `known` corrections of the solver."""
    with pytest.MonkeyPatch.context() as earlier:
        earlier.setattr(solver, "corrections", solver.corrections[:known])
        rl.run(study, path)
    with pytest.warns(rl.RuinlabWarning, match=warning):
        rl.open_cube(path)
    return execute(load_study(study), Location.of(path), Settings()).computed


def test_only_the_cells_near_an_atom_are_computed_again(tmp_path):
    size = {"law": "retained", "base": {"law": "exponential", "mean": 1}, "limit": 2}
    model = {"kind": "credit_interest", "base": classical(size=size), "rate": 0.01}
    study = {"model": model, "outputs": {"psi": {"quantity": "ruin_probability", "u": [5, 100]}}}
    assert computed_again(study, tmp_path, Galerkin, known=1, warning="atoms of the claims") == 1


def test_only_the_cell_at_the_end_of_a_grace_period_is_computed_again(tmp_path):
    model = {"kind": "grace_period", "base": classical(volatility=0.5), "period": 0.5}
    asked = {"quantity": "ruin_probability", "u": [0, 1], "t": [0.25, 0.5], "solver": "strata"}
    study = {"model": model, "outputs": {"psi": asked}}
    assert computed_again(study, tmp_path, Strata, known=1, warning="end of a grace period") == 1


def test_only_the_moments_of_a_heavy_tail_are_computed_again(tmp_path):
    size = {"law": "pareto", "shape": "$shape", "scale": 1}
    model = classical(loading=0.2, size=size)
    outputs = {"deficit": {"quantity": "deficit_moment", "u": 0, "order": [1, 3]}}
    study = {"parameters": {"shape": [4.05, 9]}, "model": model, "outputs": outputs}
    assert computed_again(study, tmp_path, Transform, known=4, warning="far tail") == 1


def test_only_the_dividends_with_injections_are_computed_again(tmp_path):
    size = {"law": "lognormal", "mean": 1, "cv": 1}
    streams = {"claims": [{"rate": 1, "size": size}], "injections": [{"rate": 0.4, "size": size}]}
    base = {"kind": "markov_additive", "premium": [1.8], "switching": [[0]], **streams}
    asked = {"u": 1, "delta": 0.2, "solver": "galerkin"}
    outputs = {name: {"quantity": name, **asked} for name in ("expected_dividends", "ruin_time_transform")}
    study = {"model": barrier(base, 5), "outputs": outputs}
    assert computed_again(study, tmp_path, Galerkin, known=2, warning="large injections") == 1
