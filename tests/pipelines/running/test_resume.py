import errno
import signal
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import ruinlab as rl
from helpers import ROOT, RUINLAB, classical, cli
from ruinlab.pipelines._cube.location import Location
from slow_studies import PLUGIN, assert_whole, computed, slow_study, wait_until

RUN = ("run", "study.json", "-o", "cube.zarr", "--plugin", str(PLUGIN))


@pytest.fixture(autouse=True)
def _slow_solver():
    rl.register(PLUGIN)


def resume_and_check(folder, study):
    partial = rl.open_cube(folder / "cube.zarr").load()
    pending = partial.psi_status == 0
    assert pending.any()
    np.testing.assert_array_equal(partial.psi.isnull(), pending)
    (folder / "log").unlink(missing_ok=True)
    assert_whole(rl.run(study, folder / "cube.zarr"))
    assert len(computed(folder)) == pending.sum()
    assert not list(folder.rglob("*.partial"))
    return partial


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_run_resumes_with_only_what_is_missing(tmp_path, stop):
    study = slow_study(tmp_path, seconds=0.08)
    with subprocess.Popen(
        [RUINLAB, *RUN],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:
        wait_until(lambda: len(computed(tmp_path)) > 20)
        with pytest.raises(rl.CubeError, match="another run is writing"):
            rl.run(study, tmp_path / "cube.zarr", overwrite=True)
        run.send_signal(stop)
        assert "Traceback" not in run.communicate()[1]
    assert run.returncode == (130 if stop == signal.SIGINT else -signal.SIGKILL)
    assert (resume_and_check(tmp_path, study).psi_status == 1).any()


@pytest.mark.parametrize("change", ["creation", pytest.param("overwrite", marks=pytest.mark.long), "extension"])
@pytest.mark.long
def test_a_kill_at_any_change_of_a_file(change):
    subprocess.run([sys.executable, ROOT / "tests" / "random_kills.py", "every", change], check=True, timeout=250)


def test_a_full_disk_keeps_what_is_done(tmp_path, monkeypatch):
    study, writes, original = slow_study(tmp_path), [], Location.write

    def write(*arguments, **options):
        writes.extend([1] * ("/c/" in arguments[1] and not arguments[1].startswith(".")))
        if len(writes) > 10:
            raise OSError(errno.ENOSPC, "No space left on device")
        original(*arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Location, "write", write)
        with pytest.raises(rl.CubeError, match="No space left"):
            rl.run(study, tmp_path / "cube.zarr", workers=1)
    assert (resume_and_check(tmp_path, study).psi_status == 1).sum() == 12


def test_new_values_and_outputs_extend_the_cube_without_recomputing(tmp_path):
    rl.run(slow_study(tmp_path, np.linspace(1.1, 2, 4).tolist(), [0, 2]), tmp_path / "cube.zarr")
    (tmp_path / "log").unlink()
    study = slow_study(tmp_path, np.linspace(1.1, 2, 10).tolist(), [0, 1, 2])
    study["outputs"]["rate"] = {"quantity": "adjustment_coefficient"}
    cube = rl.run(study | {"title": "More"}, tmp_path / "cube.zarr")
    assert len(computed(tmp_path)) == 30 - 8
    assert_whole(cube)
    xr.testing.assert_allclose(cube, rl.run(study, tmp_path / "fresh.zarr"), rtol=1e-14)
    assert_whole(xr.open_zarr(tmp_path / "cube.zarr", consolidated=False))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda study: study["model"].update(rate=2), "model.rate: was 1, and is now 2"),
        (lambda study: study["parameters"].update(c=[2]), "c: the cube has the value 3.0"),
        (lambda study: study["parameters"].update(c=2), "model.premium: was swept along c, and is now 2"),
        (lambda study: study["outputs"]["psi"].update(t=5), "outputs.psi.t: was inf, and is now 5"),
        (lambda study: study["outputs"].update(other=study["outputs"].pop("psi")), "outputs.psi: is in the cube"),
    ],
)
def test_a_changed_study_is_refused_with_what_differs(tmp_path, change, message):
    study = slow_study(tmp_path, [2, 3])
    before = rl.run(study, tmp_path / "cube.zarr").load()
    change(study)
    with pytest.raises(rl.CubeError, match=message):
        rl.run(study, tmp_path / "cube.zarr")
    xr.testing.assert_identical(rl.open_cube(tmp_path / "cube.zarr").load(), before)


