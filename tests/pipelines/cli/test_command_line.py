import json
import os
import subprocess
import sys

import pytest
import tomli_w

from helpers import RUINLAB, STUDIES, classical, cli, random_model


@pytest.fixture
def model(tmp_path):
    (tmp_path / "model.toml").write_text(tomli_w.dumps({"model": classical(premium=1.25)}))
    return tmp_path / "model.toml"


def test_eval_in_each_format(command, model):
    question = ("eval", model, "ruin_probability", "u=0,10", "t=inf")
    assert command(*question).out.split()[:4] == ["u", "ruin_probability", "0", "0.8"]
    assert command(*question, "--format", "csv").out.splitlines()[0] == "u,ruin_probability"
    printed = command(*question, "--format", "json", "--solver", "lundberg")
    assert json.loads(printed.out)[0] == {"u": 0, "ruin_probability": pytest.approx(0.8)}
    assert "solver: lundberg" in printed.err
    assert (
        len(
            json.loads(
                command("eval", model, "deficit_survival", "u=0:1:5", "y=1", "given_ruin=true", "--format", "json").out
            )
        )
        == 5
    )


def test_eval_by_regime_and_compared(command, tmp_path):
    (tmp_path / "model.json").write_text(json.dumps({"model": random_model(0, "rd") | {"regimes": ["a\x1b[2J", "b"]}}))
    assert "a\\x1b[2J" in command("eval", "model.json", "ruin_probability", "u=1", "--by-regime").out
    found = json.loads(
        command("eval", "model.json", "ruin_probability", "u=1", "paths=1000", "--compare", "--format", "json").out
    )
    assert (list(found[0]), len(found)) == (["solver", "value", "error_estimate", "difference", "seconds"], 8)


@pytest.mark.parametrize(
    "words",
    [("u=-1",), ("u",), ("u=1", "u=2"), ("u=abc",), ("u=1", "--format", "xml"), ("u=1", "solver=x"), ("u=1:2:x",)],
)
def test_eval_refuses_with_status_2(command, model, words):
    printed = command("eval", model, "ruin_probability", *words, status=2)
    assert (printed.out, printed.err.startswith("error: ")) == ("", True)


def test_a_dry_run_writes_nothing(command, tmp_path):
    printed = command("run", STUDIES / "ren_li_figure_1.toml", "-o", "cube.zarr", "--dry-run").out
    assert all(words in printed for words in ("cells: 644", "size on disk", "estimated time"))
    assert not list(tmp_path.iterdir())


def test_failed_cells_give_status_1_and_info_sums_them_up(command, tmp_path):
    study = {
        "parameters": {"c": [0.5, 2]},
        "model": classical(premium="$c"),
        "outputs": {"rate": {"quantity": "adjustment_coefficient"}},
    }
    (tmp_path / "study.json").write_text(json.dumps(study))
    command("run", "study.json", "-o", "cube.zarr", status=1)
    assert "1 undefined (50.0%), such as there is no adjustment coefficient" in command("info", "cube.zarr").out
    assert "not a ruinlab cube" in command("info", "absent.zarr", status=2).err


def test_examples_never_overwrite_a_users_file(command, tmp_path):
    assert "contagion" in command("example").out
    command("example", "contagion")
    assert (tmp_path / "contagion.toml").read_text() == (STUDIES / "contagion.toml").read_text()
    assert "exists" in command("example", "reinsurance", "-o", "contagion.toml", status=2).err


def test_help_imports_nothing_heavy():
    script = "import sys, ruinlab.pipelines._cli.app; assert not {'numpy', 'xarray', 'pydantic'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
    assert "query" in cli("--help").stdout


def test_a_closed_pipe_is_no_error(model):
    words = [RUINLAB, "eval", model, "ruin_probability", "u=0:9:50000"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert b"Traceback" not in process.stderr.read()


@pytest.mark.long
def test_kernels_compile_once_where_no_usual_cache_can_be_written(tmp_path):
    script = f"""
import numba.core.caching as caching, numpy as np, xarray as xr, ruinlab as rl
def refuse(self):
    raise PermissionError
caching.InTreeCacheLocator.ensure_cache_path = caching.UserWideCacheLocator.ensure_cache_path = refuse
model = {classical()} | {{"premium": xr.DataArray(np.linspace(2, 3, 2000))}}
from ruinlab.plugins.matrices import first_passage_matrices
print(first_passage_matrices(model).A.values.flat[0])
"""
    environment = {name: each for name, each in os.environ.items() if name != "NUMBA_CACHE_DIR"} | {
        "TMPDIR": str(tmp_path)
    }
    runs = [
        subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True)
        for _ in range(2)
    ]
    assert [float(run.stdout) for run in runs] == pytest.approx([0.5, 0.5])
    assert ["compiling the doubling kernel" in run.stderr for run in runs] == [True, False]


def test_without_the_compiler_and_with_a_damaged_cache(tmp_path):
    (tmp_path / "m.json").write_text(
        json.dumps({"parameters": {"c": {"start": 2, "stop": 4, "num": 2000}}, "model": classical(premium="$c")})
    )
    (tmp_path / "one.json").write_text(json.dumps({"model": classical(premium=2)}))
    simulation = ("eval", "one.json", "ruin_probability", "u=0", "t=1", "paths=100", "--solver", "monte_carlo")
    plain = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    assert cli("eval", "m.json", "ruin_probability", "u=0", cwd=tmp_path, env=plain).stdout.split()[-1] == "0.25"
    assert "ruin_probability" in cli(*simulation, cwd=tmp_path, env=plain).stdout
    script = "from ruinlab.plugins._kernels.jit import kernel\n@kernel\ndef f(x): return 2 * x\nassert f(2) == 4"
    (tmp_path / "cached.py").write_text(script)
    for _ in range(2):
        subprocess.run(
            [sys.executable, "cached.py"], cwd=tmp_path, check=True, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        )
        assert [each.write_bytes(b"junk") for each in tmp_path.rglob("*.nb[ic]")]
