"""Kill runs at changes of their files, and check that each resumed cube is right and that no finished cell was lost.

With the argument `300` it kills at random; with `every extension`, at every third change.
"""

import collections
import os
import random
import shutil
import signal
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import dask.array  # noqa: F401 (loaded once, before the forks)

import ruinlab as rl
from ruinlab.pipelines._running.study import load_study
from slow_studies import PLUGIN, assert_whole, computed, slow_study

CHANGES = ("creation", "extension", "overwrite", "retry")
FINAL = [2, 3, 4, 5], [0, 1]


def apart(work, *arguments):
    """The status of a process that does the work. This one starts no threads, which would not survive a fork."""
    if (child := os.fork()) == 0:
        try:
            work(*arguments)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    return os.waitpid(child, 0)[1]


def prepare(folder, change):
    """The cube before the run that is killed."""
    if change == "extension":
        rl.run(slow_study(folder, [5, 2, 4], [1]), folder / "before")
    if change == "overwrite":
        rl.run(slow_study(folder, [7, 8], [3]) | {"title": "another"}, folder / "before")
    if change == "retry":
        (folder / "log").mkdir()  # every cell fails to write its log
        rl.run(slow_study(folder, *FINAL), folder / "before")
        (folder / "log").rmdir()


def killed(folder, change, after):
    """Whether the run was still going at that change of a file."""
    shutil.rmtree(folder / "cube", ignore_errors=True)
    if change != "creation":
        shutil.copytree(folder / "before", folder / "cube")
    study, events = slow_study(folder, *FINAL), []

    def run():
        def hook(event, _):
            if event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir"):
                events.append(event)
                if len(events) == after:
                    os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(hook)
        rl.run(study, folder / "cube", workers=1, overwrite=change == "overwrite", retry_failed=change == "retry")

    status = apart(run)
    assert status in (0, signal.SIGKILL), status
    return status != 0


def resume(folder, change):
    kept = {(5, 1), (2, 1), (4, 1)} if change == "extension" else set()
    (folder / "log").unlink(missing_ok=True)
    study = slow_study(folder, *FINAL)
    try:
        cube = rl.run(study, folder / "cube", retry_failed=change == "retry")
    except rl.CubeError:
        # Killed before it committed, an overwrite leaves the other study whole.
        assert change == "overwrite"
        assert_whole(rl.open_cube(folder / "cube"))
        cube = rl.run(study, folder / "cube", overwrite=True)
    assert (cube.c.values.tolist(), cube.u.values.tolist()) == FINAL
    assert_whole(cube)
    assert not kept & {(premium, u) for premium, u, _ in computed(folder)}
    assert sorted(each.name for each in (folder / "cube").iterdir()) == [
        "c",
        "psi",
        "psi_error",
        "psi_status",
        "u",
        "zarr.json",
    ]


def main():
    warnings.simplefilter("ignore", rl.RuinlabWarning)
    rl.register(PLUGIN)
    rng, kills = random.Random(0), collections.Counter()
    for change in sys.argv[2:] or CHANGES:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            assert apart(prepare, folder, change) == 0
            rl.run, load_study(slow_study(folder))
            for after in range(1, 1000, 3) if sys.argv[1] == "every" else iter(lambda: rng.randrange(1, 150), 0):
                if killed(folder, change, after):
                    kills[change] += 1
                    assert apart(resume, folder, change) == 0, (change, after)
                elif sys.argv[1] == "every":
                    break
                if sys.argv[1] != "every" and kills[change] * len(CHANGES) >= int(sys.argv[1]):
                    break
            assert kills[change] > 10
    print(f"{kills.total()} kills, every cube right: {dict(kills)}")


if __name__ == "__main__":
    main()
