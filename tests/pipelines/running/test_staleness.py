"""After any edit, a rerun is refused or equals a fresh run; and an extended cube is laid out like a fresh one."""

import copy
import json
import shutil

import numpy as np
import pytest
import xarray as xr

import ruinlab as rl
from helpers import ROOT, classical

PSI = {"quantity": "ruin_probability", "u": [0, 10]}
STUDY = {
    "parameters": {"c": [3, 5], "mean": 1, "sigma": [0, 0.5]},
    "scenarios": {"columns": {"name": ["a", "b"], "rate": [1, 1.5], "spare": [0.5, 1]}},
    "model": classical(premium="$c", rate="$rate", volatility="$sigma", size={"law": "exponential", "mean": "$mean"}),
    "outputs": {"psi": PSI, "late": {"quantity": "ruin_time_transform", "u": [0, 10], "delta": "$spare"}},
}


def plain(path):
    return xr.open_zarr(path, consolidated=False).load()


def assert_like_fresh(study, folder):
    rl.run(study, folder / "fresh", overwrite=True)
    found, fresh = plain(folder / "cube"), plain(folder / "fresh")
    names = list(study["outputs"])
    xr.testing.assert_allclose(found[names], fresh[names], rtol=1e-7)
    assert [found[name].dims for name in names] == [fresh[name].dims for name in names]
    assert set(found.variables) == set(fresh.variables)


def places(value):
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from places(value[key])


def edit(study, rng):
    holder, key = (found := list(places(study)))[rng.integers(len(found))]
    value, columns = holder[key], study["scenarios"]["columns"]
    if (kind := rng.integers(5)) == 0:  # a parameter moves between the fixed ones and the scenarios
        name = rng.choice(["mean", "rate", "spare"])
        if name in columns:
            study["parameters"][name] = columns.pop(name)[0]
        else:
            columns[name] = [study["parameters"].pop(name), 0.7]
    elif isinstance(value, dict):
        holder[key] = dict(reversed(value.items()))
    elif isinstance(value, list):
        holder[key] = [value[::-1], [0.25, *value], value[:1], value[0]][kind - 1]
    elif isinstance(value, str):
        holder[key] = rng.choice(["$rate", "$spare", "$mean", "$c"]).item() if value.startswith("$") and kind > 1 else 1
    else:
        holder[key] = [value + 0.25, [value, value + 2], "$spare", float(value)][kind - 1]


@pytest.mark.filterwarnings("ignore::ruinlab.RuinlabWarning")
@pytest.mark.parametrize("seed", [0, *(pytest.param(each, marks=pytest.mark.long) for each in range(1, 20))])
def test_after_a_random_edit_a_rerun_is_refused_or_fresh(tmp_path, seed):
    rng, outcomes = np.random.default_rng(seed), []
    rl.run(STUDY, tmp_path / "first")
    for _ in range(60):
        study = json.loads(json.dumps(STUDY))
        edit(study, rng)
        shutil.rmtree(tmp_path / "cube", ignore_errors=True)
        shutil.copytree(tmp_path / "first", tmp_path / "cube")
        try:
            rl.run(study, tmp_path / "cube")
        except (rl.CubeError, rl.InputError) as error:
            outcomes.append(type(error))
            continue
        assert_like_fresh(study, tmp_path)
        outcomes.append(None)
    assert min(outcomes.count(None), outcomes.count(rl.CubeError)) > 5


@pytest.mark.parametrize("order", [1, -1])
def test_a_fixed_parameter_is_not_a_column(tmp_path, order):
    common = {"model": classical(premium="$c", rate="$rate"), "outputs": {"psi": PSI}}
    fixed = common | {"parameters": {"rate": 1}, "scenarios": {"columns": {"c": [2, 2.5]}}}
    first, second = [fixed, common | {"scenarios": {"columns": {"c": [2, 2.5], "rate": [1, 1.5]}}}][::order]
    rl.run(first, tmp_path / "cube")
    with pytest.raises(rl.CubeError, match=r"model\.rate: was"):
        rl.run(second, tmp_path / "cube")


def test_the_first_of_two_columns_of_a_file_changes(tmp_path):
    claims = tmp_path / "claims.csv"
    laws = [{"law": "empirical", "path": str(claims), "column": each} for each in "ab"]
    study = {
        "model": classical(premium=9, size={"law": "mixture", "weights": [0.5, 0.5], "components": laws}),
        "outputs": {"psi": PSI | {"u": 0}},
    }
    claims.write_text("a,b\n1,2\n3,4\n")
    rl.run(study, tmp_path / "cube")
    claims.write_text("a,b\n1,2\n7,4\n")
    with pytest.raises(rl.CubeError, match=r"components\[0\]: the data file .* has changed"):
        rl.run(study, tmp_path / "cube")


