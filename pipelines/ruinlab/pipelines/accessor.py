"""The `.ruinlab` accessor of xarray objects. Importing this module is enough for a cube opened with plain xarray."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Literal

import xarray as xr

from ruinlab._base.errors import InputError
from ruinlab.pipelines._queries import analysis, export, selection
from ruinlab.pipelines._queries.conditions import Where
from ruinlab.pipelines._queries.selection import Data

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

__all__ = ["CubeQueries", "OutputQueries"]


class _Queries(Generic[Data]):
    def __init__(self, data: Data) -> None:
        self._data: Data = data

    @property
    def _dataset(self) -> xr.Dataset:
        data = self._data
        return data if isinstance(data, xr.Dataset) else data.to_dataset(name=data.name or "value")

    def sel(self, /, **wanted: Any) -> Data:
        """Select by a value, a list, or a `slice` with both ends included. Rounding in the coordinates is ignored."""
        return selection.select(self._data, wanted)

    def nearest(self, /, **wanted: Any) -> Data:
        """Select the grid values nearest to those given."""
        return selection.select(self._data, {name: selection.Nearest(value) for name, value in wanted.items()})

    def interp(self, /, **wanted: Any) -> Data:
        """Interpolate linearly between finite grid values. Nothing is extrapolated."""
        return selection.interpolate(self._data, wanted)

    def where(self, condition: str) -> Data:
        """NaN wherever a condition such as "psi < 0.005 and u >= 10" does not hold."""
        return self._data.where(Where(condition).mask(self._dataset))

    def least(self, dim: str, condition: str) -> xr.DataArray:
        """The least grid value of `dim` at which the condition holds; NaN if none, or if the cell before is missing."""
        where = Where(condition)
        met = where.mask(self._dataset)
        return analysis.least(met, met | Where(f"not ({condition})").mask(self._dataset), dim)

    def table(self, where: str | None = None) -> pd.DataFrame:
        """A row for each cell, or for each that meets a condition."""
        import pandas as pd

        mask = None if where is None else Where(where).mask(self._dataset)
        return pd.concat(map(pd.DataFrame, export.row_blocks(self._dataset, mask)), ignore_index=True)

    def export(self, path: str | os.PathLike[str], where: str | None = None) -> None:
        """Write a .csv, .json or .nc file."""
        export.export(self._dataset, Path(path), mask=None if where is None else Where(where).mask(self._dataset))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page in which to explore this offline. Above two million cells it warns, and thins."""
        from ruinlab.pipelines._queries.report import write_report

        write_report(self._dataset, Path(path))


class CubeQueries(_Queries[xr.Dataset]):
    """`cube.ruinlab`: queries on all the outputs together."""

    def plot(self, path: str | os.PathLike[str] | None = None, *, title: str = "", ax: Any = None) -> Figure:
        """Draw the result of `sample_paths`, with a mark at each ruin; or amounts along `line`, as bars."""
        by_line = [name for name, each in self._data.items() if each.squeeze().dims == ("line",)]
        if not by_line and not {"surplus", "ruin_time"} <= set(self._data):
            raise InputError(
                "", f"choose an output to plot, such as cube.{next(iter(self._data), 'psi')}.ruinlab.plot()"
            )
        from ruinlab.pipelines._queries.line_plot import draw_lines
        from ruinlab.pipelines._queries.path_plot import draw_paths
        from ruinlab.pipelines._queries.plotting import save

        figure = draw_lines(self._data[by_line].squeeze(), title, ax) if by_line else draw_paths(self._data, title, ax)
        if path is not None:
            save(figure, Path(path))
        return figure


class OutputQueries(_Queries[xr.DataArray]):
    """`cube.psi.ruinlab`: queries on one output."""

    def crossing(self, dim: str, level: float) -> xr.DataArray:
        """Where the output first crosses `level` along `dim`; NaN if it does not, or if a cell before is missing.

        Between grid values it is interpolated linearly, in the logarithm for a probability.
        """
        return analysis.crossing(self._data, dim, level)

    def best(self, *dims: str, goal: Literal["min", "max"]) -> xr.Dataset:
        """The least or greatest value along `dims`, and the coordinates where it lies. Missing cells are skipped."""
        if goal not in ("min", "max") or not dims:
            raise InputError("goal", 'name at least one axis, and give goal="min" or goal="max"')
        return analysis.best(self._data, dims, largest=goal == "max")

    def sensitivity(self, dim: str) -> xr.DataArray:
        """The derivative along `dim` from its finite grid values, with the coordinate `error_estimate`.

        It keeps the sign of monotone data, and warns where the grid is too coarse.
        """
        return analysis.sensitivity(self._data, dim)

    def quantiles(self, dim: str, probabilities: Sequence[float]) -> xr.DataArray:
        """Quantiles along `dim`, such as an interval over bootstrap scenarios. Missing cells are skipped."""
        return analysis.quantiles(self._data, dim, probabilities)

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        x: str | None = None,
        kind: str = "auto",
        log: bool | None = None,
        title: str = "",
        ax: Any = None,
    ) -> Figure:
        """Curves or a heat map (`kind` "curves" or "map"), with further dimensions as facets.

        `path` is a .png, .svg or .pdf file, and `ax` the matplotlib axes to draw in. The labels are the attributes
        `long_name` and `units`, and the error band is the coordinate `error_estimate`.
        """
        from ruinlab.pipelines._queries.plotting import draw, save

        figure = draw(self._data, x, kind, log, title, ax)
        if path is not None:
            save(figure, Path(path))
        return figure


xr.register_dataset_accessor("ruinlab")(CubeQueries)  # type: ignore[no-untyped-call]
xr.register_dataarray_accessor("ruinlab")(OutputQueries)  # type: ignore[no-untyped-call]
