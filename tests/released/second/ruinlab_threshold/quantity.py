"""A quantity defined by others, which every solver of those therefore serves."""

from typing import Annotated, Any

import numpy as np

import ruinlab as rl
from ruinlab.plugins.quantities import DeficitMoment, ExpectedDividends


class ShareholderValue(rl.Quantity):
    """The discounted dividends, less the discounted deficit that the shareholders must cover at ruin."""

    quantity = "shareholder_value"
    example = {"delta": 0.05}
    has_end_regime = False
    u: rl.Argument
    delta: Annotated[rl.Argument, rl.Domain("positive", lambda delta: delta > 0)]

    def parts(self) -> list[rl.Part]:
        return [
            rl.Part(each.model_construct(u=self.u, delta=self.delta)) for each in (ExpectedDividends, DeficitMoment)
        ]

    def combine(self, *values: Any) -> Any:
        return np.subtract(*values)
