import sys
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

from ruinlab._discovery.registry import UNPACKAGED, registry
from ruinlab.pipelines._cli.app import main


@pytest.fixture(autouse=True, scope="session")
def _one_thread_for_each_worker():
    import scipy.linalg  # noqa: F401 (loads its BLAS, so that the limit applies to it)

    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def _forget_registered_plugins():
    yield
    for name, version in list(registry().versions.items()):
        if version == UNPACKAGED:
            registry().remove(name)
    registry().problems.clear()


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs the command line in this process, in a temporary folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("warnings.formatwarning", sys.modules["warnings"].formatwarning)

    def run(*words, status=0):
        monkeypatch.setattr(sys, "argv", ["ruinlab", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            main()
        printed = capsys.readouterr()
        assert (stop.value.code or 0) == status, printed.err
        return printed

    return run


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    slow = tuple(line for line in Path(__file__).with_name("long_cases.txt").read_text().splitlines() if line[0] != "#")
    for item in items:
        if item.name.startswith(slow):
            item.add_marker(pytest.mark.long)
