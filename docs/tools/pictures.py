"""Draw the manual's pictures by running the examples that show them, and fill in the notebooks' outputs."""

import contextlib
import doctest
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

ROOT = Path(__file__).parents[2]
PICTURES = ROOT / "docs" / "pictures"
PAGES = [
    ROOT / "README.md",
    *(ROOT / "docs" / f"{name}.md" for name in ("gallery", "capital-tutorial", "plugin-tutorial")),
]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.M | re.S)


def run_examples(page: Path) -> None:
    names = {"__name__": "__main__"}
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if language in ("toml", "python"):
            Path(text.splitlines()[0].removeprefix("# ")).write_text(text, "utf-8")
        elif language == "console":
            program = Path(sys.executable).with_name("ruinlab")
            subprocess.run(text.replace("$ ruinlab", f"'{program}'"), shell=True, check=True)
        elif language == "pycon":
            for example in doctest.DocTestParser().get_examples(text):
                exec(example.source, names)


def photograph(page: Path) -> None:
    flags = ["--headless", "--no-sandbox", "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    flags += ["--hide-scrollbars", "--window-size=940,900", f"--screenshot={page.with_suffix('.png')}"]
    subprocess.run(["chromium", *flags, page.as_uri()], check=True, capture_output=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("data").symlink_to(ROOT / "data")
        for page in PAGES:
            run_examples(page)
        photograph(Path(folder, "brief.html"))
        for page in PAGES:
            for name in re.findall(r"pictures/([\w.]+)\)", page.read_text("utf-8")):
                shutil.copy(name, PICTURES)
        (beside := Path("examples", "notebooks")).mkdir(parents=True)
        for path in (ROOT / beside).glob("*.ipynb"):
            notebook = nbformat.read(path, 4)
            nbclient.execute(notebook, cwd=str(beside), record_timing=False)
            notebook.metadata.language_info = {"name": "python"}
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
