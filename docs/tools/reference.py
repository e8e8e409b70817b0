"""The reference of the Python names, from their docstrings."""

import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import ruinlab as rl
from ruinlab._discovery.registry import registry
from ruinlab._interfaces.presentation import domains, meanings
from ruinlab.pipelines import accessor
from ruinlab.plugins.models._base import AdditiveModel

MORE_FUNCTIONS = ("strategies", "lines", "matrices", "paths")
REGISTERED = {"model": "Kinds of model", "law": "Laws", "quantity": "Quantities", "solver": "Solvers"}


def escaped(text: str) -> str:
    """Docstrings are plain text, but for what stands between backticks."""
    parts = re.split("(`[^`]*`)", text)
    return "".join(each if each.startswith("`") else re.sub(r"([*<$|_\[\\])", r"\\\1", each) for each in parts)


def prose(docstring: str | None) -> Iterator[str]:
    for paragraph in filter(None, inspect.cleandoc(docstring or "").split("\n\n")):
        is_code = paragraph.startswith((">>>", "    "))
        yield f"```text\n{paragraph}\n```\n" if is_code else escaped(paragraph) + "\n"


def signature(function: Any) -> str:
    """Without annotations, which the text explains better."""
    parameters = inspect.signature(function).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in parameters if each.name not in ("self", "cls")]
    return str(inspect.Signature(plain))


def function_entry(name: str, function: Any) -> Iterator[str]:
    call = textwrap.fill(name + signature(function), 88, subsequent_indent="    ")
    yield f"### `{name}`\n\n```text\n{call}\n```\n"
    yield from prose(inspect.getdoc(function))


def field_table(cls: Any, without: dict[str, str]) -> Iterator[str]:
    rows = []
    for name, meaning in meanings(cls).items():
        field, domain = cls.model_fields[name], domains(cls).get(name)
        default = "required" if field.is_required() else "" if field.default is None else f"`{field.default!r}`"
        if without.get(name) != meaning:
            rows.append(f"| `{name}` | {escaped(meaning)}{f' ({domain.text})' if domain else ''} | {default} |")
    if rows:
        yield "\n".join(["| Field | Meaning | Default |", "| --- | --- | --- |", *rows, ""])


def registered(category: str) -> Iterator[str]:
    shared = meanings(AdditiveModel) if category == "model" else {}
    if shared:
        yield "Every kind that wraps no other has these fields, besides its own.\n"
        yield from field_table(AdditiveModel, {})
    for name, entry in registry().entries(category).items():
        if entry.plugin == "builtin":
            yield f"### `{name}`\n\nThe class `{entry.component.__name__}`.\n"
            yield from prose(vars(entry.component)["__doc__"])
            yield from field_table(entry.component, shared)


def class_entry(name: str, cls: type) -> Iterator[str]:
    yield f"### `{name}`\n"
    yield from prose(vars(cls).get("__doc__"))
    methods = [
        f"- `{method}{signature(each)}`: {escaped(' '.join(each.__doc__.split()))}"
        for method, each in vars(cls).items()
        if inspect.isfunction(each) and each.__doc__ and not method.startswith("_")
    ]
    yield from ["\n".join(methods) + "\n"] * bool(methods)


def _parts() -> Iterator[str]:
    public = {name: getattr(rl, name) for name in rl.__all__}
    yield "## Functions\n"
    for name in (name for name, each in public.items() if inspect.isfunction(each)):
        yield from function_entry(name, public[name])
    for module in (importlib.import_module(f"ruinlab.plugins.{name}") for name in MORE_FUNCTIONS):
        for name in module.__all__:
            yield from function_entry(name, getattr(module, name))
            yield f"Import it from `{module.__name__}`.\n"
    yield "## Methods of results\n\nEvery result and cube has these under `.ruinlab`.\n"
    for name in accessor.__all__:
        yield from class_entry(name, getattr(accessor, name))
    for category, title in REGISTERED.items():
        yield f"## {title}\n"
        yield from registered(category)
    yield "## Interfaces and errors\n"
    for name in (name for name, each in public.items() if inspect.isclass(each) and vars(each).get("__doc__")):
        yield from class_entry(name, public[name])
    yield "## The conformance kit\n\nThese are in `ruinlab.testing`.\n"
    testing = importlib.import_module("ruinlab.testing")
    for name in testing.__all__:
        yield from function_entry(name, getattr(testing, name))


def reference() -> str:
    return "\n".join(_parts())
