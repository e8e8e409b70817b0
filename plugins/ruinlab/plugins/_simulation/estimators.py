"""From simulated paths to each quantity, with its standard error."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ruinlab._core.arrays import Array
from ruinlab.plugins._penalties import Penalty
from ruinlab.plugins._simulation.experiment import Outcome
from ruinlab.plugins._simulation.state import RUINED


def mean_and_error(values: Array, count: int, typical: float) -> tuple[float, float]:
    """The mean over `count` paths, of which `values` are the ones that count; none at all still leaves an error."""
    scale = np.abs(values).max(initial=0.0)
    if scale == 0 or not np.isfinite(scale):
        return float(values.sum()), typical / count
    mean = (values / scale).sum() / count
    variance = (((values / scale - mean) ** 2).sum() + (count - len(values)) * mean**2) / max(count - 1, 1)
    return float(mean * scale), float(scale * np.sqrt(max(variance, 1 / count) / count))


@dataclass(frozen=True)
class Ruins:
    """The paths that were ruined, from the initial surplus `u`."""

    outcome: Outcome
    u: float

    def __getitem__(self, field: str) -> Array:
        return self._records[field]

    @cached_property
    def _records(self) -> dict[str, Array]:
        records = self.outcome.paths.records[self.outcome.ruined]
        claim = records["fate"] == RUINED
        return {
            "claim": claim,
            "regime": records["regime"],
            "log_weight": self.outcome.log_weights[self.outcome.ruined],
            "t": records["time"],
            "x": np.where(claim, records["before"], 0.0),
            "y": -records["surplus"],
            "z": np.where(claim, records["low"], 0.0),
            "s": np.where(claim, records["low_time"], records["time"]),
        }

    def weights(self, asked: Any) -> Array:
        delta = getattr(asked, "delta", 0.0)
        before, after = getattr(asked, "gamma", delta), getattr(asked, "gamma_star", delta)
        return np.asarray(np.exp(self["log_weight"] - before * self["s"] - after * (self["t"] - self["s"])))

    def _window(self, field: str, point: float, dimensions: int, *breaks: float, widest: float = np.inf) -> Array:
        """Weights whose mean is the density at `point`, exact for quadratics, on a window that spans no break."""
        values = self[field][self["claim"] | (field == "t")]
        spread = np.subtract(*np.quantile(values, [0.75, 0.25])) if len(values) > 3 else 0.0
        half = min(widest, (spread or abs(point) or 1.0) * 1.2 * max(len(values), 1) ** (-1 / (dimensions + 6)))
        half = min(half, point / 2) if field == "t" else half
        low = max([point - half, *(each for each in breaks if each <= point)])
        high = min([point + half, *(each for each in breaks if each > point)])
        if high <= low:
            return np.zeros(len(self[field]))
        at, where = ((2 * each - low - high) / (high - low) for each in (point, self[field]))
        kernel = 1 + 3 * at * where + 1.25 * (3 * at**2 - 1) * (3 * where**2 - 1)
        return np.where((self[field] > low) & (self[field] < high), kernel / (high - low), 0.0)

    def payoffs(self, asked: Any, floor: float, ceiling: float) -> Any:
        """What each path pays for a quantity whose arguments are single numbers."""
        name, u, claim, x, y, z = asked.quantity, self.u, self["claim"], self["x"], self["y"], self["z"]

        def density(*fields: str, widest: float = np.inf) -> Array:
            breaks = {"x": (floor, 0.0, u, ceiling), "y": (-floor,), "z": (floor, u), "t": ()}
            windows = [
                self._window(each, getattr(asked, each), len(fields), *breaks[each], widest=widest) for each in fields
            ]
            return np.asarray(np.prod(windows, axis=0))

        match name:
            case "ruin_probability" | "ruin_time_transform":
                return (claim == (asked.cause == "claim")) | (asked.cause == "any")
            case "ruin_time_density":
                return density("t")
            case "ruin_time_moment":
                return self["t"] ** asked.order
            case "deficit_survival":
                return y > asked.y
            case "deficit_density":
                return claim * density("y")
            case "deficit_moment":
                return y**asked.order
            case "surplus_density":
                return claim * density("x")
            case "surplus_deficit_density":
                return claim * density("x", "y")
            case "surplus_deficit_survival":
                return (x > asked.x) & (y > asked.y)
            case "surplus_deficit_cdf":
                return (x <= asked.x) & (y <= asked.y)
            case "gerber_shiu_density":
                return claim * (x > z) * density("x", "y", "z", widest=(asked.x - asked.z) / 2)
            case "minimum_density":
                return claim * density("z")
            case "minimum_atom":
                return claim * (z == min(u, ceiling)) * (1 if asked.x is None else density("x", "y"))
            case "minimum_time_cdf":
                return self["s"] <= asked.t
            case "gerber_shiu":
                return Penalty(asked.penalty)(x, y, z)
        return 1.0

    def deficit_quantile(self, probability: float) -> tuple[float, float]:
        order = np.argsort(self["y"])
        weights = np.exp(self["log_weight"] - self["log_weight"].max())[order]
        noise = np.sqrt(probability * (1 - probability) * (weights**2).sum()) / weights.sum()
        places = np.searchsorted(np.cumsum(weights) / weights.sum(), probability + noise * np.array([-1, 0, 1]))
        low, middle, high = self["y"][order][np.minimum(places, len(order) - 1)]
        return float(middle), float(high - low) / 2
