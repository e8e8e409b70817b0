"""From simulated paths to each quantity, with its standard error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ruinlab import AccuracyError
from ruinlab.plugins._shared.asked import discount_of
from ruinlab.plugins._shared.payoff import level_of, paid_at_ruin, payoff_of
from ruinlab.plugins._simulation.experiment import Outcome
from ruinlab.plugins._simulation.state import RUINED
from ruinlab.toolkit import Array, cached_property


def mean_and_error(values: Array, count: int, typical: float) -> tuple[float, float]:
    """The mean over `count` paths, of which `values` are the ones that count; none at all still leaves an error."""
    scale = np.abs(values).max(initial=0.0)
    if scale == 0 or not np.isfinite(scale):
        return float(values.sum()), typical / count
    mean = (values / scale).sum() / count
    variance = (((values / scale - mean) ** 2).sum() + (count - len(values)) * mean**2) / max(count - 1, 1)
    return float(mean * scale), float(scale * np.sqrt(max(variance, 1 / count) / count))


def quantile_and_error(values: Array, chance: float) -> tuple[float, float]:
    """The least x that is exceeded with at most this chance. Its standard error is read off the order statistics."""
    if min(chance, 1 - chance) * len(values) < 10:
        raise AccuracyError(f"paths: {len(values):,} are too few for a probability of {chance:g}; raise paths")
    noise = np.sqrt(chance * (1 - chance) / len(values))
    low, value, high = np.quantile(values, 1 - chance + noise * np.array([-2, 0, 2]), method="inverted_cdf")
    return float(value), float(high - low) / 4


def statistic_of(amounts: Array, asked: Any) -> tuple[float, float]:
    """What is asked of a sample of amounts, and its standard error. The mean of a loss is asked as a profit."""
    statistic = payoff_of(asked).statistic
    if statistic in ("mean", "survival"):
        return mean_and_error(-amounts if statistic == "mean" else 1.0 * (amounts > level_of(asked)), len(amounts), 1.0)
    chance = asked.probability
    value, error = quantile_and_error(amounts, chance)
    if statistic != "tail_mean":
        return value, error
    excess, error = mean_and_error(np.maximum(amounts - value, 0), len(amounts), 0.0)
    return float(value + excess / chance), error / chance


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
            "x": np.where(claim, records["before"], records["surplus"]),
            "y": np.maximum(-records["surplus"], 0),
            "z": np.where(claim, records["low"], 0.0),
            "s": np.where(claim, records["low_time"], records["time"]),
        }

    def weights(self, asked: Any) -> Array:
        delta = discount_of(asked)
        before, after = getattr(asked, "gamma", delta), getattr(asked, "gamma_star", delta)
        return np.asarray(np.exp(self["log_weight"] - before * self["s"] - after * (self["t"] - self["s"])))

    def _window(
        self, field: str, point: float, share: float, breaks: tuple[float, ...], widest: float
    ) -> tuple[Array, float]:
        """Weights whose mean is the density at `point`, exact for quadratics, on a window that spans no break.

        Also the width of the window.
        """
        values = self[field][self["claim"] | (field == "t")]
        spread = np.subtract(*np.quantile(values, [0.75, 0.25])) if len(values) > 3 else 0.0
        half = min(widest, share * (point if field == "t" else spread or abs(point) or 1.0))
        low = max([point - half, *(each for each in breaks if each <= point)])
        high = min([point + half, *(each for each in breaks if each > point)])
        if high <= low:
            return np.zeros(len(self[field])), np.inf
        at, where = ((2 * each - low - high) / (high - low) for each in (point, self[field]))
        kernel = 1 + 3 * at * where + 1.25 * (3 * at**2 - 1) * (3 * where**2 - 1)
        return np.where((self[field] > low) & (self[field] < high), kernel / (high - low), 0.0), high - low

    def payoffs(self, asked: Any, floor: float, ceiling: float) -> tuple[Any, float]:
        """What each path pays for a quantity whose arguments are single numbers, and the size of one such payment."""
        payoff = payoff_of(asked)
        fields = "xy" if payoff.from_the_start and asked.x is not None else payoff.density
        breaks = {"x": (floor, 0.0, self.u, ceiling), "y": (-floor,), "z": (floor, self.u), "t": ()}
        # Narrow enough for the bias to stay well below the standard error.
        share = min(0.4, 0.7 * max(len(self["t"]), 1) ** (-1 / (len(fields) + 4)))
        widest = (asked.x - asked.z) / 2 if len(fields) == 3 else np.inf
        paid, size = paid_at_ruin(asked, self["claim"], **{name: self[name] for name in "tsxyz"}), 1.0
        if payoff.from_the_start:
            paid = paid * (self["claim"] & (self["z"] == min(self.u, ceiling)))
        if len(fields) == 3:
            # Where the last surplus is itself the low, the three have no joint density.
            paid = paid * (self["x"] > self["z"])
        for field in fields:
            weights, width = self._window(field, getattr(asked, field), share, breaks[field], widest)
            paid, size = paid * weights, size / width
        return paid, size

    def deficit_quantile(self, probability: float) -> tuple[float, float]:
        order = np.argsort(self["y"])
        weights = np.exp(self["log_weight"] - self["log_weight"].max())[order]
        noise = np.sqrt(probability * (1 - probability) * (weights**2).sum()) / weights.sum()
        places = np.searchsorted(np.cumsum(weights) / weights.sum(), probability + noise * np.array([-1, 0, 1]))
        low, middle, high = self["y"][order][np.minimum(places, len(order) - 1)]
        return float(middle), float(high - low) / 2
