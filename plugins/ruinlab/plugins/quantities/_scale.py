"""The scale functions, in which the literature on exits and dividends is written.

kappa(s) = log E[exp(s X_1)] is the exponent of the change X in the surplus. With regimes it is the matrix for which
exp(t kappa(s))[i, j] = E[exp(s X_t); regime j at t | regime i at 0], and kappa(0) is their generator Q.
"""

from __future__ import annotations

from typing import Annotated

from ruinlab import Argument, Domain
from ruinlab.plugins._shared.payoff import Payoff
from ruinlab.plugins.quantities._base import Discount, Level, Paying


class _Scale(Paying):
    is_matrix = True
    example = {"delta": 0.05}
    meanings = {
        "x": "The level of the surplus",
        "delta": "The force of discount",
        "derivative": "0 for the function, 1 for its slope just above x",
    }

    x: Level
    delta: Discount = 0.0


class ScaleFunction(_Scale):
    """W(x), which is 0 for x < 0 and has the Laplace transform 1 / (kappa(s) - delta).

    With regimes it is a matrix, along `regime` and `end_regime`. `reach_before_ruin` is W(u) / W(b), and a barrier at b
    is worth W(u) / W'(b).
    """

    quantity = "scale_function"
    _payoff = Payoff("scale")

    derivative: Annotated[Argument, Domain("0 or 1", lambda x: (x == 0) | (x == 1))] = 0.0


class SecondScaleFunction(_Scale):
    """Z(x) = 1 + delta times the integral of W up to x. With regimes, delta - Q takes the place of delta, on the right.

    `ruin_before_reach` is Z(u) - W(u) Z(b) / W(b).
    """

    quantity = "second_scale_function"
    _payoff = Payoff("scale")
