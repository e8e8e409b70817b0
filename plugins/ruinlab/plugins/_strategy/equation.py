"""The gain from waiting, A V - delta V, on even cells from 0 up. V is linear in each cell, and 0 below 0."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ruinlab import SurplusProcess
from ruinlab.plugins._mesh.equations.convolution import Fourier, hat_weights
from ruinlab.plugins._mesh.equations.sources import Source
from ruinlab.plugins._shared.limited import limited_mean
from ruinlab.toolkit import Array, cached_property

# The levels that `reach` tries, as shares of the highest.
_SHARES = 2.0 ** -np.arange(0, 40, 0.25)


def convolved(first: Array, second: Array) -> Array:
    count = first.shape[-1]
    fourier = Fourier.at_least(2 * count, first, second)
    return fourier.back(fourier.forward(first) * fourier.forward(second))[..., :count]


def reach(process: SurplusProcess, delta: float, excess: Any = 0.0) -> float:
    """A level above which waiting gains nothing, if far up V(x) = x + `excess` in each regime, and V' >= 1 below.

    There A V - delta V <= premium + injections + Q excess - claim rate E[min(claim, x)] - delta (x + excess).
    """
    count = process.regime_count
    excess = excess + np.zeros(count)
    injected = sum(each.rates.ravel() * each.size.mean_size().item() for each in process.injections)
    income = (
        process.premium.ravel() + injected + process.regime_generator.reshape(count, count) @ excess - delta * excess
    )
    if income.max() <= 0:
        return 0.0
    levels = income.max() / delta * _SHARES
    claims = sum(each.rates.reshape(-1, 1) * limited_mean(each.size, levels, 1) for each in process.claims)
    gains = (income[:, None] - claims - delta * levels).max(axis=0) > 0
    return float(levels[max(np.argmax(np.append(gains, True)) - 1, 0)])


@dataclass(frozen=True)
class Cells:
    """`count` cells up to the level `top`, for one model. Functions are given by their means over the cells."""

    process: SurplusProcess
    delta: float
    top: float
    count: int

    @property
    def width(self) -> float:
        return self.top / self.count

    @property
    def nodes(self) -> Array:
        return np.linspace(0, self.top, self.count + 1)

    @cached_property
    def tails(self) -> list[Array]:
        """For each stream, the cell moments of its survival function."""
        return [Source.survival(each.size).moments(0.0, self.width, self.count) for each in self.process.streams]

    def waiting_gain(self, at_zero: Array, slopes: Array) -> Array:
        """[regime, cell], from V(0) and V' by regime, without the diffusion: it adds nothing where V' = 1.

        A claim with the survival function S takes V(0) S(x) + (V' * S)(x) away, and an injection adds the integral of
        V'(x + y) S(y). Above the cells V' = 1.
        """
        process, regimes = self.process, self.process.regime_count
        values = at_zero[:, None] + self.width * (np.cumsum(slopes, axis=1) - slopes / 2)
        gain = process.premium.reshape(-1, 1) * slopes - self.delta * values
        gain += process.regime_generator.reshape(regimes, regimes) @ values
        for at, (stream, tail) in enumerate(zip(process.streams, self.tails, strict=True)):
            to, weights = stream.to.ravel(), hat_weights(tail)
            if at < len(process.claims):
                change = -(to @ at_zero) * tail[0] / self.width - convolved(weights, to @ slopes)
            else:
                change = stream.size.mean_size().item() + convolved(weights, (to @ slopes - 1)[::-1])[::-1]
            gain += stream.rates.reshape(-1, 1) * change
        return np.asarray(gain)
