"""Each printed value beside the computed one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ruinlab.pipelines._papers.sources import cube_of, entries
from ruinlab.pipelines._queries.export import Columns
from ruinlab.pipelines._shipped import example_studies
from ruinlab.plugins.matrices import first_passage_matrices


@dataclass(frozen=True)
class Table:
    """`printed` and `computed` are [row, column]. The printed values are text, which keeps their number of digits."""

    title: str
    study: str
    note: str
    rows: list[str]
    columns: list[str]
    printed: list[list[str]]
    computed: list[list[float]]

    def as_markdown(self) -> str:
        """A computed value is bold where the two differ by more than a unit of the last digit."""

        def cell(printed: str, value: float) -> str:
            digits = len(printed.partition(".")[2]) or 6
            differs = abs(value - float(printed)) > 1.05 * 10.0**-digits
            return f"{printed} / " + (f"**{value:.{digits}f}**" if differs else f"{value:.{digits}f}")

        lines = [f"### {self.title}", "", f"Study: `{self.study}`. {self.note}", ""]
        lines += ["| | " + " | ".join(self.columns) + " |", "| --- " * (len(self.columns) + 1) + "|"]
        for row, printed, computed in zip(self.rows, self.printed, self.computed, strict=True):
            lines.append(f"| {row} | {' | '.join(map(cell, printed, computed))} |")
        return "\n".join([*lines, ""])

    def as_columns(self) -> Columns:
        printed, computed = np.array(self.printed, dtype=float).ravel(), np.ravel(self.computed)
        rows, columns = np.repeat(self.rows, len(self.columns)), np.tile(self.columns, len(self.rows))
        return {
            "row": rows,
            "column": columns,
            "printed": printed,
            "computed": computed,
            "difference": computed - printed,
        }


def _from_cube(entry: dict[str, Any]) -> tuple[Any, ...]:
    """A cell's output and place are given by its table, its row and its column together."""

    def value(row: dict[str, Any], column: dict[str, Any]) -> float:
        wanted = entry | row | column
        part = cube_of(entry["study"]).ruinlab.sel(**entry.get("at", {}) | row["at"] | column.get("at", {}))
        return float(part[wanted["output"]] - (part[wanted["less"]] if "less" in wanted else 0))

    rows, columns = entry["rows"], entry["columns"]
    titles = ([each["title"] for each in side] for side in (rows, columns))
    return *titles, [row["printed"].split() for row in rows], [[value(row, each) for each in columns] for row in rows]


def _from_matrix(entry: dict[str, Any]) -> tuple[Any, ...]:
    matrices = first_passage_matrices(
        example_studies()[entry["study"]], time_reversed=entry.get("time_reversed", False)
    )
    matrix = entry.get("sign", 1) * matrices[entry["matrix"]]
    titles = (matrix[dim].values.tolist() for dim in matrix.dims)
    return *titles, [row.split() for row in entry["printed"]], matrix.values.tolist()


def tables() -> Iterator[Table]:
    for entry in entries("tables"):
        cells = _from_matrix(entry) if "matrix" in entry else _from_cube(entry)
        yield Table(entry["title"], entry["study"], entry["note"], *cells)
