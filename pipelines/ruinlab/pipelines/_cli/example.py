"""`ruinlab example`."""

from __future__ import annotations

import re
import sys
import tomllib
from pathlib import Path

from ruinlab._base.errors import InputError, unknown
from ruinlab.pipelines._shipped import example_studies


def example(name: str | None, output: Path | None) -> None:
    examples = example_studies()
    if name is None:
        for each, path in examples.items():
            print(f"{each:34}{tomllib.loads(path.read_text('utf-8'))['title']}")
        return
    name = name.removesuffix(".toml")
    if name not in examples:
        raise InputError("NAME", unknown("example", name, examples))
    text, output = examples[name].read_text("utf-8"), output or Path(f"{name}.toml")
    output = output / f"{name}.toml" if output.is_dir() else output
    # A data file that the study reads goes beside it.
    read = set(re.findall(r'path = "\.\./([\w.]+)"', text))
    files = {output.with_name(each): (examples[name].parents[1] / each).read_bytes() for each in read}
    files[output] = text.replace('path = "../', 'path = "').encode()
    try:
        for path, content in files.items():
            if path.is_file() and path.stat().st_size and path.read_bytes() != content:
                raise InputError(str(path), "exists with other contents; remove it, or name another place with -o")
        for path, content in files.items():
            path.write_bytes(content)
    except OSError as error:
        raise InputError(str(path), f"cannot be written: {error.strerror}") from None
    print(f"wrote {', '.join(map(str, files))}", file=sys.stderr)
