"""What a description shows of itself: to `help`, in `ruinlab plugins`, in the manual and in a notebook."""

from __future__ import annotations

import html
import inspect
import textwrap
from collections.abc import Iterator, Mapping
from functools import cache
from typing import TYPE_CHECKING, Any, Literal, get_args, get_origin

from pydantic import BaseModel

from ruinlab._interfaces.fields import Domain

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)

# What the user of a class may call. The rest is for the authors of plugins, and shows in the help of the interfaces.
_FOR_USERS = ("survival", "density", "inverse_survival", "mean_size", "sample", "process", "to_dict", "model_copy")


@cache
def domains(cls: type[BaseModel]) -> dict[str, Domain]:
    """The domain declared for each field that has one."""

    def find(annotation: Any) -> Domain | None:
        if isinstance(annotation, Domain):
            return annotation
        parts = annotation if isinstance(annotation, list) else get_args(annotation)
        return next(filter(None, map(find, reversed(parts))), None)

    found = {name: find([field.annotation, *field.metadata]) for name, field in cls.model_fields.items()}
    return {name: domain for name, domain in found.items() if domain}


def meanings(cls: Any) -> dict[str, str]:
    """Each field's meaning, from the nearest class that gives one. The required fields come first."""
    known = {name: text for each in reversed(cls.__mro__) for name, text in vars(each).get("meanings", {}).items()}
    fields = sorted(cls.model_fields.items(), key=lambda each: not each[1].is_required())
    return {name: field.description or known.get(name, "") for name, field in fields}


def _field_lines(cls: Any) -> Iterator[str]:
    for name, meaning in meanings(cls).items():
        field = cls.model_fields[name]
        default = field.get_default(call_default_factory=True)
        notes = ["required" if field.is_required() else "optional" if default is None else f"default {default!r}"]
        notes += [domain.text] if (domain := domains(cls).get(name)) else []
        notes += (
            ["one of " + ", ".join(map(str, get_args(field.annotation)))]
            if get_origin(field.annotation) is Literal
            else []
        )
        yield from textwrap.wrap(
            f"{name:20}{meaning} ({'; '.join(notes)})".replace("  (", " ("),
            110,
            initial_indent="  ",
            subsequent_indent=" " * 22,
        )


def _name(cls: Any) -> str | None:
    return getattr(cls, cls.tag_field, None) if cls.tag_field else None


def _documentation(cls: Any) -> str | None:
    own = vars(cls).get("__doc__")
    if not _name(cls):
        return str(own) if own else None
    heading = {"quantity": "arguments", "solver": "options"}.get(cls.tag_field, "fields")
    lines = [inspect.cleandoc(own or ""), "", heading if cls.model_fields else f"no {heading}", *_field_lines(cls)]
    return "\n".join([*lines, *(["", "example", f"  {call}"] if (call := cls._example_call()) else [])])


class Presented(ModelMetaclass):
    """Gives a class its real signature and its fields' meanings, and keeps pydantic's machinery out of its help."""

    @property
    def __doc__(cls: Any) -> str | None:
        return _documentation(cls)

    @__doc__.setter
    def __doc__(cls, text: str | None) -> None:
        vars(type)["__doc__"].__set__(cls, text)

    @property
    def __signature__(cls: Any) -> inspect.Signature:
        defaults = {
            name: field.get_default(call_default_factory=True)
            for name, field in cls.model_fields.items()
            if not field.is_required()
        }
        keyword = inspect.Parameter.KEYWORD_ONLY
        return inspect.Signature(
            [
                inspect.Parameter(name, keyword, default=defaults.get(name, inspect.Parameter.empty))
                for name in meanings(cls)
            ]
        )

    @__signature__.setter
    def __signature__(cls, _: Any) -> None:
        """pydantic's own would be `**fields`."""

    def __dir__(cls: Any) -> list[str]:
        names = type.__dir__(cls)
        if _name(cls):
            return [name for name in names if name in _FOR_USERS or name in cls.__abstractmethods__]
        return [name for name in names if name in _FOR_USERS or not (name.startswith("_") or name in vars(BaseModel))]


def as_html(value: Any, show: Any) -> str:
    """Nested tables of the fields that were given. `show` writes any other value."""
    if isinstance(value, tuple) and any(isinstance(each, BaseModel) for each in value):
        return "".join(as_html(each, show) for each in value)
    if not hasattr(value, "_given"):
        return html.escape(show(value))
    told: Mapping[str, str] = meanings(type(value))
    rows = "".join(
        f'<tr><th title="{html.escape(told[name])}">{html.escape(name)}</th>'
        f'<td style="text-align:left">{as_html(each, show)}</td></tr>'
        for name, each in value._given().items()
    )
    caption = html.escape(_name(type(value)) or type(value).__name__)
    return f"<table><caption><b>{caption}</b></caption>{rows}</table>"
