"""Reinsurance with terms for the whole year."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator

from ruinlab import Condition, Domain, InputError, NonNegative, Real, RiskModel
from ruinlab.plugins.laws._retained import Cover, Extent
from ruinlab.plugins.models._controls import Controlled
from ruinlab.plugins.models._wrapper import CLASSICAL, Wrapper
from ruinlab.toolkit import NON_NEGATIVE, SAME, Array, Mixture, Priced, is_sequence, limits, to_vector, unknown

_MOST_REINSTATEMENTS = 100


class StopLoss(Cover):
    """`share` of `width` in excess of `attachment`, for a `premium` or at (1 + `loading`) times its mean."""

    meanings = {
        "premium": "What is paid for the share placed",
        "loading": "In place of premium: all that is paid for it, over its mean recoveries, less 1",
    }
    premium: NonNegative | None = None
    loading: Annotated[Real, Domain("at least -1", lambda x: (x >= -1) & np.isfinite(x))] | None = None

    def check_structure(self) -> None:
        if (self.premium is None) == (self.loading is None):
            raise InputError("premium", "give exactly one of premium and loading")

    @property
    def markup(self) -> Any:
        """What is paid for it over its mean recoveries, if it has no `premium`."""
        return np.nan if self.loading is None else 1 + self.loading


def _to_rates(value: Any) -> Any:
    if isinstance(value, int | float | np.number) and not isinstance(value, bool) and value in range(10**6):
        value = [1.0] * min(int(value), _MOST_REINSTATEMENTS + 1)
    if not is_sequence(value):
        raise InputError("", f"must be a whole number, or a list of rates such as [1.0, 0.5], got {value!r:.60}")
    if len(value) > _MOST_REINSTATEMENTS:
        raise InputError("", f"the limit is {_MOST_REINSTATEMENTS}; leave it out for unlimited free ones")
    return to_vector(value) if len(value) else ()


class AnnualLayer(StopLoss):
    """A layer of each claim. Of their sum Z in the year, R = min(max(Z - aggregate_deductible, 0), cover) is recovered.

    The cover is (K + 1) width for K `reinstatements`, or the `aggregate_limit`, and otherwise has no end.
    """

    meanings = {
        "attachment": "Where the layer of a claim begins",
        "width": "The most that it covers of one claim",
        "aggregate_deductible": "Taken off the year's sum in the layer",
        "reinstatements": "The premium rate of each, or a number of them at 100%; by default unlimited and free",
        "aggregate_limit": "In their place, the most that is recovered in the year",
        "lines": "The lines of a portfolio that it covers; by default all",
    }
    aggregate_deductible: NonNegative = 0.0
    reinstatements: Annotated[Any, PlainValidator(_to_rates), NON_NEGATIVE] | None = None
    aggregate_limit: Extent | None = None
    lines: (
        Annotated[
            tuple[str, ...],
            Field(min_length=1),
            BeforeValidator(lambda each: [each] if isinstance(each, str) else each),
        ]
        | None
    ) = None

    def check_structure(self) -> None:
        super().check_structure()
        if self.reinstatements is not None and self.aggregate_limit is not None:
            raise InputError("aggregate_limit", "give it or reinstatements, not both")

    def conditions(self) -> Iterator[Condition]:
        if self.reinstatements is not None:
            yield Condition("width", np.isfinite(self.width), "must be finite for a layer that is reinstated")

    @property
    def cover(self) -> Any:
        if self.reinstatements is not None:
            return (len(self.reinstatements) + 1) * self.width
        return np.inf if self.aggregate_limit is None else self.aggregate_limit

    def recovered(self, total: Any) -> Array:
        """R, for the year's `total` Z in the layer."""
        return np.asarray(np.clip(total - self.aggregate_deductible, 0, self.cover))

    def reinstated(self, total: Any) -> Any:
        """The reinstatement premiums over the first premium: the sum of rate_k * min(max(R / width - k + 1, 0), 1)."""
        widths = self.recovered(total) / self.width
        return sum((rate * np.clip(widths - at, 0, 1) for at, rate in enumerate(self.reinstatements or ())), 0 * widths)


class AnnualTreaty(Wrapper):
    """The `base` model for one unit of time, under `layers` of each claim and a `stop_loss` on what they leave."""

    kind = "annual_treaty"
    example = {"base": CLASSICAL, "layers": [{"attachment": 1, "width": 1, "reinstatements": 1, "loading": 0.2}]}
    meanings = {
        "layers": "A list of {attachment, width, share, aggregate_deductible, reinstatements, premium or loading}",
        "stop_loss": "{attachment, width, share, premium or loading}, on the year's claims that the layers leave",
    }
    layers: Annotated[tuple[AnnualLayer, ...], Field(max_length=limits.LAYERS)] = ()
    stop_loss: StopLoss | None = None

    def sets_prices(self) -> bool:
        return True

    def labels_along(self, dimension: str) -> tuple[str | int, ...]:
        if dimension == "layer":
            return tuple(range(len(self.layers) + (self.stop_loss is not None)))
        return super().labels_along(dimension)

    def accounts(self) -> dict[str, Any]:
        return {f"{name}_before_treaty": amount for name, amount in self.base.accounts().items()}

    def covers(self, layer: AnnualLayer, line: int) -> bool:
        return layer.lines is None or self.base.labels_along("line")[line] in layer.lines

    def line_of(self, layer: AnnualLayer) -> int | None:
        """The position of the one line that a layer covers; None if it covers several."""
        covered = [at for at in range(len(self.base.labels_along("line"))) if self.covers(layer, at)]
        return covered[0] if len(covered) == 1 else None

    def why_no_shares(self) -> str | None:
        if self.stop_loss is None and all(self.line_of(each) is not None for each in self.layers):
            return None
        return (
            "a cover of several lines has no share by line; give each layer one of the `lines`, or ask the base model"
        )

    def check_structure(self) -> None:
        self._refuse_within(Controlled, "has a rule by level; use a plan round the treaty for interest and dividends")
        self._refuse_within(AnnualTreaty, "has an annual_treaty, but treaties do not stack; list all the layers in one")
        self._refuse_within("plan", "has a plan, which must go round the treaty, and not inside it")
        names = self.base.labels_along("line")
        for at, layer in enumerate(self.layers):
            for name in (each for each in layer.lines or () if each not in names):
                problem = unknown("line", name, names) if names else "needs a portfolio as the base"
                raise InputError(f"layers[{at}].lines", problem)

    def conditions(self) -> Iterator[Condition]:
        for at, layer in enumerate(self.layers):
            for before, other in enumerate(self.layers[:at]):
                if layer.lines is None or other.lines is None or set(layer.lines) & set(other.lines):
                    lowest_top = np.minimum(layer.top, other.top)
                    apart = np.maximum(layer.attachment, other.attachment) >= lowest_top * (1 - SAME)
                    demand = f"overlaps layers[{before}]; one must end where the next begins"
                    yield Condition(f"layers[{at}]", apart, demand)


def treaty_of(model: RiskModel) -> tuple[AnnualTreaty, RiskModel, Mixture] | None:
    """A bound model's treaty, the model that sets its prices, and what it covers; None if it has no treaty."""
    mixture = Mixture.of(model)
    top = mixture.model
    if isinstance(top, Priced) and isinstance(top.base, AnnualTreaty):
        return top.base, top.like, mixture.part(("base", "base"))
    return (top, top, mixture.part(("base",))) if isinstance(top, AnnualTreaty) else None
