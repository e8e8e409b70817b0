"""What is not a run's own is left alone, damage is found and mended, and other platforms are simulated."""

import json
import os
import socket
import time
import uuid

import fsspec
import numpy as np
import openpyxl
import pytest
import xarray as xr
import zarr

import ruinlab as rl
from helpers import classical, cli
from ruinlab._base.files import path_of_url
from ruinlab.pipelines._cube.location import LEASE, Location
from ruinlab.pipelines._cube.locking import sole_writer
from ruinlab.pipelines._cube.writer import writing

PSI = {"quantity": "ruin_probability", "u": 0, "t": [1e6]}


def study(premiums=(2, 4), **outputs):
    return {"parameters": {"c": list(premiums)}, "model": classical(premium="$c"), "outputs": {"psi": PSI, **outputs}}


def assert_right(cube):
    np.testing.assert_allclose(cube.psi.squeeze("t"), 1 / cube.c, rtol=1e-8)


@pytest.fixture
def cube(tmp_path):
    (tmp_path / "study.json").write_text(json.dumps(study()))
    rl.run(study(), tmp_path / "cube")
    return tmp_path / "cube"


def test_a_derived_array_outlives_reruns_extensions_and_overwrites(cube):
    psi = xr.open_zarr(cube, consolidated=False).psi
    psi.copy(data=2 * psi.values).drop_vars(["c", "t"]).to_dataset(name="mine").to_zarr(
        cube / ".." / "aside", consolidated=False
    )
    (cube / ".." / "aside" / "mine").rename(cube / "mine")
    assert zarr.open_array(cube / "mine").attrs["source"] == "ruinlab"
    rl.run(study(), cube)
    for options in ({}, {"overwrite": True}):
        with pytest.warns(rl.RuinlabWarning, match="'mine' in the cube is left as it is"):
            assert_right(rl.run(study([2, 3, 4]), cube, **options))
        np.testing.assert_allclose(zarr.open_array(cube / "mine")[:, 0], [1, 0.5], rtol=1e-8)


@pytest.mark.parametrize("options", [{}, {"overwrite": True}])
def test_a_users_folder_is_not_taken_for_a_new_output(cube, options):
    (cube / "notes").mkdir()
    (cube / "notes" / "todo.txt").write_text("mine")
    with pytest.raises(rl.CubeError, match="'notes', which no run made"):
        rl.run(study(notes=PSI), cube, **options)
    assert (cube / "notes" / "todo.txt").read_text() == "mine"
    assert_right(rl.open_cube(cube))


def test_a_url_is_no_pattern():
    bucket, system = f"memory://{uuid.uuid4().hex}", fsspec.filesystem("memory")
    rl.run(study(), f"{bucket}/run1.zarr")
    before = system.find(f"{bucket}/run1.zarr")
    for premiums, overwrite in (([2], False), ([2, 3], False), ([5], True)):
        assert_right(rl.run(study(premiums), f"{bucket}/run[1].zarr", overwrite=overwrite))
    assert system.find(f"{bucket}/run1.zarr") == before


def test_a_row_of_formulas_without_values_is_not_dropped(tmp_path):
    book = openpyxl.Workbook()
    for row in (["amount"], [1], ["=A2*50"], [3]):
        book.active.append(row)
    book.save(tmp_path / "claims.xlsx")
    with pytest.raises(rl.InputError, match=r"row 3 .*no saved value.*save it"):
        rl.load_law({"law": "empirical", "path": tmp_path / "claims.xlsx"})


@pytest.mark.parametrize("empty", [False, True])
@pytest.mark.parametrize(
    "key", ["c/c/0", "c/zarr.json", "psi_error/c/0/0", "psi/zarr.json", "psi_status/zarr.json", "zarr.json"]
)
def test_damage_is_found_and_rebuilt(cube, command, key, empty):
    if key == "zarr.json" and not empty:
        (cube / key).write_bytes(b"\0" * 99)
    else:
        (cube / key).write_bytes(b"") if empty else (cube / key).unlink()
    if "psi_error" not in key:
        assert "--verify" in command("query", cube, "psi", status=2).err
    assert "run the study again" in command("info", cube, "--verify", status=1).out
    command("run", "study.json", "-o", cube)
    assert "every chunk is sound" in command("info", cube, "--verify").out
    assert_right(rl.open_cube(cube))


def test_a_query_warns_of_lost_values(cube, command):
    (cube / "psi/c/0/0").unlink()
    assert "2 values said to be done are gone" in command("query", cube, "psi").err


@pytest.mark.parametrize(
    "encoding",
    [{"serializer": zarr.codecs.BytesCodec(endian="big")}, {"filters": [zarr.codecs.TransposeCodec(order=(1, 0))]}],
)
def test_a_cube_encoded_anew_is_written_right(cube, encoding):
    old = zarr.open_array(cube / "psi")
    values, kept = old[:], {"attributes": dict(old.attrs), "dimension_names": old.metadata.dimension_names}
    zarr.create_array(
        cube / "psi", data=values, compressors=old.compressors, fill_value=np.nan, overwrite=True, **kept, **encoding
    )
    assert_right(rl.run(study([2, 4, 10]), cube))


