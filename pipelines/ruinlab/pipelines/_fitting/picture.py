"""The diagnostic picture of a fit."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ruinlab._interfaces.law import SizeLaw
from ruinlab.pipelines._fitting.claims import Claims
from ruinlab.pipelines._queries.plotting import save


def draw_fit(claims: Claims, law: SizeLaw, path: Path) -> None:
    amounts, weights = claims.sizes.amounts, claims.sizes.weights / claims.sizes.weights.sum()
    reported = law.survival(np.nextafter(claims.sizes.threshold, 0))
    figure = Figure(figsize=(8.6 if claims.arrivals is None else 12.9, 3.9), layout="constrained")
    body, tail, *rest = figure.subplots(1, 2 if claims.arrivals is None else 3)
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
    if claims.arrivals is not None and claims.first_day is not None:
        counts = claims.arrivals.counts
        window = max(1, len(counts) // 120)
        rates = np.convolve(counts, np.ones(window), "valid") / (window * claims.arrivals.period)
        days = (window // 2 + np.arange(len(rates))) * np.timedelta64(1, "D")
        rest[0].plot(claims.first_day + days, rates, linewidth=0.8)
        rest[0].set(ylabel=f"claims a year, over {window} days", title="Arrivals", ylim=(0, None))
        rest[0].tick_params(axis="x", rotation=30)
    save(figure, path)
