"""Small instances of every plugin, made from their `example` attributes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from ruinlab._base.errors import RuinlabError
from ruinlab._discovery.registry import registry
from ruinlab._interfaces.model import RiskModel

_CLAIM_FIELDS = ("size", "sizes")


def with_claims(description: Any, law: Any, field: str = "") -> Any:
    """A model's description with every claim law replaced."""
    if isinstance(description, Mapping) and field in _CLAIM_FIELDS:
        return law
    if isinstance(description, Mapping):
        return {
            key: value if key == "injections" else with_claims(value, law, key) for key, value in description.items()
        }
    return [with_claims(each, law, field) for each in description] if isinstance(description, list) else description


def example_models() -> Iterator[tuple[str, str, RiskModel]]:
    """Each kind with each law as its claims; the law is "" for a kind without claims."""
    laws = {
        name: entry.component(**entry.component.example)
        for name, entry in registry().entries("law").items()
        if entry.component.example
    }
    for kind, entry in registry().entries("model").items():
        if (fields := entry.component.example) is None:
            continue
        for name, law in laws.items() if with_claims(fields, None) != fields else [("", None)]:
            try:
                yield kind, name, entry.component(**with_claims(fields, law))
            except RuinlabError:
                continue