def test_a_changed_data_file_is_refused(tmp_path):
    claims, cases = tmp_path / "claims.csv", tmp_path / "cases.csv"
    model = classical(premium="$c", size={"law": "empirical", "path": str(claims), "column": "loss"})
    study = {
        "scenarios": {"path": str(cases)},
        "model": model,
        "outputs": {"psi": {"quantity": "ruin_probability", "u": 0}},
    }
    claims.write_text("loss\n1\n2\n")
    for rows, expected in (("a,2\n", [0.75]), ("b,3\na,2\n", [0.5, 0.75])):
        cases.write_text(f"name,c\n{rows}")
        np.testing.assert_allclose(rl.run(study, tmp_path / "cube.zarr").psi, expected)
    claims.write_text("loss\n1\n3\n")
    cases.write_text("name,c\nb,3\na,2.5\n")
    with pytest.raises(rl.CubeError, match=r"(?s)claims\.csv has changed.*c of scenario a: was 2\.0, and is now 2\.5"):
        rl.run(study, tmp_path / "cube.zarr")


def test_verify_finds_damage_for_the_next_run_to_redo(tmp_path, command):
    study, cube = slow_study(tmp_path), tmp_path / "cube.zarr"
    rl.run(study, cube)
    assert "every chunk is sound" in command("info", cube, "--verify").out
    flipped = bytearray((cube / "psi/c/0/0").read_bytes())
    flipped[20] ^= 1
    (cube / "psi/c/0/0").write_bytes(flipped)
    (cube / "psi/c/1/0").unlink()
    (cube / "psi_status/c/2/0").write_bytes(b"")
    (cube / "psi_status/c/3/0").unlink()
    (cube / "psi_error/c/4/0").write_bytes(b"junk, and more of it")
    assert "--verify" in command("query", cube, "psi", status=2).err
    assert "5 damaged chunks" in command("info", cube, "--verify", status=1).out
    assert (resume_and_check(tmp_path, study).psi_status == 0).sum() == 20


def test_the_command_reports_what_it_computed(tmp_path):
    slow_study(tmp_path, [2, 3])
    done = cli(*RUN, cwd=tmp_path)
    assert (done.stdout, "computed 4 of 4 cells" in done.stderr) == ("", True)
    assert "computed 0 of 4 cells" in cli(*RUN, cwd=tmp_path).stderr


def test_a_cube_of_format_1_opens_whole_and_resumes(tmp_path, command):
    fixture = ROOT / "tests" / "fixtures" / "format_1"
    cube = rl.open_cube(fixture / "cube")
    assert cube.psi.dims == ("c", "scenario", "u")
    assert (cube.c.values.tolist(), cube.scenario.values.tolist()) == ([1.25, 1.5, 2], ["calm", "storm", "invalid"])
    expected = cube.claims / cube.c * np.exp(-(1 - cube.claims / cube.c) * cube.u)
    np.testing.assert_allclose(cube.psi[:, :2], expected.transpose(*cube.psi.dims)[:, :2], rtol=1e-13)
    assert cube.psi_status[0, :, 0].values.tolist() == [1, 1, 2]
    assert 0 < cube.soon_error.max() < 1e-9
    subprocess.run(["cp", "-r", fixture / "cube", tmp_path], check=True)
    assert "computed 0 of" in command("run", fixture / "study.toml", "-o", "cube", status=1).err


def test_a_cube_of_a_later_format_is_refused(tmp_path):
    rl.run(slow_study(tmp_path, [2]), tmp_path / "cube.zarr")
    root = tmp_path / "cube.zarr" / "zarr.json"
    root.write_text(root.read_text().replace('"format_version": 1', '"format_version": 2'))
    with pytest.raises(rl.CubeError, match="upgrade ruinlab"):
        rl.open_cube(tmp_path / "cube.zarr")
