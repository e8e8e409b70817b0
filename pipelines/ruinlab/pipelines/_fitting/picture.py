"""The diagnostic picture of a fit."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from ruinlab._arrays.layout import Array
from ruinlab._arrays.quadrature import integrate_beyond
from ruinlab._interfaces.fitter import ArrivalData, SizeData
from ruinlab._interfaces.law import SizeLaw, extent_of
from ruinlab._interfaces.tails import tails_of
from ruinlab.pipelines._fitting.backtest import BackTest
from ruinlab.pipelines._fitting.claims import Claims
from ruinlab.pipelines._fitting.periods import DAYS_A_YEAR
from ruinlab.pipelines._queries.plotting import save
from ruinlab.pipelines._queries.wording import brief


def draw_fit(claims: Claims, law: SizeLaw, tested: BackTest | None, path: Path) -> None:
    amounts, weights = claims.sizes.amounts, claims.sizes.weights / claims.sizes.weights.sum()
    reported = law.survival(np.nextafter(claims.sizes.threshold, 0))
    figure = Figure(figsize=(12.9 if tested is None else 17.2, 7.6), layout="constrained")
    panels = figure.subplots(2, 3 if tested is None else 4)
    body, tail, quantiles, excess, shapes, timing = panels[:, :3].flat
    if tested is not None:
        _back_test(panels[0, 3], tested.starts, tested.counts, "claims")
        _back_test(panels[1, 3], tested.starts, tested.totals, "total")
    edges = np.geomspace(amounts[0], amounts[-1], 41)
    body.stairs(np.histogram(amounts, edges, weights=weights)[0], edges, fill=True, alpha=0.4, label="claims")
    shares = -np.diff(law.survival(edges * np.append(1 - 1e-12, np.ones(40)))) / reported
    body.plot(np.sqrt(edges[1:] * edges[:-1]), shares, "C1", label="fit")
    body.set(xscale="log", xlabel="claim amount", ylabel="share of claims in the bin", title="Body")
    body.legend()
    shown = len(amounts) - np.unique(np.geomspace(1, len(amounts), 400).astype(int))
    tail.loglog(amounts[shown], (np.cumsum(weights[::-1])[::-1] - weights / 2)[shown], ".", markersize=4)
    grid = np.geomspace(amounts[0], 2 * amounts[-1], 300)
    tail.loglog(grid, law.survival(grid) / reported, "C1")
    tail.set(xlabel="claim amount", ylabel="probability of a larger claim", title="Tail", ylim=(weights[-1] / 20, 1.5))
    beyond = (np.cumsum(weights[::-1])[::-1] - weights / 2)[shown]
    quantiles.loglog(law.inverse_survival(beyond * reported), amounts[shown], ".", markersize=4)
    quantiles.loglog(amounts[[0, -1]], amounts[[0, -1]], "C1")
    quantiles.set(xlabel="quantile of the fit", ylabel="quantile of the claims", title="Quantiles")
    with np.errstate(all="ignore"):
        _mean_excess(excess, claims.sizes, law)
        _shapes(shapes, claims.sizes, law)
    if claims.arrivals is None or claims.period_starts is None:
        timing.remove()
    else:
        _arrivals(timing, claims.arrivals, claims.period_starts)
    save(figure, path)


def _mean_excess(axes: Any, sizes: SizeData, law: SizeLaw) -> None:
    """It rises along a line for a Pareto tail, and is level for an exponential one."""
    amounts, weights = sizes.amounts[::-1], sizes.weights[::-1]
    shown = np.unique(np.geomspace(min(4, len(amounts) - 1), len(amounts) - 1, 200).astype(int))
    levels, means = amounts[shown], (np.cumsum(amounts * weights) / np.cumsum(weights))[shown - 1]
    axes.loglog(levels, means - levels, ".", markersize=4)
    beyond = integrate_beyond(lambda at, x: law.survival(levels[at] + x), len(levels), extent_of(law), 1e-4)[0]
    axes.loglog(levels, beyond / law.survival(levels), "C1")
    axes.set(xlabel="level", ylabel="mean excess over the level", title="Mean excess")


def _shapes(axes: Any, sizes: SizeData, law: SizeLaw) -> None:
    tails = tails_of(sizes, ratio=1.15)
    levels, shapes, counts = np.reshape(
        [(each.threshold, each.shape, len(each.claims.amounts)) for each in tails], (-1, 3)
    ).T
    width = 1.96 * (1 + shapes) / np.sqrt(counts)
    axes.fill_between(levels, shapes - width, shapes + width, alpha=0.25, label="95% interval")
    axes.plot(levels, shapes, ".-", markersize=4)
    if getattr(law, "body", None) is not None and hasattr(tail := getattr(law, "tail", None), "shape"):
        axes.plot([getattr(law, "threshold")], [getattr(tail, "shape")], "C1o", label="fit")  # noqa: B009
    axes.set(
        xscale="log" if tails else "linear",
        xlabel="threshold",
        ylabel="generalised Pareto shape",
        title="Shape against threshold",
    )
    axes.xaxis.set_minor_formatter(NullFormatter())
    if tails:
        axes.set_xticks(
            ticks := np.unique([float(f"{each:.2g}") for each in np.geomspace(levels.min(), levels.max(), 4)]),
            map(brief, ticks),
        )
    axes.legend()


def _years(days: Array) -> Array:
    return np.asarray(1970 + days.astype(int) / 365.2425)


def _back_test(axes: Any, starts: Array, values: Array, name: str) -> None:
    years, (seen, low, high) = _years(starts), values
    axes.fill_between(years, low, high, step="mid", color="C1", alpha=0.25, label="the model's 90% interval")
    axes.plot(years, seen, ".", label="history")
    axes.set(xlabel="year", ylabel=f"{name} in the year", title=f"Back-test: {name}", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set_major_formatter(brief)
    axes.legend()


def _arrivals(axes: Any, arrivals: ArrivalData, starts: Array) -> None:
    window = max(1, len(arrivals.counts) // 120)
    rates = np.convolve(arrivals.counts, np.ones(window), "valid") / (window * arrivals.period)
    axes.plot(_years(starts[window // 2 :][: len(rates)]), rates, linewidth=0.8, marker="." if len(rates) < 60 else "")
    axes.axhline(arrivals.counts.mean() / arrivals.period, color="C1", label="mean rate")
    axes.legend()
    axes.set(
        ylabel=f"claims a year, over {window * arrivals.period * DAYS_A_YEAR:.0f} days",
        title="Arrivals",
        ylim=(0, None),
    )
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
