"""The interface of quantities."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

from ruinlab._arrays.layout import Array
from ruinlab._interfaces.description import Condition, Description
from ruinlab._interfaces.model import RiskModel


@dataclass(frozen=True)
class Part:
    """A quantity that another is defined by. Without `by_end_regime` it is summed over the ending regimes."""

    quantity: Quantity
    by_end_regime: bool = True


class Quantity(Description):
    """What is asked of a model: the arguments, their domains and the meaning. It holds no method.

    A quantity is either answered by solvers that name it, or defined by others through `parts` and `combine`, and
    then every solver of those serves it too.
    """

    tag_field = "quantity"
    _category: ClassVar[str] = "quantity"
    quantity: ClassVar[str]
    # Whether the event asked about happens in a regime, so that `by_end_regime` has a meaning.
    has_end_regime: ClassVar[bool] = True
    # The least and greatest possible values; rounding is not allowed to carry a result past them.
    bounds: ClassVar[tuple[float, float]] = (-float("inf"), float("inf"))

    def model_conditions(self, model: RiskModel) -> Iterator[Condition]:
        """What this quantity demands of a model and its own arguments together. Both are bound."""
        if "u" in type(self).model_fields:
            yield from model.surplus_conditions(getattr(self, "u"))  # noqa: B009

    def parts(self) -> Sequence[Part]:
        """The quantities that define this bound one. Make them with `Other.model_construct(u=self.u, ...)`."""
        return ()

    def combine(self, *values: Array) -> Array:
        """This quantity from the values of its parts; NaN where it is undefined."""
        raise NotImplementedError(f"{type(self).__name__} has parts, and must define combine()")
