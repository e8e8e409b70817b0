"""A model as an actuary checks it."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ruinlab._arrays.grid import Grid
from ruinlab._interfaces.alternatives import Alternatives
from ruinlab._interfaces.mixture import inner_models
from ruinlab._interfaces.model import RiskModel
from ruinlab._reading.loading import load_model
from ruinlab.pipelines._queries.export import printable


def _amount(value: float, decimals: int) -> str:
    return "undefined" if np.isnan(value) else f"{value:,.{decimals}f}"


def accounts(path: Path) -> Iterator[str]:
    model = load_model(path)
    for labels, each in model.items() if isinstance(model, Alternatives) else [({}, model)]:
        yield from (printable(f"{name} = {label}") for name, label in labels.items())
        yield from _accounts(each)
        yield from _within(each)


def _within(model: Any) -> Iterator[str]:
    """What is drawn, and each line."""
    for draw in model.uncertain_draws():
        chances, variance = draw.chances(), draw.gamma_variance()
        how = f"{len(chances):,} outcomes" if chances is not None else "a factor"
        how += "" if variance is None else f" with cv {np.sqrt(float(np.max(variance))):g}"
        yield printable(f"uncertain: {', '.join(draw.paths())} ({how})")
    for place, inner in inner_models(model):
        if place[0] == "lines":
            heading, *rest = _accounts(inner)
            yield printable(f"line {place[1]}: {heading}")
            yield from rest[1:]
        yield from _within(inner)


def _accounts(model: RiskModel) -> Iterator[str]:
    """A batch of models shows the range of each amount."""
    grid = Grid.spanning(model.arrays())
    with np.errstate(all="ignore"):
        ranges = {
            name: (np.min(each), np.max(each)) for name, each in model.map_arrays(grid.broadcastable).accounts().items()
        }
    sizes = np.abs(np.array([*ranges.values(), (0, 0)]))
    decimals = int(np.clip(5 - np.floor(np.log10(sizes[np.isfinite(sizes)].max() or 1)), 0, 12))
    regimes, swept = model.regime_labels(), ", ".join(f"{dim}: {size}" for dim, size in grid.sizes.items())
    yield model.kind + f", {len(regimes)} regimes" * (len(regimes) > 1) + f", swept over {swept}" * bool(swept)
    yield "long-run amounts per unit time:" if ranges else "it is no Markov-additive process, and keeps no accounts"
    for name, (low, high) in ranges.items():
        yield (
            f"  {name.replace('_', ' '):<{max(20, *map(len, ranges))}}{_amount(low, decimals):>18}"
            + f" to {_amount(high, decimals)}" * bool(high > low)
        )
