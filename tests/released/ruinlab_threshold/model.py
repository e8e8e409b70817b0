"""A model that is no Markov-additive process, and so brings its own solver."""

from collections.abc import Iterator

import ruinlab as rl
from ruinlab.plugins.models import CramerLundberg


class ThresholdDividends(rl.RiskModel):
    """A classical model that pays dividends at the `rate` per unit time while its surplus is above `level`."""

    kind = "threshold_dividends"
    example = {
        "base": {"kind": "cramer_lundberg", "premium": 1.6, "rate": 1, "size": {"law": "exponential", "mean": 1}},
        "level": 3,
        "rate": 0.3,
    }
    units = {"level": (1, 0), "rate": (1, -1)}
    base: rl.Model
    level: rl.Positive
    rate: rl.Positive

    def check_structure(self) -> None:
        if not isinstance(self.base, CramerLundberg):
            raise rl.InputError("base", "must be a cramer_lundberg model")

    def conditions(self) -> Iterator[rl.Condition]:
        if process := self.base.process():
            yield rl.Condition("base.volatility", process.volatility[0] == 0, "must be 0")
            yield rl.Condition("rate", self.rate < process.premium[0], "must be below the premium", self.rate)
