"""`fit`: from claims to a model, and to scenarios for its uncertainty."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ruinlab._base.errors import InputError, RuinlabWarning, unknown
from ruinlab._discovery.registry import registry
from ruinlab._interfaces.fields import Real
from ruinlab._interfaces.fitter import ArrivalData, ArrivalFitter, Estimate, SizeData, SizeFitter
from ruinlab._interfaces.law import load_law
from ruinlab._interfaces.model import RiskModel
from ruinlab._reading.loading import load_model
from ruinlab.pipelines._fitting.claims import ClaimOptions, Claims, read_claims
from ruinlab.pipelines._fitting.result import Fit, Trial, bootstrap_paths, write_fit

_PHASES_TRIED, _REGIMES_TRIED = 8, 4


class _Options(ClaimOptions):
    law: str
    arrivals: str
    phases: Annotated[int, Field(ge=1, le=50)] | None
    regimes: Annotated[int, Field(ge=1, le=10)] | None
    loading: Real
    bootstrap: Annotated[int, Field(ge=0, le=100_000)]
    seed: Annotated[int, Field(ge=0)]


def fit(
    claims: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    law: str = "phase_type",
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

    `law` and `arrivals` name fitters. `phases` and `regimes` are chosen by BIC when left out. `bootstrap` refits that
    many resamples, and writes them beside `output` as a scenario list with a study that uses it. `plot` names a file
    for the diagnostic picture. The `reading` options are `amount`, `date` and `weight` (columns), `threshold`, `start`
    and `end` (the period observed), `rate` (claims a year, in place of dates), `decimal`, `date_order`, `encoding`
    and `sheet`.
    """
    options = _Options(
        law=law,
        phases=phases,
        regimes=regimes,
        arrivals=arrivals,
        loading=loading,
        bootstrap=bootstrap,
        seed=seed,
        **reading,
    )
    size_fitter, arrival_fitter = _fitter("law", law, SizeFitter), _fitter("arrivals", arrivals, ArrivalFitter)
    _check_request(options, size_fitter, claims, [Path(each) for each in (output, plot) if each is not None])
    data = read_claims(claims, options)
    with np.errstate(all="ignore"):
        size_trials = list(
            _trials(size_fitter, data.sizes, options.phases, _PHASES_TRIED, data.sizes.weights.sum(), seed)
        )
        arrival_trials = (
            []
            if data.arrivals is None
            else list(
                _trials(arrival_fitter, data.arrivals, options.regimes, _REGIMES_TRIED, len(data.arrivals.counts), seed)
            )
        )
        sizes, timing = _best(size_trials), _best(arrival_trials) if arrival_trials else None

        def describe(size: Estimate, counted: Estimate | None) -> dict[str, Any]:
            # A threshold on an empirical law leaves it whole: it has no claims below to add.
            reported = float(load_law(size.description).survival(np.nextafter(options.threshold, 0)))
            if counted is None:
                return {
                    "kind": "cramer_lundberg",
                    "rate": (options.rate or 0) / reported,
                    "size": size.description,
                    "loading": options.loading,
                }
            return dict(arrival_fitter.model(counted, size.description, reported), loading=options.loading)

        description = describe(sizes.estimate, timing.estimate if timing else None)
        model = _validated(description)
        _check_tail(sizes.estimate, data.sizes)
        refits = [describe(*each) for each in _resampled(data, options, size_fitter, sizes, arrival_fitter, timing)]
    scenarios: dict[str, list[float]] = {}
    template = _template(description, refits, "", scenarios) if refits else description
    fitted = Fit(model, description, sizes, timing, (*size_trials, *arrival_trials), template, scenarios)
    files = [] if output is None else write_fit(fitted, Path(output))
    if plot is not None:
        from ruinlab.pipelines._fitting.picture import draw_fit

        draw_fit(data, load_law(sizes.estimate.description), Path(plot))
        files.append(Path(plot))
    return replace(fitted, files=tuple(files))


def _fitter(field: str, name: str, base: type) -> Any:
    known = {
        each: entry.component
        for each, entry in registry().entries("fitter").items()
        if issubclass(entry.component, base)
    }
    if name not in known:
        raise InputError(field, unknown("fitter", name, known))
    return known[name]()


