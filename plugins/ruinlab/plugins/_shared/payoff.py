"""What a built-in quantity pays. Engines read this, and do not ask for the quantity's name.

At ruin a payment may depend on five variables, each named by a letter: the time t of ruin, the surplus x just before,
the deficit y, the lowest surplus z before ruin, and the time s of that low.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ruinlab import Quantity
from ruinlab.plugins._shared.asked import cause_of
from ruinlab.plugins._shared.penalties import Penalty
from ruinlab.toolkit import Array, cached_property

# A payment at the first time that the surplus is ruined, arrives at b or is back at 0; a sum that is paid until ruin;
# an amount of a period; what a treaty's cover costs or pays, or whether it is used up; or a property of the model.
Subject = Literal[
    "ruin", "arrival", "recovery",
    "dividends", "bailouts", "time_in_red",
    "loss", "largest_claim", "surplus",
    "premium", "recoveries", "exhaustion",
    "scale", "decay", "unknown",
]  # fmt: skip
# Of an amount L: E[L], P(L > x), E[max(L - x, 0)], a quantile, the mean beyond it, and the law in two other forms.
# The last two are the least capital that keeps the mean below a level, and the barrier that makes it largest.
Statistic = Literal["mean", "survival", "excess", "quantile", "tail_mean", "cdf", "mgf", "capital", "best_barrier"]


@dataclass(frozen=True)
class Payoff:
    """A quantity is a `statistic` of a payment, which is the product of the factors below.

    `above`, `at_most` and `density` list variables that exceed, do not exceed or equal the argument of the same name.
    """

    of: Subject
    statistic: Statistic = "mean"
    above: str = ""
    at_most: str = ""
    density: str = ""
    # The variable that is raised to the argument `order`; "sum" for a sum that is paid until ruin.
    power: str = ""
    # Whether the argument `penalty` is a factor.
    penalised: bool = False
    # Whether ruin pays only if the surplus was never below its start before.
    from_the_start: bool = False
    # Whether the first arrival at the level b ends all.
    stops_at_b: bool = False
    # Whether the surplus goes on after ruin; and whether only for as long as the deficit is at most z.
    outlives_ruin: bool = False
    limits_deficit: bool = False

    @cached_property
    def variables(self) -> set[str]:
        return set(self.above + self.at_most + self.density) | ({self.power} - {"", "sum"})

    @property
    def is_sum(self) -> bool:
        """Whether it is of the payments to the owners, or from them."""
        return self.of in ("dividends", "bailouts")

    @property
    def is_price(self) -> bool:
        return self.of in ("premium", "recoveries", "exhaustion")

    @cached_property
    def is_plain_ruin(self) -> bool:
        """Whether ruin pays 1, discount apart."""
        return self == _PLAIN_RUIN

    @property
    def is_cumulative(self) -> bool:
        """Whether a horizon t counts all that comes by then, and not the density at t."""
        return "t" not in self.density

    @property
    def sees_only_time(self) -> bool:
        """Whether it is paid at ruin, and depends on nothing of that but its time."""
        return self.of == "ruin" and not (self.sees_deficit or self.sees_low or "x" in self.variables)

    @property
    def sees_deficit(self) -> bool:
        return self.penalised or "y" in self.variables

    @property
    def sees_low(self) -> bool:
        """A penalty apart."""
        return self.from_the_start or bool(self.variables & {"z", "s"})

    @property
    def needs_mean(self) -> bool:
        """Whether it is infinite if the mean is."""
        return self.statistic in ("mean", "excess", "tail_mean")


_PLAIN_RUIN, _UNKNOWN = Payoff("ruin"), Payoff("unknown")


def payoff_of(asked: Quantity) -> Payoff:
    return getattr(asked, "_payoff", _UNKNOWN)


def level_of(asked: Any) -> Any:
    """Where the statistic of an amount is taken: at a probability, or at an amount."""
    payoff = payoff_of(asked)
    if payoff.statistic != "survival":
        return asked.probability
    return asked.y if payoff.of == "surplus" else asked.x


def paid_at_ruin(asked: Any, by_claim: Any, **at: Any) -> Array:
    """The payment at a ruin whose variables are `at`, before the discount, and without the factors of a density.

    The arguments of `asked` are single numbers. Ruin without a claim has no density in any amount.
    """
    payoff, cause = payoff_of(asked), cause_of(asked)
    paid = 1.0 * ((by_claim == (cause == "claim")) | (cause == "any")) * (by_claim | (payoff.density in ("", "t")))
    for name in payoff.above:
        paid = paid * (at[name] > getattr(asked, name))
    for name in payoff.at_most:
        paid = paid * (at[name] <= getattr(asked, "t" if name == "s" else name))
    if payoff.power:
        paid = paid * at[payoff.power] ** asked.order
    if payoff.penalised:
        paid = paid * Penalty(asked.penalty)(at["x"], at["y"], at.get("z", 0.0))
    return np.asarray(paid + np.zeros(np.shape(at["y"])))