@pytest.mark.parametrize("fault", [MemoryError, SystemExit, OSError])
def test_whatever_a_cell_raises_fails_that_cell_only(tmp_path, fault):
    @rl.register
    class Touchy(rl.OneModelSolver):
        solver = "touchy"
        quantities = frozenset({"ruin_probability"})

        def refusal(self, problem):
            return None

        def solve_one(self, problem):
            if problem.model.premium == 3:
                raise fault
            return 0.5

    with pytest.warns(rl.RuinlabWarning, match=f"1 crashed, such as {fault.__name__}"):
        cube = rl.run(study([2, 3, 4], psi=PSI | {"solver": "touchy"}), tmp_path / "cube")
    assert cube.psi_status[:, 0].values.tolist() == [1, 7, 1]


def test_a_slow_plugin_gets_chunks_by_its_measured_cost():
    from ruinlab.pipelines._running.run import plan
    from ruinlab.pipelines._running.study import load_study

    @rl.register
    class Dawdler(rl.OneModelSolver):
        solver = "dawdler"
        quantities = frozenset({"ruin_probability"})

        def refusal(self, problem):
            return None

        def solve_one(self, problem):
            time.sleep(0.25)
            return 0.5

    assert plan(load_study(study(range(2, 402), psi=PSI | {"solver": "dawdler"})))["psi"][0] <= 8


@pytest.mark.parametrize("remote", [False, True])
def test_a_writer_of_an_earlier_run_writes_nothing(tmp_path, remote):
    location = Location.of(f"memory://{uuid.uuid4().hex}/cube" if remote else tmp_path / "cube")
    with writing(location) as earlier:
        earlier.write("psi/c/0", b"first")
    with writing(location), pytest.raises(rl.CubeError, match="another run has taken it over"):
        earlier.write("psi/c/0", b"late")
    assert location.read("psi/c/0") == b"first"


def test_a_local_run_respects_the_lease_of_another_host(cube):
    (cube / LEASE).write_text(
        json.dumps({"host": socket.gethostname() + "2", "pid": 1, "id": "x", "renewed": time.time()})
    )
    with pytest.raises(rl.CubeError, match="another run"):
        rl.run(study(), cube)


def test_a_lease_outlives_a_lost_connection_and_yields_to_a_new_holder(tmp_path, monkeypatch):
    from botocore.exceptions import EndpointConnectionError

    monkeypatch.setattr("ruinlab.pipelines._cube.locking._RENEWAL_SECONDS", 0.005)
    location, write, attempts = Location.of(tmp_path / "cube"), Location.write, []

    def flaky(*arguments, **options):
        attempts.append(1)
        if len(attempts) == 1:
            raise EndpointConnectionError(endpoint_url="the test's own")
        write(*arguments, **options)

    monkeypatch.setattr(Location, "write", flaky)
    with sole_writer(location):
        deadline = time.monotonic() + 20
        while len(attempts) < 3:
            assert time.monotonic() < deadline
            time.sleep(0.005)
        monkeypatch.setattr(Location, "write", lambda *_: attempts.append(2))
        time.sleep(0.05)
        (location.folder / LEASE).write_text('{"id": "theirs"}')
        time.sleep(0.05)
        attempts.clear()
        time.sleep(0.05)
    assert (attempts, location.read(LEASE)) == ([], b'{"id": "theirs"}')
    with pytest.raises(rl.CubeError, match="cannot be read"), location.reporting("read"):
        raise EndpointConnectionError(endpoint_url="the test's own")


def test_labels_survive_a_windows_code_page(tmp_path):
    cases = {
        "scenarios": {"columns": {"name": ["Łódź"], "c": [2]}},
        "model": classical(premium="$c"),
        "outputs": {"psi": PSI},
    }
    rl.run(cases, tmp_path / "cube")
    assert "Łódź" in cli("query", tmp_path / "cube", "psi", env=os.environ | {"PYTHONIOENCODING": "cp1252"}).stdout


def test_a_replace_that_fails_now_and_then_is_tried_again(tmp_path, monkeypatch):
    replace, calls = os.replace, []

    def busy(*paths):
        calls.append(1)
        if len(calls) % 3 == 1:
            raise PermissionError(13, "Access is denied")
        replace(*paths)

    monkeypatch.setattr(os, "replace", busy)
    assert_right(rl.run(study(), tmp_path / "cube"))


def test_file_urls_and_a_folder_that_a_file_manager_has_seen(tmp_path):
    assert (
        path_of_url("file:///C:/My%20Cubes/a.zarr")
        == path_of_url("file://C:/My%20Cubes/a.zarr")
        == "C:/My Cubes/a.zarr"
    )
    (folder := tmp_path / "my cube").mkdir()
    (folder / ".DS_Store").write_bytes(b"")
    rl.run(study(), folder.as_uri())
    assert_right(rl.open_cube(folder))


def test_names_that_windows_keeps_for_devices(tmp_path, monkeypatch):
    with pytest.warns(rl.RuinlabWarning, match="'aux' cannot be the name of a folder on Windows"):
        rl.run(study(aux=PSI), tmp_path / "cube")
    monkeypatch.setattr("ruinlab.pipelines._running.study.on_windows", lambda: True)
    with pytest.raises(rl.InputError, match="'Con' cannot"):
        rl.run(study(Con=PSI), tmp_path / "other")
