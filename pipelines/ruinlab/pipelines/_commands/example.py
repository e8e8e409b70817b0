"""`ruinlab example`."""

from __future__ import annotations

import sys
import tomllib
from pathlib import Path

import ruinlab
from ruinlab._core.errors import InputError, unknown


def _examples() -> dict[str, Path]:
    """From the installed package, or from the checkout of an editable install."""
    folders = [Path(__file__).parents[4] / "data" / "studies", *(Path(each) / "_examples" for each in ruinlab.__path__)]
    in_checkout = Path(__file__).parents[3].name == "pipelines"
    folder = next(each for each in folders[not in_checkout :] if each.is_dir())
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def example(name: str | None, output: Path | None) -> None:
    examples = _examples()
    if name is None:
        for each, path in examples.items():
            print(f"{each:34}{tomllib.loads(path.read_text('utf-8'))['title']}")
        return
    name = name.removesuffix(".toml")
    if name not in examples:
        raise InputError("NAME", unknown("example", name, examples))
    text, output = examples[name].read_text("utf-8"), output or Path(f"{name}.toml")
    output = output / f"{name}.toml" if output.is_dir() else output
    try:
        if output.is_file() and output.stat().st_size and output.read_bytes() != text.encode():
            raise InputError(str(output), "exists with other contents; remove it, or name another file with -o")
        output.write_bytes(text.encode())
    except OSError as error:
        raise InputError(str(output), f"cannot be written: {error.strerror}") from None
    print(f"wrote {output}", file=sys.stderr)
