"""The outcome of a fit, and the files that it is written to."""

from __future__ import annotations

import csv
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from ruinlab._interfaces.fitter import Estimate
from ruinlab._interfaces.model import RiskModel
from ruinlab.pipelines._queries.export import replacing


@dataclass(frozen=True)
class Trial:
    """One order that was fitted. The order is the number of phases or of regimes."""

    fitter: str
    order: int
    estimate: Estimate
    bic: float

    @property
    def log_likelihood(self) -> float:
        return self.estimate.log_likelihood


@dataclass(frozen=True, repr=False)
class Fit:
    """The fitted `model`, its `description` as a file holds it, and how it was found. Time is in years.

    `sizes` and `arrivals` are the chosen trials, with `order`, `log_likelihood` and `bic`; `trials` are all of them.
    `scenarios` has a list of bootstrap values for each "$name" in `template`.
    """

    model: RiskModel
    description: dict[str, Any]
    sizes: Trial
    arrivals: Trial | None
    trials: tuple[Trial, ...]
    template: dict[str, Any]
    scenarios: dict[str, list[float]]
    files: tuple[Path, ...] = ()

    @property
    def log_likelihood(self) -> float:
        return self.sizes.log_likelihood + (self.arrivals.log_likelihood if self.arrivals else 0.0)

    @property
    def bic(self) -> float:
        return self.sizes.bic + (self.arrivals.bic if self.arrivals else 0.0)

    def __repr__(self) -> str:
        lines = [f"{self.description['kind']} model with loading {self.description['loading']:g}; time is in years"]
        lines.append(f"  {'fitter':20}{'order':>6}{'log-likelihood':>18}{'BIC':>16}")
        for each in self.trials:
            mark = "  chosen" if each is self.sizes or each is self.arrivals else ""
            lines.append(f"  {each.fitter:20}{each.order:6}{each.log_likelihood:18.3f}{each.bic:16.3f}{mark}")
        return "\n".join(lines)


def bootstrap_paths(output: Path) -> tuple[Path, Path]:
    return output.with_name(f"{output.stem}_bootstrap.csv"), output.with_name(f"{output.stem}_bootstrap.toml")


def write_fit(fitted: Fit, output: Path) -> list[Path]:
    def save(path: Path, write: Callable[[Any], object]) -> Path:
        with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
            write(file)
        return path

    report = "".join(f"# {line}\n" for line in repr(fitted).splitlines())
    document = {"model": fitted.description}
    text = (
        json.dumps(document, indent=2) if output.suffix.lower() == ".json" else f"{report}\n{tomli_w.dumps(document)}"
    )
    files = [save(output, lambda file: file.write(text))]
    if fitted.scenarios:
        table, study = bootstrap_paths(output)
        rows = [list(fitted.scenarios), *zip(*fitted.scenarios.values(), strict=True)]
        capital = {"capital": {"quantity": "required_capital", "probability": 0.005}}
        sweep = {
            "title": "Bootstrap refits",
            "scenarios": {"path": table.name, "decimal": "."},
            "model": fitted.template,
            "outputs": capital,
        }
        files.append(save(table, lambda file: csv.writer(file, lineterminator="\n").writerows(rows)))
        files.append(save(study, lambda file: file.write(tomli_w.dumps(sweep))))
    return files
