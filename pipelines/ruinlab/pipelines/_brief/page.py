"""The brief as one HTML file, with no script and nothing to fetch."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr

from ruinlab._base.errors import InputError, RuinlabError, RuinlabWarning
from ruinlab._base.progress import pulse
from ruinlab._reading.folder import reading_from
from ruinlab.pipelines._brief import assumptions, curves, headlines, retention, sources, stresses
from ruinlab.pipelines._brief.sections import Block, Failure, Section
from ruinlab.pipelines._brief.subject import Subject, read_subject
from ruinlab.pipelines._queries.export import printable, replacing

Part = Callable[[Subject], Iterator[Block]]

# Each section's parts, by what is missing if one fails. A part yields nothing for a model that has no such thing.
_SECTIONS: dict[str, dict[str, Part]] = {
    "The year ahead": {
        "The one-year capital": headlines.capital,
        "The value at risk": headlines.value_at_risk,
        "The tail value at risk": headlines.tail_value_at_risk,
        "The expected profit": headlines.expected_profit,
    },
    "How bad a year can be": {"The loss by return period": curves.return_periods},
    "The chance of ruin": {"The chance of ruin": curves.ruin_by_capital},
    "Where the capital comes from": {
        "The split by line": sources.by_line,
        "The part of uncertain parameters": sources.by_uncertainty,
    },
    "What moves the capital most": {"The sensitivities": stresses.sensitivities},
    "The retention": {"The comparison of retentions": retention.frontier},
    "The plan": {"The plan's surplus": curves.fan},
    "Assumptions": {"The description of the model": assumptions.model_in_words},
    "How well the model fits": {"The back-test": assumptions.back_tests, "Other fits": assumptions.other_fits},
    "Cautions": {"The fit's warnings": assumptions.cautions},
}


def _blocks(subject: Subject, what: str, part: Part) -> Iterator[Block]:
    pulse(what.lower())
    try:
        yield from part(subject)
    except RuinlabError as error:
        yield Failure(what, str(error))
    except (KeyError, TypeError, ValueError) as error:  # a [fit] table that was edited, or a plugin's own fields
        yield Failure(what, f"{type(error).__name__}: {error}")


def write_brief(
    path: Path, output: Path, options: Mapping[str, Any], pick: Callable[[xr.Dataset], xr.Dataset]
) -> list[Failure]:
    """It returns the parts that could not be computed."""
    if output.suffix.lower() not in (".html", ".htm"):
        raise InputError(str(output), "a report is an HTML file; end its name with .html")
    with reading_from(path.parent), replacing(output) as temporary:
        subject = read_subject(path.resolve(), options, pick)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuinlabWarning)
            sections = [
                Section(title, [block for what, part in parts.items() for block in _blocks(subject, what, part)])
                for title, parts in _SECTIONS.items()
            ]
        notes = dict.fromkeys(str(each.message) for each in caught if each.category is RuinlabWarning)
        shown = [each for each in sections if each.blocks]
        page = _template().render(subject=subject, sections=shown, notes=notes, version=version("ruinlab"))
        temporary.write_text(page, "utf-8")
    return [block for each in sections for block in each.blocks if isinstance(block, Failure)]


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True, finalize=_as_text
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    return environment.from_string(Path(__file__).with_name("brief.html").read_text("utf-8"))


def _as_text(value: Any) -> Any:
    return " ".join(map(printable, value.splitlines())) if isinstance(value, str) else value
