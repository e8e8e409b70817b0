"""The interface of quantities."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, ClassVar, cast

from ruinlab._arrays.layout import Array
from ruinlab._interfaces.description import Condition, Description
from ruinlab._interfaces.model import RiskModel
from ruinlab._interfaces.process import SurplusProcess

_USUAL_ARGUMENTS = {
    "u": 2.0,
    "b": 4.0,
    "x": 2.5,
    "y": 0.5,
    "z": 1.0,
    "t": 3.0,
    "probability": 0.1,
    "penalty": "deficit",
}


@dataclass(frozen=True)
class Part:
    """A quantity that another is defined by. Without `by_end_regime` it is summed over the ending regimes.

    >>> from ruinlab.plugins.quantities import RuinProbability
    >>> rl.Part(RuinProbability(u=5)).by_end_regime
    True
    """

    quantity: Quantity
    by_end_regime: bool = True


@dataclass(frozen=True)
class Threshold:
    """The least value of one `argument`, from `lowest` on, at which a falling probability is at most `level`.

    With `share_of`, the level is that share of another quantity. `guess` is a value above `lowest` to begin at.
    Beyond `highest` the probability falls no further. Under draws, `limit` gives what it falls to for a problem with
    certain models, and `endless` says why a value may be infinite.

    >>> from ruinlab.plugins.quantities import RuinProbability
    >>> capital = rl.Threshold(RuinProbability(u=0, t=1), argument="u", level=0.005)
    """

    probability: Quantity
    argument: str
    level: Any
    share_of: Quantity | None = None
    lowest: Any = 0.0
    guess: Callable[[], Any] = float
    highest: Any = float("inf")
    endless: str = ""
    limit: Callable[[Any], Array] | None = None


@dataclass(frozen=True)
class TimeTransform:
    """`discounted` has the argument `delta`, and is the Laplace transform of a measure in time.

    The quantity is the mass of that measure up to `t` if `cumulative`, and otherwise its density at `t`.

    >>> from ruinlab.plugins.quantities import RuinTimeTransform
    >>> ruin_within_ten = rl.TimeTransform(RuinTimeTransform(u=5), t=10)
    """

    discounted: Quantity
    t: Any
    cumulative: bool = True


class Quantity(Description):
    """What is asked of a model: the arguments, their domains and the meaning. It holds no method.

    A quantity is answered by the solvers that name it. It may also follow from others, and then every solver of those
    serves it too: as a formula in them (`parts` and `combine`), as the point where one of them falls to a level
    (`threshold`), or as the inverse of a transform in time (`time_transform`).

    >>> from ruinlab.plugins.quantities import RuinProbability
    >>> class Survival(rl.Quantity):
    ...     quantity = "survival"
    ...     u: rl.Argument
    ...
    ...     def parts(self):
    ...         return [rl.Part(RuinProbability(u=self.u))]
    ...
    ...     def combine(self, ruin):
    ...         return 1 - ruin
    >>> model = {"kind": "cramer_lundberg", "premium": 1.25, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    >>> round(float(rl.evaluate(model, Survival(u=0))), 6)
    0.2
    """

    tag_field = "quantity"
    _category: ClassVar[str] = "quantity"
    quantity: ClassVar[str]
    # Whether the event asked about happens in a regime, so that `by_end_regime` has a meaning.
    has_end_regime: ClassVar[bool] = True
    # Whether it is a matrix over the regimes, which has the dimensions `regime` and `end_regime` without being asked.
    is_matrix: ClassVar[bool] = False
    # Whether it is a probability or an expectation, not conditioned on anything. Only then can it be averaged over
    # uncertain parameters; its `parts`, or the probability of its `threshold`, may be so all the same.
    is_expectation: ClassVar[bool] = False
    # The least and greatest possible values; rounding is not allowed to carry a result past them.
    bounds: ClassVar[tuple[float, float]] = (-float("inf"), float("inf"))
    # Arguments that solvers may not know of. Only those that list one in `later_arguments` see it off its default.
    later_arguments: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def _example_call(cls) -> str:
        arguments = "".join(f", {name}={value!r}" for name, value in example_arguments(cls).items())
        return f'rl.evaluate(model, "{cls.quantity}"{arguments})'

    def for_model(self, model: RiskModel) -> Quantity:
        """This quantity with the dimensions that a model gives it, such as `line`. Neither is bound yet."""
        return self

    def model_conditions(self, model: RiskModel) -> Iterator[Condition]:
        """What this quantity demands of a model and its own arguments together. Both are bound."""
        if "u" in type(self).model_fields:
            yield from model.surplus_conditions(getattr(self, "u"))  # noqa: B009

    def parts(self) -> Sequence[Part]:
        """The quantities that define this bound one. Make them as usual: `Other(u=self.u)`.

        This and `combine` get the bound model too, if they have a parameter `model`. Raising `UnsupportedError` here
        refuses that model.
        """
        return ()

    def combine(self, *values: Array) -> Array:
        """This quantity from the values of its parts; NaN where it is undefined."""
        raise NotImplementedError(f"{type(self).__name__} has parts, and must define combine()")

    def magnitude(self, model: RiskModel) -> Any:
        """A usual size of this bound quantity. A value far below it is held to an absolute error."""
        return float(self.bounds == (0, 1))

    def threshold(self, process: SurplusProcess | None) -> Threshold | None:
        """How to search for this bound quantity, for a solver that does not name it."""
        return None

    def time_transform(self) -> TimeTransform | None:
        """What this bound quantity is the inverse of, for a solver that does not compute it."""
        return None


@cache
def _takes_model(function: Callable[..., Any]) -> bool:
    return "model" in inspect.signature(function).parameters


def seeing(model: RiskModel, method: Any) -> Callable[..., Any]:
    """A quantity's `parts` or `combine`, with the model filled in if it asks for that."""
    return partial(method, model=model) if _takes_model(method.__func__) else cast(Callable[..., Any], method)


def example_arguments(quantity: type[Quantity]) -> dict[str, Any]:
    required = (name for name, field in quantity.model_fields.items() if field.is_required())
    return {name: _USUAL_ARGUMENTS.get(name, 1.0) for name in required} | dict(quantity.example or {})
