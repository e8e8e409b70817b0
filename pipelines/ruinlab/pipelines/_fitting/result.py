"""The outcome of a fit, and the files that it is written to."""

from __future__ import annotations

import csv
import html
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ruinlab._interfaces.model import RiskModel
from ruinlab.pipelines._fitting.backtest import BackTest
from ruinlab.pipelines._fitting.sizes import THEMSELVES
from ruinlab.pipelines._fitting.trials import Trial
from ruinlab.pipelines._queries.export import printable, replacing


@dataclass(frozen=True, repr=False)
class Fit:
    """The fitted `model`, its `description` as a file holds it, and how it was found. Time is in years.

    `sizes` and `arrivals` are the chosen trials, with `order`, `log_likelihood` and `bic`; `trials` are all of them.
    `scenarios` has a list of bootstrap values for each "$name" in `template`. `capitals` has the one-year 99.5% capital
    under the laws tried, under other thresholds, and under the claims themselves. `season` has a factor for each month,
    and `with_cases` describes the model that draws one of the refits. For a portfolio, `lines` has each line's own fit,
    and the trials are those of the largest.

    >>> import pandas as pd
    >>> claims = pd.DataFrame({"amount": np.random.default_rng(0).exponential(500, 2000)})
    >>> rl.fit(claims, law="exponential", rate=100).description["size"]["law"]
    'exponential'
    """

    model: RiskModel
    description: dict[str, Any]
    sizes: Trial
    arrivals: Trial | None
    trials: tuple[Trial, ...]
    template: dict[str, Any]
    scenarios: dict[str, list[float]]
    files: tuple[Path, ...] = ()
    capitals: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    back_test: BackTest | None = None
    season: tuple[float, ...] = ()
    with_cases: dict[str, Any] | None = None
    lines: dict[str, Fit] = field(default_factory=dict)

    @property
    def log_likelihood(self) -> float:
        return self.sizes.log_likelihood + (self.arrivals.log_likelihood if self.arrivals else 0.0)

    @property
    def bic(self) -> float:
        return self.sizes.bic + (self.arrivals.bic if self.arrivals else 0.0)

    def _repr_html_(self) -> str:
        said = "".join(f"<p><b>Warning:</b> {html.escape(each)}</p>" for each in self.warnings)
        return f"<pre>{html.escape(repr(self))}</pre>{said}{self.model._repr_html_()}"

    def __repr__(self) -> str:
        if self.lines:
            each_line = (f"line {printable(name)}: {each!r}" for name, each in self.lines.items())
            whole = (f"{name}: {_amount(capital)}" for name, capital in self.capitals.items())
            return "\n".join([*each_line, *self.notes, *whole])
        lines = [
            f"{self.description['kind']} model with loading {self.description['loading']:g}; time is in years",
            *self.notes,
        ]
        if (process := self.model.process()) is not None:
            rate, claims = (
                sum(float(process.stationary @ each.rates) for each in process.claims),
                float(process.outgo(process.claims)),
            )
            premium = float(process.stationary @ process.premium)
            lines.append(
                f"rate {rate:,.6g} a year, mean claim {_amount(claims / rate)}, premium {_amount(premium)} a year"
            )
        lines.append(f"  {'fitter':36}{'order':>6}{'log-likelihood':>16}{'BIC':>14}{'tail test':>11}{'capital':>15}")
        listed = set()
        for each in self.trials:
            name = each.label if each.fitter == "spliced" else each.fitter
            test = "" if np.isnan(each.tail_misfit) else "passed" if each.tail_misfit <= 1 else "failed"
            capital = _amount(self.capitals[each.label]) if each.label in self.capitals else ""
            mark = "  chosen" if each is self.sizes or each is self.arrivals else ""
            lines.append(
                f"  {name:36}{each.order:6}{each.log_likelihood:16.3f}{each.bic:14.3f}{test:>11}{capital:>15}{mark}"
            )
            listed.add(each.label)
        lines += [f"  {name:83}{_amount(capital):>15}" for name, capital in self.capitals.items() if name not in listed]
        lines.append("capital: what keeps the chance of ruin within one year at 0.5%")
        return "\n".join(line.rstrip() for line in (*lines, *(self.back_test.lines() if self.back_test else ())))


def _amount(value: float) -> str:
    return "none" if np.isnan(value) else f"{float(f'{value:.4g}'):,.0f}" if 1e3 <= value < 1e12 else f"{value:.4g}"


def bootstrap_paths(output: Path) -> tuple[Path, Path]:
    return output.with_name(f"{output.stem}_bootstrap.csv"), output.with_name(f"{output.stem}_bootstrap.toml")


def cases_path(output: Path) -> Path:
    return output.with_name(f"{output.stem}_cases.toml")


def _record(fitted: Fit) -> dict[str, Any]:
    """What a brief says of the fit: its back-tests, and the capital under the other laws that the claims allow."""
    tests = [
        ({"line": name} if name else {}) | each.back_test.as_record()
        for name, each in (fitted.lines or {"": fitted}).items()
        if each.back_test
    ]
    failed = {each.label for each in fitted.trials if each.tail_misfit > 1 and each is not fitted.sizes}
    laws = {each.label for each in fitted.trials} - failed
    others = {
        name: float(f"{capital:.4g}")
        for name, capital in fitted.capitals.items()
        if (name in laws or name.startswith(("spliced at", THEMSELVES))) and name not in failed and np.isfinite(capital)
    }
    return {"other_capitals": others if len(others) > 1 and not fitted.lines else {}, "back_tests": tests}


def write_fit(fitted: Fit, output: Path) -> list[Path]:
    def save(path: Path, write: Callable[[Any], object]) -> Path:
        with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
            write(file)
        return path

    report = "".join(f"# {line}\n" for line in repr(fitted).splitlines())
    saved = {"warnings": list(fitted.warnings)} if fitted.warnings else {}
    document = saved | {"model": fitted.description, "fit": _record(fitted)}
    text = (
        json.dumps(document, indent=2) if output.suffix.lower() == ".json" else f"{report}\n{tomli_w.dumps(document)}"
    )
    files = [save(output, lambda file: file.write(text))]
    if fitted.scenarios:
        table, study = bootstrap_paths(output)
        rows = [list(fitted.scenarios), *zip(*fitted.scenarios.values(), strict=True)]
        for_ever = {"quantity": "required_capital", "probability": 0.005}
        labels = {
            "one_year": "Capital for one year at 99.5%",
            "capital": "Capital for all time at 99.5%",
            "scenario": "refit",
        }
        sweep = {
            "title": "Bootstrap refits",
            **saved,
            "scenarios": {"path": table.name, "decimal": "."},
            "model": fitted.template,
            "outputs": {"one_year": for_ever | {"t": 1}, "capital": for_ever},
            "labels": {name: {"label": label} for name, label in labels.items()},
        }
        files.append(save(table, lambda file: csv.writer(file, lineterminator="\n").writerows(rows)))
        files.append(save(study, lambda file: file.write(tomli_w.dumps(sweep))))
    if fitted.with_cases:
        files.append(
            save(cases_path(output), lambda file: file.write(tomli_w.dumps(saved | {"model": fitted.with_cases})))
        )
    return files
