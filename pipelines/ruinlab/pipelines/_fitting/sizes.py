"""Finding the law of the claim sizes, and checking it."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ruinlab._base.errors import InputError, RuinlabWarning
from ruinlab._base.progress import pulse
from ruinlab._interfaces.fitter import Estimate, SizeData, SizeFitter
from ruinlab._interfaces.law import load_law
from ruinlab._interfaces.tails import LEAST_SHAPE, tails_of
from ruinlab.pipelines._fitting.choice import chosen, rival_trials, tail_misfit
from ruinlab.pipelines._fitting.models import Builder, has_mean, one_year_capital
from ruinlab.pipelines._fitting.options import Options
from ruinlab.pipelines._fitting.trials import Trial, fitter_named, likeliest, trials

_PHASES_TRIED = 8
THEMSELVES = "the claims themselves"
# A law without a mean is cut off at about this many times the largest claim.
_CUT_OFF = 10


def size_law(
    builder: Builder, options: Options, timed: Estimate | None, capitals: dict[str, float]
) -> tuple[list[Trial], Trial]:
    """All the trials and the chosen one. Each capital that is worked out on the way goes into `capitals`."""

    def capital(trial: Trial) -> float:
        if trial.label not in capitals:
            pulse(f"the capital under {trial.label}")
            priced = has_mean(builder.law(trial.estimate)) and builder.reported(trial.estimate) > 0
            capitals[trial.label] = one_year_capital(builder.describe([trial.estimate], timed)) if priced else np.nan
        return capitals[trial.label]

    def shifted(found: Iterable[Trial]) -> list[Trial]:
        return [replace(each, shift=builder.shift) for each in found]

    if options.law == "auto":
        found = shifted(rival_trials(builder.sizes, options.seed))
        seen = [each for each in found if builder.reported(each.estimate) > 0.01]
        best = chosen(seen or found, capital, capitals[THEMSELVES])
        for rival in (each for each in seen if each.tail_misfit <= 1 and each.bic < best.bic):
            if not has_mean(builder.law(rival.estimate)):
                message = (
                    f"{rival.label} fits better, but has no finite mean, and is passed over; to allow it, {WAY_OUT}"
                )
                warnings.warn(message, RuinlabWarning, stacklevel=1)
    else:
        fitter = fitter_named("law", options.law, SizeFitter)
        found = shifted(trials(fitter, builder.sizes, options.phases, _PHASES_TRIED, options.seed))
        capital(best := likeliest(found))
    if best.fitter == "spliced" or options.law == "auto":
        for trial in (others := shifted(_other_thresholds(builder.sizes, options.seed))):
            capital(trial)
        if options.law == "auto" and not has_mean(builder.law(best.estimate)):
            best = _with_a_mean(builder, [*found, *others]) or best
            found += [best] * all(each.label != best.label for each in found)
            found = [best if each.label == best.label else each for each in found]
    return found, best


def _with_a_mean(builder: Builder, found: list[Trial]) -> Trial | None:
    """The likeliest law that has a mean and that the largest claims do not reject. It warns how near the call is."""
    tails = tails_of(builder.sizes)
    judged = (
        replace(each, tail_misfit=tail_misfit(load_law(each.estimate.description), builder.sizes, tails))
        for each in found
    )
    allowed = [each for each in judged if each.tail_misfit <= 1 and has_mean(builder.law(each.estimate))]
    if not allowed or not tails:
        return None
    best, top = likeliest(allowed), tails[min(3, len(tails) - 1)]
    width = 1.96 * (1 + top.shape) / np.sqrt(len(top.claims.amounts))
    message = (
        f"the best fit has no finite mean, so {best.label} is taken, which the claims also allow. The shape of "
        f"their tail lies from {top.shape - width:.2f} to {top.shape + width:.2f}, and from 1 on the mean is infinite: "
        f"the premium and the capital are very uncertain. If you can, {WAY_OUT}"
    )
    warnings.warn(message, RuinlabWarning, stacklevel=1)
    return best


def cut_off(builder: Builder, trial: Trial) -> Builder:
    """With a maximum, for a law that has no mean. It warns."""
    maximum = float(f"{_CUT_OFF * builder.claims.sizes.amounts.max():.1g}")
    message = (
        f"the claims allow no tail with a finite mean, so {trial.label} is cut off at a maximum of {maximum:,.10g}, "
        f"about {_CUT_OFF} times the largest claim. The premium and the capital rest on that guess; {WAY_OUT}"
    )
    warnings.warn(message, RuinlabWarning, stacklevel=1)
    return replace(builder, maximum=maximum)


def _check_mean(builder: Builder, trial: Trial) -> None:
    data, tail = builder.claims.sizes, trial.estimate.description.get("tail", {})
    if tail.get("shape") == LEAST_SHAPE:
        message = f"the shape of the tail stops at its least, {LEAST_SHAPE}; the claims may end more abruptly"
        warnings.warn(message, RuinlabWarning, stacklevel=1)
    seen = {"law": "retained", "base": builder.law(trial.estimate), "franchise": data.threshold * (1 - 1e-12)}
    ratio = (
        float(load_law(seen).mean_size())
        / builder.reported(trial.estimate)
        / np.average(data.amounts, weights=data.weights)
    )
    if not 3 / 4 < ratio < 4 / 3 and data.exact.all():
        message = (
            f"the model's mean claim is {ratio:.2f} times the file's, and the premium rests on it; compare other laws"
        )
        warnings.warn(message, RuinlabWarning, stacklevel=1)


def _other_thresholds(data: SizeData, seed: int) -> Iterator[Trial]:
    for tail in tails_of(data, ratio=3.0)[:5]:
        with suppress(InputError):
            yield from trials(
                fitter_named("law", "spliced", SizeFitter), replace(data, tail_from=tail.threshold), 1, 1, seed
            )


WAY_OUT = "give the largest possible claim with maximum= (--maximum)"


def check_law(builder: Builder, fitter: SizeFitter, trial: Trial, options: Options, capitals: dict[str, float]) -> None:
    data, law = builder.sizes, load_law(trial.estimate.description)
    builder.check_unseen(fitter, trial, options.seed)
    if not has_mean(builder.law(trial.estimate)):
        raise InputError("law", f"the fit {law} has an infinite mean, so no loading can price it; {WAY_OUT}")
    _check_mean(builder, trial)
    largest, advice = (
        data.amounts.max(),
        "Compare it with the claims by plot= (--plot FILE)"
        + ", and leave out the law to have it chosen" * (options.law != "auto"),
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
            message = f"no law passes the test of the tail, and the one that comes nearest is used ({trial.label})"
            warnings.warn(f"{message}. {advice}", RuinlabWarning, stacklevel=1)
        return
    warnings.warn(
        f"the fitted tail is too light: {problem}, so it will understate capital. {advice}", RuinlabWarning, 1
    )
