"""What an insurer keeps of a claim under a deductible and reinsurance."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from typing import Annotated, Any

import numpy as np
from pydantic import model_validator

from ruinlab import Condition, Description, Domain, InputError, Law, NonNegative, Number, Phases, Real, SizeLaw
from ruinlab.plugins._shared.limited import limited_mean
from ruinlab.plugins.laws._arguments import for_any_numbers
from ruinlab.plugins.laws._franchise import Franchised
from ruinlab.toolkit import SAME, Array, cached_property, join, lift

Extent = Annotated[Number, Domain("positive", lambda x: x > 0)]


class Cover(Description):
    """`width` in excess of `attachment`, of which the reinsurer takes `share`."""

    meanings = {
        "attachment": "Where the cover begins",
        "width": "The most that it covers; may be inf",
        "share": "The part of it that is placed",
    }
    attachment: NonNegative
    width: Extent
    share: Annotated[Number, Domain("from 0 to 1", lambda x: (x >= 0) & (x <= 1))] = 1.0

    @property
    def top(self) -> Any:
        return self.attachment + self.width

    def part_of(self, amount: Any) -> Array:
        return np.asarray(np.clip(amount - self.attachment, 0, self.width))


class Layer(Cover):
    """`width` in excess of `attachment`, of which the reinsurer takes `share`, at (1 + `loading`) times its mean."""

    meanings = {"loading": "Its price over its mean, less 1; by default the reinsurer_loading"}
    loading: Real | None = None

    @model_validator(mode="before")
    @classmethod
    def _has_no_annual_terms(cls, fields: Any) -> Any:
        for name in ("reinstatements", "aggregate_deductible", "aggregate_limit", "premium"):
            if name in fields:
                problem = "is a term for the whole year, but a retained law sees one claim at a time"
                raise InputError(name, f'{problem}; move the layer to a model of kind "annual_treaty"')
        return fields


class Retained(SizeLaw):
    """What an insurer keeps of a `base` claim.

    A claim up to the `franchise` is not paid. With g = share * max(claim - deductible, 0) for the others,
    each of the `layers` takes its share of
    min(max(g - attachment, 0), width), and `limit` caps the rest.
    """

    law = "retained"
    example = {"base": {"law": "exponential", "mean": 1.5}, "share": 0.8, "limit": 2}
    meanings = {
        "base": "The law of the whole claim",
        "franchise": "A claim up to this is not paid, and a larger one counts whole",
        "deductible": "Taken off each claim that is paid",
        "share": "The quota of the rest that is kept",
        "layers": "A list of {attachment, width, share, loading}, each ceded",
        "limit": "The most that is kept of a claim",
    }
    base: Law
    share: Annotated[Number, Domain("above 0 and at most 1", lambda x: (x > 0) & (x <= 1))] = 1.0
    limit: Extent | None = None
    deductible: NonNegative = 0.0
    layers: tuple[Layer, ...] = ()
    franchise: NonNegative = 0.0

    @cached_property
    def _claim(self) -> SizeLaw:
        return (
            Franchised.model_construct(base=self.base, franchise=self.franchise)
            if np.any(self.franchise)
            else self.base
        )

    def conditions(self) -> Iterator[Condition]:
        for at, layer in enumerate(self.layers):
            for before, other in enumerate(self.layers[:at]):
                lowest_top = np.minimum(layer.top, other.top)
                apart = np.maximum(layer.attachment, other.attachment) >= lowest_top * (1 - SAME)
                yield Condition(
                    f"layers[{at}]", apart, f"overlaps layers[{before}]; one must end where the next begins"
                )
        if self.layers or np.any(self.deductible) or np.any(self.franchise):
            demand = "leaves the insurer nothing of any claim"
            yield Condition("franchise", ~(self.base.survival(np.asarray(self.franchise)) <= 0), demand)
            yield Condition("deductible", ~(self._claim.survival(np.asarray(self.deductible)) <= 0), demand)
            yield Condition("layers", ~(self.survival(np.zeros(())) <= 0), demand.replace("leaves", "leave"))

    @property
    def _cap(self) -> Any:
        return np.inf if self.limit is None else self.limit

    def _layered(self, g: Any) -> Any:
        """What the layers leave of g. It is exactly level within a layer that is placed in full."""
        bottom, kept = np.zeros(()), np.zeros(())
        for attachment, top, share in zip(*self._tower, strict=True):
            within = np.where(share < 1, np.maximum(np.minimum(g, top) - attachment, 0), 0.0)
            kept, bottom = kept + np.maximum(np.minimum(g, attachment) - bottom, 0) + (1 - share) * within, top
        return kept + np.where(g > bottom, g - np.where(np.isinf(bottom), 0.0, bottom), 0.0)

    @cached_property
    def _tower(self) -> Array:
        """The layers' attachments, tops and shares, from the lowest layer up."""
        if not self.layers:
            return np.zeros((3, 0))
        rows = self.array([[each.attachment, each.top, each.share] for each in self.layers])
        return np.swapaxes(np.take_along_axis(rows, np.argsort(rows[:, :1], axis=0), 0), 0, 1)

    def _kept(self, claim: Any) -> Array:
        return np.asarray(np.minimum(self._layered(self.share * np.maximum(claim - self.deductible, 0)), self._cap))

    def _claim_at(self, g: Any) -> Any:
        return self.deductible + g / self.share

    def _largest_claim(self, x: Any) -> tuple[Any, Any]:
        """The largest claim of which the layers leave at most x, and its slope in x."""
        g, slope = x, 1 / self.share
        for attachment, top, share in zip(*self._tower, strict=True):
            into, kept = x - self._layered(attachment), np.where(share < 1, 1 - share, 1.0)
            passed = x >= self._layered(top)
            used = np.where(passed, top - attachment, np.maximum(into, 0) / kept)
            g, slope = g + share * np.where(share > 0, used, 0.0), slope / np.where((into >= 0) & ~passed, kept, 1.0)
        return self._claim_at(g), slope

    def _of_base(self, function: Any, claim: Any) -> Array:
        return np.where(np.isinf(claim), 0.0, function(np.where(np.isinf(claim), 0.0, claim)))

    @for_any_numbers(1.0)
    def survival(self, x: Array) -> Array:
        return np.where(x < self._cap, self._of_base(self._claim.survival, self._largest_claim(x)[0]), 0.0)

    @for_any_numbers(0.0)
    def density(self, x: Array) -> Array:
        claim, slope = self._largest_claim(x)
        return np.where(x < self._cap, self._of_base(self._claim.density, claim) * slope, 0.0)

    @for_any_numbers(np.nan)
    def inverse_survival(self, probability: Array) -> Array:
        return self._kept(self._claim.inverse_survival(probability))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self._kept(self._claim.sample(rng, count))

    def tail_rate(self) -> Array:
        kept = (np.where(np.isinf(each.width), 1 - each.share, 1.0) for each in self.layers)
        slope = reduce(np.multiply, kept, self.share * np.isinf(self._cap))
        return np.where(slope > 0, self._claim.tail_rate() / np.where(slope > 0, slope, 1.0), np.inf)

    @cached_property
    def _capped_claim(self) -> Any:
        """The claim beyond which the insurer keeps no more."""
        endless = [np.where(np.isinf(each.width) & (each.share == 1), each.attachment, np.inf) for each in self.layers]
        limited = self._largest_claim(np.where(np.isinf(self._cap), 0.0, self._cap))[0]
        return reduce(np.minimum, map(self._claim_at, endless), np.where(np.isinf(self._cap), np.inf, limited))

    def _span(self, layer: Layer) -> tuple[Any, Any]:
        return self._claim_at(layer.attachment), self._claim_at(layer.top)

    def atoms(self) -> tuple[Array, Array]:
        """Those of the base law, and one for each range of claims of which the same amount is kept."""
        ndim, last = self.batch_ndim, self._capped_claim
        claims, masses = (lift(each, 1, ndim) for each in self._claim.atoms())
        level = [(0.0, self.deductible)] * bool(np.any(self.deductible))
        for layer in (each for each in self.layers if np.any(each.share == 1)):
            low, high = (np.minimum(each, last) for each in self._span(layer))
            level.append((low, np.where(layer.share == 1, high, low)))
        level += [(last, np.inf)] * bool(np.any(np.isfinite(last)))
        sizes, chances = [self._kept(claims)], []
        for low, high in level:
            masses = np.where((claims > low) & (claims <= high), 0.0, masses)
            inside = np.where(np.isinf(low), 0.0, np.where(np.isinf(high), 2 * low, (low + high) / 2))
            sizes.append(lift(self._kept(inside), 0, ndim)[None])
            chances.append(
                lift(self._of_base(self._claim.survival, low) - self._of_base(self._claim.survival, high), 0, ndim)[
                    None
                ]
            )
        return join(sizes, 0, 1), join([masses, *chances], 0, 1)

    def _between(self, low: Any, high: Any) -> Array:
        """The mean of the part of a base claim between two sizes."""
        return limited_mean(self._claim, high, self.batch_ndim, low)

    def gross_mean_size(self) -> Array:
        """What the deductible takes off is no claim."""
        return np.asarray(self._claim.gross_mean_size() - self._between(0.0, self.deductible))

    def mean_size(self) -> Array:
        return self._mean

    @cached_property
    def _mean(self) -> Array:
        last = self._capped_claim
        whole = self._between(self.deductible, last)
        layers = (
            each.share * self._between(*(np.minimum(end, last) for end in self._span(each))) for each in self.layers
        )
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(whole), np.inf, self.share * (whole - sum(layers)))

    def priced_cession(self) -> tuple[Array, Array]:
        mean, cost = self._claim.priced_cession()
        for layer, loading in ((each, each.loading) for each in self.layers if each.loading is not None):
            ceded = self.share * layer.share * np.where(layer.share > 0, self._between(*self._span(layer)), 0.0)
            mean, cost = mean + ceded, cost + (1 + loading) * ceded
        return mean, cost

    def phases(self) -> Phases | None:
        base = self._claim.phases()
        if base is None or np.any(np.isfinite(self._cap)) or np.any(self.deductible):
            return None
        if any(np.any(each.share) for each in self.layers):
            return None
        base = base.lifted(self.batch_ndim)
        return Phases(base.initial, base.generator / self.share, base.exits / self.share)