def _check_request(options: _Options, fitter: SizeFitter, claims: Any, outputs: list[Path]) -> None:
    if options.phases is not None and not fitter.has_order:
        raise InputError("phases", f"the {options.law} law has no phases; leave this out")
    if options.rate and (options.regimes or 1) > 1:
        raise InputError("regimes", "need dates; leave out rate")
    for path in outputs:
        if not path.parent.is_dir():
            raise InputError(str(path), "cannot be written: its folder does not exist")
        if isinstance(claims, str | os.PathLike) and Path(claims).resolve() in (
            each.resolve() for each in (path, *bootstrap_paths(path))
        ):
            raise InputError(str(path), "would overwrite the claims; name another file")


def _trials(
    fitter: Any, data: SizeData | ArrivalData, order: int | None, most: int, observations: float, seed: int
) -> Iterator[Trial]:
    """The order asked for, or each in turn until two in a row have not improved the BIC."""
    best, best_order = math.inf, 0
    for each in [order or 1] if order or not fitter.has_order else range(1, most + 1):
        estimate = fitter.fit(data, each, np.random.default_rng([seed, each]))
        bic = estimate.parameters * math.log(observations) - 2 * estimate.log_likelihood
        yield Trial(fitter.fitter, each, estimate, bic)
        best, best_order = min((best, best_order), (bic, each))
        if each >= best_order + (2 if isinstance(data, SizeData) else 1):
            return


def _best(trials: list[Trial]) -> Trial:
    best = min(trials, key=lambda each: each.bic)
    if not best.estimate.converged:
        message = f"the {best.fitter} fit was still improving when it stopped; try a lower order or another law"
        warnings.warn(message, RuinlabWarning, stacklevel=3)
    return best


def _validated(description: dict[str, Any]) -> RiskModel:
    if not np.isfinite(load_law(law := description.get("size") or description["sizes"][0]).mean_size()):
        raise InputError("law", f"the fit {law} has an infinite mean, so no loading can price it; fit another law")
    return load_model(description)


def _check_tail(estimate: Estimate, data: SizeData) -> None:
    """Likelihood favours the many small claims, whereas ruin comes from the few large ones."""
    law, largest = load_law(estimate.description), data.amounts.max()
    expected = len(data.amounts) * float(
        law.survival(largest * (1 - 1e-12)) / law.survival(np.nextafter(data.threshold, 0))
    )
    if expected < 1e-3:
        warnings.warn(
            f"the fitted tail is too light: it gives a claim as large as {largest:g} a chance of {expected:.0e} "
            "in this many claims, so it will understate capital. See the picture, and try a heavier law",
            RuinlabWarning,
            stacklevel=3,
        )


def _resampled(
    data: Claims,
    options: _Options,
    size_fitter: SizeFitter,
    sizes: Trial,
    arrival_fitter: ArrivalFitter,
    timing: Trial | None,
) -> Iterator[tuple[Estimate, Estimate | None]]:
    """Amounts are drawn again from the claims, and counts from the fitted arrivals."""
    count = len(data.sizes.amounts)
    for replicate in range(options.bootstrap):
        rng = np.random.default_rng([options.seed, 0, replicate + 1])
        drawn = replace(
            data.sizes, weights=data.sizes.weights * np.bincount(rng.integers(count, size=count), minlength=count)
        )
        size = size_fitter.fit(drawn, sizes.order, rng, sizes.estimate)
        if timing is None or data.arrivals is None:
            yield size, None
        else:
            counts = arrival_fitter.simulate(timing.estimate, data.arrivals, rng)
            yield size, arrival_fitter.fit(counts, timing.order, rng, timing.estimate)


def _template(value: Any, refits: list[Any], name: str, columns: dict[str, list[float]]) -> Any:
    """`value` with "$name" for each number that differs in the refits. Numbers that always agree share a name."""
    if isinstance(value, dict):
        return {
            key: _template(entry, [each[key] for each in refits], f"{name}_{key}", columns)
            for key, entry in value.items()
        }
    if isinstance(value, list):
        return [
            _template(entry, [each[at] for each in refits], f"{name}_{at}", columns) for at, entry in enumerate(value)
        ]
    if all(each == value for each in refits):
        return value
    name = next((known for known, values in columns.items() if values == refits), name.lstrip("_"))
    columns[name] = refits
    return f"${name}"
