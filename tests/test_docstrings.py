"""The examples in the docstrings run, and every public function and class has one."""

import doctest
import importlib
import inspect

import numpy as np
import pytest

import ruinlab as rl
from helpers import ROOT
from ruinlab.toolkit import cached_property

PUBLIC = [
    "ruinlab",
    "ruinlab.testing",
    "ruinlab.toolkit",
    *(f"ruinlab.plugins.{each}" for each in ("lines", "matrices", "paths", "strategies")),
]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT / root).with_suffix("").parts).removesuffix(".__init__")
    for root in ("framework", "plugins", "pipelines")
    for path in sorted((ROOT / root).rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name)
    # A user's script does not inherit the module's postponed annotations.
    names = {key: each for key, each in vars(module).items() if key != "annotations"}
    found = doctest.testmod(module, globs=names | {"rl": rl, "np": np}, verbose=False)
    assert found.attempted
    assert not found.failed


def test_every_public_function_and_class_shows_an_example():
    public = [getattr(module, name) for module in map(importlib.import_module, PUBLIC) for name in module.__all__]
    shown = [each for each in public if inspect.isfunction(each) or inspect.isclass(each)]
    shown = [each for each in shown if not (inspect.isclass(each) and issubclass(each, BaseException))]
    # It stands in for that of the standard library.
    shown.remove(cached_property)
    assert [each.__name__ for each in shown if ">>> " not in (each.__doc__ or "")] == []
