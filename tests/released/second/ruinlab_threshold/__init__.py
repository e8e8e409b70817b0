"""The hooks that ruinlab finds through the entry point."""

import numpy as np
from numpy.typing import NDArray

import ruinlab as rl
from ruinlab_threshold.law import Lindley
from ruinlab_threshold.model import LossCarryForwardTax, ThresholdDividends
from ruinlab_threshold.quantity import ShareholderValue
from ruinlab_threshold.solver import Tax, Threshold


def guarantee_fund(x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.float64]:
    """What a fund pays that covers the deficit up to 2."""
    return np.minimum(y, 2.0)


@rl.hookimpl
def ruinlab_laws() -> list[type[rl.SizeLaw]]:
    return [Lindley]


@rl.hookimpl
def ruinlab_models() -> list[type[rl.RiskModel]]:
    return [ThresholdDividends, LossCarryForwardTax]


@rl.hookimpl
def ruinlab_solvers() -> list[type[rl.Solver]]:
    return [Tax, Threshold]


@rl.hookimpl
def ruinlab_quantities() -> list[type[rl.Quantity]]:
    return [ShareholderValue]


@rl.hookimpl
def ruinlab_penalties() -> dict[str, object]:
    return {"guarantee_fund": guarantee_fund}
