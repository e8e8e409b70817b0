"""What the Markov-additive models share: premiums, volatilities, named regimes and an initial law."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from ruinlab import Condition, Domain, InputError, Jumps, Number, Real, RiskModel, SurplusProcess
from ruinlab.plugins._shared.checks import check_length, normalised, sums_to_one
from ruinlab.toolkit import FINITE, NON_NEGATIVE, Array, OneOrEach, cached_property, lift, limits, to_vector, unknown

Dynamics = tuple[Array, list[Jumps], list[Jumps]]
_WAYS_OUT = {
    "loading": "give premium instead",
    "reinsurer_loading": "leave it out, and give the premium net of what the reinsurer is paid",
}


def _to_regime(value: Any) -> str | int:
    if isinstance(value, bool) or not isinstance(value, str | int | np.integer):
        raise InputError("", f"must be a regime's name or number, got {value!r:.60}")
    return value if isinstance(value, str) else int(value)


def _to_initial(value: Any) -> Any:
    return _to_regime(value) if isinstance(value, str | int | np.integer) else to_vector(value)


Regime = Annotated[str | int, PlainValidator(_to_regime)]
Initial = Annotated[Any, PlainValidator(_to_initial), NON_NEGATIVE]


class AdditiveModel(RiskModel):
    """`premium` is the drift, and `volatility` a standard deviation; each is one number, or one per regime.

    `loading` may replace `premium`, which is then (1 + loading) times the long-run mean claims per unit time.
    With `reinsurer_loading`, either is gross of reinsurance: it refers to the claims before any `retained` law, and
    (1 + reinsurer_loading) times the mean ceded claims is paid out of it. A layer with a loading of its own is paid
    for at that. `expense_ratio` is the share of the gross premium that goes on expenses.
    """

    units = {"premium": (1, -1), "volatility": (1, -0.5), "waits": (0, 1)} | dict.fromkeys(
        ("rate", "rates", "switching", "d0", "d1"), (0, -1)
    )
    meanings = {
        "premium": "The income per unit time, of any sign: one number, or one per regime",
        "loading": "In place of premium, which is then (1 + loading) times the long-run mean claims",
        "reinsurer_loading": "What is ceded costs (1 + this) times its mean, paid out of the premium",
        "expense_ratio": "The share of the gross premium that goes on expenses",
        "volatility": "The standard deviation of a diffusion over one unit of time: one number, or one per regime",
        "regimes": "Names for the regimes, which are otherwise 0, 1, ...",
        "initial": "The first regime, or its law; by default the stationary law",
    }
    premium: Annotated[OneOrEach, FINITE] | None = None
    loading: Real | None = None
    reinsurer_loading: Real | None = None
    expense_ratio: Annotated[Number, Domain("at least 0 and below 1", lambda x: (x >= 0) & (x < 1))] = 0.0
    volatility: Annotated[OneOrEach, NON_NEGATIVE] = 0.0
    regimes: tuple[str, ...] | None = None

    @abstractmethod
    def _regime_count(self) -> int: ...

    @abstractmethod
    def _dynamics(self) -> Dynamics:
        """The switching generator, the claims and the injections."""

    def _initial_law(self) -> Array | None:
        initial = vars(self).get("initial")
        if isinstance(initial, str | int):
            return self._only(initial)
        return None if initial is None else normalised(self.array(initial))

    def regime_labels(self) -> tuple[str | int, ...]:
        return self._labels

    @cached_property
    def _labels(self) -> tuple[str | int, ...]:
        return self.regimes or tuple(range(self._regime_count()))

    def _position(self, regime: str | int, field: str = "") -> int:
        labels = self.regime_labels()
        if isinstance(regime, int) and 0 <= regime < len(labels):
            return regime
        if regime not in labels:
            raise InputError(field, unknown("regime", regime, labels))
        return labels.index(regime)

    def _only(self, regime: str | int) -> Array:
        return np.eye(1, len(self._labels), self._position(regime)).ravel()

    def check_structure(self) -> None:
        if (self.premium is None) == (self.loading is None):
            raise InputError("premium", "give exactly one of premium and loading")
        count = self._regime_count()
        if count > limits.REGIMES:
            raise InputError("", f"has {count} regimes; the limit is {limits.REGIMES}")
        for field in ("premium", "volatility", "regimes", "initial"):
            if isinstance(value := vars(self).get(field), tuple):
                try:
                    check_length(field, value, count, "regime")
                except InputError as error:
                    sweep = "; to sweep it, give an xarray.DataArray or a study parameter" * (field == "premium")
                    raise InputError(field, error.problem + sweep) from None
        if self.regimes and len(set(self.regimes)) < count:
            raise InputError("regimes", "the names must differ")
        if isinstance(initial := vars(self).get("initial"), str | int):
            self._position(initial, "initial")

    def conditions(self) -> Iterator[Condition]:
        initial = vars(self).get("initial")
        if isinstance(initial, tuple):
            yield sums_to_one("initial", self.array(initial))
        priced = [field for field in ("loading", "reinsurer_loading") if getattr(self, field) is not None]
        if self._prices_layers and self.reinsurer_loading is None:
            demand = "cannot price its layers, which have an infinite mean or no single long-run rate"
            yield Condition("loading" if priced else "premium", np.isfinite(self._own_prices[1]), demand)
        if self._initial_law() is None or priced:
            unique = ~np.isnan(self._unpriced.stationary[0])
            reason = "some regimes never reach each other, so there is no single long-run law"
            if self._initial_law() is None:
                yield Condition("initial", unique, f"is required, since {reason}")
            for field in priced:
                yield Condition(field, unique, f"has no meaning, since {reason}; {_WAYS_OUT[field]}")
                finite = np.isfinite(self._priced_claims)
                yield Condition(field, finite, f"has no meaning for claims of infinite mean; {_WAYS_OUT[field]}")

    def doubts(self) -> Iterator[str]:
        if self.reinsurer_loading is not None:
            process = self._unpriced
            if not any(
                each.size.law == "retained" for each in process.claims if hasattr(each.size, "law")
            ) and not np.any(self._ceded):
                yield (
                    "reinsurer_loading: nothing is ceded, so it has no effect. Wrap the claims in a retained law; "
                    "a plugin law that cedes must define gross_mean_size()"
                )

        elif self._prices_layers and np.any(self._ceded - self._own_prices[0] > 1e-9 * self._ceded):
            yield (
                "reinsurer_loading: some layers have a loading, but more is ceded than they take, and that is taken "
                "as free. Give reinsurer_loading to pay for it"
            )

    @cached_property
    def _prices_layers(self) -> bool:
        return any(np.count_nonzero(each.size.priced_cession()[0]) for each in self._unpriced.claims)

    @cached_property
    def _priced_claims(self) -> Array:
        """The mean claims per unit time that a loading refers to, apart from layers with a price of their own."""
        return self._unpriced.outgo(self._unpriced.claims, gross=self.reinsurer_loading is not None)

    @cached_property
    def _own_prices(self) -> tuple[Any, ...]:
        """Per unit time: the mean of the layers that have a price of their own, and their cost."""
        process = self._unpriced
        if not self._prices_layers:
            return 0.0, 0.0
        return (
            process.per_unit_time(process.claims, lambda law: law.priced_cession()[0]),
            process.per_unit_time(process.claims, lambda law: law.priced_cession()[1]),
        )

    @cached_property
    def _ceded(self) -> Array:
        process = self._unpriced
        return np.asarray(process.outgo(process.claims, gross=True) - process.outgo(process.claims))

    def _premiums(self) -> tuple[Array, Any]:
        """The gross premium in each regime, and the reinsurers'."""
        priced, cost = self._own_prices
        if self.reinsurer_loading is not None:
            cost = cost + (1 + self.reinsurer_loading) * (self._ceded - priced)
        if self.loading is None:
            return self._each_regime(self.premium), cost
        claims = self._priced_claims + priced * (self.reinsurer_loading is None)
        return self._each_regime((1 + self.loading) * claims), cost

    def sets_prices(self) -> bool:
        return self.loading is not None or self.reinsurer_loading is not None or self._prices_layers

    def priced_as(self, like: RiskModel) -> RiskModel | None:
        if not isinstance(like, AdditiveModel) or like._prices_layers:
            return None
        net = like.process().premium
        premiums = tuple(each if each.ndim else float(each) for each in net)
        premium = premiums[0] if np.all(net == net[0]) and self._regime_count() == 1 else premiums
        return self.replace_bound(premium=premium, loading=None, reinsurer_loading=None, expense_ratio=0.0)

    def accounts(self) -> dict[str, Any]:
        (each, ceded), process, net = self._premiums(), self._unpriced, super().accounts()
        gross = (process.stationary * each).sum(axis=0)
        return {
            "gross_premium": gross,
            "expenses": self.expense_ratio * gross,
            "ceded_premium": ceded,
            "net_premium": net.pop("net_premium"),
            "gross_claims": process.outgo(process.claims, gross=True),
            "ceded_claims": self._ceded,
            **net,
        }

    def _each_regime(self, value: Any) -> Array:
        values = self.array(value if isinstance(value, tuple) else [value])
        count = self._regime_count()
        return values if len(values) == count else np.broadcast_to(values, (count, *values.shape[1:]))

    @cached_property
    def _unpriced(self) -> SurplusProcess:
        switching, claims, injections = self._dynamics()
        nothing = np.zeros(self._regime_count())
        volatility = self._each_regime(self.volatility)
        process = SurplusProcess(nothing, volatility, switching, nothing, tuple(claims), tuple(injections))
        return process.lifted(self.batch_ndim) if self.batch_ndim else process

    def process(self) -> SurplusProcess:
        process = self._unpriced
        gross, ceded = self._premiums()
        premium = (
            gross * (1 - self.expense_ratio) - ceded
            if np.count_nonzero(self.expense_ratio) or np.count_nonzero(ceded)
            else gross
        )
        initial = self._initial_law()
        initial = process.stationary if initial is None else lift(initial, 1, process.ndim)
        return replace(process, premium=premium, initial=initial)
