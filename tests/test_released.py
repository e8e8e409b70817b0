"""What was written against a release keeps working. Nothing in `released` may be edited."""

import subprocess
import sys

from helpers import ROOT
from test_public_surface import surface

RELEASED = ROOT / "tests" / "released"


def test_a_program_and_a_plugin_of_the_first_release_run(tmp_path):
    done = subprocess.run([sys.executable, RELEASED / "program.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_every_released_name_is_still_there():
    now = {name: members.split() for name, _, members in (line.partition(": ") for line in surface())}
    for line in (RELEASED / "public_surface.txt").read_text().splitlines():
        name, _, members = line.partition(": ")
        assert set(members.split()) <= set(now[name]), name