PLUGIN = """
import numpy as np, ruinlab as rl
SCALE = {scale}  # {remark}
def helper(x): return x / SCALE / {inner}
class Mine(rl.SizeLaw):
    law = "mine"
    def survival(self, x): return np.exp(-helper(x))
"""


@pytest.mark.parametrize("change", [{"scale": 0.5}, {"inner": 0.5}, {"remark": "harmless"}])
def test_a_plugin_file_changes(tmp_path, change):
    study, first = (
        {"model": classical(size={"law": "mine"}), "outputs": {"psi": PSI}},
        {"scale": 1.0, "inner": 1.0, "remark": ""},
    )
    for words in (first, first | change):
        (tmp_path / "mine.py").write_text(PLUGIN.format(**words))
        rl.register(tmp_path / "mine.py")
        if words["scale"] * words["inner"] == 1:
            rl.run(study, tmp_path / "cube")
        else:
            with pytest.raises(rl.CubeError, match="code of mine has changed"):
                rl.run(study, tmp_path / "cube")


def test_a_closure_changes(tmp_path):
    def register(factor, table):
        rl.register(lambda x, y: factor * table["weight"] * y, name="scaled")

    study = {"model": classical(), "outputs": {"paid": {"quantity": "gerber_shiu", "u": 1, "penalty": "scaled"}}}
    for _ in range(2):
        register(2, {"weight": np.ones(1)})
        rl.run(study, tmp_path / "cube")
    for changed in ((3, {"weight": np.ones(1)}), (2, {"weight": np.zeros(1)})):
        register(*changed)
        with pytest.raises(rl.CubeError, match="has changed"):
            rl.run(study, tmp_path / "cube")


@pytest.mark.parametrize(
    ("before", "after", "new_cells"),
    [
        ({"psi": PSI | {"u": [0, 10, 20]}}, {"psi": PSI | {"u": [0, 5, 10, 15, 20]}}, 4),
        ({"psi": PSI | {"t": ["inf"]}}, {"psi": PSI | {"t": [5, "inf"]}}, 4),
        ({"psi": PSI}, {"first": PSI | {"u": [3]}, "psi": PSI}, 2),
        ({"psi": PSI, "other": PSI}, {"psi": PSI | {"u": [0, 4, 10]}, "other": PSI}, 2),
        ({"psi": PSI, "other": PSI}, {"psi": PSI, "other": PSI | {"u": [0, 4, 10]}}, 2),
        ({"psi": PSI}, {"psi": PSI}, 2),
    ],
)
def test_extensions_keep_their_cells(tmp_path, command, before, after, new_cells):
    model = classical(premium=3, size={"law": "gamma", "shape": "$shape", "rate": 1})
    rl.run({"parameters": {"shape": [1, 2]}, "model": model, "outputs": before}, tmp_path / "cube")
    study = {"parameters": {"shape": [1, 1.5, 2] if before == after else [1, 2]}, "model": model, "outputs": after}
    (tmp_path / "study.json").write_text(json.dumps(study))
    assert f"computed {new_cells} of" in command("run", "study.json", "-o", "cube").err
    assert_like_fresh(study, tmp_path)


def test_a_pilot_grows_into_the_chunks_of_a_fresh_cube(tmp_path):
    def study(count):
        axes = {"c": {"start": 2, "stop": 3, "num": count}, "u": {"start": 0, "stop": 9, "num": count}}
        return {"parameters": axes, "model": classical(premium="$c"), "outputs": {"psi": PSI | {"u": "$u"}}}

    for count in (2, 130):
        rl.run(study(count), tmp_path / "cube")
    assert_like_fresh(study(130), tmp_path)
    assert len(list((tmp_path / "cube").rglob("*"))) == len(list((tmp_path / "fresh").rglob("*")))


@pytest.mark.filterwarnings("ignore:.*cells failed")
def test_a_cube_of_format_1_is_extended_and_an_edit_is_refused(tmp_path):
    import tomllib

    fixture = ROOT / "tests" / "fixtures" / "format_1"
    shutil.copytree(fixture / "cube", tmp_path / "cube")
    study = tomllib.loads((fixture / "study.toml").read_text())
    edited = copy.deepcopy(study)
    edited["parameters"]["claims"] = edited["scenarios"]["columns"].pop("claims")[0]
    edited["scenarios"]["columns"]["c"] = edited["parameters"].pop("c")
    with pytest.raises(rl.CubeError, match="different study"):
        rl.run(edited, tmp_path / "cube")
    study["parameters"]["c"] = [1.25, 1.4, 1.5, 2]
    rl.run(study, tmp_path / "cube")
    assert_like_fresh(study, tmp_path)
