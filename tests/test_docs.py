"""The manual's examples run, its generated tables are current, and its links lead somewhere."""

import doctest
import re
import runpy
import shlex

import pytest

from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.M | re.S)
GENERATOR = runpy.run_path(str(ROOT / "docs" / "tools" / "generate.py"))


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_the_examples_run(page, command, tmp_path):
    (tmp_path / "data").symlink_to(ROOT / "data")
    names = {"__name__": "__main__"}
    for language, text in BLOCK.findall(page.read_text()):
        if language in ("toml", "python"):
            (tmp_path / text.splitlines()[0].removeprefix("# ")).write_text(text)
        elif language == "console":
            for line in text.splitlines():
                command(*shlex.split(line.removeprefix("$ ruinlab ")))
        elif language == "pycon":
            example, report = doctest.DocTestParser().get_doctest(text, names, page.name, None, 0), []
            failed = doctest.DocTestRunner(verbose=False).run(example, out=report.append, clear_globs=False).failed
            assert not failed, "".join(report)
            names = example.globs


@pytest.mark.parametrize("name", GENERATOR["GENERATED"])
def test_generated_tables_are_current(name):
    assert (ROOT / "docs" / name).read_text().partition(GENERATOR["MARK"])[2] == GENERATOR["GENERATED"][name]()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            assert anchor in [
                re.sub(r"[^\w -]", "", line.strip("# ").lower()).replace(" ", "-")
                for line in path.read_text().splitlines()
            ]
