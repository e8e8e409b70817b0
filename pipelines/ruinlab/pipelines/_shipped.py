"""The example files that come with the package."""

from __future__ import annotations

from pathlib import Path

import ruinlab


def examples_folder() -> Path:
    """In the installed package, or in the checkout of an editable install."""
    here = Path(__file__)
    folders = [here.parents[3] / "data", *(Path(each) / "_examples" for each in ruinlab.__path__)]
    in_checkout = here.parents[2].name == "pipelines"
    return next(each for each in folders[not in_checkout :] if (each / "studies").is_dir())


def example_studies() -> dict[str, Path]:
    return {path.stem: path for path in sorted((examples_folder() / "studies").glob("*.toml"))}
