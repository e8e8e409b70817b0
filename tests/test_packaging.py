"""Installs into clean environments. The dependencies are linked in from this one, so no network is needed."""

import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from helpers import ROOT


def run(*words, cwd):
    done = subprocess.run(list(map(str, words)), cwd=cwd, capture_output=True, text=True, timeout=250)
    assert done.returncode == 0, done.stderr
    return done.stdout


def environment_with(folder, *requirements):
    venv.create(folder / "clean")
    site = Path(sysconfig.get_path("purelib", vars={"base": folder / "clean"}))
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "ruinlab" not in entry.name and entry.name != "__pycache__":
            (site / entry.name).symlink_to(entry)
    commands = folder / "clean" / "bin"
    run(
        commands / "python",
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
        *requirements,
        cwd=folder,
    )
    return commands, site


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, cwd=ROOT)
    return {"wheel": next(folder.glob("*.whl")), "sdist": next(folder.glob("*.tar.gz")), "git": f"git+{ROOT.as_uri()}"}


@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_each_distribution_runs_an_example_outside_the_checkout(built, source, tmp_path):
    if source == "git" and not ((ROOT / ".git").exists() and shutil.which("git")):
        pytest.skip("not a git checkout")
    commands, site = environment_with(tmp_path, built[source])
    assert (site / "ruinlab" / "py.typed").exists()
    assert run(commands / "python", "-c", "import ruinlab; print(*ruinlab.__path__)", cwd=tmp_path).strip() == str(
        site / "ruinlab"
    )
    run(commands / "ruinlab", "example", "ng_yang_section_4", cwd=tmp_path)
    run(commands / "ruinlab", "run", "ng_yang_section_4.toml", "-o", "cube.zarr", cwd=tmp_path)
    assert float(xr.open_zarr(tmp_path / "cube.zarr", consolidated=False).survival[0, 0]) == pytest.approx(
        0.961726, abs=1e-6
    )


def test_the_example_plugin_installs_and_runs_on_a_cluster(built, tmp_path):
    example = ROOT / "examples" / "ruinlab-threshold"
    commands, _ = environment_with(tmp_path, built["wheel"], example)
    run(
        commands / "ruinlab",
        "run",
        example / "study.toml",
        "-o",
        "cube.zarr",
        "--scheduler",
        "local",
        "--workers",
        2,
        cwd=tmp_path,
    )
    cube = xr.open_zarr(tmp_path / "cube.zarr", consolidated=False)
    assert cube.attrs["plugins"]["threshold"] == "1.0.0"
    assert cube.value.attrs["solver"] == "galerkin"
    assert cube.value.max() < 0.4 / 0.05
    assert (np.diff(cube.value, axis=1) > 0).all()
    assert (np.diff(cube.fund, axis=0) < 0).all()
