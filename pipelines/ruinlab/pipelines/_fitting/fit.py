"""`fit`: from claims to a model, and to scenarios for its uncertainty."""

from __future__ import annotations

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ruinlab._base.errors import InputError, RuinlabWarning
from ruinlab._interfaces.fitter import SizeFitter
from ruinlab._interfaces.law import load_law
from ruinlab.pipelines._fitting.claims import read_lines
from ruinlab.pipelines._fitting.line import fit_line
from ruinlab.pipelines._fitting.options import Options
from ruinlab.pipelines._fitting.portfolio import fit_lines
from ruinlab.pipelines._fitting.result import Fit, bootstrap_paths, cases_path, write_fit
from ruinlab.pipelines._fitting.trials import fitter_named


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
    - the file: `line`, `sum_by`, `skip_nil`, `skip_unusable`, `decimal`, `date_order`, `encoding`, `sheet`
    - time: `start`, `end`, `rate` (claims a year, in place of dates), `inflation`, `exposure`
    - the years: `rate_cv`, `size_cv` (0 forbids a factor), `next_year`
    - the law: `threshold`, `reported_only`, `tail_from`, `maximum`, `sizes_by_regime`
    - a treaty: `retention`, `reinsurer_loading`

    >>> import numpy as np, pandas as pd
    >>> claims = pd.DataFrame({"amount": np.random.default_rng(0).exponential(500, 2000)})
    >>> fitted = rl.fit(claims, law="exponential", rate=100)
    >>> fitted.model.kind, round(float(fitted.model.size.mean_size()), -2)
    ('cramer_lundberg', 500.0)
    """
    if law == "auto" and (phases is not None or reading.get("tail_from") is not None):
        law = "spliced" if phases is None else "phase_type"
    named: dict[str, Any] = {"law": law, "phases": phases, "regimes": regimes, "arrivals": arrivals, "loading": loading}
    options = Options(**named, bootstrap=bootstrap, seed=seed, **reading)
    _check_request(options, claims, [Path(each) for each in (output, plot) if each is not None])
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always", RuinlabWarning)
        lines = read_lines(claims, options)
        builder, fitted = fit_lines(lines, options) if options.line else fit_line(lines[""], options)[:2]
    said = dict.fromkeys((str(each.message), each.category) for each in caught)
    fitted = replace(fitted, warnings=tuple(message for message, category in said if category is RuinlabWarning))
    for message, category in said:
        warnings.warn(message, category, stacklevel=2)
    files = [] if output is None else write_fit(fitted, Path(output))
    if plot is not None:
        from ruinlab.pipelines._fitting.picture import draw_fit

        draw_fit(builder.claims, load_law(builder.law(fitted.sizes.estimate)), fitted.back_test, Path(plot))
        files.append(Path(plot))
    return replace(fitted, files=tuple(files))


def _check_request(options: Options, claims: Any, outputs: list[Path]) -> None:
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
    if options.line and (options.rate or options.bootstrap or options.exposure is not None):
        raise InputError("line", "does not go with rate, exposure or bootstrap; fit each line's claims on their own")
    for path in outputs:
        if not path.parent.is_dir():
            raise InputError(str(path), "cannot be written: its folder does not exist")
        read = {Path(each).resolve() for each in (claims, options.exposure) if isinstance(each, str | os.PathLike)}
        if read & {each.resolve() for each in (path, *bootstrap_paths(path), cases_path(path))}:
            raise InputError(str(path), "would overwrite the claims; name another file")
