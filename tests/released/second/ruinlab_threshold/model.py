"""Two models: one that is a band of levels, which the built-in solvers serve, and one that brings its own solver."""

from typing import Annotated

import ruinlab as rl
from ruinlab.plugins.models import CramerLundberg

_CLASSICAL = {"kind": "cramer_lundberg", "premium": 1.6, "rate": 1, "size": {"law": "exponential", "mean": 1}}


class ThresholdDividends(rl.RiskModel):
    """A model that pays dividends at the `rate` per unit time while its surplus is above `level`."""

    kind = "threshold_dividends"
    example = {"base": _CLASSICAL, "level": 3, "rate": 0.3}
    units = {"level": (1, 0), "rate": (1, -1)}
    base: rl.Model
    level: rl.Positive
    rate: rl.Positive

    def regime_labels(self) -> tuple[str | int, ...]:
        return self.base.regime_labels()

    def process(self) -> rl.SurplusProcess | None:
        base = self.base.process()
        return base and base.with_bands(rl.Band(lower=self.level, dividends=self.rate))


class LossCarryForwardTax(rl.RiskModel):
    """A classical model that pays the share `rate` of its premium in tax whenever its surplus is at a record high."""

    kind = "loss_carry_forward_tax"
    example = {"base": _CLASSICAL, "rate": 0.3}
    base: rl.Model
    rate: Annotated[rl.Number, rl.Domain("at least 0 and below 1", lambda rate: (rate >= 0) & (rate < 1))]

    def check_structure(self) -> None:
        if not isinstance(self.base, CramerLundberg):
            raise rl.InputError("base", "must be a cramer_lundberg model")
