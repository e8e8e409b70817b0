"""`fit`: from claims to a model, and to scenarios for its uncertainty."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ruinlab._arrays.layout import Array
from ruinlab._base.errors import InputError, RuinlabWarning
from ruinlab._base.progress import pulse
from ruinlab._interfaces.fields import Positive, Real
from ruinlab._interfaces.fitter import ArrivalData, ArrivalFitter, Estimate, SizeData, SizeFitter
from ruinlab._interfaces.law import load_law
from ruinlab._interfaces.tails import tails_of
from ruinlab._reading.loading import load_model
from ruinlab.pipelines._fitting.bootstrap import refits, template
from ruinlab.pipelines._fitting.choice import chosen, rival_trials
from ruinlab.pipelines._fitting.claims import ClaimOptions, Claims, read_claims
from ruinlab.pipelines._fitting.models import Builder, has_mean, one_year_capital, reinsured
from ruinlab.pipelines._fitting.result import Fit, bootstrap_paths, write_fit
from ruinlab.pipelines._fitting.trends import has_trend_in_counts, warn_of_a_limit, warn_of_trend_in_amounts
from ruinlab.pipelines._fitting.trials import Trial, fit_sizes, fitter_named, likeliest, trials

_PHASES_TRIED, _REGIMES_TRIED = 8, 4
THEMSELVES = "the claims themselves"


class _Options(ClaimOptions):
    law: str
    arrivals: str
    phases: Annotated[int, Field(ge=1, le=50)] | None
    regimes: Annotated[int, Field(ge=1, le=10)] | None
    loading: Real
    bootstrap: Annotated[int, Field(ge=0, le=100_000)]
    seed: Annotated[int, Field(ge=0)]
    tail_from: Positive | None = None
    maximum: Positive | None = None
    retention: Positive | None = None
    reinsurer_loading: Real | None = None
    reported_only: bool = False
    sizes_by_regime: bool = False


def fit(
    claims: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    law: str = "auto",
    phases: int | None = None,
    regimes: int | None = None,
    arrivals: str = "modulated_poisson",
    loading: float = 0.2,
    bootstrap: int = 0,
    seed: int = 0,
    plot: str | os.PathLike[str] | None = None,
    **reading: Any,
) -> Fit:
    """Fit a model to dated claims in a CSV, TSV or xlsx file, or in a DataFrame, and write it to `output` if given.

    `law` and `arrivals` name fitters. "auto" chooses among parametric, phase-type and spliced laws by their likelihood
    and their tails; with `phases` it is "phase_type". `phases` and `regimes` are chosen by BIC when left out.
    `bootstrap` refits that many resamples, and writes them beside `output` as a scenario list with a study that uses
    it. `plot` names a file for the diagnostic picture. docs/fitting.md has the further options:

    - columns: `amount`, `date`, `weight`, `censored`, `limit` (or a number)
    - the file: `skip_nil`, `decimal`, `date_order`, `encoding`, `sheet`
    - time: `start`, `end`, `rate` (claims a year, in place of dates), `inflation`, `exposure`
    - the law: `threshold`, `reported_only`, `tail_from`, `maximum`, `sizes_by_regime`
    - a treaty: `retention`, `reinsurer_loading`
    """
    if law == "auto" and (phases is not None or reading.get("tail_from") is not None):
        law = "spliced" if phases is None else "phase_type"
    named: dict[str, Any] = {"law": law, "phases": phases, "regimes": regimes, "arrivals": arrivals, "loading": loading}
    options = _Options(**named, bootstrap=bootstrap, seed=seed, **reading)
    _check_request(options, claims, [Path(each) for each in (output, plot) if each is not None])
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always", RuinlabWarning)
        builder, fitted = _fit(read_claims(claims, options), options)
    said = dict.fromkeys((str(each.message), each.category) for each in caught)
    fitted = replace(fitted, warnings=tuple(message for message, category in said if category is RuinlabWarning))
    for message, category in said:
        warnings.warn(message, category, stacklevel=2)
    files = [] if output is None else write_fit(fitted, Path(output))
    if plot is not None:
        from ruinlab.pipelines._fitting.picture import draw_fit

        draw_fit(builder.claims, load_law(builder.law(fitted.sizes.estimate)), Path(plot))
        files.append(Path(plot))
    return replace(fitted, files=tuple(files))


def _check_request(options: _Options, claims: Any, outputs: list[Path]) -> None:
    if (
        options.law != "auto"
        and not fitter_named("law", options.law, SizeFitter).has_order
        and options.phases is not None
    ):
        raise InputError("phases", f"the {options.law} law has no phases; leave this out")
    if options.tail_from is not None and options.law != "spliced":
        raise InputError("tail_from", f"belongs to the spliced law, not to {options.law}; leave one out")
    if options.rate and ((options.regimes or 1) > 1 or options.sizes_by_regime):
        raise InputError("regimes", "need dates; leave out rate")
    for path in outputs:
        if not path.parent.is_dir():
            raise InputError(str(path), "cannot be written: its folder does not exist")
        read = {Path(each).resolve() for each in (claims, options.exposure) if isinstance(each, str | os.PathLike)}
        if read & {each.resolve() for each in (path, *bootstrap_paths(path))}:
            raise InputError(str(path), "would overwrite the claims; name another file")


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


def _fit(claims: Claims, options: _Options) -> tuple[Builder, Fit]:
    claims = replace(claims, sizes=replace(claims.sizes, tail_from=options.tail_from))
    if options.maximum is not None and options.maximum < claims.sizes.amounts.max():
        raise InputError("maximum", f"must be at least the largest claim, {claims.sizes.amounts.max():g}")
    warn_of_a_limit(claims.sizes)
    if options.inflation is None:
        warn_of_trend_in_amounts(claims)
    arrival_fitter, (counts, counted) = (
        fitter_named("arrivals", options.arrivals, ArrivalFitter),
        _even_counts(claims, options.seed),
    )
    regimes = 1 if counts is not None and has_trend_in_counts(counts) and not options.regimes else options.regimes
    arrival_trials = [] if counts is None else trials(arrival_fitter, counts, regimes, _REGIMES_TRIED, options.seed)
    timing = likeliest(arrival_trials) if arrival_trials else None
    timed, shift = timing.estimate if timing else None, claims.sizes.threshold * options.reported_only
    builder = Builder(claims, arrival_fitter, options.loading, options.rate, shift, options.maximum, counted)
    capitals = {THEMSELVES: one_year_capital(builder.themselves(timed))}
    size_trials, sizes = _size_law(builder, options, timed, capitals)
    fitter = fitter_named("law", sizes.fitter, SizeFitter)
    _check_law(builder, fitter, sizes, options, capitals)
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
    others = list(refits(fit_all, builder, timing, counts, options.bootstrap, options.seed))
    if endless := sum(not has_mean(each.get("size") or each["sizes"][-1]) for each in others):
        message = (
            f"{endless:,} of the {len(others):,} refits have no finite mean, and will fail as scenarios; {_WAY_OUT}"
        )
        warnings.warn(message, RuinlabWarning, stacklevel=1)
    if options.retention is not None or options.reinsurer_loading is not None:
        description, *others = (
            reinsured(each, options.retention, options.reinsurer_loading) for each in (description, *others)
        )
        capitals[f"{sizes.fitter} after reinsurance"] = one_year_capital(description)
    scenarios: dict[str, list[float]] = {}
    swept = template(description, others, "", scenarios) if others else description
    fitted = Fit(load_model(description), description, sizes, timing, (*size_trials, *arrival_trials), swept, scenarios)
    return builder, replace(fitted, capitals=capitals, notes=claims.notes)


def _size_law(
    builder: Builder, options: _Options, timed: Estimate | None, capitals: dict[str, float]
) -> tuple[list[Trial], Trial]:
    """All the trials and the chosen one. Each capital that is worked out on the way goes into `capitals`."""

    def capital(trial: Trial) -> float:
        if trial.label not in capitals:
            pulse(f"the capital under {trial.label}")
            priced = has_mean(builder.law(trial.estimate)) and builder.reported(trial.estimate) > 0
            capitals[trial.label] = one_year_capital(builder.describe([trial.estimate], timed)) if priced else np.nan
        return capitals[trial.label]

    if options.law == "auto":
        found = rival_trials(builder.sizes, options.seed)
        seen = [each for each in found if builder.reported(each.estimate) > 0.01]
        best = chosen(seen or found, capital, capitals[THEMSELVES])
        for rival in (each for each in seen if each.tail_misfit <= 1 and each.bic < best.bic):
            if not has_mean(builder.law(rival.estimate)):
                message = (
                    f"{rival.label} fits better, but has no finite mean, and is passed over; to allow it, {_WAY_OUT}"
                )
                warnings.warn(message, RuinlabWarning, stacklevel=1)
    else:
        found = trials(
            fitter_named("law", options.law, SizeFitter), builder.sizes, options.phases, _PHASES_TRIED, options.seed
        )
        capital(best := likeliest(found))
    if best.fitter == "spliced" or options.law == "auto":
        for trial in _other_thresholds(builder.sizes, options.seed):
            capital(trial)
    return found, best


def _other_thresholds(data: SizeData, seed: int) -> Iterator[Trial]:
    for tail in tails_of(data, ratio=3.0)[:5]:
        with suppress(InputError):
            yield from trials(
                fitter_named("law", "spliced", SizeFitter), replace(data, tail_from=tail.threshold), 1, 1, seed
            )


_WAY_OUT = "give the largest possible claim with maximum= (--maximum)"


def _check_law(
    builder: Builder, fitter: SizeFitter, trial: Trial, options: _Options, capitals: dict[str, float]
) -> None:
    data, law = builder.sizes, load_law(trial.estimate.description)
    builder.check_unseen(fitter, trial, options.seed)
    if not has_mean(builder.law(trial.estimate)):
        raise InputError("law", f"the fit {law} has an infinite mean, so no loading can price it; {_WAY_OUT}")
    largest, advice = (
        data.amounts.max(),
        "See the picture" + ", and leave out the law to have it chosen" * (options.law != "auto"),
    )
    expected = len(data.amounts) * float(law.survival(largest * (1 - 1e-12))) / builder.reported(trial.estimate)
    if expected < 1e-3:
        problem = (
            f"it gives a claim as large as {largest + builder.shift:g} a chance of {expected:.0e} in this many claims"
        )
    elif capitals[trial.label] < (0.8 if options.law == "auto" else 0.6) * capitals[THEMSELVES] and not data.threshold:
        own, theirs = capitals[trial.label], capitals[THEMSELVES]
        problem = f"it needs a one-year capital of {own:.3g}, and the claims themselves {theirs:.3g}"
    else:
        if trial.tail_misfit > 1:
            message = f"no law passes the test of the tail, and {trial.label} comes nearest. {advice}"
            warnings.warn(message, RuinlabWarning, stacklevel=1)
        return
    warnings.warn(
        f"the fitted tail is too light: {problem}, so it will understate capital. {advice}", RuinlabWarning, 1
    )


def _regime_shares(builder: Builder, timed: Estimate | None, counts: ArrivalData | None) -> Array:
    """[regime, claim]"""
    shares = None if timed is None or counts is None else builder.arrival_fitter.regime_shares(timed, counts)
    if shares is None:
        raise InputError("sizes_by_regime", "these arrivals do not tell the regime of a claim; leave this out")
    return shares[:, builder.claims.periods]
