import json
import time
from pathlib import Path

import numpy as np

from helpers import classical

PLUGIN = Path(__file__).with_name("slow_plugin.py")


def slow_study(folder, premiums=tuple(range(2, 42)), u=(0, 1), seconds=0.0):
    output = {
        "quantity": "ruin_probability",
        "u": list(u),
        "solver": "slow",
        "log": str(folder / "log"),
        "seconds": seconds,
    }
    study = {"parameters": {"c": list(premiums)}, "model": classical(premium="$c"), "outputs": {"psi": output}}
    (folder / "study.json").write_text(json.dumps(study))
    return study


def computed(folder):
    """The premium, u and process of each cell computed so far."""
    log = folder / "log"
    return [tuple(map(float, line.split())) for line in log.read_text().splitlines()] if log.exists() else []


def wait_until(condition, seconds=45):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def assert_whole(cube):
    np.testing.assert_array_equal(cube.psi, 1 / (cube.c + cube.u))
    assert (cube.psi_status == 1).all()
    assert (cube.psi_error == 1e-9).all()
