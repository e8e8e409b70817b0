"""Everything that later releases promise to keep. `python tests/test_public_surface.py` prints today's list."""

import dataclasses
import importlib
import inspect
from pathlib import Path

import typer

import ruinlab as rl
from ruinlab.pipelines._cli.app import app

MODULES = ["", ".testing", ".toolkit", ".pipelines.accessor"]
MODULES += [
    f".plugins.{name}"
    for name in ("laws", "models", "quantities", "solvers", "fitters", "lines", "matrices", "paths", "strategies")
]


def members(thing):
    if inspect.isfunction(thing):
        return list(inspect.signature(thing).parameters)
    if not inspect.isclass(thing) or not thing.__module__.startswith("ruinlab"):
        return []
    if thing.__module__.startswith("ruinlab.plugins"):
        return sorted(getattr(thing, "model_fields", ()))
    owners = [each for each in thing.__mro__ if each is thing or each.__name__ == "_Queries"]
    fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    names = {*fields, *(name for owner in owners for name in (*vars(owner), *inspect.get_annotations(owner)))}
    return sorted(name for name in names if not name.startswith(("_", "model_config")))


def surface():
    for suffix in MODULES:
        module = importlib.import_module("ruinlab" + suffix)
        for name in module.__all__:
            yield f"{module.__name__}.{name}: {' '.join(members(getattr(module, name)))}".rstrip(": ")
    yield "hooks: " + " ".join(name for name in vars(rl.hookspecs) if name.startswith("ruinlab_"))
    for name, command in typer.main.get_command(app).commands.items():
        yield f"ruinlab {name}: " + " ".join(
            option for each in command.params for option in each.opts + each.secondary_opts
        )


def test_the_public_surface_is_the_one_promised():
    assert list(surface()) == Path(__file__).with_name("public_surface.txt").read_text().splitlines()


if __name__ == "__main__":
    print(*surface(), sep="\n")
