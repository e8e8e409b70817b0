"""Studies that put models side by side, name model files, join ranges, and widen a constant into an axis."""

import csv
import io

import numpy as np
import pytest
import tomli_w

import ruinlab as rl
from helpers import EXPONENTIAL, PARETO, classical, value

PSI = {"psi": {"quantity": "ruin_probability", "u": [0, 5]}}
LAWS = {"light": EXPONENTIAL, "heavy": PARETO}


def rerun(command, tmp_path, study):
    (tmp_path / "study.toml").write_text(tomli_w.dumps(study))
    return command("run", "study.toml", "-o", "cube").err, rl.open_cube(tmp_path / "cube")


def test_laws_and_treaties_side_by_side_and_then_more_of_them(command, tmp_path):
    def study(laws):
        parameters = {"law": laws, "treaty": {"none": {}, "capped": "$cap"}, "cap": [2, 4]}
        size = {"law": "retained", "base": "$law", "limit": "$treaty"}
        return {"parameters": parameters, "model": classical(size=size), "outputs": PSI}

    assert "computed 16 of 16" in rerun(command, tmp_path, study(LAWS))[0]
    laws = {"erlang": {"law": "erlang", "shape": 2, "rate": 2}, **LAWS}
    said, cube = rerun(command, tmp_path, study(laws))
    assert "computed 8 of 24" in said
    assert set(cube.psi.dims) == {"law", "treaty", "cap", "u"}
    for name, law in laws.items():
        for treaty, size in (("none", law), ("capped", {"law": "retained", "base": law, "limit": 4})):
            found = cube.psi.sel(law=name, treaty=treaty, cap=4).values
            assert found == pytest.approx(value(classical(size=size), u=[0, 5]), rel=1e-6)
    with pytest.raises(rl.CubeError, match=r"shape: was 2\.5, and is now 3"):
        rl.run(study(laws | {"heavy": PARETO | {"shape": 3}}), tmp_path / "cube")


def test_models_side_by_side_are_searched_and_evaluated_in_memory():
    model = {"parameters": {"law": LAWS}, "model": classical(size="$law")}
    each = [value(classical(size=law), "required_capital", probability=0.05) for law in LAWS.values()]
    assert value(model, "required_capital", probability=0.05) == pytest.approx(each, rel=1e-6)
    assert rl.seek(model, "ruin_probability", u=0, vary={"premium": (1.1, 5)}, target=0.5).values == pytest.approx(2)


def test_a_study_names_model_files_with_their_own_data(command, tmp_path):
    (tmp_path / "fits").mkdir()
    (tmp_path / "fits" / "claims.csv").write_text("amount\n0.5\n1.5\n")
    size = {"law": "retained", "base": {"law": "empirical", "path": "claims.csv"}}
    (tmp_path / "fits" / "gross.toml").write_text(tomli_w.dumps({"model": classical(size=size)}))
    books = {"gross": "fits/gross.toml", "net": {"file": "fits/gross.toml", "size": {"limit": 1}, "premium": 1}}
    study = {"parameters": {"book": books}, "model": "$book", "outputs": PSI}
    assert rerun(command, tmp_path, study)[1].psi.sel(u=0).values == pytest.approx([1 / 1.2, 0.75])
    (tmp_path / "fits" / "gross.toml").write_text(tomli_w.dumps({"model": classical(size=size, rate=0.5)}))
    assert "model.rate: was 1, and is now 0.5" in command("run", "study.toml", "-o", "cube", status=2).err


def test_a_joined_axis_and_a_constant_that_becomes_an_axis_keep_their_cells(command, tmp_path):
    def study(premium, size):
        parameters = {"c": premium} | ({"law": size} if "law" not in size else {})
        model = classical(premium="$c", size=size if "law" in size else "$law")
        return {"parameters": parameters, "model": model, "outputs": PSI}

    assert "computed 2 of 2" in rerun(command, tmp_path, study(2, PARETO))[0]
    joined = [{"start": 1.5, "stop": 3, "num": 4}, {"start": 1.1, "stop": 1.5, "num": 3}, 10]
    assert "computed 12 of 14" in rerun(command, tmp_path, study(joined, PARETO))[0]
    said, cube = rerun(command, tmp_path, study(joined, LAWS))
    assert "computed 14 of 28" in said
    assert cube.c.values == pytest.approx([1.1, 1.3, 1.5, 2, 2.5, 3, 10])
    for name, law in LAWS.items():
        assert cube.psi.sel(law=name, u=5).values == pytest.approx(
            value(classical(premium=cube.c, size=law), u=5), rel=1e-6
        )


def test_a_parameter_that_nothing_uses_is_named(tmp_path):
    with pytest.warns(rl.RuinlabWarning, match="nothing in the study uses loading"):
        rl.run({"parameters": {"loading": [0.1, 0.2]}, "model": classical(), "outputs": PSI}, tmp_path)


def test_several_outputs_in_one_query_and_labels_that_stay_text(command, tmp_path):
    labels = ["a\r=1+1", "b\x1b[2J"]
    study = {"scenarios": {"columns": {"name": labels, "c": [1.25, 2]}}, "model": classical(premium="$c")}
    study["outputs"] = PSI | {"capital": {"quantity": "required_capital", "probability": 0.1}}
    rerun(command, tmp_path, study)
    text = command("query", "cube", "psi", "capital", "--sel", "u=0", "--format", "csv").out
    rows = list(csv.DictReader(io.StringIO(text, newline="")))
    assert [row["scenario"] for row in rows] == labels
    assert [float(row["capital"]) for row in rows] == pytest.approx([5 * np.log(8), 2 * np.log(5)])
    assert "capital_c" not in command("query", "cube", "psi", "--sel", "u=0").out
    assert "\x1b" not in command("query", "cube", "psi", "--sel", "scenario=other", status=2).err


def test_a_solver_may_have_the_name_of_a_model():
    class Book(rl.RiskModel):
        kind = "twin"

    class Method(rl.Solver):
        solver, quantities = "twin", frozenset({"ruin_probability"})

        def refusal(self, problem):
            return None

        def solve(self, problem):
            return rl.Solution(0.25)

    for each in (Book, Method, Method):
        rl.register(each)
    assert value({"kind": "twin"}, u=1, solver="twin") == 0.25
