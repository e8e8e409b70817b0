import doctest
import inspect
import json
import pydoc
import subprocess
import sys

import numpy as np
import pytest

import ruinlab as rl
from helpers import ROOT, classical
from ruinlab._discovery.registry import registry
from ruinlab._interfaces.presentation import meanings
from ruinlab.plugins.laws import Exponential

CLASSES = [
    entry.component for sort in ("law", "model", "quantity", "solver") for entry in registry().entries(sort).values()
]


def test_every_built_in_shows_its_signature_its_fields_and_an_example():
    for cls in CLASSES:
        shown = pydoc.render_doc(cls, renderer=pydoc.plaintext)
        assert set(inspect.signature(cls).parameters) == set(cls.model_fields)
        assert all(meanings(cls).values()), cls
        assert "example" in shown
        assert "pydantic" not in shown.partition("Method resolution order")[0]
        assert len(shown.splitlines()) < 100, cls


def test_slips_get_an_answer():
    with pytest.raises(rl.InputError, match=r"by name \(mean, rate\), as in Exponential\(mean=1\)"):
        Exponential(1)
    for name, advice in [
        ("CramerLundberg", "plugins.models import"),
        ("sample_paths", "plugins.paths import"),
        ("evaluat", "mean 'evaluate'"),
    ]:
        with pytest.raises(AttributeError, match=advice):
            getattr(rl, name)


@pytest.mark.parametrize("cls", [each for each in CLASSES if issubclass(each, rl.SizeLaw)])
def test_laws_take_lists_and_negative_sizes(cls):
    law = cls(**cls.example)
    np.testing.assert_array_equal(law.survival([-1, 1, 2]), [1, *law.survival(np.array([1.0, 2.0]))])
    assert (law.survival(-1), law.density(-1)) == (1, 0)


def test_the_notebook_view_keeps_text_as_text():
    shown = rl.load_model(classical(regimes=["<b>calm"]))._repr_html_()
    assert "&lt;b&gt;calm" in shown
    assert shown.count("<table>") == 2


@pytest.mark.parametrize("name", ["actuary", "researcher"])
def test_the_notebooks_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").symlink_to(ROOT / "data")
    (tmp_path / "examples" / "notebooks").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "examples" / "notebooks")
    names = {"__name__": "__main__"}
    for cell in json.loads((ROOT / "examples" / "notebooks" / f"{name}.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            assert cell["execution_count"], "run `make pictures`"
            exec("".join(cell["source"]), names)
    assert any("image/png" in each.get("data", ()) for each in cell["outputs"])
    assert names["figure"].axes[0].lines


@pytest.mark.long
def test_the_manual_passes_a_type_checker(tmp_path):
    # The reference repeats the docstrings, whose examples each stand alone in their own module.
    for page in {ROOT / "README.md", *(ROOT / "docs").glob("*.md")} - {ROOT / "docs/reference.md"}:
        examples = doctest.DocTestParser().get_examples(page.read_text().replace("```", "\n"))
        (tmp_path / f"page_{page.stem.replace('-', '_')}.py").write_text("".join(each.source for each in examples))
    (tmp_path / "slip.py").write_text("import ruinlab as rl\nrl.evaluat\n")
    settings = f"mypy_path = {ROOT}/framework,{ROOT}/plugins,{ROOT}/pipelines\nfollow_imports = silent\n"
    (tmp_path / "mypy.ini").write_text(f"[mypy]\n{settings}ignore_missing_imports = True\ncheck_untyped_defs = True\n")
    found = subprocess.run([sys.executable, "-m", "mypy", "."], cwd=tmp_path, capture_output=True, text=True).stdout
    assert [line.split(":")[0] for line in found.splitlines() if ": error" in line] == ["slip.py"], found
