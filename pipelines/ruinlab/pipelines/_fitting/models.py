"""From estimates to the description of a model, and what that model needs."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ruinlab._asking.evaluation import evaluate
from ruinlab._base.caching import cached_property
from ruinlab._base.errors import InputError, RuinlabError, RuinlabWarning
from ruinlab._interfaces.fitter import ArrivalFitter, Estimate, SizeData, SizeFitter
from ruinlab._interfaces.law import load_law
from ruinlab.pipelines._fitting.claims import Claims
from ruinlab.pipelines._fitting.trials import Trial, fit_sizes

_LARGE_UNSEEN, _RESAMPLES = 0.5, 8


@dataclass(frozen=True)
class Builder:
    """`shift` was taken off each amount before the fit. The counts fitted held the share `counted` of the claims."""

    claims: Claims
    arrival_fitter: ArrivalFitter
    loading: float
    rate: float | None
    shift: float
    maximum: float | None
    counted: float

    @cached_property
    def sizes(self) -> SizeData:
        """What the size fitters see."""
        data = self.claims.sizes
        if not self.shift:
            return data
        excess = data.amounts - self.shift
        # A claim right on the threshold would make some densities infinite.
        excess = np.maximum(excess, excess[excess > 0].min() / 2)
        return replace(data, amounts=excess, threshold=0.0, tail_from=data.tail_from and data.tail_from - self.shift)

    def law(self, size: Estimate) -> dict[str, Any]:
        law = size.description
        if self.shift:
            law = {"law": "spliced", "threshold": self.shift, "tail": law, "tail_weight": 1.0}
        return {"law": "spliced", "body": law, "threshold": self.maximum, "tail_weight": 0.0} if self.maximum else law

    def reported(self, size: Estimate) -> float:
        """The share of the law's claims that were seen. An empirical law has no claims below a threshold to add."""
        return float(load_law(size.description).survival(np.nextafter(self.sizes.threshold, 0)))

    def describe(self, sizes: Sequence[Estimate], timing: Estimate | None) -> dict[str, Any]:
        """With one size law, or one for each regime."""
        return self._model([self.law(each) for each in sizes], [self.reported(each) for each in sizes], timing)

    def themselves(self, timing: Estimate | None) -> dict[str, Any]:
        data = self.claims.sizes
        return self._model([{"law": "empirical", "values": data.amounts, "weights": data.weights}], [1.0], timing)

    def _model(self, laws: list[dict[str, Any]], reported: list[float], timing: Estimate | None) -> dict[str, Any]:
        if timing is None:
            return {
                "kind": "cramer_lundberg",
                "rate": (self.rate or 0) / reported[0],
                "size": laws[0],
                "loading": self.loading,
            }
        model: dict[str, Any] = dict(
            self.arrival_fitter.model(timing, laws[0], reported[0] * self.counted), loading=self.loading
        )
        if len(laws) > 1:
            model |= {
                "sizes": laws,
                "rates": [rate * reported[0] / each for rate, each in zip(model["rates"], reported, strict=True)],
            }
        return model

    def check_unseen(self, fitter: SizeFitter, trial: Trial, seed: int) -> None:
        """The claims below a threshold are a guess from the shape above it, and the model earns its loading on them."""
        if (reported := self.reported(trial.estimate)) > 1 - _LARGE_UNSEEN:
            return
        rng, spread = np.random.default_rng([seed, 0]), np.inf
        if reported > 0.01:
            refits = (
                fit_sizes(fitter, resampled(self.sizes, rng), trial.order, rng, trial.estimate)
                for _ in range(_RESAMPLES)
            )
            spread = float(np.std(np.log([self.reported(each) for each in refits])))
        found = f"the {trial.fitter} fit puts {1 - reported:.2%} of all claims below the threshold, unseen"
        way_out = "model just the reported claims with reported_only=True (--reported-only)"
        if not spread < 0.7:
            raise InputError("threshold", f"{found}, and the claims above it cannot determine that share; {way_out}")
        warnings.warn(f"{found}, and the model earns its loading on them; if in doubt, {way_out}", RuinlabWarning, 4)


def resampled(data: SizeData, rng: np.random.Generator) -> SizeData:
    count = len(data.amounts)
    return replace(data, weights=data.weights * np.bincount(rng.integers(count, size=count), minlength=count))


def has_mean(law: dict[str, Any]) -> bool:
    return bool(np.isfinite(load_law(law).mean_size()))


def one_year_capital(description: dict[str, Any], quantity: str = "required_capital") -> float:
    """At 99.5%, to three digits; NaN if there is none to be had."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuinlabWarning)
            return float(evaluate(description, quantity, probability=0.005, t=1, tolerance=1e-3))
    except RuinlabError:
        return np.nan


def with_laws(model: dict[str, Any], change: Callable[[dict[str, Any]], dict[str, Any]]) -> dict[str, Any]:
    return model | (
        {"size": change(model["size"])} if "size" in model else {"sizes": list(map(change, model["sizes"]))}
    )


def with_rates(model: dict[str, Any], factor: Any) -> dict[str, Any]:
    """A model of a plugin's own kind stays as it is."""
    if "rates" in model:
        return model | {"rates": [each * factor for each in model["rates"]]}
    return model | {"rate": model["rate"] * factor} if "rate" in model else model


def rate_path(model: dict[str, Any]) -> str | None:
    return next((name for name in ("rate", "rates") if name in model), None)


def size_path(model: dict[str, Any]) -> str:
    """That of the claims before any treaty."""
    path, law = ("size", model["size"]) if "size" in model else ("sizes.*", model["sizes"][0])
    return f"{path}.base" if law["law"] == "retained" else path


class Wrapped(dict[str, Any]):
    """The description of a model that acts on a `base`, whose keys it also answers for."""

    def __missing__(self, key: str) -> Any:
        return self.get("base", {})[key]


def with_factors(
    model: dict[str, Any], rate_cv: float, size_cv: float, like: dict[str, Any] | None = None
) -> dict[str, Any]:
    """`like` has the fields, where the model is a wrapper."""
    paths = rate_path(like or model), size_path(like or model)
    factors = [
        {"of": [path], "cv": float(f"{cv:.4g}")}
        for path, cv in zip(paths, (rate_cv, size_cv), strict=True)
        if path and cv
    ]
    return Wrapped(kind="uncertain", factors=factors, base=model) if factors else model


def reinsured(model: dict[str, Any], retention: float | None, loading: float | None) -> dict[str, Any]:
    """The model with each claim's part above the `retention` ceded, by default at the insurer's own loading."""
    ceding = with_laws(
        model, lambda law: {"law": "retained", "base": law} | ({} if retention is None else {"limit": retention})
    )
    return ceding | {"reinsurer_loading": model["loading"] if loading is None else loading}
