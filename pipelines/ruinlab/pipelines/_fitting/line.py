"""The fit of one line: its arrivals, its sizes, its years, and the capitals that are printed."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._base.errors import InputError, RuinlabWarning
from ruinlab._base.progress import pulse
from ruinlab._interfaces.fitter import ArrivalData, ArrivalFitter, Estimate, SizeData, SizeFitter
from ruinlab._reading.loading import load_model
from ruinlab.pipelines._fitting.arrivals import Arrivals, fit_arrivals, regime_variance
from ruinlab.pipelines._fitting.backtest import BackTest, back_test
from ruinlab.pipelines._fitting.bootstrap import as_cases, refits, template
from ruinlab.pipelines._fitting.claims import Claims
from ruinlab.pipelines._fitting.models import (
    Builder,
    has_mean,
    one_year_capital,
    reinsured,
    with_factors,
    with_rates,
)
from ruinlab.pipelines._fitting.options import Options
from ruinlab.pipelines._fitting.result import Fit
from ruinlab.pipelines._fitting.sizes import THEMSELVES, WAY_OUT, check_law, cut_off, size_law
from ruinlab.pipelines._fitting.trends import (
    has_trend_in_counts,
    warn_of_a_limit,
    warn_of_a_threshold,
    warn_of_trend_in_amounts,
)
from ruinlab.pipelines._fitting.trials import fit_sizes, fitter_named
from ruinlab.pipelines._fitting.years import Years

# Up to so many models stand behind a capital that is printed. With more, it is the value at risk.
_MOST_MODELS, _MODELS_A_FACTOR = 2500, 60


def _even_counts(claims: Claims, seed: int) -> tuple[ArrivalData | None, float]:
    """Counts thinned to the least exposure, which keeps the regimes; and their rate over that at the last exposure."""
    if claims.arrivals is None or claims.exposure is None:
        return claims.arrivals, 1.0
    counts = np.random.default_rng(seed).binomial(claims.arrivals.counts, claims.exposure.min() / claims.exposure)
    if not counts.any():
        raise InputError("exposure", "is nearly 0 in some period; leave that period out with start or end")
    return replace(claims.arrivals, counts=counts), float(
        counts.mean() / (claims.arrivals.counts.sum() / claims.exposure.sum())
    )


def fit_line(claims: Claims, options: Options) -> tuple[Builder, Fit, Years]:
    claims = replace(claims, sizes=replace(claims.sizes, tail_from=options.tail_from))
    if options.maximum is not None and options.maximum < claims.sizes.amounts.max():
        raise InputError("maximum", f"must be at least the largest claim, {claims.sizes.amounts.max():g}")
    warn_of_a_limit(claims.sizes)
    warn_of_a_threshold(claims.sizes)
    if options.inflation is None:
        warn_of_trend_in_amounts(claims)
    arrival_fitter = fitter_named("arrivals", options.arrivals, ArrivalFitter)
    counts, counted = _even_counts(claims, options.seed)
    years, arrivals = Years(claims, counts is not None and has_trend_in_counts(counts, options.next_year)), None
    if counts is not None:
        arrivals = fit_arrivals(arrival_fitter, counts, years, options.regimes, options.sizes_by_regime, options.seed)
        counts = arrivals.counts
    timing, arrival_trials = (arrivals.chosen, arrivals.trials) if arrivals else (None, [])
    timed, shift = timing.estimate if timing else None, claims.sizes.threshold * options.reported_only
    counted /= years.next_year if options.next_year else 1.0
    builder = Builder(claims, arrival_fitter, options.loading, options.rate, shift, options.maximum, counted)
    capitals = {THEMSELVES: one_year_capital(builder.themselves(timed))}
    size_trials, sizes = size_law(builder, options, timed, capitals)
    if options.law == "auto" and not has_mean(builder.law(sizes.estimate)):
        builder = cut_off(builder, sizes)
        capitals[sizes.label] = one_year_capital(builder.describe([sizes.estimate], timed))
    fitter = fitter_named("law", sizes.fitter, SizeFitter)
    check_law(builder, fitter, sizes, options, capitals)
    for each in (each for each in (sizes, timing) if each and not each.estimate.converged):
        message = f"the {each.fitter} fit was still improving when it stopped; try a lower order or another law"
        warnings.warn(message, RuinlabWarning, stacklevel=1)
    shares = _regime_shares(builder, timed, counts) if options.sizes_by_regime else np.ones((1, 1))

    def fit_all(data: SizeData, rng: np.random.Generator) -> list[Estimate]:
        return [
            fit_sizes(fitter, replace(data, weights=data.weights * each), sizes.order, rng, sizes.estimate)
            for each in shares
        ]

    laws = fit_all(builder.sizes, np.random.default_rng(options.seed)) if len(shares) > 1 else [sizes.estimate]
    description = builder.describe(laws, timed)
    if len(laws) > 1:
        capitals[f"{sizes.fitter} for each regime"] = one_year_capital(description)
    cvs, tested = _factors(years, description, options), None
    if len(years) > 1:
        tested = _back_test(years, description, cvs, options)
    doubt = cvs[0] / np.sqrt(max(len(years), 1))
    others = list(refits(fit_all, builder, timing, counts, options.bootstrap, options.seed, doubt))
    if endless := sum(not has_mean(each.get("size") or each["sizes"][-1]) for each in others):
        message = (
            f"{endless:,} of the {len(others):,} refits have no finite mean, and will fail as scenarios; {WAY_OUT}"
        )
        warnings.warn(message, RuinlabWarning, stacklevel=1)
    if options.retention is not None or options.reinsurer_loading is not None:
        description, *others = (
            reinsured(each, options.retention, options.reinsurer_loading) for each in (description, *others)
        )
        capitals[f"{sizes.fitter} after reinsurance"] = one_year_capital(description)
    scenarios: dict[str, list[float]] = {}
    swept = with_factors(template(description, others, "", scenarios) if others else description, *cvs, description)
    whole, cases = with_factors(description, *cvs), _with_cases(description, others, cvs, capitals)
    if any(cvs):
        pulse("the capital with good and bad years")
        capitals["with good and bad years"] = one_year_capital(whole)
    if years.growth:
        other, factor = ("the mean", 1 / years.next_year) if options.next_year else ("next year's", years.next_year)
        capitals[f"at {other} rate, {factor:.2f} times the model's"] = one_year_capital(
            with_factors(with_rates(description, factor), *cvs)
        )
    fitted = Fit(load_model(whole), whole, sizes, timing, (*size_trials, *arrival_trials), swept, scenarios)
    notes = (*claims.notes, *_notes(arrivals, cvs))
    season = arrivals.season if arrivals else ()
    return (
        builder,
        replace(fitted, capitals=capitals, notes=notes, back_test=tested, season=season, with_cases=cases),
        years,
    )


def _factors(years: Years, model: dict[str, Any], options: Options) -> tuple[float, float]:
    """The cv of a factor on the rates, and of one on the sizes. Named regimes get none unasked."""
    rate, size = (0.0, 0.0) if options.regimes else (years.rate_cv(regime_variance(model)), years.size_cv())
    return (rate if options.rate_cv is None else options.rate_cv, size if options.size_cv is None else options.size_cv)


def _back_test(years: Years, model: dict[str, Any], cvs: tuple[float, float], options: Options) -> BackTest:
    pulse("the back-test")
    mean = years.counts.sum() / years.exposure.sum() * (years.next_year if options.next_year else 1.0)
    volume = years.expected / mean if options.next_year else years.exposure
    tested = back_test(years, model, volume, mean, regime_variance(model) + cvs[0] ** 2, cvs[1], cvs[0])
    tested.warn()
    return tested


def _notes(arrivals: Arrivals | None, cvs: tuple[float, float]) -> Iterator[str]:
    if arrivals and arrivals.patterns:
        yield f"taken out as the calendar, and not as regimes: {', '.join(arrivals.patterns)}"
    if arrivals and arrivals.season:
        yield f"season, as factors on the rate from January on, for a plan's per_period: {list(arrivals.season)}"
    for name, cv in zip(("the rate", "the level of the sizes"), cvs, strict=True):
        if cv:
            yield f"{name} varies from year to year, with a cv of {cv:.3g}"


def _with_cases(
    model: dict[str, Any], refits: list[dict[str, Any]], cvs: tuple[float, float], capitals: dict[str, float]
) -> dict[str, Any] | None:
    """The model that draws one of the refits, if they differ in numbers alone. Its capital goes into `capitals`."""
    if not refits:
        return None
    try:
        drawn = {"kind": "uncertain", "cases": {"columns": as_cases(model, refits)}, "base": model}
        load_model(drawn := with_factors(drawn, *cvs, model))
    except (InputError, LookupError):
        return None
    pulse("the capital over all the refits")
    if len(refits) * _MODELS_A_FACTOR ** sum(map(bool, cvs)) <= _MOST_MODELS:
        capitals["with the refits as cases"] = one_year_capital(drawn)
    else:
        capitals["with the refits as cases (value at risk)"] = one_year_capital(drawn, "value_at_risk")
    return drawn


def _regime_shares(builder: Builder, timed: Estimate | None, counts: ArrivalData | None) -> Array:
    """[regime, claim]"""
    shares = None if timed is None or counts is None else builder.arrival_fitter.regime_shares(timed, counts)
    if shares is None:
        raise InputError("sizes_by_regime", "these arrivals do not tell the regime of a claim; leave this out")
    return shares[:, builder.claims.periods]
