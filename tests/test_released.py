"""What was written against a release keeps working. Nothing in `released` may be edited."""

import subprocess
import sys

import pytest

from helpers import ROOT
from test_public_surface import surface

RELEASED = ROOT / "tests" / "released"


RELEASES = pytest.mark.parametrize("folder", [RELEASED, RELEASED / "second"], ids=["0.1", "0.2"])


@RELEASES
def test_a_program_and_a_plugin_of_each_release_run(tmp_path, folder):
    done = subprocess.run([sys.executable, folder / "program.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@RELEASES
def test_every_released_name_is_still_there(folder):
    now = {name: members.split() for name, _, members in (line.partition(": ") for line in surface())}
    for line in (folder / "public_surface.txt").read_text().splitlines():
        name, _, members = line.partition(": ")
        assert set(members.split()) <= set(now[name]), name
